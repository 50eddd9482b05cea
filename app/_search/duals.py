"""Marginal costs at a solution, with its integers held."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright._search.open_solvers import solve_convex
from flexwright._search.solution import Solution
from flexwright.compilers._pipeline import Compiled
from flexwright.dsl._base.arrays import Floats


def marginal_costs(compiled: Compiled, solution: Solution) -> Floats | None:
    """For each of the model's columns, what the cost rises by as its binding bound rises by one."""
    if solution.solved is None:
        return None
    program, found = solution.solved
    if found.column_duals is None and found.point is not None:
        found = solve_convex(replace(program, centre=None).with_choices_of(found.point))
    if found.column_duals is None:
        return None
    costs = np.zeros(compiled.width)
    costs[compiled.kept] = found.column_duals
    return costs
