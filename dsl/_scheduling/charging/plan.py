"""What the sessions may do in each step, and what a plan means for each of them.

A session's state is what it has `taken`, counted at the plug. With η the efficiency each way,

    taken[t] = taken[t - 1] + Δt (charge[t] - discharge[t] / η²),    battery[t] = arrival_kwh + η taken[t]
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from flexwright.dsl._algebra.origins import Axis
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._scheduling.charging.sessions import Sessions
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.slots import Slots, summing

_NOTHING_KWH = 1e-4  # less than a charger's meter shows
_ROUNDING_KWH = 1e-6  # what a solver's tolerance leaves over


class Charging:
    """Powers are `(slots,)`, and energies are `(sessions,)`."""

    def __init__(self, site: Site, sessions: Sessions, efficiency: Floats) -> None:
        self.sessions, self._horizon, self._buses = sessions, site.horizon, site.buses
        numbers, edges_s = sessions.numbers, site.horizon.edges_s()
        arrival_s, departure_s = sessions.arrival_s, sessions.departure_s
        first = (np.searchsorted(edges_s, arrival_s, "right") - 1).clip(0)
        stop = np.searchsorted(edges_s, departure_s).clip(max=site.horizon.steps)
        self.slots = slots = Slots(site, Axis("row", sessions.lines.tolist()), first, stop)
        own, step = slots.event, slots.step
        plugged_s = np.minimum(departure_s[own], edges_s[step + 1]) - np.maximum(arrival_s[own], edges_s[step])
        self._share = plugged_s / site.horizon.step.total_seconds()
        self.max_kw, self.min_kw, self.discharge_kw = (
            self._share * np.nan_to_num(numbers[name])[own] for name in ("max_kw", "min_kw", "discharge_kw")
        )
        self._cell = step * len(site.buses) + sessions.unit[own]
        self.by_cell = summing(self._cell, site.horizon.steps * len(site.buses))
        efficiency = efficiency[sessions.unit]
        self.round_trip = efficiency[own] ** 2

        self._past = past = sessions.past(site)
        is_served = abs(past.taken_kwh - numbers["energy_kwh"]) < _ROUNDING_KWH
        self.before_kwh = np.where(is_served, numbers["energy_kwh"], past.taken_kwh)
        self.due_kwh = numbers["energy_kwh"] - numbers["max_kw"] * sessions.hours_after(edges_s[-1])
        # A car that comes with less than `min_kwh`, or was measured outside its limits, may only move towards them.
        floor_kwh, ceiling_kwh = (
            (level_kwh - numbers["arrival_kwh"]) / efficiency
            for level_kwh in (np.nan_to_num(numbers["min_kwh"]), numbers["capacity_kwh"])
        )
        self.floor_kwh = np.fmin(floor_kwh, self.before_kwh)
        self.ceiling_kwh = np.maximum(
            np.where(np.isnan(ceiling_kwh), numbers["energy_kwh"], ceiling_kwh), self.before_kwh
        )
        step_h = site.horizon.step_h
        self.reach_kwh = np.minimum(self.before_kwh + step_h * slots.total(self.max_kw), self.ceiling_kwh)
        returnable_kwh = step_h * slots.total(self.discharge_kw / self.round_trip)
        self.most_kwh = np.maximum(numbers["energy_kwh"], self.before_kwh - returnable_kwh)
        self.full_kwh = np.minimum(self.most_kwh, self.ceiling_kwh)
        self.is_resting = (past.has_stopped > 0) & (abs(self.before_kwh - self.full_kwh) < _ROUNDING_KWH)
        # However short it is left, a car gets back what it has fed in, as far as it can.
        self.most_short_kwh = (self.due_kwh - self.reach_kwh.clip(max=0)).clip(0)
        unfilled_kwh = self.most_kwh - np.maximum(self.before_kwh - returnable_kwh, self.floor_kwh)
        self.least_short_kwh = np.minimum(past.forgone_kwh, np.minimum(self.most_short_kwh, unfilled_kwh)).clip(0)

    def later_kwh(self, most_kw: Floats) -> Floats:
        """What a power comes to in the rest of each slot's session, as `(slots,)`."""
        later_kw = self.slots.total(most_kw)[self.slots.event] - self.slots.so_far(most_kw)
        return np.where(self.slots.is_last, 0.0, self._horizon.step_h * later_kw)  # not even a rounding error

    def per_unit(self, slot_kw: Floats) -> Floats:
        return np.asarray(self.by_cell @ slot_kw).reshape(self._horizon.steps, -1)

    def at_once_kw(self) -> Floats:
        """Full power from the arrival, until the car has its energy."""
        wanted_kwh = np.minimum(self.sessions.numbers["energy_kwh"], self.ceiling_kwh) - self.before_kwh
        earlier_kw = self.slots.so_far(self.max_kw) - self.max_kw
        return np.asarray(np.clip(wanted_kwh[self.slots.event] / self._horizon.step_h - earlier_kw, 0, self.max_kw))

    def _gained_kwh(self, slot_kw: Floats) -> Floats:
        return np.asarray(self._horizon.step_h * np.where(slot_kw > 0, slot_kw, slot_kw / self.round_trip))

    def taken_kwh(self, slot_kw: Floats) -> Floats:
        return np.asarray(self.before_kwh + self.slots.total(self._gained_kwh(slot_kw)))

    def short_kwh(self, slot_kw: Floats) -> Floats:
        short_kwh = self.due_kwh - self.taken_kwh(slot_kw)
        return np.where(short_kwh > _NOTHING_KWH, short_kwh, 0.0)

    def carried(self, done_kw: Floats, scenarios_kw: Floats) -> Mapping[str, Floats]:
        """What a bus drew beside the plan is shared in proportion to the plan, or to the ratings where that is idle."""
        planned_kw, is_done = scenarios_kw[BASELINE], self.slots.step < len(done_kw)
        measured_kw = self.per_unit(planned_kw)
        measured_kw[: len(done_kw)] = done_kw
        surplus_kw = (measured_kw - self.per_unit(planned_kw)).ravel()[self._cell]
        is_hungry = self.taken_kwh(planned_kw * is_done) < self.most_kwh - _NOTHING_KWH
        weights = abs(planned_kw)
        for fallback in (self.max_kw * is_hungry[self.slots.event], self._share):
            weights = np.where((self.by_cell @ weights)[self._cell] > 1e-6, weights, fallback)
        slot_kw = planned_kw + surplus_kw * weights / np.maximum(self.by_cell @ weights, 1e-12)[self._cell]
        taken_kwh = self.taken_kwh(slot_kw * is_done)
        is_below_least = (planned_kw > _NOTHING_KWH) & (planned_kw < self.min_kw - _NOTHING_KWH)
        has_stopped = self.is_resting | (self.slots.total(1.0 * (is_below_least & is_done)) > 0)
        forgone_kwh = self._forgone_kwh(scenarios_kw, is_done)
        # Those that have left stay for now: the next table may say that they have not.
        has_come = self.sessions.arrival_s < self._horizon.edges_s()[len(done_kw)]
        listed = np.column_stack([self.sessions.identities, taken_kwh, forgone_kwh, has_stopped])[has_come]
        rows = np.vstack([listed, self._past.unlisted])
        return {"under_way": rows[:, :5], "ties": rows[:, 5:]}

    def _forgone_kwh(self, scenarios_kw: Floats, is_done: Mask) -> Floats:
        """The most that a call in a step that is done would have left each car short."""
        forgone_kwh, own = self.least_short_kwh.copy(), self.slots.event
        gained_kwh = self._gained_kwh(scenarios_kw)
        start_kwh = self.before_kwh[own] + self.slots.so_far(gained_kwh[BASELINE]) - gained_kwh[BASELINE]
        for called_kwh in start_kwh + gained_kwh[BASELINE + 1 :]:
            short_kwh = self.due_kwh[own] - called_kwh - self.later_kwh(self.max_kw)
            np.maximum.at(forgone_kwh, own[is_done], short_kwh[is_done])
        return np.where(forgone_kwh > _ROUNDING_KWH, forgone_kwh, 0.0)

    def named(self, session: int) -> str:
        sessions = self.sessions
        times = (self._horizon.time_label(s[session]) for s in (sessions.arrival_s, sessions.departure_s))
        return f"{sessions.source}:{sessions.lines[session]}, from {' to '.join(times)}"

    def too_little(self, index: tuple[int, ...], excess_kwh: float) -> str:
        if excess_kwh > 0:
            return f"({self.named(index[0])}) would have to take {excess_kwh:.4g} kWh more than its energy_kwh."
        needed_kwh = self.due_kwh[index] - self.before_kwh[index]
        return (
            f"({self.named(index[0])}) needs {needed_kwh:.4g} kWh in the horizon and can take "
            f"{needed_kwh + excess_kwh:.4g} kWh, {-excess_kwh:.4g} kWh short. "
            "Lower its energy_kwh, or set shortfall_per_kwh to deliver what can be."
        )

    def notes(self, slot_kw: Floats) -> Iterator[str]:
        if not len(self.sessions):
            yield "has no session within the horizon."
        if (short_kwh := self.short_kwh(slot_kw)).any():
            yield (
                f"leaves {np.count_nonzero(short_kwh)} of {len(short_kwh)} sessions short, by {short_kwh.sum():.4g} "
                f"kWh in all; at worst by {short_kwh.max():.4g} kWh ({self.named(int(short_kwh.argmax()))})."
            )

    def outcome(self, slot_kw: Floats) -> dict[str, list[Any]]:
        """The columns of `Result.sessions`, but for the device."""
        sessions, label = self.sessions, self._horizon.time_label
        energies = {
            "energy_kwh": sessions.numbers["energy_kwh"],
            "before_kwh": self.before_kwh,
            "delivered_kwh": self.taken_kwh(slot_kw) - self.before_kwh,
            "short_kwh": self.short_kwh(slot_kw),
            "discharged_kwh": self._horizon.step_h * self.slots.total((-slot_kw).clip(0)),
        }
        return {
            "row": sessions.lines.tolist(),
            "bus": [self._buses[unit] for unit in sessions.unit],
            "arrival": list(map(label, sessions.arrival_s)),
            "departure": list(map(label, sessions.departure_s)),
            **{name: (values + 0.0).tolist() for name, values in energies.items()},
        }
