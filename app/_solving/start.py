"""Where a solve starts: at values that the user gives, or where the last one ended."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright._formulation.case import Case
from flexwright._search.solution import Solution
from flexwright._solving.attempt import Attempt
from flexwright.dsl._algebra.conversion import as_numbers
from flexwright.dsl._algebra.expression import Expression, in_order_of
from flexwright.dsl._base.arrays import Floats, Mask, row_of_entry
from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._scheduling.options import SolveOptions


@dataclass(frozen=True, eq=False)
class Start:
    """A start is only ever a hint: its point need not be feasible, and no bound carries over."""

    point: Floats  # over the declared model; NaN where unknown
    solution: Solution | None = None  # for its basis, and the binaries that passes added
    suspects: Mask | None = None  # the feeder's limits that were broken on the way
    compiled: tuple[Case, SolveOptions, Attempt] | None = None  # which may need no more than new prices

    def as_solution(self) -> Solution:
        last = self.solution or Solution()
        return Solution(
            point=np.nan_to_num(self.point),
            guess=self.point,
            basis=last.basis,
            solved=last.solved,
            decomposition=last.decomposition,
        )


def given_start(case: Case, arrays: Mapping[str, Expression], values: Any) -> Start:
    """From values by name. `arrays` has the variables, and the devices' quantities as `offices.p_kw`."""
    if not isinstance(values, Mapping):
        raise InputError("expected values by name, such as an earlier result's `variables`.", ("start",))
    point = np.full(case.model.width, np.nan)
    for name, given in values.items():
        with under("start", name):
            if name not in arrays:
                raise InputError(f"there is no such variable or quantity. {suggestion(name, arrays)}")
            array, numbers = arrays[name], as_numbers(given)
            if numbers.shape not in ((), array.shape):
                raise InputError(f"the shape is {numbers.shape}. Give one number, or the shape {array.shape}.")
            _spread_over(
                point, array, np.broadcast_to(in_order_of(array._labels, array.shape, given, numbers), array.shape)
            )
    return Start(point)


def _spread_over(point: Floats, array: Expression, values: Floats) -> None:
    """An entry that is one variable sets it. A difference, as of charging and discharging, sets the side that fits."""
    matrix, row = array.matrix, row_of_entry(array.matrix)
    terms, shares = np.diff(matrix.indptr)[row], (values - array.offset).ravel()[row] / matrix.data
    is_set = (terms == 1) | ((terms == 2) & (matrix.sum(axis=1)[row] == 0))
    point[matrix.indices[is_set]] = np.where(terms == 1, shares, np.maximum(shares, 0.0))[is_set]
