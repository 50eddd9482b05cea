"""One solve from start to end: attempt, check under AC power flow, tighten what is breached, and attempt again."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np

from flexwright._checking.verification import AcCheck, Certificate
from flexwright._formulation.case import Case
from flexwright._solving.attempt import Adjustments, Attempt, attempt
from flexwright.dsl._base.progress import Stopwatch, log
from flexwright.dsl._scheduling.options import SolveOptions
from flexwright.grid._models.formulation import Margins

_MOST_ROUNDS = 16
_FIRST_CUSHION = 2e-6  # pu, or share of a rating: just above the solvers' tolerance
_CUSHION_GROWTH = 3.0  # each round
_OVERSHOOT = 0.05  # of a breach, for each round so far
_LEAST_STRIDE = 0.1  # of the margins that a breach asks for
_FIRST_SOLVE_SHARE = 0.85  # of the time limit, where more solves may follow


@dataclass(eq=False)
class Verified:
    attempt: Attempt
    check: AcCheck | None = None
    rounds: int = 0
    notes: list[str] = field(default_factory=list)
    certificates: list[Certificate] = field(default_factory=list)


class Run:
    """The case, options and clock that all attempts of one solve share."""

    def __init__(self, case: Case, options: SolveOptions, repairs: bool, watch: Stopwatch) -> None:
        self.case, self.options, self.repairs, self.watch = case, options, repairs, watch
        self.deadline, self.interrupted = time.monotonic() + options.time_limit_s, False
        self.latest: Verified | None = None

    def first(self, more_follow: bool) -> Verified:
        spare_s = (1 - _FIRST_SOLVE_SHARE) * self.options.time_limit_s * more_follow
        return self.checked(self.attempt(Adjustments(), spare_s=spare_s), 0)

    def attempt(self, adjustments: Adjustments, earlier: Attempt | None = None, spare_s: float = 0.0) -> Attempt:
        # A tree search that an earlier solve could not finish would leave no time for the next round.
        options = (
            self.options.changed(effort="fast") if earlier and earlier.solution.status != "optimal" else self.options
        )
        start = earlier.solution if earlier else None
        if earlier and start and adjustments.scales != earlier.adjustments.scales:
            start = replace(start, bound=-np.inf)  # a bound carries over only while limits get tighter
        exclusions = earlier.compiled.source.exclusions if earlier else None
        tried = attempt(self.case, options, adjustments, self.deadline - spare_s, self.watch, start, exclusions)
        self.interrupted |= tried.solution.interrupted
        return tried

    def checked(self, tried: Attempt, rounds: int) -> Verified:
        point, injections, case = tried.solution.point, tried.formulated.injections, self.case
        self.latest = Verified(tried, rounds=rounds)
        if point is not None and injections is not None and case.grid is not None and case.market is not None:
            with self.watch.stage("verify"):
                self.latest.check = AcCheck.run(
                    case.grid, case.market, tried.formulated.unit_kva(point), injections.buses
                )
        return self.latest

    def needed_margins(self, state: Verified, number: int) -> Margins:
        """The margins that would have ruled out the breaches of `state`, in round `number` of repair.

        A breach e of shape `(scenarios, steps, kinds, buses)` counts as (1 + overshoot n) e + cushion growthⁿ. The
        next schedule moves the breach elsewhere, so mending exactly e would near the limit without ever reaching it.
        """
        feeder, point, check = state.attempt.formulated.feeder, state.attempt.solution.point, state.check
        if feeder is None or feeder.needed_margins is None or point is None or check is None:
            return 0.0
        overstated = (1 + _OVERSHOOT * number) * check.excess + _FIRST_CUSHION * _CUSHION_GROWTH**number
        return feeder.needed_margins(point, np.where(check.excess > 0, overstated, check.excess))

    def repair(self, state: Verified) -> Verified:
        stride = 1.0
        for number in range(_MOST_ROUNDS):
            if not self.repairs or state.check is None or not state.check.breaches or self.interrupted:
                return state
            feeder, old = state.attempt.formulated.feeder, state.attempt.adjustments
            if feeder is None or feeder.needed_margins is None:
                return replace(
                    state, notes=["This feeder model has no limits to tighten, so the schedule was not repaired."]
                )
            raised = np.maximum(self.needed_margins(state, number) - old.margins, 0.0)
            if not raised.any() or stride < _LEAST_STRIDE:
                break
            log.info("Repairing breaches found by AC power flow: %d", state.check.breaches)
            tried = self.attempt(replace(old, margins=old.margins + stride * raised), state.attempt)
            if tried.solution.point is not None:
                state = self.checked(tried, state.rounds + 1)
            elif tried.solution.status == "infeasible":
                stride /= 2  # the model's error shrinks as the load does, so the full margin may be too much
            elif not self.interrupted:
                return replace(state, notes=["Repair ran out of time. Raise the time limit."])
        if state.check is not None and state.check.breaches:
            return replace(
                state, notes=["Repair found no schedule within the AC limits. Widen them, or add flexibility."]
            )
        return state
