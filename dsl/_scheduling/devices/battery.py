"""A battery with the same efficiency each way."""

from flexwright.dsl._algebra.expression import between
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Unmanaged
from flexwright.dsl._scheduling.inverter import reactive_power
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site


class Battery(Device):
    """Storage that never charges and discharges at once. Its quantities are `p_kw` (drawn) and `energy_kwh`.

        energy[t] = energy[t - 1] + Δt (efficiency · charge[t] - discharge[t] / efficiency)

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        capacity_kwh: The most energy it holds, in kWh. Required.
        max_kw: The most power, charging or discharging, in kW; a series. Required.
        efficiency: The share of energy that is kept each way, above 0 and up to 1. Default: 1.
        initial_kwh: The energy before the first step, in kWh. Default: 0.
        final_kwh: The least energy after the last step, in kWh. Default: `initial_kwh`.
        max_kva: The inverter's rating, in kVA. It adds the decision `q_kvar` (drawn). Default: no reactive power.
    """

    capacity_kwh: Number | None = None
    max_kw: Series | None = None
    efficiency: Number = 1.0
    initial_kwh: Number = 0.0
    final_kwh: Number | None = None
    max_kva: Number | None = None

    def build(self, site: Site) -> Behaviour:
        capacity_kwh = site.number("capacity_kwh", above=0)
        max_kw = site.series("max_kw", least=0)
        efficiency = site.number("efficiency", above=0, most=1)
        initial_kwh = site.number("initial_kwh", least=0)
        final_kwh = site.number("final_kwh", least=0) if site.given("final_kwh") else initial_kwh
        max_kva = site.number("max_kva", above=0) if site.given("max_kva") else None
        site.checked()
        initial_kwh, final_kwh = snapped(initial_kwh, most=capacity_kwh), snapped(final_kwh, most=capacity_kwh)
        for name, level_kwh in (("initial_kwh", initial_kwh), ("final_kwh", final_kwh)):
            if site.given(name):
                site.insist(name, level_kwh <= capacity_kwh, "is more than capacity_kwh", "Lower it.")

        if (efficiency == 1).all():
            p_kw = stored_kw = site.variable("p_kw", site.shape, -max_kw, max_kw)
        else:
            charge_kw = site.variable("charge_kw", site.shape, 0.0, max_kw)
            discharge_kw = site.variable("discharge_kw", site.shape, 0.0, max_kw)
            site.exclusive("charging", charge_kw, discharge_kw, expected=site.price_is_negative)
            p_kw = charge_kw - discharge_kw
            stored_kw = efficiency * charge_kw - discharge_kw / efficiency
        state_kwh = site.state("energy_kwh")
        after_kwh = site.before(state_kwh, initial_kwh) + site.horizon.step_h * stored_kw
        energy_kwh = site.advance("dynamics", state_kwh, after_kwh)
        site.require("capacity", between(0.0, energy_kwh, capacity_kwh))

        def too_little(unit: tuple[int, ...], excess_kwh: float) -> str:
            needed_kwh = (final_kwh - initial_kwh)[unit]
            return (
                f"needs {needed_kwh:.4g} kWh and can take {needed_kwh + excess_kwh:.4g} kWh in the horizon, "
                f"{-excess_kwh:.4g} kWh short. Lower final_kwh to {final_kwh[unit] + excess_kwh:.4g}, or raise max_kw."
            )

        site.require("final", energy_kwh[BASELINE, -1] >= final_kwh, parameter="final_kwh", wording=too_little)
        steady_kwh = (final_kwh - initial_kwh).clip(0) / efficiency / site.horizon.steps
        quantities = {"p_kw": p_kw, "energy_kwh": energy_kwh}
        if max_kva is not None:
            quantities["q_kvar"] = reactive_power(site, p_kw, max_kva)
        return Behaviour(
            -p_kw,
            -quantities.get("q_kvar", 0.0),
            quantities,
            limits={"energy_kwh": (0.0, capacity_kwh)},
            unmanaged=Unmanaged(-steady_kwh / site.horizon.step_h),
        )
