"""The empirical quantile: each limit keeps the margin that all but a share of the samples need."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._arrays import Floats
from flexwright.dsl._errors import InputError
from flexwright.dsl._random import Normal, Samples

_DRAWS_FROM_A_NORMAL = 10_000
_CHUNK_VALUES = 4_000_000


def samples_of(request: Request, draws: int = _DRAWS_FROM_A_NORMAL) -> Floats:
    distribution = request.distribution
    if isinstance(distribution, Normal):
        return distribution.draw(draws, np.random.default_rng(request.seed))
    assert isinstance(distribution, Samples)
    return distribution.values


def allowed_breaches(epsilon: float, samples: int) -> int:
    return math.floor(epsilon * samples + 1e-9)


def ranked_samples(samples: Floats, directions: Floats, skipped: int) -> Floats:
    """For each direction, the sample that comes after the `skipped` furthest along it."""
    size = max(1, _CHUNK_VALUES // len(samples))
    ranks = [np.empty(0, np.int64)]
    for first in range(0, len(directions), size):
        reach = directions[first : first + size] @ samples.T
        ranks.append(np.argpartition(-reach, skipped, axis=1)[:, skipped] if skipped else reach.argmax(axis=1))
    return np.asarray(samples[np.concatenate(ranks)])


@dataclass(eq=False)
class _Quantiles(Region):
    samples: Floats
    skipped: int
    guarantee: Guarantee = "statistical"
    assumption: str = "The limits hold on the stated share of the samples."

    def worst(self, directions: Floats) -> Floats:
        return ranked_samples(self.samples, directions, self.skipped)

    def reformulate(self, limits: Limits) -> None:
        if self.samples.shape[1] > 1 or 2 * self.skipped >= len(self.samples):
            raise InputError(
                "`quantile` cannot serve a random vector that multiplies a decision. "
                "Use gaussian, cvar, saa, svc or scenario."
            )
        ends = self.worst(np.array([[1.0], [-1.0]]))
        limits.require("quantile", limits.nominal[:, None] + limits.exposure @ ends.T <= 0)


def quantile(request: Request) -> _Quantiles:
    samples = samples_of(request)
    return _Quantiles(samples, allowed_breaches(request.epsilon_each, len(samples)))
