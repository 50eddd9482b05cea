"""Scales each step's margins against simulated draws, until the risk budget is spent and no more."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from statistics import NormalDist

import numpy as np

from flexwright._checking.validation import DOUBT_SHARES, Validation
from flexwright._solving.ac_descent import recentred
from flexwright._solving.attempt import Attempt
from flexwright._solving.repair import needed_margins, repair, unseen_loss_kw
from flexwright._solving.run import Run, Verified
from flexwright.dsl._base.binomial import breaches_allowed, breaches_to_aim_for
from flexwright.dsl._base.errors import Key
from flexwright.dsl._base.progress import log

_FREE_ROUNDS, _MOST_ROUNDS = 6, 14  # after the free rounds, margins only grow
_MOST_GAIN = 16.0
_SCALE_CHANGE = (-0.5, 1.0)  # in one round; loosening is the riskier way
_TAIL_DRAWS = 12  # whose spread gives the length of an exponential tail
_NEAR, _DONE = 0.02, 0.05  # standard deviations below the target: twice the aim, and near enough to rest
_SETTLED = 2e-5  # a change in cost that is not worth another round
_TELLING = 0.1  # a change of scale that must show in the draws
_FAILURES = (0.2, 0.02, 0.002)  # the chance that each attempt fails its test, which it aims for


@dataclass
class _MarginScale:
    """The scale of one event's margins, moved by Newton steps whose length adapts to the response."""

    scale: float = 1.0
    gain: float = 1.0
    last: float = 0.0
    last_scale: float = 1.0
    is_idle: bool = False  # whether loosening it was seen to change nothing

    def adjust(self, distance: float, per_scale: float, cushion: float) -> None:
        """scale += gain (distance + cushion) / per_scale, where a unit of scale is `per_scale` standard deviations."""
        if self.scale < self.last_scale - _TELLING and distance < 0 and abs(distance - self.last) < _NEAR:
            self.scale, self.is_idle = self.last_scale, True  # another limit binds than the one that draws come near
            return
        if abs(distance) > max(abs(self.last) / 2, _DONE):  # the last step did not halve the distance
            if distance * self.last < 0:
                self.gain /= 2
            elif distance * self.last > 0:
                self.gain = min(2 * self.gain, _MOST_GAIN)
        self.last, self.last_scale = distance, self.scale
        change = np.clip(self.gain * (distance + cushion) / per_scale, *_SCALE_CHANGE)
        self.scale = max(0.0, self.scale + float(change))


def _cost(state: Verified) -> float:
    """The judge's, since each round's model has a constant of its own."""
    return state.judgement.cost if state.judgement and state.judgement.check else state.attempt.solution.cost


