"""Electric vehicles, from a table of their charging sessions."""

from dataclasses import replace

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, between
from flexwright.dsl._base.errors import InputError, listing, under
from flexwright.dsl._base.section import Name, Number
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.table import TableSource
from flexwright.dsl._scheduling.charging.plan import Charging
from flexwright.dsl._scheduling.charging.sessions import Sessions
from flexwright.dsl._scheduling.charging.table import read_sessions
from flexwright.dsl._scheduling.device import Behaviour, Device, Unmanaged
from flexwright.dsl._scheduling.device_data import DeviceData
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.slots import power_by_unit


class Ev(Device):
    """Charging sessions, with one unit for each bus. Its quantity is `p_kw` (drawn); see also `Result.sessions`.

    A session may draw `max_kw` for the share of a step that it is plugged in, and takes exactly `energy_kwh` at the
    plug. If it leaves after the horizon, it takes at least what it could not get later. If it came before the
    horizon, it is taken to have charged evenly over its stay until then. The keys from `max_kw` to `min_kwh` may
    also be columns of `sessions`, whose cells come first.

    Args:
        bus: The bus of all sessions, or a list of those that they may name. Default: those in `sessions`.
        table: A file or DataFrame with a row for each bus, whose columns replace these keys. Default: none.
        sessions: A file or DataFrame with `arrival`, `departure`, `energy_kwh` and perhaps `bus`. Times without
            dates hold on every day. Required.
        columns: The table's own names, such as `{"arrival": "Plugged in"}`. Default: ours, or those of common exports.
        max_kw: The most power of a session, in kW. Required, here or as a column.
        min_kw: The least power while charging, in kW, but for the step in which the car gets full. It takes binaries.
            Default: 0.
        discharge_kw: The most power that a car feeds back, in kW. Default: 0.
        capacity_kwh: The most that a car's battery holds, in kWh. Required to discharge.
        arrival_kwh: What it holds on arrival, in kWh. Required to discharge.
        min_kwh: The level below which it is not discharged, in kWh. Default: 0.
        efficiency: The share of energy that is kept each way between plug and battery. Default: 1.
        wear_per_kwh: The price of each kWh that is fed back. Default: 0.
        shortfall_per_kwh: The price of each kWh that is not delivered. Default: all must be.
    """

    sessions: TableSource
    columns: dict[str, Name] = {}
    max_kw: Number | None = None
    min_kw: Number | None = None
    discharge_kw: Number | None = None
    capacity_kwh: Number | None = None
    arrival_kwh: Number | None = None
    min_kwh: Number | None = None
    efficiency: Number = 1.0
    wear_per_kwh: Number = 0.0
    shortfall_per_kwh: Number | None = None

    def _with_events(self, data: DeviceData, horizon: Horizon) -> DeviceData:
        if "sessions" in data.events and "sessions" not in data.changes:
            return data
        with under("sessions"):
            table = read_sessions(data.changes.get("sessions", self.sessions), self.columns, horizon)
            named, buses = set(table.buses or ()), data.buses
            if named and buses == [""] and not data.events:
                buses = sorted(named, key=lambda bus: (len(bus), bus))
            if unknown := sorted(named - set(buses)):
                raise InputError(
                    f"{table.name} names {listing(unknown)}, where the device has no unit. "
                    "Declare it with all its buses as a list under `bus`."
                )
            if len(set(buses)) < len(buses):
                raise InputError("the device has several units at one bus. Name each bus once.")
            if len(buses) > 1 and len(table.lines) and not named:
                raise InputError(f"{table.name} does not say at which bus each session is. Add a `bus` column.")
        return replace(data, buses=buses, events={"sessions": table})

    def build(self, site: Site) -> Behaviour:
        efficiency, wear_per_kwh = site.number("efficiency", above=0, most=1), site.number("wear_per_kwh", least=0)
        price = site.number("shortfall_per_kwh", least=0) if site.given("shortfall_per_kwh") else None
        sessions = Sessions.of(site._data.events["sessions"], site)
        cars, step_h = Charging(site, sessions, efficiency), site.horizon.step_h
        slots, costs, plain_cost = cars.slots, list[Expression](), 0.0
        shape = (site.shape[0], len(slots))

        charge_kw = slot_kw = gained_kw = slots.variable("charge_kw", shape, 0.0, cars.max_kw)
        discharge_kw = as_expression(np.zeros(shape))
        if cars.discharge_kw.any():
            discharge_kw = slots.variable("discharge_kw", shape, 0.0, cars.discharge_kw)
            site.exclusive("charging", charge_kw, discharge_kw, expected=site.price_is_negative[slots.step, 0])
            slot_kw, gained_kw = charge_kw - discharge_kw, charge_kw - discharge_kw / cars.round_trip
            costs.append((step_h * wear_per_kwh[sessions.unit[slots.event]] * discharge_kw[BASELINE]).sum())
        taken_kwh = cars.before_kwh + step_h * slots.total(gained_kw[BASELINE])

        due_kwh, short_kwh = cars.due_kwh, as_expression(np.zeros(len(sessions)))
        if price is not None:
            short_kwh = slots.variable_of_events("short_kwh", cars.least_short_kwh, cars.most_short_kwh)
            costs.append((price[sessions.unit] * short_kwh).sum())
            plain_cost = float(price[sessions.unit] @ cars.short_kwh(cars.at_once_kw()))
        elif site.horizon._first_step:  # a car that has fallen behind gets what it still can, and a note
            is_under_way = sessions.arrival_s < site.horizon.edges_s()[0]
            due_kwh = np.where(is_under_way, np.minimum(due_kwh, cars.reach_kwh), due_kwh)
        served = between(due_kwh, taken_kwh + short_kwh, cars.most_kwh)
        slots.require_of_events("energy_kwh", served, ("sessions", cars.too_little))

        has_options = cars.discharge_kw.any() or cars.min_kw.any() or (cars.ceiling_kwh < cars.most_kwh).any()
        if len(slots) and (shape[0] > 1 or has_options):
            state_kwh = _taken_so_far(cars, step_h * gained_kw, due_kwh - short_kwh)
            if cars.min_kw.any():
                _keep_least_power(cars, charge_kw, discharge_kw, state_kwh, step_h)
        parts_kw = [cars.by_cell @ own_kw for own_kw in slot_kw]
        p_kw = power_by_unit(site, parts_kw, -cars.per_unit(cars.discharge_kw), cars.per_unit(cars.max_kw))
        planned_kw = slot_kw[BASELINE]
        return Behaviour(
            -p_kw,
            0.0,
            {"p_kw": p_kw},
            cost=sum(costs[1:], costs[0]) if costs else None,
            unmanaged=Unmanaged(-cars.per_unit(cars.at_once_kw()), plain_cost if costs else None),
            carry=lambda done, value_of: cars.carried(done["p_kw"], value_of(slot_kw)),
            notes=lambda value_of: cars.notes(value_of(planned_kw)),
            sessions=lambda value_of: cars.outcome(value_of(planned_kw)),
        )


