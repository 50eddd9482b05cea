"""A PV or wind plant."""

import numpy as np

from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Forecast, Unmanaged
from flexwright.dsl._scheduling.inverter import reactive_power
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
        max_kva: The inverter's rating, in kVA. It makes `q_kvar` (output) a decision, in place of `q_per_p`.
            Default: none.
    """

    forecast_kw: Series | None = None
    capacity_kw: Number | None = None
    q_per_p: Number | None = None
    curtailable: bool = True
    max_kva: Number | None = None

    def build(self, site: Site) -> Behaviour:
        if site.given("q_per_p") and site.given("max_kva"):
            raise InputError(
                "q_per_p fixes the reactive power, and max_kva makes it a decision. Remove one.", ("q_per_p",)
            )
        forecast_kw = site.series("forecast_kw", least=0)
        q_per_p = site.number("q_per_p") if site.given("q_per_p") else np.zeros(len(site.buses))
        max_kva = site.number("max_kva", above=0) if site.given("max_kva") else None
        capacity_kw = (
            site.series("capacity_kw", above=0) if site.given("capacity_kw") else np.full(forecast_kw.shape, np.inf)
        )
        site.checked()
        forecast_kw = snapped(forecast_kw, most=capacity_kw)
        site.insist("forecast_kw", forecast_kw <= capacity_kw, "is above capacity_kw", "Correct one of them.")
        p_kw = site.variable("p_kw", site.shape, 0.0, forecast_kw) if self.curtailable else as_expression(forecast_kw)
        quantities = {"p_kw": p_kw, "curtailed_kw": forecast_kw - p_kw}
        q_kvar, unmanaged_kw = q_per_p * p_kw, forecast_kw
        if max_kva is not None:
            q_kvar = quantities["q_kvar"] = reactive_power(site, p_kw, max_kva)
            unmanaged_kw = np.minimum(forecast_kw, max_kva)
        return Behaviour(
            p_kw,
            q_kvar,
            quantities,
            unmanaged=Unmanaged(unmanaged_kw * (1 + 1j * q_per_p)),
            forecast=Forecast(forecast_kw, capacity_kw, q_per_p, max_kva),
        )
