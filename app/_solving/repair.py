"""Turns what the judge finds into adjustments of the model, and solves again until it finds nothing."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from flexwright._checking.breaches import Breach
from flexwright._checking.judge import BAND
from flexwright._formulation.adjustments import Adjustments
from flexwright._solving.ac_descent import optimise_under_ac
from flexwright._solving.run import Run, Verified
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.progress import log
from flexwright.grid._models.formulation import Margins

_MOST_ROUNDS = 16
_FIRST_CUSHION = 2e-6  # pu, or share of a rating or of a row: just above the solvers' tolerance
_CUSHION_GROWTH = 3.0  # each round
_OVERSHOOT = 0.05  # of a breach, for each round so far
_LEAST_STRIDE = 0.1  # of the margins that a breach asks for
_ROUNDS_TO_CENTRE = 5  # in which margins follow the model's error both ways
_UNUSED, _BINDING = 5e-5, 1e-6  # room under AC that is worth another round, and in the model that is none
_ROUNDS_FOR_LOSSES = 4  # in which the user's limits are left to the better losses alone
_SETTLED_LOSSES = 1e-6  # of the substation's power


def _overstated(excess: Floats | float, number: int) -> Floats:
    """In round n, a breach e counts as (1 + overshoot n) e + cushion growthⁿ.

    The next schedule moves the breach elsewhere, so mending exactly e would near the limit without ever reaching it.
    """
    return np.asarray((1 + _OVERSHOOT * number) * excess + _FIRST_CUSHION * _CUSHION_GROWTH**number)


def needed_margins(state: Verified, number: int) -> Margins:
    """The feeder's margins that would have ruled out the breaches of `state`, in round `number` of repair."""
    feeder, point = state.attempt.formulated.feeder, state.attempt.solution.point
    check = state.judgement.check if state.judgement else None
    if feeder is None or feeder.needed_margins is None or point is None or check is None:
        return 0.0
    return feeder.needed_margins(point, np.where(check.excess > 0, _overstated(check.excess, number), check.excess))


def _leaves_room_unused(state: Verified) -> bool:
    """Whether a limit holds the model back that has room under AC power flow."""
    assert state.judgement is not None and state.judgement.check is not None
    excess = state.judgement.check.excess
    in_the_model = excess - needed_margins(state, 0) + state.attempt.adjustments.margins
    return bool(((in_the_model > -_BINDING) & (excess < -_UNUSED)).any())


def unseen_loss_kw(run: Run, state: Verified) -> Floats | float:
    """What the model's substation power lacked under AC power flow, where the user's algebra names it."""
    feeder, point, judgement = state.attempt.formulated.feeder, state.attempt.solution.point, state.judgement
    old_kw = state.attempt.adjustments.unseen_loss_kw
    if run.case.substation_kw is None or feeder is None or point is None or judgement is None:
        return old_kw
    lacking_kw = judgement.substation_kw - feeder.substation_kw.at(point)
    is_off = abs(lacking_kw - old_kw) > _SETTLED_LOSSES * abs(judgement.substation_kw).max()
    return np.where(np.isfinite(lacking_kw), lacking_kw, old_kw) if is_off.any() or judgement.breaches else old_kw


def _own_margins(old: Adjustments, breaches: list[Breach], number: int, stride: float) -> dict[Origin, Floats]:
    margins = {origin: values.copy() for origin, values in old.own_margins.items()}
    for breach in breaches:
        if not breach.is_equality and breach.origin.name != BAND:
            own = margins.setdefault(breach.origin, np.zeros((2, breach.origin.size)))
            share = _overstated(abs(breach.excess) / breach.size, number)
            own[int(breach.excess > 0), breach.entry] += stride * share * breach.size
    return margins


def _next_adjustments(run: Run, state: Verified, number: int, stride: float) -> Adjustments | None:
    """None if nothing that can be adjusted is wrong."""
    old, judgement, feeder = state.attempt.adjustments, state.judgement, state.attempt.formulated.feeder
    market, point = run.case.market, state.attempt.solution.point
    assert judgement is not None and feeder is not None and market is not None and point is not None
    if len(market.scenarios) > 1 and not old.has_lossless_band and feeder.is_loose(point):
        return replace(old, has_lossless_band=True)
    new = old
    if feeder.is_centred and number < _ROUNDS_TO_CENTRE:
        if (judgement.check and judgement.check.breaches) or _leaves_room_unused(state):
            new = replace(new, margins=old.margins + stride * (needed_margins(state, number) - old.margins))
    elif judgement.check and judgement.check.breaches and not feeder.is_loose(point):  # a margin only invents losses
        raised = np.maximum(needed_margins(state, number) - old.margins, 0.0)
        new = replace(new, margins=old.margins + stride * raised) if raised.any() else new
    if number < _ROUNDS_FOR_LOSSES or judgement.breaches:
        loss_kw = unseen_loss_kw(run, state)
        if not np.array_equal(loss_kw, old.unseen_loss_kw):
            new = replace(new, unseen_loss_kw=old.unseen_loss_kw + stride * (loss_kw - old.unseen_loss_kw))
    if number >= _ROUNDS_FOR_LOSSES and judgement.breaches:
        new = replace(new, own_margins=_own_margins(old, judgement.breaches, number - _ROUNDS_FOR_LOSSES, stride))
    if reversed_bands := [breach.entry for breach in judgement.breaches if breach.origin.name == BAND]:
        without_band = np.zeros(market.shape, bool) if old.without_band is None else old.without_band.copy()
        without_band.flat[reversed_bands] = True
        new = replace(new, without_band=without_band)
    return None if new is old else new


def repair(run: Run, state: Verified) -> Verified:
    """The cheapest secure schedule, or else the last one, with a note of why it is not."""
    if run.case.is_ac:
        return optimise_under_ac(run, state)
    if not run.repairs or state.judgement is None or state.judgement.check is None:
        return state
    secure: Verified | None = None
    stride, note = 1.0, "Repair found no schedule within the AC limits. Widen them, or add flexibility."
    for number in range(_MOST_ROUNDS + 1):
        judgement, feeder = state.judgement, state.attempt.formulated.feeder
        assert judgement is not None and judgement.check is not None and feeder is not None
        if judgement.is_secure and not (secure and secure.judgement and secure.judgement.cost < judgement.cost):
            secure = state
        if run.interrupted:
            return secure or state
        if number == _MOST_ROUNDS or stride < _LEAST_STRIDE:
            break
        if (adjustments := _next_adjustments(run, state, number, stride)) is None:
            if judgement.check.breaches and feeder.needed_margins is None:
                note = "This feeder model has no limits to tighten, so the schedule was not repaired."
            break
        if count := judgement.check.breaches + len(judgement.breaches):
            log.info("Repairing breaches found by AC power flow: %d", count)
        tried = run.attempt(adjustments, state.attempt)
        if tried.solution.point is not None:
            state = run.checked(tried, state.rounds + 1)
        elif time.monotonic() >= run.deadline and not run.interrupted:
            note = "Repair ran out of time. Raise the time limit."
            break
        else:
            stride /= 2  # the model's error shrinks as the load does, so the full margin may be too much
    return secure or replace(state, notes=[note])