@dataclass
class _Tuner:
    run: Run
    validations: list[Validation]
    margin_scales: dict[tuple[Key, int], _MarginScale] = field(default_factory=dict)

    def _target(self, validation: Validation, attempt: int, events: int) -> tuple[int, float]:
        """How many tuning draws may break a limit, and by how many e-folds of the tail to go beyond them."""
        count, epsilon = len(validation.tuning), validation.budget.epsilon
        if not validation.is_tuned:
            return math.floor(epsilon * count + 1e-9), 0.0
        allowed = breaches_allowed(epsilon, validation.doubt(attempt), len(validation.test))
        failure = _FAILURES[attempt] / events
        if (aim := breaches_to_aim_for(count, len(validation.test), allowed, failure)) or validation.tuning.span_range:
            return aim, 0.0
        # Even the worst tuning draw may be too mild. Past it, each test draw breaches before the next with these odds.
        odds = 1 / (failure ** (-1 / (max(allowed, 0) + 1)) - 1)
        return 0, max(0.0, math.log(len(validation.test) / (count * odds)))

    def _adjust_scales(self, state: Verified, attempt: int, number: int) -> tuple[bool, bool]:
        """Returns whether every event meets its target, and whether any margin_scale moved."""
        tried, passes, moved = state.attempt, True, False
        for validation in self.validations:
            with self.run.watch.stage("verify"):
                events = validation.budget.events(validation.play(state.true_point, validation.tuning))
            aim, beyond = self._target(validation, attempt, len(events))
            per_scale = max(1.0, -NormalDist().inv_cdf(validation.budget.epsilon))
            for steps, outcome in events:
                ranked = np.sort(outcome.distances)[::-1]
                tail = ranked[:_TAIL_DRAWS]
                distance = float(ranked[min(aim, len(ranked) - 1)] + beyond * min(1.0, tail.mean() - tail[-1]))
                keys = [(validation.chance.key, step) for step in steps]
                margin_scale = self.margin_scales.setdefault(keys[0], _MarginScale())
                self.margin_scales |= dict.fromkeys(keys, margin_scale)
                is_binding = not margin_scale.is_idle and any(tried.is_binding(key) for key in keys)
                may_loosen = validation.is_tuned and number < _FREE_ROUNDS and is_binding and margin_scale.scale > 0
                passes &= distance <= 0
                if distance > 0 or (distance < -_DONE and may_loosen):
                    margin_scale.adjust(distance, per_scale, _NEAR / 2 * 2 ** max(0, number - _FREE_ROUNDS))
                    moved = True
        return passes, moved

    def _solve_again(self, state: Verified, number: int) -> Attempt | None:
        """With the margin_scales' scales, or part of the way to them if those leave no schedule."""
        old, loss_kw = state.attempt.adjustments, state.attempt.adjustments.unseen_loss_kw
        margins, feeder = needed_margins(state, 0), state.attempt.formulated.feeder
        if not (feeder and feeder.is_centred and number < _FREE_ROUNDS):
            margins = np.maximum(old.margins, margins)
        if self.run.case.is_ac:
            old = recentred(state, old)
        else:
            loss_kw = unseen_loss_kw(self.run, state)
        for _ in range(4):
            scales = {key: margin_scale.scale for key, margin_scale in self.margin_scales.items()}
            tried = self.run.attempt(
                replace(old, margins=margins, scales=scales, unseen_loss_kw=loss_kw), state.attempt
            )
            if tried.solution.status != "infeasible":
                return tried if tried.solution.point is not None else None
            margins = (margins + old.margins) / 2
            for key, margin_scale in self.margin_scales.items():
                margin_scale.scale = (scales[key] + old.scales.get(key, 1.0)) / 2
        return None

    def tune(self, state: Verified, attempt: int) -> Verified:
        """The cheapest schedule that meets every target, or else the last one found."""
        best: Verified | None = None
        for margin_scale in self.margin_scales.values():  # the target has moved
            margin_scale.last = 0.0
        for number in range(_MOST_ROUNDS):
            passes, moved = self._adjust_scales(state, attempt, number)
            is_settled = passes and best is not None and abs(_cost(best) - _cost(state)) <= _SETTLED * abs(_cost(best))
            if passes and (best is None or _cost(state) < _cost(best)):
                best = state
            if is_settled or not moved or self.run.interrupted:
                break
            log.info("Tuning the margins against draws, round %d", number + 1)
            if (tried := self._solve_again(state, number)) is None:
                break
            state = self.run.checked(
                tried, state.rounds + (not any(validation.is_tuned for validation in self.validations))
            )
        repaired = repair(self.run, state := best or state)
        if repaired.attempt.solution.point is None:  # under `model: ac`, a new linearisation may allow no schedule
            return replace(state, is_converged=False)
        return repaired


def tune_and_certify(run: Run, state: Verified, validations: list[Validation]) -> Verified:
    """Untuned constraints on the feeder are only tightened, as part of repair, where AC power flow asks for it."""
    tuner = _Tuner(run, [validation for validation in validations if validation.is_adjusted(run.repairs)])
    if state.attempt.solution.status == "infeasible" and any(validation.is_tuned for validation in validations):
        state = _from_smaller_margins(tuner, state)
    elif any(validation.is_tuned and validation.grid for validation in validations):
        state = _centred(run, state)
    for attempt in range(len(DOUBT_SHARES)):
        if state.attempt.solution.point is None or run.interrupted:
            break
        state = tuner.tune(state, attempt) if tuner.validations else state
        log.info("Testing the schedule on %s draws", f"{max(len(validation.test) for validation in validations):,}")
        with run.watch.stage("verify"):
            state.certificates = [validation.certificate(state.true_point, attempt) for validation in validations]
        if all(
            found.certified
            for found, validation in zip(state.certificates, validations, strict=True)
            if validation.is_tuned
        ):
            break
    return state


def _centred(run: Run, state: Verified) -> Verified:
    """Move the limits by the model's error first, or the first draws would take that error for too small a scale."""
    feeder = state.attempt.formulated.feeder
    if feeder is None or not feeder.is_centred or state.judgement is None:
        return state
    tried = run.attempt(replace(state.attempt.adjustments, margins=needed_margins(state, 0)), state.attempt)
    return state if tried.solution.point is None else run.checked(tried, state.rounds)


def _from_smaller_margins(tuner: _Tuner, state: Verified) -> Verified:
    """A method's own margins may leave no schedule where tuned ones do."""
    old, market = state.attempt.adjustments, tuner.run.case.market
    steps = range(-1, market.horizon.steps if market else 0)
    keys = [(validation.chance.key, step) for validation in tuner.validations if validation.is_tuned for step in steps]
    for scale in (0.75, 0.5, 0.25):
        scales = dict.fromkeys(keys, scale)
        tried = tuner.run.attempt(replace(old, scales=scales))
        if tried.solution.point is not None:
            tuner.margin_scales = {key: _MarginScale(scale) for key in scales}
            tuned = tuner.tune(tuner.run.checked(tried, 0), 0)
            return tuned if tuner._adjust_scales(tuned, 0, _FREE_ROUNDS)[0] else state
    return state
