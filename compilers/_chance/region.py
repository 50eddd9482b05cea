"""Methods that make the limits hold everywhere in a convex region."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from flexwright.compilers._chance.group import Limits
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._arrays import Floats


class Region(ABC):
    """A convex set of values of the random vector, known by its worst point in each direction."""

    guarantee: Guarantee
    assumption: str

    @abstractmethod
    def worst(self, directions: Floats) -> Floats:
        """For each row of `directions`, the point of the region that lies furthest along it."""

    @abstractmethod
    def reformulate(self, limits: Limits) -> None:
        """Write a complete, finite counterpart for limits whose exposure depends on decisions."""

    def support(self, directions: Floats) -> Floats:
        return np.asarray((self.worst(directions) * directions).sum(axis=1))

    def enforce(self, limits: Limits) -> None:
        decided = np.diff(limits.exposure.matrix.indptr).reshape(limits.exposure.shape).any(axis=1)
        if len(fixed := limits[~decided]):
            margin = self.support(fixed.exposure.offset)
            fixed._model.rarely_binding.append(fixed._model.as_rows(fixed._origins, fixed.nominal + margin <= 0))
        if decided.any():
            self.reformulate(limits[decided])
