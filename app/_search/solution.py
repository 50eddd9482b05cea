"""The best point and bound of a search, and the gap between them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from flexwright.compilers._program import Outcome, Program
from flexwright.dsl._base.arrays import Floats

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "no_solution"]


@dataclass(eq=False)
class Solution:
    """`point` is over the model's columns. Costs are minimised, whatever the user's direction."""

    status: Status = "no_solution"
    point: Floats | None = None
    cost: float = np.inf
    bound: float = -np.inf
    note: str = ""
    interrupted: bool = False
    basis: object = None
    first_point_s: float | None = None
    decomposition: dict[str, Any] | None = None
    solved: tuple[Program, Outcome] | None = None  # with its cuts, and the point over its columns
    is_held: bool = False  # as a start: whether its integers are to stay as they are
    guess: Floats | None = None  # as a start: values to try for the integers; NaN where there is none
    stake: float = np.inf  # how much of the cost the decisions can change
    resolution: float = 0.0  # a difference in cost that solvers cannot see

    @property
    def scale(self) -> float:
        """What a gap is relative to: the cost, unless most of that is a constant."""
        return max(min(abs(self.cost), self.stake), self.resolution, np.finfo(float).tiny)

    @property
    def gap(self) -> float:
        return self.gap_to(self.bound)

    def gap_to(self, bound: float) -> float:
        if self.point is None or bound == -np.inf:
            return np.inf
        distance = self.cost - bound
        return 0.0 if distance <= self.resolution else distance / self.scale

    def without_bound(self, note: str = "") -> Solution:
        status: Status = "no_solution" if self.point is None else "feasible"
        return replace(self, status=status, bound=-np.inf, note=note or self.note)
