"""What all attempts of one solve share: the case, the options, the clock and the judge."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np

from flexwright._checking.judge import Judge, Judgement
from flexwright._checking.verification import Certificate
from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.case import Case
from flexwright._search.solution import Solution
from flexwright._solving.attempt import Attempt, attempt
from flexwright._solving.repricing import differs_only_in_prices, solve_repriced
from flexwright._solving.start import Start
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.options import SolveOptions

_FIRST_SOLVE_SHARE = 0.85  # of the time limit, where more solves may follow
_KEPT_BACK = 0.4  # of the time limit
_JUDGING_S = 10.0  # for completing a point, even once the time is up


@dataclass(eq=False)
class Verified:
    attempt: Attempt
    judgement: Judgement | None = None  # absent with no point
    rounds: int = 0
    notes: list[str] = field(default_factory=list)
    certificates: list[Certificate] = field(default_factory=list)
    is_converged: bool = False  # under `model: ac`
    prices_per_kwh: Floats | None = None  # (steps, buses): what one more kWh of load would cost; under `model: ac`
    lag_kwh: float = 0.0  # that batteries were allowed, in their return to their limits

    @property
    def true_point(self) -> Floats:
        """The solution, with the judge's values for the substation's power and for what rests on it."""
        point, judgement = self.attempt.solution.point, self.judgement
        assert point is not None
        if judgement is None or judgement.point is None:
            return point
        return np.append(judgement.point, point[len(judgement.point) :])


class Run:
    def __init__(
        self, case: Case, options: SolveOptions, repairs: bool, watch: Stopwatch, start: Start | None = None
    ) -> None:
        if start is not None and len(start.point) != case.model.width:  # more was declared, or errors were added
            point = np.append(start.point, np.full(case.model.width, np.nan))[: case.model.width]
            start = replace(start, point=point)
        self.start = start
        self.first_attempt: Attempt | None = None
        self.case, self.options, self.repairs, self.watch = case, options, repairs, watch
        self.deadline, self.interrupted = time.monotonic() + options.time_limit_s, False
        self.latest: Verified | None = None
        self._kept_back_s = 0.0  # until there is a secure schedule

    def for_case(self, case: Case, *, keeps_time_back: bool = False) -> Run:
        """On the same clock. One that `keeps_time_back` leaves some for another, unless it finds a secure schedule."""
        other = Run(case, self.options, self.repairs, self.watch, self.start)
        other.deadline, other._kept_back_s = self.deadline, keeps_time_back * _KEPT_BACK * self.options.time_limit_s
        return other

    @property
    def spare_s(self) -> float:
        """What a tree search must leave for the solves that follow it."""
        return (1 - _FIRST_SOLVE_SHARE) * self.options.time_limit_s

    @property
    def judge(self) -> Judge:
        return Judge(self.case, self.options, max(self.deadline, time.monotonic() + _JUDGING_S))

    def first(self, more_follow: bool) -> Verified:
        self.first_attempt = self.attempt(Adjustments(), spare_s=self.spare_s * more_follow)
        return self.checked(self.first_attempt, 0)

    @property
    def first_bound(self) -> float:
        """Of the model before any adjustment."""
        return self.first_attempt.solution.bound if self.first_attempt else -np.inf

    def start_for_next(self, state: Verified, width: int) -> Start | None:
        """`width` is the declared model's."""
        last = state.attempt
        if last.solution.point is None:
            return self.start and replace(self.start, compiled=None)
        expansion = last.adjustments.expansion
        plain = self.first_attempt or (last if np.isinf(expansion.radius) and not expansion.is_elastic else None)
        compiled = (self.case, self.options, plain) if plain else None
        return Start(last.solution.point[:width], (plain or last).solution, expansion.suspects, compiled)

    def _repriced(self, options: SolveOptions, deadline: float, start: Solution) -> Attempt | None:
        if self.start is None or self.start.compiled is None:
            return None
        (case, old_options, old), self.start = self.start.compiled, replace(self.start, compiled=None)
        if old_options != self.options or not differs_only_in_prices(case, self.case):
            return None
        return solve_repriced(old, self.case, options, deadline, self.watch, start)

    def attempt(
        self,
        adjustments: Adjustments,
        earlier: Attempt | None = None,
        spare_s: float = 0.0,
        options: SolveOptions | None = None,
        holds_integers: bool = False,
    ) -> Attempt:
        start, exclusions = None, None
        if earlier is not None:
            start, exclusions = replace(earlier.solution, is_held=holds_integers), earlier.compiled.source.exclusions
            if start.status != "optimal":  # a tree search that could not finish would leave no time for the next round
                options = options or self.options.changed(effort="fast")
            if not adjustments.is_within(earlier.adjustments):
                start.bound = -np.inf
            if self.case.is_ac and start.point is not None:  # each linearisation has columns of its own
                start.point = start.point[: self.case.model.width]
        deadline = self.deadline - max(spare_s, self._kept_back_s)
        options, tried = options or self.options, None
        if earlier is None and self.start is not None:
            tried = self._repriced(options, deadline, start := self.start.as_solution())
        tried = tried or attempt(self.case, options, adjustments, deadline, self.watch, start, exclusions)
        self.interrupted |= tried.solution.interrupted
        return tried

    def checked(self, tried: Attempt, rounds: int) -> Verified:
        self.latest = Verified(tried, rounds=rounds)
        if tried.solution.point is not None:
            with self.watch.stage("verify"):
                self.latest.judgement = self.judge.of_solution(tried.solution.point)
            self._kept_back_s *= not self.latest.judgement.is_secure
        return self.latest
