"""HiGHS, through its array interface."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from flexwright.backends._backend import LINEAR, Settings, only_solver
from flexwright.backends._controls import with_threads
from flexwright.backends._interrupt import run_interruptibly
from flexwright.compilers._linear import load_highs
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Ints
from flexwright.dsl._base.errors import SolverError

STOPS: dict[str, Stop] = {
    "kOptimal": "optimal",
    "kInfeasible": "infeasible",
    "kUnbounded": "unbounded",
    "kUnboundedOrInfeasible": "unbounded",
    "kTimeLimit": "limit",
    "kSolutionLimit": "limit",
    "kMemoryLimit": "limit",
    "kInterrupt": "interrupted",
}


# With a good point in hand, the work is the proof. On dense network rows, sub-MIPs, restarts and cuts in the tree
# take most of HiGHS's time and add little to the bound.
_WITH_A_START = {
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pscost_minreliable": 2,
}


def _options(settings: Settings, is_mixed_integer: bool) -> dict[str, Any]:
    options = {
        "time_limit": float(settings.time_limit_s),
        "mip_rel_gap": float(settings.gap),
        "mip_abs_gap": 1e-9,
        "random_seed": settings.seed,
    }
    return options | _WITH_A_START if is_mixed_integer and settings.start is not None else options


@contextmanager
def own_scheduler(is_needed: bool) -> Iterator[None]:
    """HiGHS keeps the pool of a thread's first run, and fails if a later run there asks for another size."""
    if is_needed:
        highspy.Highs.resetGlobalScheduler(True)
    try:
        yield
    finally:
        if is_needed:
            highspy.Highs.resetGlobalScheduler(True)


def _run(highs: Any, settings: Settings) -> bool:
    """Returns whether Ctrl-C was pressed. The user's options are set last, so they win."""
    options = with_threads("highs", settings.threads, settings.native)
    if settings.log:
        options |= {"log_to_console": False, "output_flag": True, "log_file": str(settings.log)}
    for option, value in options.items():
        highs.setOptionValue(option, value)

    def run() -> None:
        with own_scheduler("threads" in options):
            highs.run()

    return run_interruptibly(run, highs.cancelSolve)[1]


class Highs:
    takes = (LINEAR,)

    def __init__(self, solver: str | None = None) -> None:
        only_solver("highs", solver)

    def solve(self, program: Program, settings: Settings) -> Outcome:
        highs = load_highs(program)
        is_mixed_integer, found_s = bool(program.columns.integer.any()), []
        for option, value in _options(settings, is_mixed_integer).items():
            highs.setOptionValue(option, value)
        if is_mixed_integer:
            highs.cbMipImprovingSolution += lambda event: found_s.append(event.data_out.running_time)
            if settings.start is not None:
                start = highspy.HighsSolution()
                start.col_value = settings.start
                highs.setSolution(start)
        elif settings.basis is not None:
            _start_warm(highs, program, settings.basis)
        # The callback that listens for a stop is called in every simplex iteration, and small LPs need none.
        highs.HandleUserInterrupt = bool(is_mixed_integer or len(program.rows) > 15_000)
        interrupted = _run(highs, settings)
        # A stale basis can stall, and a barely infeasible LP can defeat the simplex method.
        for method in ("simplex", "ipm")[settings.basis is None :]:
            if highs.getModelStatus().name not in STOPS and not is_mixed_integer and not interrupted:
                highs.clearSolver()
                highs.setOptionValue("solver", method)
                highs.setOptionValue("simplex_iteration_limit", 2**31 - 1)
                interrupted = _run(highs, settings)

        if highs.getModelStatus().name not in STOPS and is_mixed_integer and not interrupted:
            highs.clearSolver()  # undoing the presolve can leave a point that fails its own check
            highs.setOptionValue("presolve", "off")
            interrupted = _run(highs, settings)

        status, info = highs.getModelStatus(), highs.getInfo()
        if status.name == "kIterationLimit" and settings.native:
            return Outcome("limit")
        if status.name not in STOPS:
            raise SolverError(f"HiGHS failed: {highs.modelStatusToString(status)}. Try another backend.")
        stop: Stop = "interrupted" if interrupted else STOPS[status.name]
        solution = highs.getSolution()
        has_point = info.primal_solution_status == highspy.kSolutionStatusFeasible or status.name == "kOptimal"
        point = np.array(solution.col_value) if has_point and stop != "unbounded" else None
        if is_mixed_integer:
            return Outcome(stop, point, info.mip_dual_bound, first_point_s=min(found_s, default=None))
        if stop != "optimal":
            return Outcome(stop, point)
        basis = _Basis(program.columns.origins, program.rows.origins, highs.getBasis())
        duals = np.array(solution.row_dual)
        return Outcome(stop, point, info.objective_function_value, duals, basis, None, np.array(solution.col_dual))


@dataclass(frozen=True, eq=False)
class _Basis:
    columns: Origins
    rows: Origins
    statuses: Any

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # HiGHS's statuses do not pickle, so a copy of a solved problem starts cold


def _start_warm(highs: Any, program: Program, earlier: _Basis) -> None:
    """Rows and columns keep their status by name. New rows start basic, and new columns at a bound."""
    columns, rows, old = earlier.columns, earlier.rows, earlier.statuses
    if not old.valid:
        return
    basis, kinds = highspy.HighsBasis(), highspy.HighsBasisStatus
    if columns is program.columns.origins and rows is program.rows.origins:
        basis = old  # reading its statuses would take longer than the solve
    elif columns is program.columns.origins and program.rows.origins.begins_with(rows):
        basis.col_status = old.col_status
        basis.row_status = old.row_status + [kinds.kBasic] * (len(program.rows) - len(rows))
        basis.alien = False
    else:
        basis.col_status = _by_name([*old.col_status, kinds.kNonbasic], program.columns.origins.places_in(columns))
        basis.row_status = _by_name([*old.row_status, kinds.kBasic], program.rows.origins.places_in(rows))
        basis.alien = True  # so HiGHS mends one that is singular, or of the wrong size
    basis.valid = True
    highs.setBasis(basis)
    # Steepest-edge weights for a given basis take one solve for each row, far longer than the few pivots ahead.
    highs.setOptionValue("simplex_dual_edge_weight_strategy", 1)
    highs.setOptionValue("simplex_iteration_limit", 500 + len(program.rows) // (1 if basis.alien else 8))


def _by_name(statuses: list[Any], places: Ints) -> list[Any]:
    return [statuses[place] for place in places.tolist()]
