"""Columns that stand for what is only known when a solve begins, such as a parameter, or its product with a decision.

The user's expressions are written over them, and so stay valid when data changes. No compiler ever sees one.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import Ints, Shape, row_of_entry, stack_rows, widen


@dataclass(frozen=True, eq=False)
class Deferred:
    """The columns from `first` on are the model's data under `key`, or else `function(*operands)`."""

    first: int
    shape: Shape
    is_data: bool  # whether it is free of decisions
    key: str = ""
    function: Callable[..., Expression] | None = None
    operands: tuple[Expression, ...] = ()

    @property
    def columns(self) -> Ints:
        return self.first + np.arange(math.prod(self.shape)).reshape(self.shape)


class Resolver:
    """Substitutes for deferred columns. It computes each array once, and only if it is asked for."""

    def __init__(self, deferred: Sequence[Deferred], data: Mapping[str, Expression]) -> None:
        self._deferred, self._data = deferred, data
        self._firsts = np.array([one.first for one in deferred], np.int64)
        self._ends = self._firsts + np.array([math.prod(one.shape) for one in deferred], np.int64)
        self._values: dict[int, Expression] = {}

    def owners(self, columns: Ints) -> Ints:
        """The deferred array of each column, or -1."""
        at = np.searchsorted(self._firsts, columns, side="right") - 1
        return np.where(columns < np.append(self._ends, 0)[at], at, -1)

    def is_data(self, expression: Expression) -> bool:
        return all(at >= 0 and self._deferred[at].is_data for at in np.unique(self.owners(expression.matrix.indices)))

    def resolved(self, expression: Expression) -> Expression:
        """The same object where nothing is deferred. Any new column goes into the expression's model."""
        needed, pending = set[int](), [expression]
        while pending:  # not by recursion, since a recurrence over the steps nests as deep as the horizon is long
            found = set(np.unique(self.owners(pending.pop().matrix.indices)).tolist()) - needed - {-1}
            needed |= (found := found - self._values.keys())
            pending += [operand for at in found for operand in self._deferred[at].operands]
        for at in sorted(needed):
            one = self._deferred[at]
            operands = [self._substituted(Expression(expression.model, x.matrix, x.offset)) for x in one.operands]
            self._values[at] = self._data[one.key] if one.function is None else one.function(*operands)
        return self._substituted(expression)

    def _substituted(self, expression: Expression) -> Expression:
        """`M x + b` with `x_d = V x + v` is `(M_rest + M_d V) x + b + M_d v`."""
        matrix, owners = expression.matrix, self.owners(expression.matrix.indices)
        if not (is_deferred := owners >= 0).any():
            return expression
        used, place = np.unique(owners[is_deferred], return_inverse=True)
        values, row = [self._values[at] for at in used], row_of_entry(matrix)
        starts = np.cumsum([0, *(value.size for value in values)])
        entries = starts[place] + matrix.indices[is_deferred] - self._firsts[used][place]
        weights = sparse.csr_array(
            (matrix.data[is_deferred], (row[is_deferred], entries)), (matrix.shape[0], starts[-1])
        )
        kept = (matrix.data[~is_deferred], (row[~is_deferred], matrix.indices[~is_deferred]))
        width = max(matrix.shape[1], *(value.matrix.shape[1] for value in values))
        terms = widen(sparse.csr_array(kept, matrix.shape), width) + weights @ stack_rows(
            [x.matrix for x in values], width
        )
        shift = weights @ np.concatenate([value.offset.ravel() for value in values])
        return Expression(expression.model, terms, expression.offset + shift.reshape(expression.shape))
