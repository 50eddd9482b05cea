"""Draws of a model's random vectors: some to fit and tune on, and others kept for the certificate."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright.compilers._chance.samples import FEW_TAIL_SAMPLES
from flexwright.dsl._algebra.distributions import Normal, Samples
from flexwright.dsl._algebra.model import RandomVector
from flexwright.dsl._base.arrays import Floats, Ints

_MOST_TUNING_SAMPLES = 4000
_TUNING_SHARE, _TUNING_SHARE_IF_POOLED = 0.5, 0.25


@dataclass(frozen=True, eq=False)
class Draws:
    """One draw a row, over the model's random columns `columns`."""

    columns: Ints
    values: Floats
    are_paths: bool  # whether a row also shows how the steps go together
    span_range: bool  # whether they include both ends of all that can physically happen

    def __len__(self) -> int:
        return len(self.values)

    def of(self, entries: Ints) -> Floats:
        return self.values[:, np.searchsorted(self.columns, entries)]


def draw(vectors: list[RandomVector], count: int, rng: np.random.Generator) -> Draws:
    """All the samples that there are, or `count` draws where every vector is normal."""
    sampled = [vector.distribution for vector in vectors if isinstance(vector.distribution, Samples)]
    count = min((len(samples.values) for samples in sampled), default=count)
    parts = [
        vector.distribution.draw(count, rng) for vector in vectors if isinstance(vector.distribution, Normal | Samples)
    ]
    columns = np.concatenate([vector.columns for vector in vectors])
    spans = len(sampled) == len(vectors) and all(
        s.physical_range and (s.values[-1] == s.physical_range[1]).all() for s in sampled
    )
    return Draws(columns, np.hstack(parts), all(samples.are_paths for samples in sampled), spans)


def hold_out(vector: RandomVector, epsilon: float, rng: np.random.Generator) -> tuple[RandomVector, RandomVector]:
    """The vector with the samples to tune on, and with the rest. A row is a whole day, so no day is in both."""
    samples = vector.distribution
    if not isinstance(samples, Samples):
        return vector, vector
    rows = rng.permutation(samples.values)
    count = int(_TUNING_SHARE_IF_POOLED * len(rows))
    pool = None if samples.are_paths else _pooled(rows[:count].reshape(count, samples.steps, -1), rng)
    if pool is None:
        count = min(int(_TUNING_SHARE * len(rows)), _MOST_TUNING_SAMPLES)
    tuning = rows[:count] if pool is None else np.tile(pool, samples.steps)
    if samples.physical_range and len(tuning) * epsilon < FEW_TAIL_SAMPLES:
        # So few samples miss the tail, and only a rate near zero can be certified: tune for the ends of the range.
        tuning = np.vstack([tuning, *samples.physical_range])
    return tuple(replace(vector, distribution=replace(samples, values=part)) for part in (tuning, rows[count:]))  # type: ignore[return-value]


def _pooled(values: Floats, rng: np.random.Generator) -> Floats | None:
    """The samples of all steps together, if the steps differ in their draws but not in their distribution.

    That gives a far sharper tail to tune on. Should it be wrong, the certificate fails: it never pools.
    """
    from scipy.special import chdtrc

    count, steps, entries = values.shape
    pool = values.reshape(-1, entries)
    if count < 50 or steps < 2 or len(np.unique(pool, axis=0)) < len(pool) / 2:
        return None
    levels = np.array([0.1, 0.5, 0.9])[:, None, None]
    below = (values[None] <= np.quantile(pool, levels.ravel(), axis=0)[:, None, None]).mean(axis=1)
    statistic = (count * (below - levels) ** 2 / (levels * (1 - levels))).sum(axis=1)
    alike = chdtrc(steps - 1, statistic).min() > 1e-3 / statistic.size
    return rng.permutation(pool)[:_MOST_TUNING_SAMPLES] if alike else None
