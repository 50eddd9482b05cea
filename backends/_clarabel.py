"""Clarabel, an interior-point solver for cones. It takes no integers."""

from __future__ import annotations

import threading
from pathlib import Path
from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from flexwright.backends._backend import Settings, only_solver
from flexwright.backends._controls import with_threads
from flexwright.backends._interrupt import run_interruptibly
from flexwright.compilers._program import Feature, Outcome, Program, Stop
from flexwright.dsl._base.errors import SolverError

_TOLERANCE = 1e-9  # relative to the greatest number in the program, where the audit goes row by row
_FAR = 1e7  # units
_STOPS: dict[str, Stop] = {
    "Solved": "optimal",
    "AlmostSolved": "optimal",  # the audit, and the gap to the dual bound, judge it
    "PrimalInfeasible": "infeasible",
    "AlmostPrimalInfeasible": "infeasible",
    "DualInfeasible": "unbounded",
    "AlmostDualInfeasible": "unbounded",
    "MaxTime": "limit",
    "MaxIterations": "limit",
    "InsufficientProgress": "limit",
    "CallbackTerminated": "interrupted",
}


class Clarabel:
    takes = (frozenset({Feature.QUADRATIC_COST, Feature.SECOND_ORDER_CONES, Feature.EXPONENTIAL_CONES}),)

    def __init__(self, solver: str | None = None) -> None:
        only_solver("clarabel", solver)

    def solve(self, program: Program, settings: Settings) -> Outcome:
        """Distant bounds spoil an interior point's accuracy, so they are left out until they are seen to matter."""
        lower, upper = program.columns.lower, program.columns.upper
        is_far = [np.isfinite(ends) & (ends > _FAR) for ends in (-lower, upper)]
        if np.any(is_far):
            near = {"lower": np.where(is_far[0], -np.inf, lower), "upper": np.where(is_far[1], np.inf, upper)}
            outcome = self._solve(program.with_columns(**near), settings)
            if outcome.stop == "interrupted" or (outcome.point is not None and abs(outcome.point).max() < _FAR):
                return outcome
        return self._solve(program, settings)

    def _solve(self, program: Program, settings: Settings) -> Outcome:
        size = len(program.columns)
        matrix = sparse.vstack([program.rows.matrix, sparse.eye_array(size)], format="csr")
        lower = np.concatenate([program.rows.lower, program.columns.lower])
        upper = np.concatenate([program.rows.upper, program.columns.upper])
        equal = lower == upper
        above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
        # Fixed columns are moved to the right-hand side, since an interior point cannot stay on them.
        is_free = ~equal[len(program.rows) :] | equal[len(program.rows) :].all()
        point = np.where(is_free, 0.0, program.columns.lower)
        equal[len(program.rows) :] &= is_free
        # Clarabel's form is A x + s = b, with s in the cones.
        blocks = [matrix[equal], matrix[above], -matrix[below], *(-cones.matrix for cones in program.cones)]
        limits = [upper[equal], upper[above], -lower[below], *(cones.offset.ravel() for cones in program.cones)]
        kinds = [clarabel.ZeroConeT(int(equal.sum())), clarabel.NonnegativeConeT(int(above.sum() + below.sum()))]
        for cones in program.cones:
            is_second_order = cones.kind == "second_order"
            kinds += [
                clarabel.SecondOrderConeT(cones.dimension) if is_second_order else clarabel.ExponentialConeT()
            ] * len(cones)
        quadratic = sparse.csr_array((size, size)) if program.quadratic is None else 2 * program.quadratic
        stacked, slope = sparse.vstack(blocks, format="csc"), program.cost + quadratic @ point

        options = _options(settings)
        data = (sparse.triu(quadratic[is_free][:, is_free], format="csc"), slope[is_free], stacked[:, is_free])
        solution, interrupted = _run(settings.log, *data, np.concatenate(limits) - stacked @ point, kinds, options)
        options.time_limit -= solution.solve_time
        if _doubt(solution) > settings.gap / 10 and not interrupted and options.time_limit > solution.solve_time:
            # The program is scaled already, and scaling it again may do harm.
            options.equilibrate_enable = settings.native.get("equilibrate_enable", False)
            again, interrupted = _run(settings.log, *data, np.concatenate(limits) - stacked @ point, kinds, options)
            solution = min(solution, again, key=_doubt)

        if str(solution.status) not in _STOPS:
            raise SolverError(f"Clarabel failed: {solution.status}. Try the highs backend.")
        stop: Stop = "interrupted" if interrupted else _STOPS[str(solution.status)]
        if stop in ("infeasible", "unbounded"):
            return Outcome(stop)
        constant = program.objective(point)
        point[is_free] = solution.x
        if stop != "optimal":
            return Outcome(stop, point)
        prices = np.split(np.array(solution.z), np.cumsum([equal.sum(), above.sum(), below.sum()]))
        duals = np.zeros(len(lower))
        duals[equal] -= prices[0]
        duals[above] -= prices[1]
        duals[below] += prices[2]
        of_rows, of_columns = np.split(duals, [len(program.rows)])
        of_columns[~is_free] = (program.cost + quadratic @ point + stacked.T @ np.array(solution.z))[~is_free]
        return Outcome(stop, point, solution.obj_val_dual + constant, of_rows, column_duals=of_columns)


def _options(settings: Settings) -> Any:
    options = clarabel.DefaultSettings()
    options.verbose, options.time_limit = settings.log is not None, settings.time_limit_s
    options.tol_feas = options.tol_gap_rel = _TOLERANCE
    for option, value in with_threads("clarabel", settings.threads, settings.native).items():
        setattr(options, option, value)
    return options


def _run(log: Path | None, *problem: Any) -> tuple[Any, bool]:
    solver, cancelled = clarabel.DefaultSolver(*problem), threading.Event()
    solver.set_termination_callback(lambda info: cancelled.is_set())
    solver.print_to_buffer()
    ended = run_interruptibly(solver.solve, cancelled.set)
    if log:
        with log.open("a", encoding="utf-8") as file:
            file.write(solver.get_print_buffer())
    return ended


def _doubt(solution: Any) -> float:
    """The relative gap of a run that ended short of its tolerance."""
    status = str(solution.status)
    if status == "AlmostSolved":
        return float(abs(solution.obj_val - solution.obj_val_dual) / max(abs(solution.obj_val), 1.0))
    return 0.0 if status in ("Solved", "PrimalInfeasible", "DualInfeasible") else np.inf