def _taken_so_far(cars: Charging, gained_kwh: Expression, due_kwh: Expression) -> Expression:
    """After any step a battery is within its limits; after a call for regulation, the car can also still be served."""
    slots, own = cars.slots, cars.slots.event
    state_kwh = slots.variable("taken_kwh", (len(slots),), cars.floor_kwh[own], cars.ceiling_kwh[own])
    after_kwh = slots.before(state_kwh, cars.before_kwh) + gained_kwh
    slots.require("dynamics", state_kwh == after_kwh[BASELINE])
    if len(called_kwh := slots.called("called_kwh", state_kwh, after_kwh)):
        up_kwh, down_kwh = cars.later_kwh(cars.max_kw), cars.later_kwh(cars.discharge_kw / cars.round_trip)
        ceiling_kwh = np.minimum(cars.ceiling_kwh[own], cars.most_kwh[own] + down_kwh)
        slots.require("room", between(cars.floor_kwh[own], called_kwh, ceiling_kwh), BASELINE + 1)
        # No more than a car can reach, so that one which cannot be served is named by its own constraint.
        beyond_kwh = (due_kwh.offset - cars.reach_kwh).clip(0) * due_kwh.is_constant
        slots.require("catching_up", called_kwh + up_kwh >= (due_kwh - beyond_kwh)[own], BASELINE + 1)
    return state_kwh


def _keep_least_power(
    cars: Charging, charge_kw: Expression, discharge_kw: Expression, taken_kwh: Expression, step_h: float
) -> None:
    """A car that gets full stops within the step, so that step's mean power may be less. It rests from then on."""
    slots = cars.slots
    is_on = slots.variable("on", charge_kw.shape, 0.0, 1.0, integer=True)
    full_kwh = cars.full_kwh
    can_be_full = step_h * slots.so_far(cars.max_kw) >= (full_kwh - cars.before_kwh)[slots.event] - 1e-6
    is_full = slots.variable("full", (len(slots),), 0.0, 1.0 * can_be_full, integer=True)
    was_full = slots.before(is_full, 1.0 * cars.is_resting)
    slots.require("most_power", charge_kw <= cars.max_kw * is_on)
    slots.require("least_power", charge_kw[BASELINE] >= cars.min_kw * (is_on[BASELINE] - is_full))
    if len(is_on) > 1:
        is_as_planned = slots.variable("as_planned", is_on[1:].shape, 0.0, 1.0, integer=True)
        slots.require("least_called_power", charge_kw[1:] >= cars.min_kw * (is_on[1:] - is_as_planned), 1)
        for name, sign in (("no_more", 1), ("no_less", -1)):
            slots.require(name, sign * (charge_kw[1:] - charge_kw[BASELINE]) <= cars.max_kw * (1 - is_as_planned), 1)
    slots.require("staying_full", is_full >= was_full)
    slots.require("resting", is_on[BASELINE] <= 1 - was_full)
    if not discharge_kw.is_constant:
        slots.require("not_discharging", discharge_kw[BASELINE] <= cars.discharge_kw * (1 - was_full))
    least_kwh = (cars.before_kwh if discharge_kw.is_constant else cars.floor_kwh)[slots.event]
    slots.require("filled", taken_kwh >= least_kwh + (full_kwh[slots.event] - least_kwh) * is_full)
