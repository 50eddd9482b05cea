"""A dispatchable generator."""

import numpy as np

from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Unmanaged
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site


class Generator(Device):
    """A source of active and reactive power within limits, at a price. Its quantities are `p_kw` and `q_kvar`.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        p_kw: The (lower, upper) active output, in kW; two series. Required.
        q_kvar: The (lower, upper) reactive output, in kvar; two series. Default: (0, 0).
        cost_per_kwh: The price of its output, per kWh; a series. Default: 0.
        participates: Whether it helps to make up for the forecast errors of renewables and loads. Default: True.
    """

    p_kw: tuple[Series, Series] | None = None
    q_kvar: tuple[Series, Series] = (0.0, 0.0)
    cost_per_kwh: Series = 0.0
    participates: bool = True

    def build(self, site: Site) -> Behaviour:
        limits = {name: site.band(name) for name in ("p_kw", "q_kvar")}
        cost_per_kwh = site.series("cost_per_kwh")
        site.checked()
        output = {name: site.variable(name, site.shape, *band) for name, band in limits.items()}
        cost = site.horizon.step_h * cost_per_kwh * output["p_kw"][BASELINE]
        least_kw, least_kvar = (np.clip(0.0, *band) for band in limits.values())
        idle = Unmanaged(least_kw + 1j * least_kvar, float(site.horizon.step_h * (cost_per_kwh * least_kw).sum()))
        return Behaviour(output["p_kw"], output["q_kvar"], output, cost, limits, idle, participates=self.participates)
