"""Batteries that start outside their limits, where the other limits forbid a return at full power.

Each may then lag behind that return. Two solves take the place of a price on the lag: the first finds the least, and
the second the cheapest schedule with it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright._formulation.case import Case
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import widen
from flexwright.dsl._scheduling.storage import FINAL, LIMITS, Storage


@dataclass(frozen=True, eq=False)
class Lagging:
    case: Case
    total_kwh: Expression

    @staticmethod
    def of(case: Case) -> Lagging | None:
        """None if every battery starts within its limits."""
        storages = {unit: unit.behaviour.storage for unit in case.fleet}
        outside = {unit: storage for unit, storage in storages.items() if storage and storage.starts_outside.any()}
        if not outside:
            return None
        model = case.model.copy()
        lags_kwh = [_let_lag(model, unit.origin, storage) for unit, storage in outside.items()]
        return Lagging(replace(case, model=model), concatenate(lags_kwh).sum())

    def for_the_least(self) -> Case:
        """The lag is its only cost."""
        assert self.case.market is not None
        model = self.case.model.copy()
        model.drop_costs()
        model.add_cost("lag", self.total_kwh)
        return replace(self.case, model=model, market=self.case.market.without_prices())

    def within(self, most_kwh: float) -> Case:
        model = self.case.model.copy()
        model.require(Origin("least lag", ()), self.total_kwh <= most_kwh)
        return replace(self.case, model=model)


def _let_lag(model: Model, battery: Origin, storage: Storage) -> Expression:
    """Loosen its limits by a lag of shape `(steps, units)`, and final_kwh by one more. It never turns back::

    from below:  energy[t] ≥ floor[t] = lower[t] - lag[t],    floor[t] ≥ kept · floor[t - 1]
    from above:  energy[t] ≤ ceiling[t] = upper[t] + lag[t],  ceiling[t] ≤ ceiling[t - 1]
    """
    origin = replace(battery, shape=battery.shape[1:], axes=battery.axes[1:])
    initial_kwh, most_kwh = storage.initial_kwh, np.where(storage.starts_outside, np.inf, 0.0)
    is_below, is_above = initial_kwh < storage.min_kwh, initial_kwh > storage.capacity_kwh
    lag_kwh = model.variable(origin.part("lag_kwh"), 0.0, most_kwh)
    short_kwh = model.variable(Origin(f"{origin.name}.short_kwh", initial_kwh.shape), 0.0, most_kwh)
    _add_to_rows(model, f"{origin.name}.{LIMITS}", lag_kwh * np.where(is_below, 1.0, -1.0))
    _add_to_rows(model, f"{origin.name}.{FINAL}", short_kwh)

    floor_kwh = concatenate([initial_kwh[None], storage.limits_kwh[0] - lag_kwh])
    ceiling_kwh = concatenate([initial_kwh[None], storage.limits_kwh[1] + lag_kwh])
    rise_kwh, fall_kwh = floor_kwh[1:] - storage.kept * floor_kwh[:-1], ceiling_kwh[:-1] - ceiling_kwh[1:]
    model.require(origin.part("return"), rise_kwh * is_below + fall_kwh * is_above >= 0)
    return concatenate([lag_kwh.reshape(-1), short_kwh])


def _add_to_rows(model: Model, name: str, term: Expression) -> None:
    """The same term in every scenario, and in every step of a longer call."""
    matrix = model.own(term).matrix
    for at, rows in enumerate(model.rows):
        if len(rows) and rows.origins.origin(0).name == name:
            added = matrix[rows.origins.entry % matrix.shape[0]]
            model.rows[at] = replace(rows, matrix=widen(rows.matrix, model.width) + added)
