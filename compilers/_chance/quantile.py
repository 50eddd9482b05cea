"""The empirical quantile: each limit keeps the margin that all but a share of the samples need."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._chance.samples import allowed_breaches, furthest, sample_box
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError

_DRAWS = 20_000  # of a normal; they add no rows, so many are cheap


class Quantiles(Region):
    """Not a convex region, except on a line; but for a fixed exposure it has a worst point all the same."""

    guarantee = "statistical"

    def __init__(self, samples: Floats, skipped: int) -> None:
        self._samples, self._skipped = samples, skipped
        self.entries, self.reach = samples.shape[1], sample_box(samples)
        self.assumption = f"Each limit holds on all but {skipped:,} of {len(samples):,} samples."

    def worst(self, directions: Floats) -> Floats:
        return self._samples[furthest(self._samples, directions, self._skipped + 1)[:, -1]]

    def prefers_cuts(self, limits: Limits) -> bool:
        return False

    def reformulate(self, limits: Limits) -> None:
        if self.entries > 1 or 2 * self._skipped >= len(self._samples):
            raise InputError(
                "`quantile` cannot serve a random vector that multiplies a decision, as a curtailable plant's "
                "error does. Use auto, gaussian, cvar, saa, svc or scenario."
            )
        ends = self.worst(np.array([[1.0], [-1.0]]))
        limits.require("quantile", limits.nominal[:, None] + limits.exposure @ ends.T <= 0)


def quantile(request: Request) -> Quantiles:
    samples = request.samples(draws=_DRAWS)
    return Quantiles(samples, allowed_breaches(request.epsilon_each, len(samples)))
