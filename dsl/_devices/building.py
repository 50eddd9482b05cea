"""A building as one thermal capacity behind one resistance, with a heat pump."""

from itertools import accumulate
from typing import Any, Literal

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._data.series import Series
from flexwright.dsl._devices.device import Behaviour, Device, Function, SeriesOrFunction, is_function
from flexwright.dsl._devices.site import Site
from flexwright.dsl._errors import InputError
from flexwright.dsl._expression import Expression, between, stack
from flexwright.dsl._forecast_error import ForecastError
from flexwright.dsl._section import Number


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
        p_kw = site.variable("p_kw", site.shape, 0.0, site.series("max_kw", least=0))
        state_c = site.state("temperature_c")
        drivers = {
            "temperature_c": site.before(state_c, initial_c),
            "p_kw": p_kw,
            "outdoor_c": site.series("outdoor_c"),
            "gains_kw": site.series("gains_kw"),
        }
        after_c = self._first_order(site, drivers) if self.dynamics is None else site.evaluate("dynamics", **drivers)
        temperature_c = site.advance("dynamics", state_c, after_c)
        site.require("comfort", between(comfort_c[0], temperature_c, comfort_c[1]), parameter="comfort_c")
        if self.outdoor_error_c or self.gains_error_kw:
            actual_c = temperature_c + self._drift_c(site)
            site.require("uncertain_comfort", between(comfort_c[0], actual_c, comfort_c[1]), parameter="comfort_c")
        quantities = {"p_kw": p_kw, "temperature_c": temperature_c}
        return Behaviour(-p_kw, -q_per_p * p_kw, quantities, limits={"temperature_c": comfort_c})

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

    def _first_order(self, site: Site, drivers: dict[str, Any]) -> Expression:
        if self.thermal_kw is not None:
            thermal_kw = site.evaluate("thermal_kw", **drivers)
        elif is_function(self.cop):
            cop = site.evaluate("cop", outdoor_c=drivers["outdoor_c"]).offset[0]
            site.insist("cop", cop > 0, "must be above 0", "Check the function at that outdoor temperature.")
            thermal_kw = drivers["p_kw"] * cop
        else:
            thermal_kw = drivers["p_kw"] * site.series("cop", above=0)
        resistance, kept = self._thermal(site)
        heat_kw = (thermal_kw if self.mode == "heating" else -thermal_kw) + drivers["gains_kw"]
        after_c: Expression = (heat_kw * resistance + drivers["outdoor_c"]) * (1 - kept) + drivers[
            "temperature_c"
        ] * kept
        return after_c
