"""Draws operating points where an optimiser goes.

Independent uniform draws add up to mid-range totals, which no optimum has. So each device here has a feeder-wide
level, often at an end of its range, and its units follow it together, all-or-nothing, or by their place.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.terms import interval
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.fleet import Injections, Installed

_OVERSHOOT = 0.2  # levels are drawn this far past 0 and 1, then clipped, so that many lie at an end
_MOST_SCATTER = 0.3  # standard deviation of units about a level that they follow together
_STEEPNESS = 10  # by place, units go from all to nothing over about a tenth of the ranking
_STRETCHES = 6  # rankings that start from a random place on the feeder


@dataclass(frozen=True, eq=False)
class InjectionRanges:
    """What the units can inject. Ranges are `(2, steps, units)`, and kvar is `q_per_p * kw` plus its own range."""

    buses: list[str]
    device: Ints  # of each unit
    kw: Floats
    q_per_p: Floats
    kvar: Floats

    @staticmethod
    def of(model: Model, fleet: list[Installed], injections: Injections) -> InjectionRanges:
        bounds = implied_bounds(model.rows, *model.ranges())
        kw, kvar = injections.kw.matrix, injections.kvar.matrix
        # Least squares on the coefficients: the part of kvar that moves with kW.
        q_per_p = ((kw * kvar).sum(axis=1) / np.maximum((kw * kw).sum(axis=1), 1e-300)).reshape(injections.kw.shape)
        own_kvar = injections.kvar - q_per_p[0] * injections.kw
        ranges = []
        for power in (injections.kw, own_kvar):
            least, greatest = interval(power, *bounds)
            ranges.append(np.array([least.min(axis=0), greatest.max(axis=0)]))  # over the scenarios
        if not np.isfinite(ranges).all():
            raise InputError("a device's power has no finite range, so it cannot be sampled. Bound it.")
        device = np.repeat(np.arange(len(fleet)), [len(unit.buses) for unit in fleet])
        return InjectionRanges(injections.buses, device, ranges[0], q_per_p[0], ranges[1])

    def draw(self, steps: Ints, order: Floats, rng: np.random.Generator) -> np.ndarray:
        """Complex injections `(len(steps), units)`. Each row of `order` ranks the units in some way, from 0 to 1."""

        def within(ends: Floats) -> Floats:
            least, greatest = ends[:, steps]
            return np.asarray(least + self._levels(len(steps), order, rng) * (greatest - least))

        kw = within(self.kw)
        kvar = within(self.kvar)
        return np.asarray(kw + 1j * (self.q_per_p[steps] * kw + kvar))

    def _levels(self, count: int, order: Floats, rng: np.random.Generator) -> Floats:
        """Where each unit is in its range, from 0 to 1: `(count, units)`."""
        shape = (count, len(self.device))
        devices = int(self.device.max(initial=0)) + 1
        level = np.clip(rng.uniform(-_OVERSHOOT, 1 + _OVERSHOOT, (count, devices)), 0, 1)[:, self.device]
        together = np.clip(level + rng.uniform(0, _MOST_SCATTER, (count, 1)) * rng.normal(size=shape), 0, 1)
        rank = order[rng.integers(len(order), size=count)]
        by_place = np.clip((level - rank) * _STEEPNESS + level, 0, 1)
        pattern = rng.integers(3, size=(count, devices))[:, self.device]
        all_or_nothing = rng.random(shape) < level
        return np.choose(pattern, [together, all_or_nothing, by_place])


def rankings(distance: Floats, position: Floats, rng: np.random.Generator) -> Floats:
    """Orders of the units: near to far, far to near, and by stretches of the feeder."""
    keys = [distance, -distance, *((position + shift) % 1 for shift in rng.random(_STRETCHES))]
    return np.argsort(np.argsort(keys, axis=1), axis=1) / max(len(distance), 1)
