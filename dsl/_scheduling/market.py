"""What power at the substation costs, and what holding capacity in reserve earns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.functions import positive_part
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import Faults, InputError
from flexwright.dsl._base.section import Section
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.reading import reading_for
from flexwright.dsl._data.series import Series, checked_series, step_values

BASELINE, UPPER, LOWER = range(3)


class Tariff(Section):
    """Prices of substation power and of line losses. Each is a series: a number, a list, a `SeriesFile` or pandas data.

    Args:
        buy_per_kwh: Paid per kWh drawn from the upstream grid. Default: 0.
        sell_per_kwh: Earned per kWh fed into it. Default: 0.
        loss_per_kwh: Paid per kWh of line losses, on top of that; 0 or more. Default: 0.
    """

    buy_per_kwh: Series = 0.0
    sell_per_kwh: Series = 0.0
    loss_per_kwh: Series = 0.0


class Regulation(Section):
    """Prices of regulation capacity. It adds the scenarios `upper` and `lower`, each of which keeps every limit.

    Args:
        up_per_kw_h: Earned per kW and hour of capacity to draw less than the baseline; a series.
        down_per_kw_h: Earned per kW and hour of capacity to draw more than the baseline; a series.
    """

    up_per_kw_h: Series
    down_per_kw_h: Series


@dataclass(frozen=True, eq=False)
class Metered:
    """What a market prices. `import_kw` is absent where buying and selling cost the same."""

    kw: Expression
    import_kw: Expression | None


_SECTIONS: dict[str, type[Section]] = {"tariff": Tariff, "regulation": Regulation}


@dataclass(frozen=True, eq=False)
class Market:
    """Prices for each step. `up` and `down` are absent without regulation."""

    horizon: Horizon
    buy_per_kwh: Floats
    sell_per_kwh: Floats
    loss_per_kwh: Floats
    up_per_kw_h: Floats | None = None
    down_per_kw_h: Floats | None = None

    @property
    def scenarios(self) -> tuple[str, ...]:
        return ("baseline",) if self.up_per_kw_h is None else ("baseline", "upper", "lower")

    @property
    def axes(self) -> tuple[Axis, Axis]:
        """Scenario and step. A lone baseline goes without saying."""
        return Axis("", self.scenarios if len(self.scenarios) > 1 else ("",)), self.horizon.axis

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.scenarios), self.horizon.steps

    @property
    def price_is_negative(self) -> Mask:
        return np.asarray(np.minimum(self.buy_per_kwh, self.sell_per_kwh) < 0)

    def prices(self) -> dict[tuple[str, str], Floats]:
        """By their section and key in a spec."""
        keys = [(section, name) for section, kind in _SECTIONS.items() for name in kind.model_fields]
        return {key: values for key in keys if (values := getattr(self, key[1])) is not None}

    def changed(self, values: Mapping[tuple[str, str], Any]) -> Market:
        """With new values for those of its `prices` that are among these."""
        faults, prices = Faults(), dict[str, Any]()
        for key in values.keys() & self.prices().keys():
            with faults.gather(*key):
                prices[key[1]] = _price(key[1], checked_series(values[key]), self.horizon)
        faults.raise_any()
        return replace(self, **prices)

    def formulate(self, model: Model, substation_kw: Expression) -> Metered:
        """Price `substation_kw`, of shape `(scenarios, steps)`."""
        baseline_kw = substation_kw[BASELINE]
        imports = Origin("tariff.import_kw", baseline_kw.shape, (self.horizon.axis,), model.locate(("tariff",)))
        import_kw = positive_part(baseline_kw, imports) if (self.buy_per_kwh != self.sell_per_kwh).any() else 0.0
        metered = Metered(substation_kw, import_kw if isinstance(import_kw, Expression) else None)
        self.add_costs(model, metered)
        if self.up_per_kw_h is not None:
            place = model.locate(("regulation",))
            for name, band_kw in (
                ("up", baseline_kw - substation_kw[LOWER]),
                ("down", substation_kw[UPPER] - baseline_kw),
            ):
                model.require(Origin(f"regulation.{name}", band_kw.shape, imports.axes, place), band_kw >= 0)
        return metered

    def can_price(self, metered: Metered) -> bool:
        return metered.import_kw is not None or np.array_equal(self.buy_per_kwh, self.sell_per_kwh)

    def add_costs(self, model: Model, metered: Metered) -> None:
        for name, prices in self._per_substation_kw().items():
            model.add_cost(name, metered.kw, prices)
        if metered.import_kw is not None:
            model.add_cost("energy", metered.import_kw, self._per_import_kw)

    def costs(self, substation_kw: Floats, loss_kw: Floats) -> dict[str, float]:
        """The same prices on numbers, such as those of an AC power flow."""
        costs = {name: float((prices * substation_kw).sum()) for name, prices in self._per_substation_kw().items()}
        costs["energy"] += float(self._per_import_kw @ np.maximum(substation_kw[BASELINE], 0.0))
        return costs | {"losses": float(self.horizon.step_h * self.loss_per_kwh @ loss_kw[BASELINE])}

    def cost_per_lost_kw(self, substation_kw: Floats) -> Floats:
        """What one more kW of losses costs in each of the `(scenarios, steps)`, at this power of the substation."""
        prices: Floats = np.sum([*self._per_substation_kw().values()], axis=0)
        prices[BASELINE] += self._per_import_kw * (substation_kw[BASELINE] >= 0)
        prices[BASELINE] += self.horizon.step_h * self.loss_per_kwh
        return prices

    @property
    def _per_import_kw(self) -> Floats:
        return self.horizon.step_h * (self.buy_per_kwh - self.sell_per_kwh)

    def _per_substation_kw(self) -> dict[str, Floats]:
        """The linear part of each cost, as `(scenarios, steps)` prices, with p the baseline's power::

        energy = Δt (sell · p + (buy - sell) max(p, 0))
        regulation = -Δt (up · (p - p_lower) + down · (p_upper - p))
        """
        prices = {"energy": np.zeros(self.shape)}
        prices["energy"][BASELINE] = self.sell_per_kwh
        if (up := self.up_per_kw_h) is not None and (down := self.down_per_kw_h) is not None:
            prices["regulation"] = np.array([down - up, -down, up])
        return {name: self.horizon.step_h * own for name, own in prices.items()}


def read_market(horizon: Horizon, tariff: Tariff | None, regulation: Regulation | None) -> Market:
    faults, prices = Faults(), {}
    for key, section in (("tariff", tariff or Tariff()), ("regulation", regulation)):
        for name, series in section or ():
            with faults.gather(key, name):
                prices[name] = _price(name, series, horizon)
    faults.raise_any()
    return Market(horizon, **prices)


def _price(name: str, series: Any, horizon: Horizon) -> Floats:
    with reading_for("market", name):
        values = np.array(step_values(series, horizon))
    if name == "loss_per_kwh" and (values < 0).any():
        raise InputError("a negative price on losses is not convex. Use 0 or more.")
    return values
