"""Arrays of affine forms, held as one sparse matrix and used like NumPy arrays."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Shape, Sparse, row_of_entry, stack_rows, widen, with_values
from flexwright.dsl._base.errors import InputError

if TYPE_CHECKING:
    from flexwright.dsl._algebra.model import Model


MAX_ENTRIES = 50_000_000
"""Of one array or its terms, and of a problem's variables."""


class Expression:
    """An array whose entries are affine in the variables of one problem. `Problem.variable` and `add` give them.

    It takes `+ - * / @`, `** 2` and indexing as a NumPy array does, and `<=`, `>=` and `==` make constraints.
    Entry `i`, counted in row-major order, is `matrix[i] @ x + offset.flat[i]`.
    """

    # NumPy and pandas then leave `array * expression` to us.
    __array_ufunc__ = None
    __pandas_priority__ = 5000

    def __init__(self, model: Model | None, matrix: Sparse, offset: Floats) -> None:
        self.model = model
        self.matrix = matrix
        self.offset = np.asarray(offset)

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

    def __len__(self) -> int:
        return len(self.offset)

    def __iter__(self) -> Iterator[Expression]:
        return (self[position] for position in range(len(self)))

    def __repr__(self) -> str:
        return f"<Expression of shape {self.shape} with {self.matrix.nnz} terms>"

    if not TYPE_CHECKING:  # or `array * expression` would be typed as an array

        def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
            """Stay one object, or NumPy and SciPy would take the expression apart entry by entry."""
            wrapper = np.empty((), object)
            wrapper[()] = self
            return wrapper

    def at(self, point: Floats) -> Floats:
        """The value where the variables are `point`."""
        return np.asarray((self.matrix @ point[: self.matrix.shape[1]]).reshape(self.shape) + self.offset)

    def _entries(self) -> Ints:
        return np.arange(self.size).reshape(self.shape)

    def _take(self, entries: Any) -> Expression:
        moderate((int(np.diff(self.matrix.indptr)[entries].sum()),))
        return Expression(self.model, self.matrix[np.ravel(entries)], self.offset.ravel()[entries])

    def _mapped(self, operator: Sparse, shape: Shape) -> Expression:
        operator = sparse.csr_array(operator)
        return Expression(self.model, operator @ self.matrix, (operator @ self.offset.ravel()).reshape(shape))

    def __getitem__(self, index: Any) -> Expression:
        try:
            return self._take(self._entries()[index])
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(f"cannot index an array of shape {self.shape}: {error}.") from None

    def reshape(self, *shape: Any) -> Expression:
        """The same entries in another shape, in row-major order.

        Args:
            *shape: The new lengths, one by one or as a tuple. One may be -1, for what is left.
        """
        try:
            return Expression(self.model, self.matrix, self.offset.reshape(*shape))
        except ValueError as error:
            raise InputError(f"{error}.") from None

    def transpose(self, *axes: Any) -> Expression:
        """The same entries with the axes permuted.

        Args:
            *axes: The new order of the axes. Default: reversed.
        """
        return self._take(self._entries().transpose(*axes))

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
        if _common_shape(self.shape, shape) != shape:
            raise InputError(f"an array of shape {self.shape} does not fit the shape {shape}.")
        return self._take(np.broadcast_to(self._entries(), shape))

    def sum(self, axis: int | tuple[int, ...] | None = None, **_numpy_options: None) -> Expression:
        """The sum of the entries.

        Args:
            axis: The axis or axes to sum over. Default: all.
            **_numpy_options: Ignored; they let `numpy.sum` call this.
        """
        try:
            kept = self.offset.sum(axis, keepdims=True)
        except ValueError as error:
            raise InputError(f"cannot sum an array of shape {self.shape}: {error}.") from None
        target = np.broadcast_to(np.arange(kept.size).reshape(kept.shape), self.shape).ravel()
        adder = sparse.csr_array((np.ones(self.size), (target, np.arange(self.size))), (kept.size, self.size))
        return self._mapped(adder, np.shape(self.offset.sum(axis)))

    def mean(self, axis: int | tuple[int, ...] | None = None, **_numpy_options: None) -> Expression:
        """The mean of the entries.

        Args:
            axis: The axis or axes to average over. Default: all.
            **_numpy_options: Ignored; they let `numpy.mean` call this.
        """
        total = self.sum(axis)
        return total * total.size / self.size

    def __add__(self, other: Any) -> Expression:
        left, right = aligned(self, other)
        width = max(left.matrix.shape[1], right.matrix.shape[1])
        matrix = widen(left.matrix, width) + widen(right.matrix, width)
        return Expression(shared_model([left, right]), matrix, left.offset + right.offset)

    def __radd__(self, other: Any) -> Expression:
        return self.__add__(other)

    def __neg__(self) -> Expression:
        return Expression(self.model, -self.matrix, -self.offset)

    def __pos__(self) -> Expression:
        return self

    def __sub__(self, other: Any) -> Expression:
        return self + -as_expression(other)

    def __rsub__(self, other: Any) -> Expression:
        return (-self).__add__(other)

    def _scaled(self, factor: Floats) -> Expression:
        values = self.matrix.data * factor.ravel()[row_of_entry(self.matrix)]
        return Expression(self.model, with_values(self.matrix, values), self.offset * factor)

    def __mul__(self, other: Any) -> Expression:
        left, right = aligned(self, other)
        if right.is_constant:
            return left._scaled(right.offset)
        if left.is_constant:
            return right._scaled(left.offset)
        cross_terms = model_of([left, right]).product(left - left.offset, right - right.offset)
        return cross_terms + left._scaled(right.offset) + (right - right.offset)._scaled(left.offset)

    def __rmul__(self, other: Any) -> Expression:
        return self.__mul__(other)

    def __truediv__(self, other: Any) -> Expression:
        divisor = as_expression(other)
        if not divisor.is_constant:
            raise InputError("dividing by a variable is not linear. Multiply both sides by it instead.")
        if not divisor.offset.all():
            raise InputError("division by zero.")
        return self * (1.0 / divisor.offset)

    def __rtruediv__(self, other: Any) -> Expression:
        return as_expression(other) / self

    def __pow__(self, exponent: Any) -> Expression:
        power = as_expression(exponent)
        if self.is_constant and power.is_constant:
            base, power = aligned(self, power)
            with np.errstate(all="ignore"):
                return as_expression(base.offset**power.offset)
        if not power.is_constant or power.shape or power.offset not in (1, 2):
            raise InputError("a variable can only be squared. Use a surrogate for other powers.")
        return self if power.offset == 1 else model_of([self]).convex("sum_squares", self[..., None])

    def __matmul__(self, other: Any) -> Expression:
        if not sparse.issparse(other):
            other = as_expression(other)
        if not self.ndim or other.ndim not in (1, 2) or self.shape[-1] != other.shape[0]:
            raise InputError(f"the shapes {self.shape} and {other.shape} do not fit in a matrix product (@).")
        if isinstance(other, Expression):
            if self.is_constant and self.ndim <= 2 and not other.is_constant:
                return (other.T @ self.offset.T).T
            if not other.is_constant:
                return (self * other).sum(-1) if other.ndim == 1 else (self[..., None] * other).sum(-2)
            other = other.offset
        weights = sparse.csr_array(other.reshape(other.shape[0], math.prod(other.shape[1:])).T)
        moderate((max(math.prod(self.shape[:-1]), self.matrix.nnz // max(self.shape[-1], 1)), weights.nnz))
        operator = sparse.kron(sparse.eye_array(math.prod(self.shape[:-1])), weights, format="csr")
        return self._mapped(operator, self.shape[:-1] + other.shape[1:])

    def __rmatmul__(self, other: Any) -> Expression:
        return (self.T @ other.T).T if sparse.issparse(other) else as_expression(other) @ self

    def __le__(self, other: Any) -> Comparison:
        return between(-np.inf, self - other, 0.0)

    def __ge__(self, other: Any) -> Comparison:
        return between(0.0, self - other, np.inf)

    def __eq__(self, other: Any) -> Comparison:  # type: ignore[override]
        return between(0.0, self - other, 0.0)

    def __lt__(self, other: Any) -> NoReturn:
        raise InputError("solvers cannot keep a strict inequality. Use <= or >=.")

    __gt__ = __lt__


@dataclass(frozen=True, eq=False)
class Comparison:
    """`lower <= body <= upper`, entry by entry. It binds once it is given to `require`."""

    lower: Floats
    body: Expression
    upper: Floats

    def __bool__(self) -> bool:
        raise InputError("a constraint is neither true nor false. Write a <= x <= b as between(a, x, b).")


def between(lower: Any, body: Any, upper: Any) -> Comparison:
    """The constraint `lower <= body <= upper`, entry by entry. The three broadcast together.

    Args:
        lower: Constant lower limits, in the unit of `body`; `-inf` for none.
        body: The expression to limit.
        upper: Constant upper limits, in the unit of `body`; `inf` for none.
    """
    lower, upper, body = as_numbers(lower, finite=False), as_numbers(upper, finite=False), as_expression(body)
    shape = _common_shape(lower.shape, body.shape, upper.shape)
    return Comparison(np.broadcast_to(lower, shape), body.broadcast_to(shape), np.broadcast_to(upper, shape))


def as_numbers(value: Any, *, finite: bool = True) -> Floats:
    if getattr(getattr(getattr(value, "index", None), "dtype", None), "kind", "") == "M":
        raise InputError("timestamped data cannot be paired by position. Pass it through problem.series().")
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"expected a number or a regular array of numbers, not {value!r:.60}.") from None
    if np.isnan(numbers).any() or (finite and np.isinf(numbers).any()):
        raise InputError("a constant is NaN or infinite. Use finite numbers.")
    return numbers


def as_expression(value: Any) -> Expression:
    if isinstance(value, Expression):
        return value
    if isinstance(value, list | tuple) and not all(isinstance(item, int | float) for item in value):
        return stack(value)
    numbers = as_numbers(value)
    return Expression(None, sparse.csr_array((numbers.size, 0)), numbers)


def moderate(shape: Shape) -> Shape:
    if math.prod(shape) > MAX_ENTRIES:
        raise InputError(
            f"this needs {math.prod(shape):,} entries, over the limit of {MAX_ENTRIES:,}. Make it smaller."
        )
    return shape


def _common_shape(*shapes: Shape) -> Shape:
    try:
        return moderate(np.broadcast_shapes(*shapes))
    except ValueError:
        sizes = " and ".join(str(shape) for shape in shapes if shape)
        raise InputError(f"the shapes {sizes} do not match. Index, sum or transpose one of them.") from None


def aligned(*values: Any) -> list[Expression]:
    """The values as expressions of one shape."""
    parts = [as_expression(value) for value in values]
    shape = _common_shape(*(part.shape for part in parts))
    return [part.broadcast_to(shape) for part in parts]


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
    matrix = stack_rows([part.matrix for part in parts], max(part.matrix.shape[1] for part in parts))
    offset = np.concatenate([part.offset.ravel() for part in parts])
    return Expression(shared_model(parts), matrix, offset)._take(order)


def stack(values: Sequence[Any], axis: int = 0) -> Expression:
    """Join arrays along a new axis.

    Args:
        values: Expressions or numbers, which are broadcast to one shape.
        axis: The position of the new axis. Default: 0.
    """
    parts = aligned(*values)
    if not parts or not -parts[0].ndim - 1 <= axis <= parts[0].ndim:
        raise InputError(f"cannot stack {len(parts)} arrays along axis {axis}.")
    return concatenate([part.reshape(np.expand_dims(part.offset, axis).shape) for part in parts], axis)
