"""Methods that make the limits hold everywhere in a convex region."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.compilers._chance.group import Limits
from flexwright.compilers._passes import Guarantee
from flexwright.compilers._program import TOLERANCE
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, Ints

_CUTS_A_GROUP = 12  # in a round: neighbouring limits break together, and a few of them fix all


class Region(ABC):
    """A convex set of values of the random vector, known by its worst point in each direction."""

    guarantee: Guarantee
    assumption: str
    entries: int

    @abstractmethod
    def worst(self, directions: Floats) -> Floats:
        """For each row of `directions`, the point of the region that lies furthest along it."""

    @abstractmethod
    def reformulate(self, limits: Limits) -> None:
        """Write a complete, finite counterpart for limits whose exposure depends on decisions."""

    def prefers_cuts(self, limits: Limits) -> bool:
        """Whether `solve` does better to add worst points one by one than to `reformulate`."""
        return True

    def support(self, directions: Floats) -> Floats:
        """The support function: `max d @ w` over the region, for each row `d` of `(directions, entries)`."""
        return np.asarray((self.worst(directions) * directions).sum(axis=1))

    @cached_property
    def reach(self) -> Floats:
        return np.array([-self.support(-np.eye(self.entries)), self.support(np.eye(self.entries))])

    def enforce(self, limits: Limits) -> None:
        """Require `nominal + support(exposure) <= 0`, which is one linear row where the exposure is constant."""
        decided = np.diff(limits.exposure.matrix.indptr).reshape(limits.exposure.shape).any(axis=1)
        if len(fixed := limits[~decided]):
            fixed._add_rarely_binding(fixed._origins, fixed.nominal + self.support(fixed.exposure.offset) <= 0)
        if not len(limits := limits[decided]):
            return
        least, greatest = limits.range_of(limits.exposure)
        # With a bounded exposure, one cut for each limit already rules out every ray that the region does.
        if limits._ledger.holds_back and np.isfinite(greatest - least).all() and self.prefers_cuts(limits):
            cuts = _WorstPoints(self, limits)
            limits._model.rarely_binding.append(cuts.at(np.arange(len(limits)), self.worst((least + greatest) / 2)))
            limits._ledger.limit_cuts.append(cuts)
        else:
            self.reformulate(limits)


@dataclass(frozen=True, eq=False)
class _WorstPoints:
    region: Region
    limits: Limits

    def at(self, picked: Ints, points: Floats) -> Rows:
        limits = self.limits[picked]
        return limits._model.as_rows(limits._origins, limits.nominal + (limits.exposure * points).sum(-1) <= 0)

    def broken_at(self, point: Floats, units: Floats) -> Rows | None:
        nominal, exposure = self.limits.nominal.at(point), self.limits.exposure.at(point)
        # The box around the region is cheap to test, and spares most limits the search for a worst point.
        worst_in_box = nominal + (exposure * self.region.reach[:, None]).max(axis=0).sum(axis=1)
        near = np.flatnonzero(worst_in_box > 0)
        if not near.size:
            return None
        points = self.region.worst(exposure[near])
        excess = (nominal[near] + (points * exposure[near]).sum(axis=1)) / self.limits._sizes(point, units)[near]
        broken = int((excess > TOLERANCE / 2).sum())
        worst = np.argsort(-excess)[: min(_CUTS_A_GROUP, broken)]
        return self.at(near[worst], points[worst]) if worst.size else None
