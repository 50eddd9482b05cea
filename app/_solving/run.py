"""What all attempts of one solve share: the case, the options, the clock and the judge."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np

from flexwright._checking.judge import Judge, Judgement
from flexwright._checking.verification import Certificate
from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.case import Case
from flexwright._solving.attempt import Attempt, attempt
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.options import SolveOptions

_FIRST_SOLVE_SHARE = 0.85  # of the time limit, where more solves may follow
_JUDGING_S = 10.0  # for completing a point, even once the time is up


@dataclass(eq=False)
class Verified:
    attempt: Attempt
    judgement: Judgement | None = None  # absent with no point
    rounds: int = 0
    notes: list[str] = field(default_factory=list)
    certificates: list[Certificate] = field(default_factory=list)
    prices_per_kwh: Floats | None = None  # (steps, buses): what one more kWh of load would cost; under `model: ac`

    @property
    def true_point(self) -> Floats:
        """The solution, with the judge's values for the substation's power and for what rests on it."""
        point, judgement = self.attempt.solution.point, self.judgement
        assert point is not None
        if judgement is None or judgement.point is None:
            return point
        return np.append(judgement.point, point[len(judgement.point) :])


class Run:
    def __init__(self, case: Case, options: SolveOptions, repairs: bool, watch: Stopwatch) -> None:
        self.case, self.options, self.repairs, self.watch = case, options, repairs, watch
        self.deadline, self.interrupted = time.monotonic() + options.time_limit_s, False
        self.latest: Verified | None = None
        self.first_bound = -np.inf  # of the model before any adjustment

    @property
    def judge(self) -> Judge:
        return Judge(self.case, self.options, max(self.deadline, time.monotonic() + _JUDGING_S))

    def first(self, more_follow: bool) -> Verified:
        spare_s = (1 - _FIRST_SOLVE_SHARE) * self.options.time_limit_s if more_follow else 0.0
        tried = self.attempt(Adjustments(), spare_s=spare_s)
        self.first_bound = tried.solution.bound
        return self.checked(tried, 0)

    def attempt(self, adjustments: Adjustments, earlier: Attempt | None = None, spare_s: float = 0.0) -> Attempt:
        options, start, exclusions = self.options, None, None
        if earlier is not None:
            start, exclusions = earlier.solution, earlier.compiled.source.exclusions
            if start.status != "optimal":  # a tree search that could not finish would leave no time for the next round
                options = options.changed(effort="fast")
            if not adjustments.is_within(earlier.adjustments):
                start = replace(start, bound=-np.inf)
        tried = attempt(self.case, options, adjustments, self.deadline - spare_s, self.watch, start, exclusions)
        self.interrupted |= tried.solution.interrupted
        return tried

    def checked(self, tried: Attempt, rounds: int) -> Verified:
        self.latest = Verified(tried, rounds=rounds)
        if tried.solution.point is not None:
            with self.watch.stage("verify"):
                self.latest.judgement = self.judge.of_solution(tried.solution.point)
        return self.latest
