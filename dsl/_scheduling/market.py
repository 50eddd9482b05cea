"""What power at the substation costs, and what holding capacity in reserve earns."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.functions import positive_part
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import Faults, InputError
from flexwright.dsl._base.section import Count, Number, Section
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.reading import reading_for
from flexwright.dsl._data.series import Series, checked_series, step_values

BASELINE, UPPER, LOWER = range(3)


class Tariff(Section):
    """Prices of substation power and of line losses. One per kWh is a series: a number, a list, a file or pandas data.

    Args:
        buy_per_kwh: Paid per kWh drawn from the upstream grid. Default: 0.
        sell_per_kwh: Earned per kWh fed into it. Default: 0.
        loss_per_kwh: Paid per kWh of line losses, on top of that; 0 or more. Default: 0.
        demand_per_kw: Paid once for each kW by which the highest step's draw exceeds `peak_so_far_kw`. Default: 0.
        peak_so_far_kw: The peak that is already paid for, in kW. Default: 0.
    """

    buy_per_kwh: Series = 0.0
    sell_per_kwh: Series = 0.0
    loss_per_kwh: Series = 0.0
    demand_per_kw: Annotated[Number, Field(ge=0)] = 0.0
    peak_so_far_kw: Annotated[Number, Field(ge=0)] = 0.0


class Connection(Section):
    """Limits on the power at the substation or meter, losses included. They hold in every scenario, and under `risk`.

    Args:
        import_kw: The most that may be drawn, in kW; a series. Default: no limit.
        export_kw: The most that may be fed in, in kW; a series. Default: no limit.
    """

    import_kw: Series | None = None
    export_kw: Series | None = None


class Regulation(Section):
    """Prices of regulation capacity. It adds the scenarios `upper` and `lower`, each of which keeps every limit.

    Args:
        up_per_kw_h: Earned per kW and hour of capacity to draw less than the baseline; a series.
        down_per_kw_h: Earned per kW and hour of capacity to draw more than the baseline; a series.
        sustain_steps: For how many steps in a row the capacity can be delivered, whenever a call begins. Default: 1.
    """

    up_per_kw_h: Series
    down_per_kw_h: Series
    sustain_steps: Annotated[Count, Field(ge=1)] = 1


@dataclass(frozen=True, eq=False)
class Metered:
    """What a market prices. `import_kw` is absent where buying and selling cost the same."""

    kw: Expression
    import_kw: Expression | None


_PRICES = {"tariff": ("buy_per_kwh", "sell_per_kwh", "loss_per_kwh"), "regulation": ("up_per_kw_h", "down_per_kw_h")}
_NUMBERS = ("demand_per_kw", "peak_so_far_kw")


@dataclass(frozen=True, eq=False)
class Market:
    """Prices and the connection's limits, for each step. `up` and `down` are absent without regulation."""

    horizon: Horizon
    buy_per_kwh: Floats
    sell_per_kwh: Floats
    loss_per_kwh: Floats
    up_per_kw_h: Floats | None = None
    down_per_kw_h: Floats | None = None
    sustain_steps: int = 1
    demand_per_kw: float = 0.0
    peak_so_far_kw: float = 0.0
    import_kw: Floats | None = None
    export_kw: Floats | None = None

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
        keys = [(section, name) for section, names in _PRICES.items() for name in names]
        return {key: values for key in keys if (values := getattr(self, key[1])) is not None}

    def without_prices(self) -> Market:
        zeros: dict[str, Any] = {name: np.zeros_like(values) for (_, name), values in self.prices().items()}
        return replace(self, **zeros)

    def changeable(self) -> list[tuple[str, str]]:
        """The section and key of all that `changed` takes."""
        limits = [("connection", name) for name in Connection.model_fields]
        return [*self.prices(), *(("tariff", name) for name in _NUMBERS), *limits]

    def window(self, first: int, steps: int) -> Market:
        """For a part of the horizon."""
        series = {name: x[first : first + steps] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, horizon=self.horizon._window(first, steps), **series)  # type: ignore[arg-type]

    @property
    def is_metered(self) -> bool:
        """Whether a limit or the demand charge rests on the substation's power."""
        return bool(self.demand_per_kw) or self.import_kw is not None or self.export_kw is not None

    def demand_cost(self, substation_kw: Floats) -> float:
        """The demand charge on `(scenarios, steps)` numbers. It is no part of `costs`."""
        return self.demand_per_kw * float(np.maximum(substation_kw[BASELINE].max() - self.peak_so_far_kw, 0.0))

    def excess_kw(self, substation_kw: Floats) -> Floats:
        """How far these numbers are beyond the connection's limits; 0 within them."""
        lower_kw = -np.inf if self.export_kw is None else -self.export_kw
        return np.asarray(abs(substation_kw - np.clip(substation_kw, lower_kw, self.import_kw)))

    def changed(self, values: Mapping[tuple[str, str], Any]) -> Market:
        """With new values for those of its `changeable` data that are among these."""
        faults, prices = Faults(), dict[str, Any]()
        for key in values.keys() & set(self.changeable()):
            section, name = key
            if name in _NUMBERS:
                with faults.gather(section):
                    prices[name] = getattr(Tariff.read({name: values[key]}), name)
            else:
                with faults.gather(*key):
                    prices[name] = _series(name, checked_series(values[key]), self.horizon)
        faults.raise_any()
        return replace(self, **prices)

    def formulate(self, model: Model, substation_kw: Expression) -> Metered:
        """Price `substation_kw`, of shape `(scenarios, steps)`."""
        baseline_kw = substation_kw[BASELINE]
        imports = Origin("tariff.import_kw", baseline_kw.shape, (self.horizon.axis,), model.locate(("tariff",)))
        imports = replace(imports, cause=("tariff.sell_per_kwh", "a sell price above the buy price"))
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


def read_market(
    horizon: Horizon, tariff: Tariff | None, regulation: Regulation | None, connection: Connection | None = None
) -> Market:
    faults, prices = Faults(), dict[str, Any]()
    for key, section in (("tariff", tariff or Tariff()), ("regulation", regulation), ("connection", connection)):
        for name, series in section or ():
            with faults.gather(key, name):
                is_series = series is not None and name not in (*_NUMBERS, "sustain_steps")
                prices[name] = _series(name, series, horizon) if is_series else series
    faults.raise_any()
    return Market(horizon, **prices)


def _series(name: str, series: Any, horizon: Horizon) -> Floats:
    with reading_for("market", name):
        values = np.array(step_values(series, horizon))
    if name == "loss_per_kwh" and (values < 0).any():
        raise InputError("a negative price on losses is not convex. Use 0 or more.")
    if name in Connection.model_fields and (values < 0).any():
        raise InputError("a limit cannot be negative: each counts in its own direction. Use 0 or more.")
    return values
