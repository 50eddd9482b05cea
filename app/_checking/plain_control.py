"""What the same day costs under plain control, to set the schedule's saving against."""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from flexwright._checking.ac_check import AcCheck
from flexwright._checking.judge import Judge, Judgement
from flexwright._formulation.meter import DEMAND_KEY
from flexwright._search.audit import SOURCE_TOLERANCE
from flexwright.dsl._algebra.expression import concatenate
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import joined


def plain_control(judge: Judge, scheduled: Judgement) -> dict[str, Any] | None:
    """Thermostats hold the edge of comfort, batteries rest, nothing is curtailed, and no regulation is sold.

    Both days are judged alike: under AC power flow where there is a feeder, and with the user's own costs.
    """
    case, market = judge.case, judge.case.market
    plain = [(unit, unit.behaviour.unmanaged) for unit in case.fleet if unit.behaviour.unmanaged]
    if market is None or not plain or len(plain) < len(case.fleet) or (case.feeder and not scheduled.check):
        return None
    own = joined([variable.matrix.indices for variable in case.variables.values()], np.int64)
    if any(chance.is_enforced and np.isin(chance.rows.matrix.indices, own).any() for chance in case.chances()):
        return None  # such a variable has a tuned margin, which plain control would get for nothing
    unit_kva = np.concatenate([np.broadcast_to(one.injection_kva, unit.origin.shape) for unit, one in plain], axis=-1)
    injections = case.injections
    known_costs = sum(one.cost is not None for _, one in plain) + bool(market.demand_per_kw)
    has_margin = case.meter.covered_kw is not None
    if case.constraints or case.variables or len(case.model.costs) > known_costs or has_margin:
        zeros = [injections.kw - unit_kva.real, injections.kvar - unit_kva.imag]
        if has_margin:  # no generator makes up for the errors
            zeros += [unit.quantities["participation"] for unit in case.fleet if "participation" in unit.quantities]
        powers = concatenate(zeros, axis=-1)
        given = case.model.as_rows(Origin("plain control", powers.shape), powers == 0)
        model = case.model.copy()
        model.chances, model.uncertain_limits = [], []
        model.soft_limits = [limit for limit in model.soft_limits if limit[0] == DEMAND_KEY]
        judged = replace(judge, case=replace(case, model=model)).of_schedule(given, np.zeros(len(given)))
        cost, secure = judged.cost if judged.point is not None else np.nan, judged.verification().secure
    else:  # the devices know their own costs, so the states need not be found
        substation_kw, loss_kw, secure = -unit_kva.real.sum(axis=-1), np.zeros(market.shape), None
        if case.grid is not None:
            flow = partial(AcCheck.run, case.grid, market, unit_kva, injections.buses)
            check = case.remembered("plain control", (case.grid, *case.fleet), flow)
            substation_kw, loss_kw, secure = check.flows.substation_kw, check.flows.loss_kw, not check.breaches
        cost = sum(market.costs(substation_kw, loss_kw).values()) + sum(one.cost or 0.0 for _, one in plain)
        cost += market.demand_cost(substation_kw)
        if (market.excess_kw(substation_kw) > SOURCE_TOLERANCE * np.maximum(abs(substation_kw), 1.0)).any():
            secure = False
    if not all(one.keeps_limits for _, one in plain):
        secure = False
    saving = cost - scheduled.cost
    return {"cost": cost, "saving": saving, "secure": secure} if np.isfinite(saving) else None
