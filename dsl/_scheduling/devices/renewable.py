"""A PV or wind plant."""

import numpy as np

from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Forecast, Unmanaged
from flexwright.dsl._scheduling.site import Site


class Renewable(Device):
    """A PV or wind plant. Its quantities are `p_kw` (output) and `curtailed_kw`, which add up to the forecast.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        forecast_kw: The available power, in kW; a series. Required.
        capacity_kw: The rating, in kW, which caps errors and scales those from a history. Default: no limit.
        q_per_p: The kvar injected for each kW. Default: 0.
        curtailable: Whether output may be below the forecast. Default: True.
    """

    forecast_kw: Series | None = None
    capacity_kw: Number | None = None
    q_per_p: Number = 0.0
    curtailable: bool = True

    def build(self, site: Site) -> Behaviour:
        forecast_kw, q_per_p = site.series("forecast_kw", least=0), site.number("q_per_p")
        capacity_kw = (
            site.series("capacity_kw", above=0) if site.given("capacity_kw") else np.full(forecast_kw.shape, np.inf)
        )
        site.checked()
        forecast_kw = snapped(forecast_kw, most=capacity_kw)
        site.insist("forecast_kw", forecast_kw <= capacity_kw, "is above capacity_kw", "Correct one of them.")
        p_kw = site.variable("p_kw", site.shape, 0.0, forecast_kw) if self.curtailable else as_expression(forecast_kw)
        quantities = {"p_kw": p_kw, "curtailed_kw": forecast_kw - p_kw}
        return Behaviour(
            p_kw,
            q_per_p * p_kw,
            quantities,
            unmanaged=Unmanaged(forecast_kw * (1 + 1j * q_per_p)),
            forecast=Forecast(forecast_kw, capacity_kw, q_per_p),
        )
