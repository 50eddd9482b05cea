"""Splits a program into one small program for each step, to bound its optimum from below.

Steps share only stored states. Each step gets its own copy of the states it uses, priced by the duals of the
best known pattern (Lagrangian decomposition; Guignard and Kim, 1987). For any prices that add up to the true
cost, the steps' optima add up to a valid bound. A tree search closes each small gap quickly, whereas on the
whole program it must try their combinations.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright.compilers._program import Program
from flexwright.dsl._base.arrays import Floats, Ints, row_of_entry

_SPREADING_ROUNDS = 30  # each carries the steps one row further from the labelled columns
_UNREACHED = np.iinfo(np.int64).max  # later than any step
_COST_NOISE = 1e-12  # of the terms that cancel; rounding noise on a free column would make the step unbounded


@dataclass(frozen=True, eq=False)
class StepProgram:
    program: Program
    columns: Ints  # in the whole program


def steps_of_rows(program: Program) -> tuple[Ints, Ints]:
    """The step of each row and each column. A row is as late as its latest column; unlabelled columns follow rows."""
    matrix, labelled = program.rows.matrix, program.columns.origins.steps()
    row, column_steps = row_of_entry(matrix), labelled
    for _ in range(_SPREADING_ROUNDS):
        row_steps = np.full(len(program.rows), -1)
        np.maximum.at(row_steps, row, column_steps[matrix.indices])
        spread = np.full(len(labelled), _UNREACHED)
        reached = row_steps[row] >= 0
        np.minimum.at(spread, matrix.indices[reached], row_steps[row][reached])
        spread = np.where((column_steps >= 0) | (spread == _UNREACHED), column_steps, spread)
        if (spread == column_steps).all():
            break
        column_steps = spread
    return row_steps, column_steps


def split_by_step(program: Program, row_duals: Floats, lower: Floats, upper: Floats) -> list[StepProgram]:
    """Step `t` gets its rows `A_t` and the cost `y_t @ A_t`, plus `c - y @ A` on the columns that it owns.

    These costs add up to `c` for any duals `y`. `lower` and `upper` are implied bounds, which keep each step's copies
    of a state finite.
    """
    row_steps, column_steps = steps_of_rows(program)
    reduced_cost = program.cost - row_duals @ program.rows.matrix
    cancelled = abs(program.cost) + abs(row_duals) @ abs(program.rows.matrix)
    parts = []
    for step in np.union1d(row_steps, column_steps):
        rows, owned = program.rows[row_steps == step], column_steps == step
        columns = np.union1d(rows.matrix.indices, np.flatnonzero(owned))
        cost = (row_duals[row_steps == step] @ rows.matrix + reduced_cost * owned)[columns]
        cost[abs(cost) < _COST_NOISE * cancelled[columns]] = 0.0
        bounded = replace(program.columns[columns], lower=lower[columns], upper=upper[columns])
        parts.append(
            StepProgram(
                Program(bounded, replace(rows, matrix=rows.matrix[:, columns]), cost, units=program.units_of(columns)),
                columns,
            )
        )
    return parts
