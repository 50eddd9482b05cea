"""Draws operating points where an optimiser goes.

Independent uniform draws add up to mid-range totals, which no optimum has. So each device here has a feeder-wide
level, often at an end of its range, and its units follow it together, all-or-nothing, or by their place.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.dsl._algebra.model import Model, interval
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.fleet import Injections, Installed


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
        q_per_p = ((kw * kvar).sum(axis=1) / np.maximum((kw * kw).sum(axis=1), 1e-300)).reshape(injections.kw.shape)
        own_kvar = injections.kvar - q_per_p[0] * injections.kw
        ranges = [
            np.array([ends[0].min(axis=0), ends[1].max(axis=0)])
            for ends in (interval(power, *bounds) for power in (injections.kw, own_kvar))
        ]
        if not np.isfinite(ranges).all():
            raise InputError("a device's power has no finite range, so it cannot be sampled. Bound it.")
        device = np.repeat(np.arange(len(fleet)), [len(unit.buses) for unit in fleet])
        return InjectionRanges(injections.buses, device, ranges[0], q_per_p[0], ranges[1])

    def draw(self, steps: Ints, order: Floats, rng: np.random.Generator) -> np.ndarray:
        """Complex injections `(len(steps), units)`. Each row of `order` ranks the units in some way, from 0 to 1."""
        kw, kvar = (
            ends[0, steps] + self._levels(len(steps), order, rng) * (ends[1] - ends[0])[steps]
            for ends in (self.kw, self.kvar)
        )
        return np.asarray(kw + 1j * (self.q_per_p[steps] * kw + kvar))

    def _levels(self, count: int, order: Floats, rng: np.random.Generator) -> Floats:
        shape, devices = (count, len(self.device)), int(self.device.max(initial=0)) + 1
        level = np.clip(rng.uniform(-0.2, 1.2, (count, devices)), 0, 1)[:, self.device]
        together = np.clip(level + rng.uniform(0, 0.3, (count, 1)) * rng.normal(size=shape), 0, 1)
        by_place = np.clip((level - order[rng.integers(len(order), size=count)]) * 10 + level, 0, 1)
        return np.choose(
            rng.integers(3, size=(count, devices))[:, self.device], [together, rng.random(shape) < level, by_place]
        )


def rankings(distance: Floats, position: Floats, rng: np.random.Generator) -> Floats:
    """Orders of the units: near to far, far to near, and by stretches of the feeder."""
    keys = [distance, -distance, *((position + shift) % 1 for shift in rng.random(6))]
    return np.argsort(np.argsort(keys, axis=1), axis=1) / max(len(distance), 1)
