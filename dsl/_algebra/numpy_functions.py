"""The NumPy functions that take expressions. Each gives what it would for numbers, and all others are refused."""

from __future__ import annotations

import inspect
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from scipy import sparse

from flexwright.dsl._algebra.alignment import is_labelled, rearranged
from flexwright.dsl._algebra.curves import interp
from flexwright.dsl._algebra.expression import Comparison, Expression, aligned, as_expression, concatenate, stack
from flexwright.dsl._algebra.functions import absolute, greatest, least, maximum, minimum, norm
from flexwright.dsl._algebra.labels import BY_POSITION
from flexwright.dsl._algebra.logic import holds, where
from flexwright.dsl._algebra.reductions import along_axes, mean, total
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._base.errors import InputError

_REMEDY = "Write it with + - * / @, indexing, sum, maximum or norm, or apply it to result.value(...)."


def apply(function: Any, arguments: Sequence[Any], keywords: Mapping[str, Any], method: str = "__call__") -> Any:
    name = f"numpy.{function.__name__}" + ("" if method == "__call__" else f".{method}")
    if method != "__call__" or function not in _FUNCTIONS:
        raise InputError(f"{name} does not take an expression. {_REMEDY}")
    if keywords.get("out") is not None:
        raise InputError("an array of numbers cannot hold an expression. Write a = a + x for a += x, and omit `out`.")
    try:
        return _FUNCTIONS[function](*arguments, **keywords)
    except InputError:
        raise
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"{name} does not take these arguments with an expression ({error}). {_REMEDY}") from None


