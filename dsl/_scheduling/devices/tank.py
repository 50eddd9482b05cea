"""A well-mixed hot-water tank, with a heat pump or an element."""

from collections.abc import Callable, Iterator, Mapping

import numpy as np

from flexwright.dsl._algebra.expression import Expression, between
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Function, SeriesOrFunction, Unmanaged, is_function
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.comfort import UNFELT_C, Comfort
from flexwright.dsl._scheduling.thermal.heat_pump import HEATING, HeatPump
from flexwright.dsl._scheduling.thermal.parts import WHOLE
from flexwright.dsl._scheduling.thermal.rc_network import RcNetwork
from flexwright.dsl._scheduling.thermal.switching import Flag
from flexwright.dsl._scheduling.thermal.thermostat import Thermostat, controlled, simulated_kw

WATER_KWH_PER_L_C = 4.186 / 3600


class Tank(Device):
    """Hot water at one temperature. Its quantities are `p_kw` (drawn), `temperature_c`, and with `min_kw` also `on`.

        c V dθ/dt = COP p - draw_kw - c draw_l_per_h (tap_c - cold_c) - loss_kw_per_c (θ - ambient_c)

    c is 4.186 kJ per litre and °C. Each step is solved exactly, with the COP at the temperature before the step.
    Where the heat depends on the temperature, even a soft band leaves that within 0 to 100 °C.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        volume_l: The volume V, in litres. Required.
        max_kw: The most electric power, in kW; a series. Required.
        cop: kW of heat per electric kW; a series, or a function of `temperature_c` and `outdoor_c`. One that
            depends on `temperature_c` needs a fixed power, that is `min_kw` equal to `max_kw`. Default: 1.
        thermal_kw: The heat, in kW, as a function of `temperature_c`, `p_kw` and `outdoor_c`. Default: COP times p.
        outdoor_c: The temperature of the heat's source, in °C; a series. Required if a function names it.
        q_per_p: The kvar drawn for each kW. Default: 0.
        comfort_c: The (lower, upper) temperature at the end of every step, in °C; two series. Required.
        discomfort_per_c_h: The price of leaving `comfort_c`, per °C and hour; a series. Default: the band must hold.
        initial_c: The temperature before the first step, in °C. Required.
        final_c: The least temperature after the last step, in °C. Default: only `comfort_c` applies.
        draw_kw: The heat that is drawn, in kW; a series. Default: 0.
        draw_l_per_h: The water that is drawn, mixed to `tap_c`, in litres an hour; a series. Default: none.
        tap_c: The temperature of that water, in °C; a series. Required with `draw_l_per_h`.
        cold_c: The temperature of the water that replaces it, in °C; a series. Default: 10.
        loss_kw_per_c: The standing loss, in kW for each °C above `ambient_c`. Default: 0.
        ambient_c: The temperature around the tank, in °C; a series. Default: 20.
        min_kw: The least power when on, in kW; a series. Default: any power down to 0.
        min_on_h: The least time on, in hours. Default: 0.
        min_off_h: The least time off, in hours. Default: 0.
        initial_on: Whether it is on before the first step. Default: False.
        initial_for_h: For how many hours it has been so. Default: long enough to switch.
    """

    volume_l: Number | None = None
    max_kw: Series | None = None
    cop: SeriesOrFunction | None = None
    thermal_kw: Function | None = None
    outdoor_c: Series | None = None
    q_per_p: Number = 0.0
    comfort_c: tuple[Series, Series] | None = None
    discomfort_per_c_h: Series | None = None
    initial_c: Number | None = None
    final_c: Number | None = None
    draw_kw: Series = 0.0
    draw_l_per_h: Series | None = None
    tap_c: Series | None = None
    cold_c: Series = 10.0
    loss_kw_per_c: Number = 0.0
    ambient_c: Series = 20.0
    min_kw: Series | None = None
    min_on_h: Number | None = None
    min_off_h: Number | None = None
    initial_on: Flag | None = None
    initial_for_h: Number | None = None

    def build(self, site: Site) -> Behaviour:
        comfort, initial_c, q_per_p = Comfort(site, WHOLE), site.number("initial_c"), site.number("q_per_p")
        capacity_kwh_per_c = WATER_KWH_PER_L_C * site.number("volume_l", above=0)
        loss_kw_per_c = site.number("loss_kw_per_c", least=0)
        tapped_kw, tap_c = _tapped(site)
        idle_kw = loss_kw_per_c * site.series("ambient_c") - site.series("draw_kw", least=0) - tapped_kw
        pump = HeatPump(site, WHOLE, "heating")
        site.checked()
        network = RcNetwork.of(capacity_kwh_per_c[None], loss_kw_per_c[None, None], site.horizon.step_h)
        state_c = site.state("temperature_c")
        before_c = site.before(state_c, initial_c)
        heat_kw, cop = self._heat_kw(site, pump, before_c)
        (after_c,) = network.after_c([before_c], [heat_kw + idle_kw])

        lower_c, upper_c = comfort.band_c
        set_c = np.clip(initial_c, lower_c, (lower_c + upper_c) / 2)  # which leaves room for a run and for a draw
        if site.given("final_c"):
            set_c[-1] = np.maximum(set_c[-1], site.number("final_c"))
        if cop is None:
            plain = simulated_kw(site._model, pump, state_c, after_c[BASELINE], set_c)
        else:
            thermostat = Thermostat(pump, 0, (set_c, upper_c), {HEATING: cop}, np.ones((1, len(initial_c))))
            plain_kw, (plain_c,) = controlled(network, initial_c[None], idle_kw[None], [thermostat])
            plain = plain_kw, plain_c
        unmanaged = None
        if plain is not None:
            plain_kw, plain_c = plain
            ends_warm = not site.given("final_c") or bool((plain_c[-1] >= site.number("final_c") - UNFELT_C).all())
            unmanaged = Unmanaged(-(1 + 1j * q_per_p) * plain_kw, keeps_limits=ends_warm and comfort.allows(plain_c))

        temperature_c = site.advance("dynamics", state_c, after_c)
        comfort.keep(temperature_c)
        if cop is None and comfort.is_soft:  # a function of the temperature needs a range
            site.require("liquid", between(0.0, temperature_c, 100.0), parameter="comfort_c", wording=_not_liquid)
        if site.given("final_c"):
            _require_final(site, temperature_c)

        def notes(value_of: Callable[[Expression], Floats]) -> Iterator[str]:
            is_cool = (tapped_kw > 0) & (value_of(temperature_c)[BASELINE] < tap_c - UNFELT_C)
            if len(steps := np.flatnonzero(is_cool.any(axis=1)) + site.horizon._first_step):
                yield f"falls below tap_c during a draw in step {steps[0]}; the draw's full heat is still counted."

        def carry(done: Mapping[str, Floats], _: object) -> dict[str, Floats]:
            return {"initial_c": done["temperature_c"][-1], **pump.carry(done)}

        return Behaviour(
            injection_kw=-pump.p_kw,
            injection_kvar=-q_per_p * pump.p_kw,
            quantities={**pump.quantities, "temperature_c": temperature_c},
            cost=comfort.cost,
            limits={"temperature_c": comfort.band_c},
            unmanaged=unmanaged,
            derived=lambda value_of, _: comfort.breaches(value_of),
            decisions=list(pump.quantities),
            carry=carry,
            notes=notes,
        )

    def _heat_kw(self, site: Site, pump: HeatPump, before_c: Expression) -> tuple[Expression, Floats | None]:
        """The heat that goes in, and the COP if that is known beforehand."""
        source = {"outdoor_c": site.series("outdoor_c")} if site.given("outdoor_c") else {}
        if self.thermal_kw is not None:
            if site.given("cop"):
                raise InputError("`thermal_kw` replaces this. Remove one or the other.", ("cop",))
            return site.evaluate("thermal_kw", temperature_c=before_c, p_kw=pump.p_kw, **source), None
        if not is_function(self.cop):
            cop = site.series("cop", above=0) if site.given("cop") else np.ones(site.shape[1:])
            return pump.p_kw * cop, cop
        varying = site.evaluate("cop", temperature_c=before_c, **source)
        if varying.is_constant:
            cop = varying.offset[BASELINE]
            site.insist("cop", cop > 0, "must be above 0", "Check the function there.")
            return pump.p_kw * cop, cop
        if pump.switch is None or (pump.switch.min_kw < pump.most_kw).any():
            raise InputError(
                "a COP that depends on temperature_c can multiply only a fixed power. Set min_kw equal to max_kw, or "
                "give the heat as `thermal_kw`, such as a surrogate of temperature_c and p_kw.",
                ("cop",),
            )
        return (pump.switch.on * varying) * pump.most_kw, None


def _tapped(site: Site) -> tuple[Floats, Floats]:
    """The heat in the water that is drawn, and that water's temperature."""
    if not site.given("draw_l_per_h"):
        return np.zeros(site.shape[1:]), np.zeros(site.shape[1:])
    draw_l_per_h, tap_c, cold_c = site.series("draw_l_per_h", least=0), site.series("tap_c"), site.series("cold_c")
    site.checked()
    site.insist("tap_c", tap_c >= cold_c, "is below cold_c", "Raise it.")
    return WATER_KWH_PER_L_C * draw_l_per_h * (tap_c - cold_c), tap_c


def _not_liquid(_: tuple[int, ...], excess_c: float) -> str:
    if excess_c > 0:
        return "would boil the water. Lower initial_c, or min_on_h."
    return "would freeze the water. Raise max_kw, or draw less."


def _require_final(site: Site, temperature_c: Expression) -> None:
    final_c = site.number("final_c")

    def too_cold(unit: tuple[int, ...], excess_c: float) -> str:
        return f"ends at {final_c[unit] + excess_c:.4g} °C at best, {-excess_c:.3g} °C short. Lower final_c to that."

    site.require("final", temperature_c[BASELINE, -1] >= final_c, parameter="final_c", wording=too_cold)
