"""Scales each step's margins against simulated draws, until the risk budget is spent and no more."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from statistics import NormalDist

import numpy as np

from flexwright._attempt import Adjustments, Attempt
from flexwright._repair import Run, Verified
from flexwright._trials import DOUBT_SHARES, Trial
from flexwright.dsl._binomial import breaches_allowed, breaches_to_aim_for
from flexwright.dsl._progress import log

_FREE_ROUNDS, _MOST_ROUNDS = 6, 14  # after the free rounds, margins only grow
_MOST_GAIN = 16.0
_TAIL_DRAWS = 12  # whose spread gives the length of an exponential tail
_NEAR = 0.02  # standard deviations: a step this close below its target is done
_FAILURES = (0.2, 0.02, 0.002)  # the chance that each attempt fails its test, which it aims for


@dataclass
class _Dial:
    """The scale of one event's margins, moved by Newton steps whose length adapts to the response."""

    scale: float = 1.0
    gain: float = 1.0
    last: float = 0.0

    def turn(self, distance: float, per_scale: float, cushion: float) -> None:
        if distance * self.last < 0 and abs(distance) > abs(self.last) / 2:
            self.gain /= 2
        elif distance * self.last > 0 and abs(distance) > abs(self.last) / 2:
            self.gain = min(2 * self.gain, _MOST_GAIN)
        self.last = distance
        self.scale = max(0.0, self.scale + float(np.clip(self.gain * (distance + cushion) / per_scale, -0.5, 1.0)))


@dataclass
class _Tuner:
    run: Run
    trials: list[Trial]
    dials: dict[tuple[str, int], _Dial] = field(default_factory=dict)

    def _target(self, trial: Trial, attempt: int, events: int) -> tuple[int, float]:
        """How many tuning draws may break a limit, and by how many e-folds of the tail to go beyond them."""
        count, epsilon = len(trial.tuning), trial.budget.epsilon
        if not trial.is_tuned:
            return math.floor(epsilon * count + 1e-9), 0.0
        allowed = breaches_allowed(epsilon, trial.doubt(attempt), len(trial.test))
        failure = _FAILURES[attempt] / events
        if (aim := breaches_to_aim_for(count, len(trial.test), allowed, failure)) or trial.tuning.span_range:
            return aim, 0.0
        # Even the worst tuning draw may be too mild. Past it, each test draw breaches before the next with these odds.
        odds = 1 / (failure ** (-1 / (max(allowed, 0) + 1)) - 1)
        return 0, max(0.0, math.log(len(trial.test) / (count * odds)))

    def _turn_dials(self, state: Verified, attempt: int, number: int) -> tuple[bool, bool]:
        """Returns whether every event meets its target, and whether any dial moved."""
        tried, passes, moved = state.attempt, True, False
        point = tried.solution.point
        assert point is not None
        for trial in self.trials:
            with self.run.watch.stage("verify"):
                events = trial.budget.events(trial.play(tried.formulated, point, trial.tuning))
            aim, beyond = self._target(trial, attempt, len(events))
            per_scale = max(1.0, -NormalDist().inv_cdf(trial.budget.epsilon))
            for steps, outcome in events:
                ranked = np.sort(outcome.distances)[::-1]
                tail = ranked[:_TAIL_DRAWS]
                distance = float(ranked[min(aim, len(ranked) - 1)] + beyond * min(1.0, tail.mean() - tail[-1]))
                keys = [(trial.chance.name, step) for step in steps]
                dial = self.dials.setdefault(keys[0], _Dial())
                self.dials |= dict.fromkeys(keys, dial)
                is_binding = any(tried.is_binding(key) for key in keys)
                may_loosen = trial.is_tuned and number < _FREE_ROUNDS and is_binding and dial.scale > 0
                passes &= distance <= 0
                if distance > 0 or (distance < -_NEAR and may_loosen):
                    dial.turn(distance, per_scale, _NEAR / 2 * 2 ** max(0, number - _FREE_ROUNDS))
                    moved = True
        return passes, moved

    def _solve_again(self, state: Verified) -> Attempt | None:
        """With the dials' scales, or part of the way to them if those leave no schedule."""
        old = state.attempt.adjustments
        margins = np.maximum(old.margins, self.run.needed_margins(state, 0))
        for _ in range(4):
            scales = {key: dial.scale for key, dial in self.dials.items()}
            tried = self.run.attempt(Adjustments(margins, scales, old.fitted), state.attempt)
            if tried.solution.status != "infeasible":
                return tried if tried.solution.point is not None else None
            margins = (margins + old.margins) / 2
            for key, dial in self.dials.items():
                dial.scale = (scales[key] + old.scales.get(key, 1.0)) / 2
        return None

    def tune(self, state: Verified, attempt: int) -> Verified:
        """The cheapest schedule that meets every target, or else the last one found."""
        best: Verified | None = None
        for number in range(_MOST_ROUNDS):
            passes, moved = self._turn_dials(state, attempt, number)
            if passes and (best is None or state.attempt.solution.cost < best.attempt.solution.cost):
                best = state
            if not moved or self.run.interrupted:
                break
            log.info("Tuning the margins against draws, round %d", number + 1)
            if (tried := self._solve_again(state)) is None:
                break
            state = self.run.checked(tried, state.rounds + (not any(trial.is_tuned for trial in self.trials)))
        return self.run.repair(best or state)


def tune_and_certify(run: Run, state: Verified, trials: list[Trial]) -> Verified:
    """Untuned constraints on the feeder are only tightened, as part of repair, where AC power flow asks for it."""
    tuner = _Tuner(
        run, [t for t in trials if t.is_tuned or (run.repairs and t.grid is not None and t.chance.is_enforced)]
    )
    if state.attempt.solution.status == "infeasible" and any(trial.is_tuned for trial in trials):
        state = _from_smaller_margins(tuner, state)
    for attempt in range(len(DOUBT_SHARES)):
        if state.attempt.solution.point is None or run.interrupted:
            break
        state = tuner.tune(state, attempt) if tuner.trials else state
        tried = state.attempt
        assert tried.solution.point is not None
        log.info("Testing the schedule on %s draws", f"{max(len(trial.test) for trial in trials):,}")
        with run.watch.stage("verify"):
            state.certificates = [
                trial.certificate(tried.formulated, tried.solution.point, attempt) for trial in trials
            ]
        if all(found.certified for found, trial in zip(state.certificates, trials, strict=True) if trial.is_tuned):
            break
    return state


def _from_smaller_margins(tuner: _Tuner, state: Verified) -> Verified:
    """A method's own margins may leave no schedule where tuned ones do."""
    old, market = state.attempt.adjustments, tuner.run.case.market
    steps = range(-1, market.horizon.steps if market else 0)
    keys = [(trial.chance.name, step) for trial in tuner.trials if trial.is_tuned for step in steps]
    for scale in (0.75, 0.5, 0.25):
        scales = dict.fromkeys(keys, scale)
        tried = tuner.run.attempt(Adjustments(old.margins, scales, old.fitted))
        if tried.solution.point is not None:
            tuner.dials = {key: _Dial(scale) for key in scales}
            tuned = tuner.tune(tuner.run.checked(tried, 0), 0)
            return tuned if tuner._turn_dials(tuned, 0, _FREE_ROUNDS)[0] else state
    return state
