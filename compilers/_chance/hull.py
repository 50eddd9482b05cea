"""The convex hull of the samples."""

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._chance.samples import furthest
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._surrogates.domain import hull_corners

_MOST_HULL_ENTRIES = 3  # in more dimensions, finding the corners costs more than it saves


class Hull(Region):
    guarantee = "statistical"

    def __init__(self, samples: Floats, assumption: str) -> None:
        self._corners = hull_corners(samples) if samples.shape[1] <= _MOST_HULL_ENTRIES else samples
        self.entries, self.assumption = samples.shape[1], assumption

    def worst(self, directions: Floats) -> Floats:
        return self._corners[furthest(self._corners, directions, 1)[:, 0]]

    def reformulate(self, limits: Limits) -> None:
        limits.require("corner", limits.nominal[:, None] + limits.exposure @ self._corners.T <= 0)


def hull(request: Request) -> Hull:
    samples = request.samples()
    return Hull(samples, f"The limits hold on all {len(samples):,} samples.")
