"""A building as one thermal capacity behind one resistance, with a heat pump."""

from collections.abc import Callable
from itertools import accumulate
from typing import Any, Literal

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, between, stack
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Function, SeriesOrFunction, Unmanaged, is_function
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.site import Site


class Building(Device):
    """A cooled or heated zone whose temperature must end every step within `comfort_c`.

    Parts can be learned. `cop` may be a function of `outdoor_c`. `thermal_kw`, the heat that is moved, replaces
    `cop`; `dynamics`, the temperature after a step, replaces the whole thermal model. Both are functions of
    `temperature_c` (before the step), `p_kw`, `outdoor_c` and `gains_kw`.
    """

    mode: Literal["cooling", "heating"] = "cooling"
    capacity_kwh_per_c: Number | None = None
    resistance_c_per_kw: Number | None = None
    cop: SeriesOrFunction | None = None
    max_kw: Series | None = None
    q_per_p: Number = 0.0
    comfort_c: tuple[Series, Series] | None = None
    discomfort_per_c_h: Series | None = None  # with this price, comfort may be broken
    initial_c: Number | None = None
    outdoor_c: Series | None = None
    gains_kw: Series = 0.0
    discretization: Literal["exact", "euler"] = "exact"

    thermal_kw: Function | None = None
    dynamics: Function | None = None
    outdoor_error_c: ForecastError | None = None
    gains_error_kw: ForecastError | None = None

    def build(self, site: Site) -> Behaviour:
        comfort_c, initial_c, q_per_p = site.band("comfort_c"), site.number("initial_c"), site.number("q_per_p")
        max_kw = site.series("max_kw", least=0)
        p_kw, state_c = site.variable("p_kw", site.shape, 0.0, max_kw), site.state("temperature_c")
        drivers = {
            "temperature_c": site.before(state_c, initial_c),
            "p_kw": p_kw,
            "outdoor_c": site.series("outdoor_c"),
            "gains_kw": site.series("gains_kw"),
        }
        thermostat = None
        if self.dynamics is not None:
            after_c = site.evaluate("dynamics", **drivers)
        else:
            cop = None if self.thermal_kw else self._cop(site, drivers["outdoor_c"])
            thermal_kw = site.evaluate("thermal_kw", **drivers) if cop is None else p_kw * cop
            after_c = self._after_c(site, drivers["temperature_c"], thermal_kw, drivers)
            if cop is not None:
                thermostat = Unmanaged(-(1 + 1j * q_per_p) * self._thermostat_kw(site, cop, max_kw, drivers))
        temperature_c = site.advance("dynamics", state_c, after_c)
        cost = self._require_comfort(site, temperature_c, *comfort_c)

        def breaches(value_of: Callable[[Expression], Floats], _: object) -> dict[str, Floats]:
            actual_c = value_of(temperature_c)
            return {"comfort_breach_c": abs(actual_c - actual_c.clip(*comfort_c)).round(4)}

        quantities, limits = {"p_kw": p_kw, "temperature_c": temperature_c}, {"temperature_c": comfort_c}
        return Behaviour(
            -p_kw, -q_per_p * p_kw, quantities, cost, limits, thermostat, None if cost is None else breaches
        )

    def _require_comfort(
        self, site: Site, temperature_c: Expression, lower_c: Floats, upper_c: Floats
    ) -> Expression | None:
        """Returns the cost of soft comfort, which is paid on the worst scenario."""

        def out_of_reach(index: tuple[int, ...], excess_c: float) -> str:
            limit_c, side = ((upper_c if excess_c > 0 else lower_c)[index[1:]], "above" if excess_c > 0 else "below")
            return (
                f"is at best {limit_c + excess_c:.4g} °C, {abs(excess_c):.3g} °C {side} its limit of {limit_c:g} °C. "
                "Widen comfort_c by that much, raise max_kw, or set discomfort_per_c_h for a recovery plan."
            )

        give_c, cost = as_expression(0.0), None
        if site.given("discomfort_per_c_h"):
            under_c, over_c = (site.variable(name, site.shape[1:], 0.0) for name in ("too_cold_c", "too_warm_c"))
            cost = (under_c + over_c) * site.horizon.step_h * site.series("discomfort_per_c_h", least=0)
            give_c = site.variable("give_c", site.shape)
            site.require("give", between(0.0, stack([give_c + over_c, under_c - give_c], axis=-1), np.inf))
        site.require(
            "comfort", between(lower_c, temperature_c + give_c, upper_c), parameter="comfort_c", wording=out_of_reach
        )
        if self.outdoor_error_c or self.gains_error_kw:
            actual_c = temperature_c + give_c + self._drift_c(site)
            site.require("uncertain_comfort", between(lower_c, actual_c, upper_c), parameter="comfort_c")
        return cost

    def _thermal(self, site: Site) -> tuple[Floats, Floats]:
        """The resistance, and the share of a temperature difference that is left after one step."""
        resistance = site.number("resistance_c_per_kw", above=0)
        capacity = site.number("capacity_kwh_per_c", above=0)
        site.checked()
        time_constants = site.horizon.step_h / (resistance * capacity)
        kept = np.exp(-time_constants) if self.discretization == "exact" else 1 - time_constants
        site.insist("discretization", kept >= 0, "the step is longer than RC", "Use `exact`, or a shorter step.")
        return resistance, kept

    def _drift_c(self, site: Site) -> Expression:
        """How far errors carry the temperature from its plan, while the power keeps to the schedule."""
        if self.dynamics is not None or self.thermal_kw is not None:
            raise InputError("errors cannot be carried through `dynamics` or `thermal_kw`. Remove one or the other.")
        resistance, kept = self._thermal(site)
        push_c = site.error("outdoor_error_c", shared=True) + site.error("gains_error_kw", shared=False) * resistance
        return stack(list(accumulate(push_c * (1 - kept), lambda drift_c, new_c: drift_c * kept + new_c)))

    def _cop(self, site: Site, outdoor_c: Any) -> Floats:
        if not is_function(self.cop):
            return site.series("cop", above=0)
        cop: Floats = site.evaluate("cop", outdoor_c=outdoor_c).offset[0]
        site.insist("cop", cop > 0, "must be above 0", "Check the function at that outdoor temperature.")
        return cop

    def _after_c(self, site: Site, before_c: Any, thermal_kw: Expression, drivers: dict[str, Any]) -> Expression:
        resistance, kept = self._thermal(site)
        heat_kw = (thermal_kw if self.mode == "heating" else -thermal_kw) + drivers["gains_kw"]
        after_c: Expression = (heat_kw * resistance + drivers["outdoor_c"]) * (1 - kept) + before_c * kept
        return after_c

    def _thermostat_kw(self, site: Site, cop: Floats, max_kw: Floats, drivers: dict[str, Any]) -> Floats:
        """Just enough power, step by step, to stay at the edge of comfort."""
        (resistance, kept), is_heating = self._thermal(site), self.mode == "heating"
        edge_c, per_kw = site.band("comfort_c")[not is_heating], (1 - kept) * resistance * (cop if is_heating else -cop)
        drift_c = (1 - kept) * (drivers["outdoor_c"] + resistance * drivers["gains_kw"])
        p_kw, temperature_c = np.empty(max_kw.shape), site.number("initial_c")
        for step in range(len(p_kw)):
            idle_c = kept * temperature_c + drift_c[step]
            p_kw[step] = np.clip((edge_c[step] - idle_c) / per_kw[step], 0.0, max_kw[step])
            temperature_c = idle_c + per_kw[step] * p_kw[step]
        return p_kw
