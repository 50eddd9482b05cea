"""What the sample-based methods share."""

import math

import numpy as np

from flexwright.compilers._chance.group import Request
from flexwright.dsl._arrays import Floats, Ints
from flexwright.dsl._random import Normal, Samples

FEW_TAIL_SAMPLES = 12
_CHUNK_VALUES = 4_000_000


def samples_of(request: Request, draws: int | None = None) -> Floats:
    """The given samples, or `draws` from a normal: by default, enough for 50 to fall in the tail."""
    distribution = request.distribution
    if isinstance(distribution, Normal):
        return distribution.draw(draws or math.ceil(50 / request.epsilon), np.random.default_rng(request.seed))
    assert isinstance(distribution, Samples)
    return distribution.values


def allowed_breaches(epsilon: float, samples: int) -> int:
    return math.floor(epsilon * samples + 1e-9)


def furthest(samples: Floats, directions: Floats, count: int) -> Ints:
    """For each direction, the `count` samples that lie furthest along it, with the nearest of them last."""
    size, found = max(1, _CHUNK_VALUES // len(samples)), [np.empty((0, count), np.int64)]
    for first in range(0, len(directions), size):
        behind = -directions[first : first + size] @ samples.T
        found.append(np.argpartition(behind, count - 1, axis=1)[:, :count] if count > 1 else behind.argmin(1)[:, None])
    return np.concatenate(found)


def sample_box(samples: Floats) -> Floats:
    return np.array([samples.min(axis=0), samples.max(axis=0)])
