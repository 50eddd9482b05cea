"""A load that follows a fixed profile."""

from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series, buses_in, forecast_of
from flexwright.dsl._scheduling.device import Behaviour, Device, InjectionError, Unmanaged
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.site import Site


class Load(Device):
    """A fixed profile, on top of the feeder's own loads. Its quantity is `p_kw` (drawn).

    Args:
        bus: A bus's name, or a list for one unit at each. Default: the columns of `p_kw`, if it has one for each bus.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        p_kw: The power drawn, in kW; a series. Required.
        q_per_p: The kvar drawn for each kW. Default: 0.
        forecast_error: Its `ForecastError`, relative to `p_kw`. Normal errors are independent between the units.
            Samples are in the column that has the device's name, and the units share them. Default: none.
    """

    p_kw: Series | None = None
    q_per_p: Number = 0.0
    forecast_error: ForecastError | None = None

    def _implied_buses(self) -> list[str]:
        return buses_in(forecast_of(self.p_kw))

    def build(self, site: Site) -> Behaviour:
        p_kw, q_per_p = site.series("p_kw"), site.number("q_per_p")
        site.checked()
        drawn_kw, error, deviations = as_expression(p_kw), None, []
        if self.forecast_error is not None:
            more_kw = site._error_by_step("forecast_error") * p_kw
            drawn_kw = site.variable("p_kw", site.shape, p_kw, p_kw)  # a constant would leave no trace in a constraint
            error, deviations = InjectionError(-more_kw, q_per_p), [(drawn_kw, more_kw)]
        return Behaviour(
            as_expression(-p_kw),
            as_expression(-q_per_p * p_kw),
            {"p_kw": drawn_kw},
            unmanaged=Unmanaged(-(1 + 1j * q_per_p) * p_kw),
            deviations=deviations,
            error=error,
        )
