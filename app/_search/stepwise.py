"""Solves a continuous program as independent parts: one for each step, unless something couples the steps."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flexwright.backends._backend import Backend, Settings
from flexwright.compilers._pipeline import Compiled
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse
from flexwright.dsl._base.executor import run_all

_MOST_CUT_ROUNDS = 100
_LEAST_TIME_S = 1e-3  # past the deadline, a backend still needs a positive limit


@dataclass(frozen=True, eq=False)
class _Task:
    backend: Backend
    program: Program
    settings: Settings


def _solve(task: _Task) -> Outcome:
    return task.backend.solve(task.program, task.settings)


class Stepwise:
    """Keeps the latest solution, and the cuts found so far. `ignored` columns are left at zero."""

    def __init__(self, compiled: Compiled, ignored: Ints, backend: Backend, deadline: float) -> None:
        self._compiled, self._backend, self._deadline = compiled, backend, deadline
        self.program = compiled.program
        self.solution = np.zeros(len(self.program.columns))
        self.column_duals = np.zeros(len(self.solution))  # NaN from a backend that gives none
        self._used = np.ones(len(self.solution), bool)
        self._used[ignored] = False
        self._steps = np.maximum(self.program.columns.origins.steps(), -1)
        self.part = self._parts()

    def _parts(self) -> Ints:
        """Each column's part, or -1 if ignored. Columns are linked by a shared row, step, cone or quadratic term."""
        from scipy.sparse.csgraph import connected_components

        program, size = self.program, len(self.solution)
        by_step = sparse.csr_array((self._steps >= 0, (np.maximum(self._steps, 0), np.arange(size))), dtype=float)
        links = [
            program.rows.matrix,
            by_step,
            *(self._by_cone(cones.matrix, cones.dimension) for cones in program.cones),
        ]
        if program.quadratic is not None:
            links.append(program.quadratic)
        incidence = sparse.vstack(links, format="csr")
        incidence.eliminate_zeros()
        graph = sparse.block_array(
            [[sparse.csr_array((size, size)), None], [incidence, sparse.csr_array((incidence.shape[0],) * 2)]]
        )
        _, component = connected_components(graph, directed=False)  # of the columns, then of the links
        return np.where(self._used, component[:size], -1)

    @staticmethod
    def _by_cone(matrix: Sparse, dimension: int) -> Sparse:
        """One row for each cone, which marks the columns of all its members."""
        return sparse.csr_array(
            (np.ones(matrix.nnz), matrix.indices, matrix.indptr[::dimension]),
            (matrix.shape[0] // dimension, matrix.shape[1]),
        )

    def _part_of(self, matrix: Sparse) -> Ints:
        """The part of each row, which is that of its first column, or -1 if it is empty."""
        part_of_entry = np.append(self.part[matrix.indices], -1)
        first_entry = np.where(np.diff(matrix.indptr) > 0, matrix.indptr[:-1], -1)
        return np.asarray(part_of_entry[first_entry])

    def _cut_out(self, whole: Program, part: int) -> Program:
        columns = np.flatnonzero(self.part == part)
        rows = whole.rows[self._part_of(whole.rows.matrix) == part]
        cones = [cones[self._part_of(self._by_cone(cones.matrix, cones.dimension)) == part] for cones in whole.cones]
        return Program(
            whole.columns[columns],
            replace(rows, matrix=rows.matrix[:, columns]),
            whole.cost[columns],
            quadratic=None if whole.quadratic is None else whole.quadratic[columns][:, columns],
            cones=tuple(replace(own, matrix=own.matrix[:, columns]) for own in cones if len(own)),
            units=whole.units_of(columns),
        )

    def solve(self, changed: Program, where: Mask | None = None) -> dict[int, Stop]:
        """Solve the parts that hold the columns `where`, with the columns and costs of `changed`.

        Returns why each part that has no optimum stopped.
        """
        pending = self._used if where is None else where
        failed: dict[int, Stop] = {}
        for _ in range(_MOST_CUT_ROUNDS):
            whole = replace(changed, rows=self.program.rows)
            parts = np.unique(self.part[pending])
            settings = Settings(max(self._deadline - time.monotonic(), _LEAST_TIME_S))
            outcomes = run_all(_solve, (_Task(self._backend, self._cut_out(whole, part), settings) for part in parts))
            for part, outcome in zip(parts.tolist(), outcomes, strict=True):
                if outcome.stop == "interrupted":
                    raise KeyboardInterrupt
                if outcome.stop == "optimal" and outcome.point is not None:
                    self.solution[self.part == part] = outcome.point
                    self.column_duals[self.part == part] = (
                        np.nan if outcome.column_duals is None else outcome.column_duals
                    )
                else:
                    failed[part] = outcome.stop
            cuts = self._compiled.cuts(self.solution)
            if not len(cuts := cuts[~np.isin(self._part_of(cuts.matrix), list(failed))]):
                return failed
            self.program = replace(self.program, rows=Rows.join([self.program.rows, cuts], len(self.solution)))
            pending = np.isin(np.arange(len(self.solution)), cuts.matrix.indices)
        return failed | dict.fromkeys(np.unique(self.part[pending]).tolist(), "limit")

    def costs(self, parts: Ints) -> Floats:
        """The cost of each of these parts at the latest solution."""
        program, solution = self.program, self.solution
        by_column = solution * (program.cost + (0.0 if program.quadratic is None else program.quadratic @ solution))
        return np.bincount(self.part + 1, by_column)[parts + 1].astype(float)

    def pulled(self, columns: Ints, prices: Floats, targets: Floats, stiffness: Floats) -> Program:
        """The program less `prices @ z`, plus `stiffness @ (z - targets)**2 / 2`, for `z` the `columns`."""
        program, size = self.program, len(self.solution)
        cost = program.cost.copy()
        cost[columns] -= prices + stiffness * targets
        square = sparse.csr_array((stiffness / 2, (columns, columns)), (size, size))
        return replace(
            program, cost=cost, quadratic=square if program.quadratic is None else square + program.quadratic
        )

    def pinned(self, columns: Ints, values: Floats) -> Program:
        lower, upper = self.program.columns.lower.copy(), self.program.columns.upper.copy()
        lower[columns] = upper[columns] = values
        return self.program.with_columns(lower=lower, upper=upper)
