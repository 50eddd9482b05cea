"""A battery with the same efficiency each way."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, between
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._base.section import Number
from flexwright.dsl._data.series import Series
from flexwright.dsl._scheduling.device import Behaviour, Device, Unmanaged
from flexwright.dsl._scheduling.inverter import reactive_power
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.storage import FINAL, LIMITS, Storage


class Battery(Device):
    """Storage that never charges and discharges at once. Its quantities are `p_kw` (drawn) and `energy_kwh`.

        energy[t] = (1 - self_discharge)^Δt energy[t - 1] + Δt (efficiency · charge[t] - discharge[t] / efficiency)

    One that starts below `min_kwh` or above `capacity_kwh` returns at full power, or else as fast as the other limits
    allow. The result has a note.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        capacity_kwh: The most energy it holds, in kWh. Required.
        max_kw: The most power, charging or discharging, in kW; a series. Required unless both ways have their own.
        efficiency: The share of energy that is kept each way, above 0 and up to 1. Default: 1.
        initial_kwh: The energy before the first step, in kWh. Default: 0.
        final_kwh: The least energy after the last step, in kWh. Default: `initial_kwh`, brought within the limits.
        max_kva: The inverter's rating, in kVA. It adds the decision `q_kvar` (drawn). Default: no reactive power.
        min_kwh: The least energy at the end of every step, in kWh. Default: 0.
        max_charge_kw: The most charging power, in kW; a series. Default: `max_kw`.
        max_discharge_kw: The most discharging power, in kW; a series. Default: `max_kw`.
        self_discharge_per_h: The share of its energy that it loses in an hour, from 0 to 1. Default: 0.
        wear_per_kwh: The price of each kWh that it delivers at its terminals; a series. Default: none.
        final_value_per_kwh: What a kWh left after the last step is worth. The cost falls by this for each kWh above
            `initial_kwh`, and rises for each below. Default: none.
    """

    capacity_kwh: Number | None = None
    max_kw: Series | None = None
    efficiency: Number = 1.0
    initial_kwh: Number = 0.0
    final_kwh: Number | None = None
    max_kva: Number | None = None
    min_kwh: Number = 0.0
    max_charge_kw: Series | None = None
    max_discharge_kw: Series | None = None
    self_discharge_per_h: Number = 0.0
    wear_per_kwh: Series | None = None
    final_value_per_kwh: Number | None = None

    def build(self, site: Site) -> Behaviour:
        step_h = site.horizon.step_h
        capacity_kwh, min_kwh = site.number("capacity_kwh", above=0), site.number("min_kwh", least=0)
        names = [name if site.given(name) else "max_kw" for name in ("max_charge_kw", "max_discharge_kw")]
        max_kw = {name: site.series(name, least=0) for name in dict.fromkeys(names)}
        max_charge_kw, max_discharge_kw = (max_kw[name] for name in names)
        efficiency = site.number("efficiency", above=0, most=1)
        self_discharge_per_h = site.number("self_discharge_per_h", least=0, most=1)
        initial_kwh = site.number("initial_kwh")
        final_kwh = site.number("final_kwh", least=0) if site.given("final_kwh") else None
        max_kva = site.number("max_kva", above=0) if site.given("max_kva") else None
        wear_per_kwh = site.series("wear_per_kwh", least=0) if site.given("wear_per_kwh") else None
        value_per_kwh = site.number("final_value_per_kwh") if site.given("final_value_per_kwh") else None
        site.checked()
        min_kwh = snapped(min_kwh, most=capacity_kwh)
        initial_kwh = snapped(initial_kwh, min_kwh, capacity_kwh)
        if final_kwh is None:
            final_kwh = site._data.defaults["final_kwh"] = initial_kwh.clip(min_kwh, capacity_kwh)
        final_kwh = snapped(final_kwh, 0, capacity_kwh)
        for name, level_kwh in (("min_kwh", min_kwh), ("final_kwh", final_kwh)):
            site.insist(name, level_kwh <= capacity_kwh, "is more than capacity_kwh", "Lower it.")
        rating_kva = np.inf if max_kva is None else max_kva
        most_in_kw, most_out_kw = (np.minimum(kw, rating_kva) for kw in (max_charge_kw, max_discharge_kw))
        flows_kwh = step_h * most_in_kw * efficiency, step_h * most_out_kw / efficiency
        storage = Storage(initial_kwh, min_kwh, capacity_kwh, (1 - self_discharge_per_h) ** step_h, *flows_kwh)

        if (efficiency == 1).all() and wear_per_kwh is None:
            p_kw = stored_kw = site.variable("p_kw", site.shape, -max_discharge_kw, max_charge_kw)
            discharge_kw = None
        else:
            charge_kw = site.variable("charge_kw", site.shape, 0.0, max_charge_kw)
            discharge_kw = site.variable("discharge_kw", site.shape, 0.0, max_discharge_kw)
            site.exclusive("charging", charge_kw, discharge_kw, expected=site.price_is_negative)
            p_kw = charge_kw - discharge_kw
            stored_kw = efficiency * charge_kw - discharge_kw / efficiency
        state_kwh = site.state("energy_kwh")
        after_kwh = site.before(state_kwh, initial_kwh) * storage.kept + step_h * stored_kw
        energy_kwh = site.advance("dynamics", state_kwh, after_kwh)
        self._require_limits(site, storage, energy_kwh)
        target_kwh = _require_final(site, storage, state_kwh[-1], final_kwh)

        def costs(delivered_kw: Any, last_kwh: Any) -> Any:
            wear = 0.0 if wear_per_kwh is None else (delivered_kw * step_h * wear_per_kwh).sum()
            return wear if value_per_kwh is None else wear - ((last_kwh - initial_kwh) * value_per_kwh).sum()

        def drawn_kw(kwh: Floats) -> Floats:
            return np.asarray(np.where(kwh > 0, kwh / efficiency, kwh * efficiency) / step_h)

        def saturate(kw: Floats) -> Floats:
            return drawn_kw(storage.saturated_kwh(step_h * np.where(kw > 0, kw * efficiency, kw / efficiency)))

        plain_kwh, plain_last_kwh = storage.plainly_stored_kwh(target_kwh)
        plain_kw = drawn_kw(plain_kwh)
        cost = plain_cost = None
        if wear_per_kwh is not None or value_per_kwh is not None:
            cost = costs(None if discharge_kw is None else discharge_kw[BASELINE], state_kwh[-1])
            plain_cost = float(costs((-plain_kw).clip(0), plain_last_kwh))
        quantities = {"p_kw": p_kw, "energy_kwh": energy_kwh}
        if max_kva is not None:
            quantities["q_kvar"] = reactive_power(site, p_kw, max_kva)
        return Behaviour(
            -p_kw,
            -quantities.get("q_kvar", 0.0),
            quantities,
            cost,
            limits={"energy_kwh": (min_kwh, capacity_kwh)},
            unmanaged=Unmanaged(-plain_kw, plain_cost, storage.can_store(plain_kwh)),
            carry=lambda done, _: {"initial_kwh": done["energy_kwh"][-1]},
            saturate=saturate,
            notes=lambda value_of: _notes(
                storage, value_of(state_kwh), final_kwh, site.buses, site.horizon._first_step
            ),
            storage=storage,
        )

    def _require_limits(self, site: Site, storage: Storage, energy_kwh: Expression) -> None:
        def out_of_reach(index: tuple[int, ...], excess_kwh: float) -> str:
            if excess_kwh > 0:
                return f"must hold {excess_kwh:.4g} kWh more than it may. Raise capacity_kwh by that much."
            needed_kwh = storage.limits_kwh[0][index[1:]]
            return (
                f"holds at best {needed_kwh + excess_kwh:.4g} kWh, where min_kwh asks for {needed_kwh:.4g} kWh. "
                "Lower min_kwh to the first figure, or raise initial_kwh."
            )

        lower_kwh, upper_kwh = storage.limits_kwh
        parameter = "min_kwh" if "min_kwh" in self.model_fields_set else None  # a battery's size alone is no choice
        site.require(LIMITS, between(lower_kwh, energy_kwh, upper_kwh), parameter=parameter, wording=out_of_reach)


def _require_final(site: Site, storage: Storage, last_kwh: Expression, final_kwh: Floats) -> Floats:
    """Returns what is asked. A state that nobody chose, outside the limits or carried over, is asked what it can do."""
    is_excused = storage.starts_outside | (site._carried("initial_kwh") is not None)
    if is_excused.any():
        final_kwh = np.where(is_excused, np.minimum(final_kwh, storage.fullest_kwh[-1]), final_kwh)

    def too_little(unit: tuple[int, ...], excess_kwh: float) -> str:
        needed_kwh = (final_kwh - storage.initial_kwh)[unit]
        return (
            f"needs {needed_kwh:.4g} kWh and can take {needed_kwh + excess_kwh:.4g} kWh in the horizon, "
            f"{-excess_kwh:.4g} kWh short. Lower final_kwh to {final_kwh[unit] + excess_kwh:.4g}, or raise max_kw."
        )

    site.require(FINAL, last_kwh >= final_kwh, parameter="final_kwh", wording=too_little)
    return final_kwh


def _notes(storage: Storage, energy_kwh: Floats, final_kwh: Floats, buses: list[str], first_step: int) -> Iterator[str]:
    """Each speaks of the worst unit."""

    def place(unit: np.integer) -> str:
        return f" at bus {buses[unit]}" * (len(buses) > 1)

    excess_kwh = storage.initial_kwh - storage.initial_kwh.clip(storage.min_kwh, storage.capacity_kwh)
    if excess_kwh[unit := abs(excess_kwh).argmax()]:
        outside_kwh = abs(energy_kwh - energy_kwh.clip(storage.min_kwh, storage.capacity_kwh))
        back = np.flatnonzero((outside_kwh > storage.rounding_kwh)[:, unit]).max(initial=-1) + 1
        side = "above capacity_kwh" if excess_kwh[unit] > 0 else "below min_kwh"
        when = (
            "not back within the horizon" if back == len(energy_kwh) else f"back by the end of step {first_step + back}"
        )
        yield f"starts {abs(excess_kwh[unit]):.4g} kWh {side}{place(unit)}. As fast as it can go, it is {when}."
    short_kwh = final_kwh - energy_kwh[-1]
    if short_kwh[unit := short_kwh.argmax()] > storage.rounding_kwh[unit]:
        reason = ", even at full power" * bool(storage.fullest_kwh[-1, unit] < final_kwh[unit])
        yield f"ends {short_kwh[unit]:.4g} kWh short of final_kwh{place(unit)}{reason}."
