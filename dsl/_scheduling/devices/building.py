"""A building as one thermal capacity behind one resistance, with a heat pump."""

from collections.abc import Callable, Mapping
from itertools import accumulate
from typing import Any, Literal

import numpy as np

from flexwright.dsl._algebra.expression import Expression, between, stack
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Function, SeriesOrFunction, Unmanaged, is_function
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.history import History, earlier_steps, later_history
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermostat import simulated_kw


class Building(Device):
    """A cooled or heated zone. Its quantities are `p_kw` (drawn) and `temperature_c`.

        θ[t] = a θ[t - 1] + (1 - a) (outdoor[t] + R (gains[t] ∓ COP p[t])),  with - for cooling

    A series is a number, a list with one value a step, a `SeriesFile` or pandas data. `thermal_kw` and `dynamics`
    are formulas, functions or surrogates of `temperature_c` (before the step), `p_kw`, `outdoor_c` and `gains_kw`.
    `dynamics` may also name earlier steps of these: `temperature_c_1` is one step earlier, and `p_kw_2` two.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        mode: "cooling" or "heating". Default: "cooling".
        capacity_kwh_per_c: The thermal capacity C, in kWh/°C. Required without `dynamics`.
        resistance_c_per_kw: The thermal resistance R to outdoors, in °C/kW. Required without `dynamics`.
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
    """

    mode: Literal["cooling", "heating"] = "cooling"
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

    def build(self, site: Site) -> Behaviour:
        comfort_c = site.band("comfort_c")
        initial_c = site.number("initial_c")
        q_per_p = site.number("q_per_p")
        max_kw = site.series("max_kw", least=0)
        p_kw = site.variable("p_kw", site.shape, 0.0, max_kw)
        state_c = site.state("temperature_c")
        drivers = {
            "temperature_c": site.before(state_c, initial_c),
            "p_kw": p_kw,
            "outdoor_c": site.series("outdoor_c"),
            "gains_kw": site.series("gains_kw"),
        }
        earlier = earlier_steps(site, self.dynamics, self.history or {}, drivers)
        cop = None
        if self.dynamics is not None:
            after_c = site.evaluate("dynamics", **drivers, **earlier)
        else:
            cop = None if self.thermal_kw else self._cop(site, drivers["outdoor_c"])
            thermal_kw = site.evaluate("thermal_kw", **drivers) if cop is None else p_kw * cop
            after_c = self._after_c(site, drivers["temperature_c"], thermal_kw, drivers)
        if cop is None:
            edge_c, sign = (comfort_c[0], 1) if self.mode == "heating" else (comfort_c[1], -1)
            plain_kw = simulated_kw(site._model, p_kw[BASELINE], state_c, after_c[BASELINE], edge_c, max_kw, sign)
        else:
            plain_kw = self._thermostat_kw(site, cop, max_kw, drivers)
        temperature_c = site.advance("dynamics", state_c, after_c)
        drift_c = self._drift_c(site) if self.outdoor_error_c or self.gains_error_kw else None
        cost = None
        if site.given("discomfort_per_c_h"):
            cost = self._price_comfort(site, temperature_c, drift_c, *comfort_c)
        else:
            self._require_comfort(site, temperature_c, drift_c, *comfort_c)

        def breaches(value_of: Callable[[Expression], Floats], _: object) -> dict[str, Floats]:
            actual_c = value_of(temperature_c)
            return {"comfort_breach_c": abs(actual_c - actual_c.clip(*comfort_c)).round(4)}

        def carry(done: Mapping[str, Floats], _: object) -> dict[str, Floats]:
            steps = len(done["p_kw"])
            past = {name: drivers[name][:steps] for name in ("outdoor_c", "gains_kw")}
            past |= {"p_kw": done["p_kw"], "temperature_c": np.vstack([initial_c, done["temperature_c"][:-1]])}
            return {"initial_c": done["temperature_c"][-1], **later_history(site, self.history or {}, past)}

        return Behaviour(
            injection_kw=-p_kw,
            injection_kvar=-q_per_p * p_kw,
            quantities={"p_kw": p_kw, "temperature_c": temperature_c},
            cost=cost,
            limits={"temperature_c": comfort_c},
            unmanaged=None if plain_kw is None else Unmanaged(-(1 + 1j * q_per_p) * plain_kw),
            derived=None if cost is None else breaches,
            deviations=[] if drift_c is None else [(state_c, drift_c)],
            carry=carry,
        )

    def _require_comfort(
        self, site: Site, temperature_c: Expression, drift_c: Expression | None, lower_c: Floats, upper_c: Floats
    ) -> None:
        def out_of_reach(index: tuple[int, ...], excess_c: float) -> str:
            limit_c = (upper_c if excess_c > 0 else lower_c)[index[1:]]
            side = "above" if excess_c > 0 else "below"
            return (
                f"is at best {limit_c + excess_c:.4g} °C, {abs(excess_c):.3g} °C {side} its limit of {limit_c:g} °C. "
                "Widen comfort_c by that much, raise max_kw, or set discomfort_per_c_h for a recovery plan."
            )

        site.require("comfort", between(lower_c, temperature_c, upper_c), parameter="comfort_c", wording=out_of_reach)
        if drift_c is not None:
            site.require("uncertain_comfort", between(lower_c, temperature_c + drift_c, upper_c), parameter="comfort_c")

    def _price_comfort(
        self, site: Site, temperature_c: Expression, drift_c: Expression | None, lower_c: Floats, upper_c: Floats
    ) -> Expression:
        """The cost of soft comfort. It is paid on the worst scenario, and under a risk on the margins as well."""
        slack_c = site.variable("discomfort_c", (*site.shape[1:], 2), 0.0)  # too cold, and too warm

        def excess_c(actual_c: Expression) -> Expression:
            return stack([lower_c - actual_c, actual_c - upper_c], axis=-1)

        site.require("comfort", excess_c(temperature_c) <= slack_c)
        if drift_c is not None:
            site._require_softly("comfort", excess_c(temperature_c + drift_c), slack_c)
        return slack_c.sum(-1) * site.horizon.step_h * site.series("discomfort_per_c_h", least=0)

    def _thermal(self, site: Site) -> tuple[Floats, Floats]:
        """R in °C/kW, and the decay a = exp(-Δt / RC), or 1 - Δt / RC under `euler`. Both are `(units,)`."""
        resistance_c_per_kw = site.number("resistance_c_per_kw", above=0)
        capacity_kwh_per_c = site.number("capacity_kwh_per_c", above=0)
        site.checked()
        time_constants = site.horizon.step_h / (resistance_c_per_kw * capacity_kwh_per_c)
        decay = np.exp(-time_constants) if self.discretization == "exact" else 1 - time_constants
        site.insist("discretization", decay >= 0, "the step is longer than RC", "Use `exact`, or a shorter step.")
        return resistance_c_per_kw, decay

    def _drift_c(self, site: Site) -> Expression:
        """How far errors carry the temperature from its plan, as `(steps, units)`, while power keeps to the schedule.

        drift[t] = a drift[t - 1] + (1 - a) (outdoor_error[t] + R gains_error[t])
        """
        if self.dynamics is not None or self.thermal_kw is not None:
            raise InputError("errors cannot be carried through `dynamics` or `thermal_kw`. Remove one or the other.")
        resistance_c_per_kw, decay = self._thermal(site)
        outdoor_error_c = site.error("outdoor_error_c", shared=True)
        gains_error_kw = site.error("gains_error_kw", shared=False)
        push_c = outdoor_error_c + gains_error_kw * resistance_c_per_kw
        drifts_c = accumulate(push_c * (1 - decay), lambda drift_c, new_c: drift_c * decay + new_c)
        return stack(list(drifts_c))

    def _cop(self, site: Site, outdoor_c: Any) -> Floats:
        if not is_function(self.cop):
            return site.series("cop", above=0)
        cop: Floats = site.evaluate("cop", outdoor_c=outdoor_c).offset[0]
        site.insist("cop", cop > 0, "must be above 0", "Check the function at that outdoor temperature.")
        return cop

    def _after_c(self, site: Site, before_c: Any, thermal_kw: Expression, drivers: dict[str, Any]) -> Expression:
        """θ' = a θ + (1 - a) (outdoor + R (gains ∓ thermal)), as `(scenarios, steps, units)`."""
        resistance_c_per_kw, decay = self._thermal(site)
        heat_kw = (thermal_kw if self.mode == "heating" else -thermal_kw) + drivers["gains_kw"]
        after_c: Expression = (heat_kw * resistance_c_per_kw + drivers["outdoor_c"]) * (1 - decay) + before_c * decay
        return after_c

    def _thermostat_kw(self, site: Site, cop: Floats, max_kw: Floats, drivers: dict[str, Any]) -> Floats:
        """Just enough power, step by step, to stay at the edge of comfort, as `(steps, units)`.

        p = clip((edge - idle) / (∓(1 - a) R COP), 0, max_kw), where idle is the next temperature at p = 0.
        """
        resistance_c_per_kw, decay = self._thermal(site)
        lower_c, upper_c = site.band("comfort_c")
        is_heating = self.mode == "heating"
        edge_c = lower_c if is_heating else upper_c
        effect_c_per_kw = (1 - decay) * resistance_c_per_kw * (cop if is_heating else -cop)
        drift_c = (1 - decay) * (drivers["outdoor_c"] + resistance_c_per_kw * drivers["gains_kw"])
        p_kw, temperature_c = np.empty(max_kw.shape), site.number("initial_c")
        for step in range(len(p_kw)):
            idle_c = decay * temperature_c + drift_c[step]
            p_kw[step] = np.clip((edge_c[step] - idle_c) / effect_c_per_kw[step], 0.0, max_kw[step])
            temperature_c = idle_c + effect_c_per_kw[step] * p_kw[step]
        return p_kw