def _rearrange(function: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    """Run the function on the numbers of the entries, and take those. They count from 1, so that 0 stays a zero."""
    if not arguments:
        arguments = (keywords.pop(next(iter(inspect.signature(function).parameters)), None),)
    value, *options = arguments
    for option in (*options, *keywords.values()):
        if isinstance(option, Expression):
            raise TypeError("only the first can be one")
        if is_labelled(option):
            raise InputError(f"numpy.{function.__name__} cannot match the labels of pandas data. {BY_POSITION}")
    source = as_expression(value)

    def taken(numbers: Any) -> Expression:
        numbers = np.asarray(numbers)
        if not numbers.all():
            return concatenate([[0.0], source.reshape(-1)])._take(numbers)
        return source._take(numbers - 1)._labelled(rearranged(source._operand, numbers - 1))

    found = function(source._entries() + 1, *options, **keywords)
    return type(found)(map(taken, found)) if isinstance(found, list | tuple) else taken(found)


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    results = tuple(_rearrange(function, array) for array in arrays)
    return results if len(results) > 1 else results[0]


def _along(value: Expression, axis: int, part: slice) -> Expression:
    return value[(slice(None),) * normalize_axis_index(axis, value.ndim) + (part,)]


def _cumsum(a: Any, axis: int | None = None) -> Expression:
    value = as_expression(a).reshape(-1) if axis is None else as_expression(a)
    last = _rearrange(np.moveaxis, value, axis or 0, -1)
    length = last.shape[-1]
    moderate((length * (length + 1) // 2,))
    rows, columns = np.triu_indices(length)
    totals = last._labelled(()) @ sparse.csr_array((np.ones(len(rows)), (rows, columns)), (length, length))
    result: Expression = _rearrange(np.moveaxis, totals, -1, axis or 0)
    return result._labelled(value._labels)


def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Expression:
    value = as_expression(a)
    if n < 0:
        raise ValueError("the order is negative")
    if n and (prepend is not None or append is not None):
        edge = _along(value, axis, slice(1)).shape
        parts = [as_expression(part) for part in (prepend, value, append) if part is not None]
        value = concatenate([part if part.ndim else part.broadcast_to(edge) for part in parts], axis)
    for _ in range(n):
        value = _along(value, axis, slice(1, None)) - _along(value, axis, slice(-1))
    return value


def shift(value: Expression, first: Any, steps: int = 1) -> Expression:
    if not value.ndim or not isinstance(steps, int | np.integer):
        raise InputError("shift takes an array over the steps, its first value, and a whole number of steps.")
    count, labels = min(abs(steps), len(value)), value._labels
    plain = value._labelled((None, *labels[1:]))
    edge = as_expression(np.zeros((count, *value.shape[1:])))._labelled(plain._labels)
    fill = aligned(edge, first)[1].broadcast_to(edge.shape)
    fill = fill._labelled((None, *fill._labels[1:]))
    moved = concatenate([fill, plain[: len(value) - count]] if steps > 0 else [plain[count:], fill])
    return moved._labelled((labels[0], *(moved._labels or plain._labels or labels)[1:])) if labels else moved


def strictly(test: Callable[[Any, Any], Any], value: Expression, other: Any) -> Comparison:
    """`<`, `>` or `!=`, which only data can be compared by."""
    if not (value._is_data and as_expression(other)._is_data):
        raise InputError("solvers cannot keep a strict inequality. Use <= or >=.")
    return holds(test, value, other) >= 1


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    value = as_expression(x)
    is_matrix = np.size(axis) > 1 or (axis is None and value.ndim > 1)
    norms: dict[Any, Callable[[Expression], Expression]] = {None: norm, "fro": norm}
    if not is_matrix:
        norms |= {1: lambda v: absolute(v).sum(-1), 2: norm, np.inf: lambda v: greatest(concatenate([v, -v], -1))}
    if ord not in norms:
        raise InputError("the norms are 1, 2 and inf of a vector, and Frobenius's of a matrix. Pick one, or an axis.")
    return along_axes(norms[ord], value, axis, keepdims=keepdims)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Expression:
    value = as_expression(a)
    for function, limit, endless in (
        (maximum, min if a_min is None else a_min, -np.inf),
        (minimum, max if a_max is None else a_max, np.inf),
    ):
        if limit is not None and not (isinstance(limit, float) and limit == endless):
            value = function(value, limit)
    return value


def _average(a: Any, axis: int | None = None, weights: Any = None, *, keepdims: bool = False) -> Expression:
    value = as_expression(a)
    if weights is None:
        return value.mean(axis, keepdims=keepdims)
    shares = as_expression(weights)
    if shares.shape != value.shape:
        if axis is None or shares.shape != (value.shape[axis],):
            raise ValueError("the weights do not fit the axis")
        shares = shares[(..., *[None] * (value.ndim - 1 - axis % value.ndim))]
    value, shares = aligned(value, shares)
    return (value * shares).sum(axis, keepdims=keepdims) / shares.sum(axis, keepdims=keepdims)


def _dot(a: Any, b: Any) -> Expression:
    first, second = as_expression(a), as_expression(b)
    return first @ second if first.ndim and second.ndim else first * second


def _outer(a: Any, b: Any) -> Expression:
    return as_expression(a).reshape(-1, 1) * as_expression(b).reshape(1, -1)


def _kron(a: Any, b: Any) -> Expression:
    first, second = as_expression(a), as_expression(b)
    left = _rearrange(np.kron, first, np.ones(second.shape, int))
    right = _rearrange(partial(np.kron, np.ones(first.shape, int)), second)
    if is_labelled(a) or is_labelled(b):
        raise InputError(f"numpy.kron cannot match the labels of pandas data. {BY_POSITION}")
    return as_expression(left._labelled(()) * right._labelled(()))


def _concatenate(arrays: Any, axis: int | None = 0) -> Expression:
    return concatenate([as_expression(part).reshape(-1) for part in arrays] if axis is None else arrays, axis or 0)


def _hstack(tup: Any) -> Expression:
    parts = [_rearrange(np.atleast_1d, part) for part in tup]
    return concatenate(parts, 0 if parts[0].ndim == 1 else 1)


def _column_stack(tup: Any) -> Expression:
    return concatenate([part if part.ndim > 1 else part.reshape(-1, 1) for part in map(as_expression, tup)], 1)


def _from_shape(function: Callable[..., Any], a: Expression, *options: Any, **keywords: Any) -> Any:
    return function(a.offset, *options, **keywords)


def _operation(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    return function(as_expression(first), *others)


def _comparison(function: Callable[..., Any], reflected: Callable[..., Any], first: Any, second: Any) -> Any:
    """The expression comes first, as when Python reflects `array <= x`."""
    return function(first, second) if isinstance(first, Expression) else reflected(second, first)


_REARRANGING = (
    *(np.reshape, np.ravel, np.squeeze, np.expand_dims, np.copy),
    *(np.transpose, np.matrix_transpose, np.swapaxes, np.moveaxis, np.rollaxis, np.real),
    *(np.flip, np.fliplr, np.flipud, np.rot90, np.roll, np.tile, np.repeat, np.broadcast_to),
    *(np.take, np.take_along_axis, np.delete, np.diag, np.diagonal, np.tril, np.triu),
    *(np.split, np.array_split, np.hsplit, np.vsplit),
)
_OPERATIONS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.matmul: operator.matmul,
    np.power: operator.pow,
    np.negative: operator.neg,
    np.positive: operator.pos,
    np.square: lambda x: x**2,
    np.absolute: absolute,
    np.fabs: absolute,
    np.maximum: maximum,
    np.minimum: minimum,
}
_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    **{function: partial(_rearrange, function) for function in _REARRANGING},
    **{ufunc: partial(_operation, function) for ufunc, function in _OPERATIONS.items()},
    **{
        function: partial(_from_shape, function)
        for function in (np.shape, np.ndim, np.size, np.zeros_like, np.ones_like)
    },
    np.less_equal: partial(_comparison, operator.le, operator.ge),
    np.greater_equal: partial(_comparison, operator.ge, operator.le),
    np.equal: partial(_comparison, operator.eq, operator.eq),
    np.not_equal: partial(_comparison, operator.ne, operator.ne),
    np.less: partial(_comparison, operator.lt, operator.gt),
    np.greater: partial(_comparison, operator.gt, operator.lt),
    **{function: partial(_each, function) for function in (np.atleast_1d, np.atleast_2d, np.atleast_3d)},
    np.sum: total,
    np.mean: mean,
    np.average: _average,
    np.cumsum: _cumsum,
    np.diff: _diff,
    np.trace: lambda a, offset=0: _rearrange(np.diagonal, a, offset).sum(-1),
    **dict.fromkeys((np.max, np.amax), partial(along_axes, greatest)),
    **dict.fromkeys((np.min, np.amin), partial(along_axes, least)),
    np.ptp: partial(along_axes, lambda rows: greatest(rows) - least(rows)),
    np.linalg.norm: _norm,
    np.clip: _clip,
    np.interp: interp,
    np.where: where,
    np.dot: _dot,
    np.inner: lambda a, b: _dot(a, as_expression(b).T),
    np.outer: _outer,
    np.kron: _kron,
    np.concatenate: _concatenate,
    np.append: lambda arr, values, axis=None: _concatenate([arr, values], axis),
    np.stack: lambda arrays, axis=0: stack(arrays, axis),
    np.hstack: _hstack,
    np.vstack: lambda tup: concatenate([_rearrange(np.atleast_2d, part) for part in tup]),
    np.column_stack: _column_stack,
}
