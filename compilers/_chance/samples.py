"""What the sample-based methods share."""

import math

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints

FEW_TAIL_SAMPLES = 12  # fewer say too little about the tail's shape
COUNT_ROUNDING = 1e-9  # a share of the samples can miss a whole number by rounding, as 0.29 * 100 does
_CHUNK_VALUES = 4_000_000  # 32 MB of floats: directions are taken in chunks to cap the memory


def allowed_breaches(epsilon: float, samples: int) -> int:
    return math.floor(epsilon * samples + COUNT_ROUNDING)


def furthest(samples: Floats, directions: Floats, count: int) -> Ints:
    """For each direction, the `count` samples that lie furthest along it, with the nearest of them last.

    Both arrays have one vector a row. Returns indices of shape `(directions, count)`.
    """
    size, found = max(1, _CHUNK_VALUES // len(samples)), [np.empty((0, count), np.int64)]
    for first in range(0, len(directions), size):
        behind = -directions[first : first + size] @ samples.T
        found.append(np.argpartition(behind, count - 1, axis=1)[:, :count] if count > 1 else behind.argmin(1)[:, None])
    return np.concatenate(found)


def sample_box(samples: Floats) -> Floats:
    return np.array([samples.min(axis=0), samples.max(axis=0)])
