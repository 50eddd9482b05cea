"""A building as thermal capacities behind resistances, with heat pumps."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Function, SeriesOrFunction, Unmanaged
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.history import History, earlier_steps, later_history
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.heat_pump import Mode
from flexwright.dsl._scheduling.thermal.nodes import Node, NodeName
from flexwright.dsl._scheduling.thermal.parts import WHOLE, Part
from flexwright.dsl._scheduling.thermal.switching import Flag
from flexwright.dsl._scheduling.thermal.thermostat import simulated_kw
from flexwright.dsl._scheduling.thermal.zones import Zones


class Building(Device):
    """A cooled or heated zone. Its quantities are `p_kw` (drawn) and `temperature_c`.

        θ[t] = a θ[t - 1] + (1 - a) (outdoor[t] + R (gains[t] ∓ COP p[t])),  with - for cooling

    With `nodes` it is the main zone of an RC network. `min_kw` adds the quantity `on`, and the mode "both" adds
    `heating_kw` and `cooling_kw`, of which at most one is above 0.

    A series is a number, a list with one value a step, a `SeriesFile` or pandas data. `thermal_kw` and `dynamics`
    are formulas, functions or surrogates of `temperature_c` (before the step), `p_kw`, `outdoor_c` and `gains_kw`.
    `dynamics` may also name earlier steps of these: `temperature_c_1` is one step earlier, and `p_kw_2` two.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        mode: "cooling", "heating" or "both", where `cop` and `max_kw` are for heating. Default: "cooling".
        capacity_kwh_per_c: The thermal capacity C, in kWh/°C. Required without `dynamics`.
        resistance_c_per_kw: The thermal resistance R to outdoors, in °C/kW. Required without `dynamics` or `nodes`.
        cop: kW of heat moved per electric kW; a series, or a function of `outdoor_c`. Required unless replaced.
        max_kw: The most electric power, in kW; a series. Required.
        q_per_p: The kvar drawn for each kW. Default: 0.
        comfort_c: The (lower, upper) temperature at the end of every step, in °C; two series. Required.
        discomfort_per_c_h: The price of leaving `comfort_c`, per °C and hour; a series. Default: comfort must hold.
        initial_c: The temperature before the first step, in °C. Required.
        outdoor_c: The outdoor temperature, in °C; a series. Required.
        gains_kw: Heat gains, in kW; a series. Default: 0.
        discretization: "exact" for a = exp(-Δt / RC), or "euler" for a = 1 - Δt / RC. Default: "exact".
        thermal_kw: The heat moved, in kW, which replaces `cop`. Default: `cop` times `p_kw`.
        dynamics: The temperature after a step, in °C, which replaces R, C and `cop`. Default: the equation above.
        history: The earlier quantities' values in the first step, such as `{"p_kw_1": 2.0}`; each a number, or a
            mapping from buses to numbers. Required as far back as `dynamics` looks.
        outdoor_error_c: The `ForecastError` of `outdoor_c`, in °C, shared by the units. Default: none.
        gains_error_kw: The `ForecastError` of `gains_kw`, in kW. Default: none.
        cooling_cop: In the mode "both", the `cop` for cooling. Required there.
        cooling_max_kw: In the mode "both", the most electric power for cooling, in kW; a series. Default: `max_kw`.
        min_kw: The least power when on, in kW; a series. For a fixed power, `max_kw`. Default: any power down to 0.
        min_on_h: The least time on, in hours. Default: 0.
        min_off_h: The least time off, in hours. Default: 0.
        initial_on: Whether it is on before the first step. Default: False.
        initial_for_h: For how many hours it has been so. Default: long enough to switch.
        nodes: Further temperatures, such as of walls or other zones: a `Node` for each name. Default: none.
    """

    mode: Mode = "cooling"
    capacity_kwh_per_c: Number | None = None
    resistance_c_per_kw: Number | None = None
    cop: SeriesOrFunction | None = None
    max_kw: Series | None = None
    q_per_p: Number = 0.0
    comfort_c: tuple[Series, Series] | None = None
    discomfort_per_c_h: Series | None = None
    initial_c: Number | None = None
    outdoor_c: Series | None = None
    gains_kw: Series = 0.0
    discretization: Literal["exact", "euler"] = "exact"

    thermal_kw: Function | None = None
    dynamics: Function | None = None
    outdoor_error_c: ForecastError | None = None
    gains_error_kw: ForecastError | None = None
    history: History | None = None

    cooling_cop: SeriesOrFunction | None = None
    cooling_max_kw: Series | None = None
    min_kw: Series | None = None
    min_on_h: Number | None = None
    min_off_h: Number | None = None
    initial_on: Flag | None = None
    initial_for_h: Number | None = None
    nodes: dict[NodeName, Node] | None = None

    def _keys(self) -> list[str]:
        nested = [Part(name).key(key) for name, node in (self.nodes or {}).items() for key in node._keys()]
        return [*super()._keys(), *nested]

    def build(self, site: Site) -> Behaviour:
        is_learned = self.dynamics is not None or self.thermal_kw is not None
        has_errors = bool(self.outdoor_error_c or self.gains_error_kw)
        if is_learned:
            self._refuse_beside_a_function(has_errors)
        q_per_p = site.number("q_per_p")
        zones = Zones(site, self.nodes or {}, self.mode, exact=self.discretization == "exact")
        drivers = {
            "temperature_c": zones.before_c[0],
            "p_kw": zones.p_kw,
            "outdoor_c": zones.outdoor_c,
            "gains_kw": zones.gains_kw[0],
        }
        earlier = earlier_steps(site, self.dynamics, self.history or {}, drivers)
        if is_learned:
            after_c, plain = self._learned(site, zones, drivers | earlier)
        else:
            after_c, plain = zones.after_c(), zones.plain_control()
        temperatures_c = zones.advance(after_c)
        drifts_c = zones.drifts_c() if has_errors else {}
        for part, comfort in zones.comforts.items():
            comfort.keep(temperatures_c[part], drifts_c.get(part))
        costs = [comfort.cost for comfort in zones.comforts.values() if comfort.cost is not None]

        def breaches(value_of: Callable[[Expression], Floats], _: object) -> dict[str, Floats]:
            return {name: x for comfort in zones.comforts.values() for name, x in comfort.breaches(value_of).items()}

        def carry(done: Mapping[str, Floats], _: object) -> dict[str, Floats]:
            steps = len(done["p_kw"])
            past = {name: drivers[name][:steps] for name in ("outdoor_c", "gains_kw")}
            past |= {"p_kw": done["p_kw"], "temperature_c": np.vstack([zones.initial_c[0], done["temperature_c"][:-1]])}
            return zones.carry(done) | later_history(site, self.history or {}, past)

        return Behaviour(
            injection_kw=-zones.p_kw,
            injection_kvar=-q_per_p * zones.p_kw,
            quantities=zones.decisions | {part.named("temperature_c"): x for part, x in temperatures_c.items()},
            cost=sum(costs[1:], costs[0]) if costs else None,
            limits={part.named("temperature_c"): comfort.band_c for part, comfort in zones.comforts.items()},
            unmanaged=plain and replace(plain, injection_kva=(1 + 1j * q_per_p) * plain.injection_kva),
            derived=breaches if costs else None,
            deviations=[(zones.states_c[part], drift_c) for part, drift_c in drifts_c.items()],
            decisions=list(zones.decisions),
            totals=zones.totals,
            carry=carry,
        )

    def _refuse_beside_a_function(self, has_errors: bool) -> None:
        if has_errors:
            raise InputError("errors cannot be carried through `dynamics` or `thermal_kw`. Remove one or the other.")
        if self.nodes:
            raise InputError("`dynamics` and `thermal_kw` describe a single zone. Remove them, or this.", ("nodes",))
        if self.mode == "both":
            remedy = "Choose heating or cooling, or give cop and cooling_cop instead."
            raise InputError(f"`dynamics` and `thermal_kw` cannot tell which way p_kw works. {remedy}", ("mode",))

    def _learned(self, site: Site, zones: Zones, drivers: dict[str, Any]) -> tuple[list[Expression], Unmanaged | None]:
        """The next temperature by `dynamics` or `thermal_kw`, and a thermostat's power on it."""
        sign = 1 if self.mode == "heating" else -1
        if self.dynamics is not None:
            after_c = site.evaluate("dynamics", **drivers)
        else:
            (after_c,) = zones.after_c([sign * site.evaluate("thermal_kw", **drivers)])
        edge_c = zones.comforts[WHOLE].band_c[sign < 0]
        plain = simulated_kw(site._model, zones.pumps[WHOLE], zones.states_c[WHOLE], after_c[BASELINE], edge_c)
        if plain is None:
            return [after_c], None
        plain_kw, plain_c = plain
        return [after_c], Unmanaged(-plain_kw, keeps_limits=zones.comforts[WHOLE].allows(plain_c))
