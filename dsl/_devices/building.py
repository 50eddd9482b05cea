"""A building as one thermal capacity behind one resistance, with a heat pump."""

from typing import Literal

import numpy as np

from flexwright.dsl._data.series import Series
from flexwright.dsl._devices.device import Behaviour, Device
from flexwright.dsl._devices.site import Site
from flexwright.dsl._expression import between
from flexwright.dsl._section import Number


class Building(Device):
    """A cooled or heated zone whose temperature must end every step within `comfort_c`."""

    mode: Literal["cooling", "heating"] = "cooling"
    capacity_kwh_per_c: Number | None = None
    resistance_c_per_kw: Number | None = None
    cop: Series | None = None
    max_kw: Series | None = None
    q_per_p: Number = 0.0
    comfort_c: tuple[Series, Series] | None = None
    initial_c: Number | None = None
    outdoor_c: Series | None = None
    gains_kw: Series = 0.0
    discretization: Literal["exact", "euler"] = "exact"

    def build(self, site: Site) -> Behaviour:
        resistance = site.number("resistance_c_per_kw", above=0)
        capacity = site.number("capacity_kwh_per_c", above=0)
        cop, max_kw = site.series("cop", above=0), site.series("max_kw", least=0)
        outdoor_c, gains_kw = site.series("outdoor_c"), site.series("gains_kw")
        comfort_c, initial_c, q_per_p = (site.band("comfort_c"), site.number("initial_c"), site.number("q_per_p"))
        site.checked()
        time_constants = site.horizon.step_h / (resistance * capacity)
        kept = np.exp(-time_constants) if self.discretization == "exact" else 1 - time_constants
        site.insist("discretization", kept >= 0, "the step is longer than RC", "Use `exact`, or a shorter step.")

        p_kw = site.variable("p_kw", site.shape, 0.0, max_kw)
        heat_kw = gains_kw + (cop if self.mode == "heating" else -cop) * p_kw
        state_c = site.state("temperature_c")
        after_c = kept * site.before(state_c, initial_c) + (1 - kept) * (outdoor_c + resistance * heat_kw)
        temperature_c = site.advance("dynamics", state_c, after_c)
        site.require("comfort", between(comfort_c[0], temperature_c, comfort_c[1]), parameter="comfort_c")
        quantities = {"p_kw": p_kw, "temperature_c": temperature_c}
        return Behaviour(-p_kw, -q_per_p * p_kw, quantities, limits={"temperature_c": comfort_c})
