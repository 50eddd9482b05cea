"""Arrays of affine forms, held as one sparse matrix and used like NumPy arrays."""

from __future__ import annotations

import math
import operator
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra import alignment
from flexwright.dsl._algebra.alignment import AxisLabels, Operand
from flexwright.dsl._algebra.conversion import as_numbers, holds_pandas, refuse_timestamps, wants_whole
from flexwright.dsl._algebra.labels import Order
from flexwright.dsl._algebra.sizes import common_shape, moderate
from flexwright.dsl._base.arrays import (
    Floats,
    Ints,
    Shape,
    Sparse,
    is_pandas,
    no_terms,
    row_of_entry,
    stack_rows,
    widen,
    with_values,
)
from flexwright.dsl._base.errors import InputError

if TYPE_CHECKING:
    from flexwright.dsl._algebra.model import Model


class Expression:
    """An array whose entries are affine in the variables of one problem. `Problem.variable` and `add` give them.

    It takes `+ - * / @`, `** 2` and indexing as a NumPy array does, and `<=`, `>=` and `==` make constraints.
    Linear NumPy functions take it too, and pandas data is matched to it by label.
    Entry `i`, counted in row-major order, is `matrix[i] @ x + offset.flat[i]`.
    """

    __pandas_priority__ = 5000  # pandas then leaves `series * expression` to us
    _labels: AxisLabels = ()

    def __init__(self, model: Model | None, matrix: Sparse, offset: Floats) -> None:
        self.model = model
        self.matrix = matrix
        self.offset = np.asarray(offset)
        self.__array_ufunc__ = None  # ufuncs ask the class; masked arrays ask here, and then leave operators to us

    @property
    def shape(self) -> Shape:
        """The length of each axis."""
        return self.offset.shape

    @property
    def size(self) -> int:
        """The number of entries."""
        return self.offset.size

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return self.offset.ndim

    @property
    def is_constant(self) -> bool:
        return not self.matrix.nnz

    @property
    def _is_data(self) -> bool:
        """Whether it has no decision in it, though it may have parameters."""
        return self.model is None or self.model.is_data(self)

    def __len__(self) -> int:
        return len(self.offset)

    def __iter__(self) -> Iterator[Expression]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"<Expression of shape {self.shape} with {self.matrix.nnz} terms>"

    if not TYPE_CHECKING:  # or `array * expression` would be typed as an array

        def __array_ufunc__(self, ufunc: np.ufunc, method: str, *arguments: Any, **keywords: Any) -> Any:
            from flexwright.dsl._algebra.numpy_functions import apply

            return apply(ufunc, arguments, keywords, method)

        def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
            from flexwright.dsl._algebra.numpy_functions import apply

            return apply(function, arguments, keywords)

        def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
            """The entries as objects, on which NumPy's arithmetic is slow but right."""
            if dtype is not None and np.dtype(dtype) != object:
                raise InputError("an expression has no numbers before it is solved. Use result.value(...).")
            if not self.ndim or wants_whole(sys._getframe(1)):
                wrapper = np.empty((), object)
                wrapper[()] = self
                return wrapper
            return np.fromiter(map(self._take, range(self.size)), object, self.size).reshape(self.shape)

    def at(self, point: Floats) -> Floats:
        """The value where the variables are `point`."""
        return np.asarray((self.matrix @ point[: self.matrix.shape[1]]).reshape(self.shape) + self.offset)

    @property
    def _operand(self) -> Operand:
        return Operand(self.shape, self._labels, not self.is_constant)

    def _labelled(self, labels: AxisLabels) -> Expression:
        labels = labels if any(labels) else ()
        if labels == self._labels:
            return self
        twin = Expression(self.model, self.matrix, self.offset)
        twin._labels = labels
        return twin

    def _reordered(self, orders: Sequence[Order]) -> Expression:
        return self._take(alignment.reordered(self._entries(), orders)) if any(orders) else self

    def _entries(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)

    def _take(self, entries: Any) -> Expression:
        if self.is_constant:
            return Expression(
                self.model, no_terms(np.size(entries), self.matrix.shape[1]), self.offset.ravel()[entries]
            )
        rows, starts = np.ravel(entries), self.matrix.indptr
        moderate((int((starts[rows + 1] - starts[rows]).sum()),))
        return Expression(self.model, self.matrix[rows], self.offset.ravel()[entries])

    def _mapped(self, weights: Sparse, shape: Shape) -> Expression:
        weights = weights.tocsr()
        return Expression(self.model, weights @ self.matrix, (weights @ self.offset.ravel()).reshape(shape))

    def __getitem__(self, index: Any) -> Expression:
        try:
            labels: AxisLabels = ()
            if self._labels or any(map(is_pandas, index if isinstance(index, tuple) else (index,))):
                index, labels = alignment.indexed(self._operand, index)
            return self._take(self._entries()[index])._labelled(labels)
        except InputError:
            raise
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cannot index an array of shape {self.shape}: {error}.") from None

    def reshape(self, *shape: Any) -> Expression:
        """The same entries in another shape, in row-major order.

        Args:
            *shape: The new lengths, one by one or as a tuple. One may be -1, for what is left.
        """
        try:
            offset = self.offset.reshape(*shape)
        except ValueError as error:
            raise InputError(f"{error}.") from None
        return Expression(self.model, self.matrix, offset)._labelled(alignment.reshaped(self._operand, offset.shape))

    def transpose(self, *axes: Any) -> Expression:
        """The same entries with the axes permuted.

        Args:
            *axes: The new order of the axes. Default: reversed.
        """
        moved = self._take(self._entries().transpose(*axes))
        if not self._labels:
            return moved
        sources = np.empty(range(self.ndim)).transpose(*axes).shape  # each axis is as long as its own number
        return moved._labelled(tuple(self._labels[axis] for axis in sources))

    @property
    def T(self) -> Expression:
        """The same entries with the axes reversed."""
        return self.transpose()

    def broadcast_to(self, shape: Shape) -> Expression:
        """The entries repeated to fill a shape, by NumPy's rules.

        Args:
            shape: The shape to fill, as a tuple.
        """
        if shape == self.shape:
            return self
        if common_shape(self.shape, shape) != shape:
            raise InputError(f"an array of shape {self.shape} does not fit the shape {shape}.")
        spread = self._take(np.broadcast_to(self._entries(), shape))
        if not self._labels:
            return spread
        kept = [labels if self.shape[at] == shape[at] else None for at, labels in enumerate(self._labels, -self.ndim)]
        return spread._labelled((*[None] * (len(shape) - self.ndim), *kept))

    def sum(self, axis: int | tuple[int, ...] | None = None, **_numpy_options: Any) -> Expression:
        """The sum of the entries.

        Args:
            axis: The axis or axes to sum over. Default: all.
            **_numpy_options: `keepdims`, `where` and `initial`, as in `numpy.sum`.
        """
        from flexwright.dsl._algebra.reductions import total

        return total(self, axis, **_numpy_options)

    def mean(self, axis: int | tuple[int, ...] | None = None, **_numpy_options: Any) -> Expression:
        """The mean of the entries.

        Args:
            axis: The axis or axes to average over. Default: all.
            **_numpy_options: `keepdims` and `where`, as in `numpy.mean`.
        """
        from flexwright.dsl._algebra.reductions import mean

        return mean(self, axis, **_numpy_options)

    def max(self, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Expression:
        """The greatest entry. It takes binaries only where the problem is not convex.

        Args:
            axis: The axis or axes to look along. Default: all.
            keepdims: Whether those axes stay, with a length of 1. Default: False.
        """
        return self._through(np.max, axis, keepdims=keepdims)

    def min(self, axis: int | tuple[int, ...] | None = None, *, keepdims: bool = False) -> Expression:
        """The least entry. It takes binaries only where the problem is not convex.

        Args:
            axis: The axis or axes to look along. Default: all.
            keepdims: Whether those axes stay, with a length of 1. Default: False.
        """
        return self._through(np.min, axis, keepdims=keepdims)

    def cumsum(self, axis: int | None = None) -> Expression:
        """The running sums.

        Args:
            axis: The axis to sum along. Default: all entries, in row-major order.
        """
        return self._through(np.cumsum, axis)

    def clip(self, min: Any = None, max: Any = None) -> Expression:
        """The entries, held between two limits. It takes binaries only where the problem is not convex.

        Args:
            min: The lower limit, in the same unit. Default: none.
            max: The upper limit, in the same unit. Default: none.
        """
        return self._through(np.clip, min, max)

    def shift(self, first: Any, steps: int = 1) -> Expression:
        """The values of `steps` steps before, along the first axis: entry `t` is `self[t - steps]`.

        Args:
            first: What came before the first step, in the same unit. It broadcasts to the `steps` first entries.
            steps: How far to look back. A negative number looks ahead, and `first` then fills the end. Default: 1.
        """
        from flexwright.dsl._algebra.numpy_functions import shift

        return shift(self, first, steps)

    def _through(self, function: Any, *arguments: Any, **keywords: Any) -> Expression:
        result: Expression = function(self, *arguments, **keywords)
        return result

    def __add__(self, other: Any) -> Expression:
        left, right = aligned(self, other)
        width = max(left.matrix.shape[1], right.matrix.shape[1])
        if left.is_constant or right.is_constant:
            matrix = widen((right if left.is_constant else left).matrix, width)
        else:
            matrix = widen(left.matrix, width) + widen(right.matrix, width)
        return Expression(shared_model([left, right]), matrix, left.offset + right.offset)._labelled(left._labels)

    def __radd__(self, other: Any) -> Expression:
        return self.__add__(other)

    def __neg__(self) -> Expression:
        return Expression(self.model, self.matrix if self.is_constant else -self.matrix, -self.offset)._labelled(
            self._labels
        )

    def __abs__(self) -> Expression:
        return self._through(np.absolute)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def _scaled(self, factor: Floats) -> Expression:
        values = self.matrix.data * factor.ravel()[row_of_entry(self.matrix)]
        return Expression(self.model, with_values(self.matrix, values), self.offset * factor)._labelled(self._labels)

    def __mul__(self, other: Any) -> Expression:
        left, right = aligned(self, other)
        if right.is_constant:
            return left._scaled(right.offset)
        if left.is_constant:
            return right._scaled(left.offset)
        from flexwright.dsl._algebra.products import multiply

        return multiply(left, right)

    def __rmul__(self, other: Any) -> Expression:
        return self.__mul__(other)

    def __truediv__(self, other: Any) -> Expression:
        divisor = as_expression(other)
        if not divisor.is_constant and divisor._is_data:
            return self * model_of([divisor]).derived(lambda known: 1 / known, divisor)._labelled(divisor._labels)
        if not divisor.is_constant:
            raise InputError("dividing by a variable is not linear. Multiply both sides by it instead.")
        if not divisor.offset.all():
            raise InputError("division by zero.")
        return self * as_expression(1.0 / divisor.offset)._labelled(divisor._labels)

    def __rtruediv__(self, other: Any) -> Expression:
        return as_expression(other) / self

    def __pow__(self, exponent: Any) -> Expression:
        power = as_expression(exponent)
        if self.is_constant and power.is_constant:
            base, power = aligned(self, power)
            with np.errstate(all="ignore"):
                return as_expression(base.offset**power.offset)._labelled(base._labels)
        if self._is_data and power._is_data:
            base, power = aligned(self, power)
            return model_of([base, power]).derived(operator.pow, base, power)._labelled(base._labels)
        if not power.is_constant or power.shape or power.offset not in (1, 2):
            raise InputError("a variable can only be squared. Use a surrogate for other powers.")
        if power.offset == 1:
            return self
        return model_of([self]).convex("sum_squares", self[..., None])._labelled(self._labels)

    def __matmul__(self, other: Any) -> Expression:
        from flexwright.dsl._algebra.products import matrix_product

        return matrix_product(self, other)

    def __rmatmul__(self, other: Any) -> Expression:
        return (self.T @ other.T).T if sparse.issparse(other) else as_expression(other) @ self

    def __le__(self, other: Any) -> Comparison:
        return replace(between(-np.inf, self - other, 0.0), left=self)

    def __ge__(self, other: Any) -> Comparison:
        return replace(between(0.0, self - other, np.inf), left=self)

    def __eq__(self, other: Any) -> Comparison:  # type: ignore[override]
        return replace(between(0.0, self - other, 0.0), left=self)

    def __lt__(self, other: Any) -> Comparison:
        return self._strictly(operator.lt, other)

    def __gt__(self, other: Any) -> Comparison:
        return self._strictly(operator.gt, other)

    def __ne__(self, other: Any) -> Comparison:  # type: ignore[override]
        return self._strictly(operator.ne, other)

    def _strictly(self, test: Any, other: Any) -> Comparison:
        from flexwright.dsl._algebra.numpy_functions import strictly

        return strictly(test, self, other)


@dataclass(frozen=True, eq=False)
class Comparison:
    """`lower <= body <= upper`, entry by entry. It binds once it is given to `require`."""

    lower: Floats
    body: Expression
    upper: Floats
    left: Expression | None = None  # as written, where the body is `left - right`; it gives a dual its sign

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        from flexwright.dsl._algebra.numpy_functions import apply

        if function is not np.where:
            raise InputError(f"numpy.{function.__name__} does not take a comparison. Use where(comparison, 1, 0).")
        return apply(function, arguments, keywords)

    def __bool__(self) -> bool:
        raise InputError(
            "a constraint is neither true nor false. Write a <= x <= b as between(a, x, b), "
            "and join expressions with stack, not numpy.array."
        )


def between(lower: Any, body: Any, upper: Any) -> Comparison:
    """The constraint `lower <= body <= upper`, entry by entry. The three broadcast together.

    Args:
        lower: Constant lower limits, in the unit of `body`; `-inf` for none.
        body: The expression to limit.
        upper: Constant upper limits, in the unit of `body`; `inf` for none.
    """
    if isinstance(lower, Expression) or isinstance(upper, Expression):
        raise InputError("the limits of `between` must be numbers. Give `require` two comparisons instead.")
    least, most, body = as_numbers(lower, finite=False), as_numbers(upper, finite=False), as_expression(body)
    shape = common_shape(least.shape, body.shape, most.shape)
    if holds_pandas(lower) or holds_pandas(upper):
        # The limits may be infinite, so the numbers of their entries are aligned in their place.
        body, *numbers = aligned(body, _numbered(lower, least.shape), _numbered(upper, most.shape))
        least, most = (limit.ravel()[at.offset.astype(int)] for limit, at in zip((least, most), numbers, strict=True))
    return Comparison(np.broadcast_to(least, shape), body.broadcast_to(shape), np.broadcast_to(most, shape))


def _numbered(value: Any, shape: Shape, first: int = 0) -> Expression:
    """The number of each entry of `value`, under its labels."""
    if holds_pandas(value) and not is_pandas(value):
        size = math.prod(shape[1:])
        return stack([_numbered(item, shape[1:], first + at * size) for at, item in enumerate(value)])
    return as_expression(first + np.arange(math.prod(shape)).reshape(shape))._labelled(alignment.labels_of(value))


def in_order_of(labels: AxisLabels, shape: Shape, value: Any, numbers: Floats) -> Floats:
    """The `numbers` of `value`, put in the order of an array that has this shape and these labels."""
    if not holds_pandas(value):
        return numbers
    _, at = aligned(as_expression(np.zeros(shape))._labelled(labels), _numbered(value, numbers.shape))
    return np.asarray(numbers.ravel()[at.offset.astype(int)])


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        return stack(value)
    cells = value.to_numpy() if is_pandas(value) else value
    if isinstance(cells, np.ndarray) and cells.dtype == object and any(isinstance(x, Expression) for x in cells.flat):
        refuse_timestamps(value)
        entries = stack(list(cells.flat))
        if entries.ndim > 1:
            raise InputError("this array holds whole expressions in its cells. Join them with stack instead.")
        return entries.reshape(cells.shape)._labelled(alignment.labels_of(value))
    numbers = as_numbers(value)
    return Expression(None, no_terms(numbers.size, 0), numbers)._labelled(alignment.labels_of(value))


def aligned(*values: Any) -> list[Expression]:
    """The values as expressions of one shape, with labelled data in one order."""
    parts = [as_expression(value) for value in values]
    shape = common_shape(*(part.shape for part in parts))
    if not any(part._labels for part in parts):
        return [part.broadcast_to(shape) for part in parts]
    labels, orders = alignment.pair([part._operand for part in parts], shape)
    return [part._reordered(own).broadcast_to(shape)._labelled(labels) for part, own in zip(parts, orders, strict=True)]


def shared_model(parts: Sequence[Expression]) -> Model | None:
    """The model that knows every variable of `parts`: the latest copy among theirs."""
    models = [part.model for part in parts if part.model is not None]
    latest = max(models, key=lambda model: len(model.lineage), default=None)
    if latest is not None and any(model.lineage[-1] not in latest.lineage for model in models):
        raise InputError("these expressions belong to different problems. Declare all variables in one.")
    return latest


def model_of(parts: Sequence[Expression]) -> Model:
    model = shared_model(parts)
    assert model is not None, "an expression with terms has a model"
    return model


def concatenate(values: Sequence[Any], axis: int = 0) -> Expression:
    """Join arrays along an existing axis, as `numpy.concatenate` does.

    Args:
        values: Expressions or numbers, whose shapes differ only along `axis`.
        axis: The axis to join along. Default: 0.
    """
    parts = [as_expression(value) for value in values]
    firsts = np.cumsum([0, *(part.size for part in parts)])
    try:
        order = np.concatenate([part._entries() + at for part, at in zip(parts, firsts, strict=False)], axis)
    except ValueError:
        raise InputError(f"cannot join arrays of shapes {[part.shape for part in parts]}.") from None
    labels: AxisLabels = ()
    if any(part._labels for part in parts):
        labels, orders = alignment.joined([part._operand for part in parts], order.shape, axis)
        parts = [part._reordered(own) for part, own in zip(parts, orders, strict=True)]
    matrix = stack_rows([part.matrix for part in parts], max(part.matrix.shape[1] for part in parts))
    offset = np.concatenate([part.offset.ravel() for part in parts])
    return Expression(shared_model(parts), matrix, offset)._take(order)._labelled(labels)


def stack(values: Sequence[Any], axis: int = 0) -> Expression:
    """Join arrays along a new axis.

    Args:
        values: Expressions or numbers, which are broadcast to one shape.
        axis: The position of the new axis. Default: 0.
    """
    parts = aligned(*values)
    if not parts or not -parts[0].ndim - 1 <= axis <= parts[0].ndim:
        raise InputError(f"cannot stack {len(parts)} arrays along axis {axis}.")
    at, labels = axis % (parts[0].ndim + 1), parts[0]._labels
    joined = concatenate([part._labelled(()).reshape(np.expand_dims(part.offset, at).shape) for part in parts], at)
    return joined._labelled((*labels[:at], None, *labels[at:]))
