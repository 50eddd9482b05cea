"""The paths of stored energy that need no solver: back within the limits, and under plain control.

    energy[t] = kept · energy[t - 1] + stored[t],  with -outflow[t] ≤ stored[t] ≤ inflow[t]

Paths are `(steps, units)`, at the end of each step.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.market import BASELINE

LIMITS, FINAL = "capacity", "final"
"""The names of a battery's constraints on its energy in each step, and on its last."""

_ROOM = 1e-11  # of the capacity, so that a path with no choice survives the 12 digits of a solver's file


@dataclass(frozen=True, eq=False)
class Storage:
    """The flows are the most that a step can add or take, as `(steps, units)`. The rest is `(units,)`."""

    initial_kwh: Floats
    min_kwh: Floats
    capacity_kwh: Floats
    kept: Floats  # the share that self-discharge leaves over one step
    inflow_kwh: Floats
    outflow_kwh: Floats

    @property
    def starts_outside(self) -> np.ndarray:
        return (self.initial_kwh < self.min_kwh) | (self.initial_kwh > self.capacity_kwh)

    def can_store(self, stored_kwh: Floats) -> bool:
        excess_kwh = np.maximum(stored_kwh - self.inflow_kwh, -stored_kwh - self.outflow_kwh)
        return bool((excess_kwh <= self.rounding_kwh).all())

    @property
    def rounding_kwh(self) -> Floats:
        return 1e-5 * self.capacity_kwh

    def _path_kwh(self, stored_kwh: Floats, most_kwh: Floats | float = np.inf) -> Floats:
        path_kwh, energy_kwh = np.empty(self.inflow_kwh.shape), self.initial_kwh
        for step, own_kwh in enumerate(np.broadcast_to(stored_kwh, path_kwh.shape)):
            path_kwh[step] = energy_kwh = np.minimum(self.kept * energy_kwh + own_kwh, most_kwh)
        return path_kwh

    @cached_property
    def fullest_kwh(self) -> Floats:
        return self._path_kwh(self.inflow_kwh, self.capacity_kwh)

    @cached_property
    def limits_kwh(self) -> tuple[Floats, Floats]:
        """From outside, a limit gives way to the path at full power until that first reaches it."""
        lower_kwh, upper_kwh = (np.broadcast_to(x, self.inflow_kwh.shape) for x in (self.min_kwh, self.capacity_kwh))
        if not self.starts_outside.any():
            return lower_kwh, upper_kwh
        emptiest_kwh = self._path_kwh(-self.outflow_kwh)
        is_below = np.logical_and.accumulate(self.fullest_kwh < lower_kwh) & (self.initial_kwh < self.min_kwh)
        is_above = np.logical_and.accumulate(emptiest_kwh > upper_kwh)
        room_kwh = _ROOM * self.capacity_kwh
        lower_kwh = np.where(is_below, self.fullest_kwh - room_kwh, lower_kwh)
        return lower_kwh, np.where(is_above, emptiest_kwh + room_kwh, upper_kwh)

    def saturated_kwh(self, wanted_kwh: Floats) -> Floats:
        """What is stored of `(scenarios, steps, units)` if it stops at its limits. All start from the baseline's."""
        stored_kwh, energy_kwh = np.empty(wanted_kwh.shape), self.initial_kwh
        for step in range(wanted_kwh.shape[1]):
            idle_kwh = self.kept * energy_kwh
            room_kwh = np.minimum(self.min_kwh - idle_kwh, 0), np.maximum(self.capacity_kwh - idle_kwh, 0)
            stored_kwh[:, step] = wanted_kwh[:, step].clip(*room_kwh)
            energy_kwh = idle_kwh + stored_kwh[BASELINE, step]
        return stored_kwh

    def plainly_stored_kwh(self, final_kwh: Floats) -> tuple[Floats, Floats]:
        """What each step stores if it only keeps the limits and charges evenly to `final_kwh`; and the last energy."""
        steps, (lower_kwh, upper_kwh) = len(self.inflow_kwh), self.limits_kwh
        lacking_kwh = (final_kwh - self.kept**steps * self.initial_kwh).clip(0)
        even_kwh = self._path_kwh(lacking_kwh / (self.kept ** np.arange(steps)[:, None]).sum(axis=0))
        stored_kwh, energy_kwh = np.empty(even_kwh.shape), self.initial_kwh
        for step in range(steps):
            idle_kwh = self.kept * energy_kwh
            energy_kwh = np.maximum(idle_kwh, even_kwh[step]).clip(lower_kwh[step], upper_kwh[step])
            stored_kwh[step] = energy_kwh - idle_kwh
        return stored_kwh, energy_kwh
