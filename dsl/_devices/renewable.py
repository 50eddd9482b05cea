"""A PV or wind plant."""

from flexwright.dsl._data.series import Series
from flexwright.dsl._devices.device import Behaviour, Device
from flexwright.dsl._devices.site import Site
from flexwright.dsl._expression import as_expression
from flexwright.dsl._section import Number


class Renewable(Device):
    """A plant whose output is its forecast, less what is curtailed."""

    forecast_kw: Series | None = None
    q_per_p: Number = 0.0
    curtailable: bool = True

    def build(self, site: Site) -> Behaviour:
        forecast_kw, q_per_p = site.series("forecast_kw", least=0), site.number("q_per_p")
        site.checked()
        p_kw = site.variable("p_kw", site.shape, 0.0, forecast_kw) if self.curtailable else as_expression(forecast_kw)
        quantities = {"p_kw": p_kw, "curtailed_kw": forecast_kw - p_kw}
        return Behaviour(p_kw, q_per_p * p_kw, quantities, limits={"p_kw": (0.0, forecast_kw)})
