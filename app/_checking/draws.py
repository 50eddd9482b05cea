"""Draws of a model's random vectors: some to fit and tune on, and others kept for the certificate."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexwright.compilers._chance.samples import FEW_TAIL_SAMPLES
from flexwright.dsl._algebra.distributions import Normal, Samples, draw_together, shuffled
from flexwright.dsl._algebra.terms import RandomVector
from flexwright.dsl._base.arrays import Floats, Ints

_MOST_TUNING_SAMPLES = 4000  # every round of tuning simulates them all
_TUNING_SHARE, _TUNING_SHARE_IF_POOLED = 0.5, 0.25  # pooling multiplies the samples, so it needs fewer rows
_LEAST_ROWS_TO_POOL = 50  # the χ² test wants five samples beyond its outer quantiles
_TESTED_QUANTILES = (0.1, 0.5, 0.9)  # both tails and the middle
_POOLING_DOUBT = 1e-3  # the chance of not pooling steps that are alike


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
    known = [vector.distribution for vector in vectors if isinstance(vector.distribution, Normal | Samples)]
    columns = np.concatenate([vector.columns for vector in vectors])
    spans = len(sampled) == len(vectors) and all(
        s.physical_range and (s.values[-1] == s.physical_range[1]).all() for s in sampled
    )
    return Draws(columns, draw_together(known, count, rng), all(samples.are_paths for samples in sampled), spans)


def hold_out(
    epsilons: Mapping[RandomVector, float], rng: np.random.Generator
) -> dict[RandomVector, tuple[RandomVector, RandomVector]]:
    """Each sampled vector with the samples to tune on for its risk, and with the rest.

    A row is a whole day, so no day is in both.
    """
    sampled = {vector: vector.distribution for vector in epsilons if isinstance(vector.distribution, Samples)}
    return {
        vector: _split(vector, replace(samples, values=rows), epsilons[vector], rng)
        for (vector, samples), rows in zip(sampled.items(), shuffled(list(sampled.values()), rng), strict=True)
    }


def _split(
    vector: RandomVector, samples: Samples, epsilon: float, rng: np.random.Generator
) -> tuple[RandomVector, RandomVector]:
    rows = samples.values
    count = int(_TUNING_SHARE_IF_POOLED * len(rows))
    pool = None if samples.are_paths else _pooled(rows[:count].reshape(count, samples.steps, -1), rng)
    if pool is None:
        count = min(int(_TUNING_SHARE * len(rows)), _MOST_TUNING_SAMPLES)
    tuning = rows[:count] if pool is None else np.tile(pool, samples.steps)
    if samples.physical_range and len(tuning) * epsilon < FEW_TAIL_SAMPLES:
        # So few samples miss the tail, and only a rate near zero can be certified: tune for the ends of the range.
        tuning = np.vstack([tuning, *samples.physical_range])
    to_tune_on = replace(vector, distribution=replace(samples, values=tuning))
    held_out = replace(vector, distribution=replace(samples, values=rows[count:]))
    return to_tune_on, held_out


def _pooled(values: Floats, rng: np.random.Generator) -> Floats | None:
    """The samples of all steps together, if the steps differ in their draws but not in their distribution.

    That gives a far sharper tail to tune on. Should it be wrong, the certificate fails: it never pools.

    `values` is `(count, steps, entries)`. With `below` the share of a step's samples up to the pool's `q` quantile,
    `Σ_steps count (below - q)² / (q (1 - q))` is about χ² with `steps - 1` degrees of freedom if the steps are alike.
    """
    from scipy.special import chdtrc

    count, steps, entries = values.shape
    pool = values.reshape(-1, entries)
    if count < _LEAST_ROWS_TO_POOL or steps < 2 or len(np.unique(pool, axis=0)) < len(pool) / 2:
        return None
    levels = np.array(_TESTED_QUANTILES)[:, None, None]
    quantiles = np.quantile(pool, levels.ravel(), axis=0)
    below = (values[None] <= quantiles[:, None, None]).mean(axis=1)  # (levels, steps, entries)
    statistic = (count * (below - levels) ** 2 / (levels * (1 - levels))).sum(axis=1)
    alike = chdtrc(steps - 1, statistic).min() > _POOLING_DOUBT / statistic.size
    return rng.permutation(pool)[:_MOST_TUNING_SAMPLES] if alike else None
