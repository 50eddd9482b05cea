"""What the same day costs under plain control, to set the schedule's saving against."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright._checking.verification import AcCheck
from flexwright._formulation.case import Case


def plain_control(case: Case, costs: dict[str, float], check: AcCheck | None) -> dict[str, Any] | None:
    """Thermostats hold the edge of comfort, batteries rest, nothing is curtailed, and no regulation is sold.

    Both days are priced alike, under AC power flow where there is a feeder, and without the user's own objective.
    """
    plain = [unit.behaviour.unmanaged for unit in case.fleet if unit.behaviour.unmanaged]
    if case.market is None or not plain or len(plain) < len(case.fleet) or (case.feeder and not check):
        return None
    market = case.market
    unit_kva = np.hstack(
        [np.broadcast_to(one.injection_kva, unit.origin.shape[1:]) for one, unit in zip(plain, case.fleet, strict=True)]
    )
    unit_kva = np.broadcast_to(unit_kva, (len(market.scenarios), *unit_kva.shape))
    scheduled, secure = {name: cost for name, cost in costs.items() if name != "objective"}, None
    substation_kw, loss_kw = -unit_kva.real.sum(axis=-1), np.zeros(market.shape)
    if check:
        other = AcCheck.run(check.grid, market, unit_kva, [bus for unit in case.fleet for bus in unit.buses])
        substation_kw, loss_kw, secure = other.flows.substation_kw, other.flows.loss_kw, not other.breaches
        scheduled |= market.costs(check.flows.substation_kw, check.flows.loss_kw)
    cost = sum(market.costs(substation_kw, loss_kw).values()) + sum(one.cost for one in plain)
    saving = cost - sum(scheduled.values())
    return {"cost": cost, "saving": saving, "secure": secure} if np.isfinite(saving) else None
