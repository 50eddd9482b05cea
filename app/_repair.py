"""Solve, check under AC power flow, tighten what is breached, and solve again."""

from __future__ import annotations

import time
from dataclasses import dataclass, field

import numpy as np

from flexwright._attempt import Attempt, attempt
from flexwright._case import Case
from flexwright._verification import AcCheck
from flexwright.dsl._options import SolveOptions
from flexwright.dsl._progress import Stopwatch, log

_MOST_ROUNDS = 16
_FIRST_CUSHION = 2e-6  # beyond a breach; it doubles each round, so that repair does not creep
_FIRST_SOLVE_SHARE = 0.85  # of the time limit, where repair may follow


@dataclass(eq=False)
class Verified:
    attempt: Attempt
    check: AcCheck | None = None
    rounds: int = 0
    notes: list[str] = field(default_factory=list)
    interrupted: bool = False


def solve_and_repair(case: Case, options: SolveOptions, repair: bool, watch: Stopwatch) -> Verified:
    started = time.monotonic()
    deadline = started + options.time_limit_s
    share = _FIRST_SOLVE_SHARE if repair and case.grid is not None else 1.0
    first = attempt(case, options, 0.0, started + share * options.time_limit_s, watch)
    state = Verified(first, _check(case, first, watch), interrupted=first.solution.interrupted)
    if repair:
        try:
            _repair(case, options, deadline, watch, state)
        except KeyboardInterrupt:
            state.interrupted = True
    return state


def _check(case: Case, tried: Attempt, watch: Stopwatch) -> AcCheck | None:
    point, injections = tried.solution.point, tried.formulated.injections
    if point is None or injections is None or case.grid is None or case.market is None:
        return None
    with watch.stage("verify"):
        return AcCheck.run(case.grid, case.market, tried.formulated.unit_kva(point), injections.buses)


def _repair(case: Case, options: SolveOptions, deadline: float, watch: Stopwatch, state: Verified) -> None:
    stride = 1.0
    for number in range(_MOST_ROUNDS):
        current, check = state.attempt, state.check
        if check is None or not check.breaches or state.interrupted:
            return
        feeder, point = current.formulated.feeder, current.solution.point
        if feeder is None or point is None or feeder.needed_margins is None:
            state.notes.append("This feeder model has no limits to tighten, so the schedule was not repaired.")
            return
        log.info("Repairing %d breaches found by AC power flow", check.breaches)
        cushioned = np.where(check.excess > 0, check.excess + _FIRST_CUSHION * 2**number, check.excess)
        raised = np.maximum(feeder.needed_margins(point, cushioned) - current.margins, 0.0)
        if not raised.any() or stride < 0.1:
            break
        # A tree search that the first solve could not finish would leave no time for the next round.
        effort = options.effort if current.solution.status == "optimal" else "fast"
        tried = attempt(
            case, options.changed(effort=effort), current.margins + stride * raised, deadline, watch, current
        )
        state.interrupted = tried.solution.interrupted
        if tried.solution.point is not None:
            tried.solution.bound = min(tried.solution.cost, max(tried.solution.bound, current.solution.bound))
            tried.solution.first_point_s = current.solution.first_point_s
            state.attempt, state.check, state.rounds = tried, _check(case, tried, watch), state.rounds + 1
        elif tried.solution.status == "infeasible":
            stride /= 2  # the model's error shrinks as the load does, so the full margin may be too much
        else:
            state.notes.append("Repair ran out of time. Raise the time limit.")
            return
    if state.check is not None and state.check.breaches:
        state.notes.append("Repair found no schedule within the AC limits. Widen the limits, or add flexibility.")
