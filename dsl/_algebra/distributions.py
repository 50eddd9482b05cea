"""What is known of a random vector: a normal distribution, samples, or a set."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Sparse
from flexwright.dsl._base.errors import InputError


@dataclass(frozen=True, eq=False)
class Normal:
    """`mean + factor @ z` for standard normal `z`."""

    mean: Floats
    factor: Sparse
    physical_range: tuple[Floats, Floats] | None = None  # draws are cut to it; counterparts safely ignore it

    def moments(self) -> Normal:
        return self

    def select(self, entries: Ints) -> Normal:
        factor = self.factor[entries]
        return Normal(self.mean[entries], factor[:, np.unique(factor.indices)])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        draws = self.mean + (self.factor @ rng.standard_normal((self.factor.shape[1], count))).T
        return np.asarray(np.clip(draws, *self.physical_range) if self.physical_range else draws)


@dataclass(frozen=True, eq=False)
class Samples:
    """Draws, one a row, over `steps` steps. Unless they `are_paths`, a row pairs the steps at random."""

    values: Floats
    steps: int = 1
    are_paths: bool = True
    physical_range: tuple[Floats, Floats] | None = None  # where it is finite
    source: str = ""  # what numbers the rows: a file, an index, or the column `draw`

    @property
    def mean(self) -> Floats:
        return np.asarray(self.values.mean(axis=0))

    def moments(self) -> Normal:
        """The normal with the samples' mean and covariance."""
        if len(self.values) < 2:
            raise InputError("a covariance needs at least 2 samples. Give more.")
        covariance = np.atleast_2d(np.cov(self.values, rowvar=False))
        return Normal(self.mean, covariance_factor(covariance, len(covariance)))

    def select(self, entries: Ints) -> Samples:
        return Samples(self.values[:, entries], source=self.source)

    def goes_with(self, other: Samples) -> bool:
        """Whether row `i` of both may be one outcome, as for two columns of a table.

        Keeping independent rows together does no harm, unless both were sorted.
        """
        is_sorted = all(abs(np.sign(np.diff(one.values[:, 0])).sum()) == len(one.values) - 1 for one in (self, other))
        return len(self.values) == len(other.values) and (not is_sorted or self.source == other.source != "")


def shuffled(parts: Sequence[Samples], rng: np.random.Generator) -> list[Floats]:
    """The values of each part in a random order, which parts that go together share. Their given order is forgotten."""
    orders: dict[int, Ints] = {}
    for first, part in enumerate(parts):
        if first not in orders:
            group = [at for at in range(first, len(parts)) if at == first or part.goes_with(parts[at])]
            canonical = np.lexsort(np.hstack([parts[at].values for at in group]).T)
            orders |= dict.fromkeys(group, rng.permutation(canonical))
    return [part.values[orders[at]] for at, part in enumerate(parts)]


def draw_together(parts: Sequence[Normal | Samples], count: int, rng: np.random.Generator) -> Floats:
    """Joint draws, one a row: as many as the shortest samples have, or `count` where every part is normal."""
    sampled = [part for part in parts if isinstance(part, Samples)]
    count, values = min((len(part.values) for part in sampled), default=count), iter(shuffled(sampled, rng))
    return np.hstack([next(values)[:count] if isinstance(part, Samples) else part.draw(count, rng) for part in parts])


@dataclass(frozen=True, eq=False)
class Polyhedron:
    """All that is known is `A @ value <= b`."""

    A: Floats
    b: Floats


Distribution: TypeAlias = Normal | Samples | Polyhedron


def covariance_factor(covariance: Floats, size: int) -> Sparse:
    """A matrix `F` with `F @ F.T == covariance`, which may be singular."""
    if covariance.shape != (size, size):
        raise InputError(f"expected a {size} by {size} matrix, not one of shape {covariance.shape}.")
    # Scaling to a correlation matrix keeps a small variance from being taken for rounding noise.
    scale = np.sqrt(abs(np.diag(covariance)))
    divisor = np.where(scale > 0, scale, 1.0)
    correlation = covariance / np.outer(divisor, divisor)
    variances, directions = np.linalg.eigh(correlation)
    if not np.allclose(correlation, correlation.T, atol=1e-9) or variances.min(initial=0.0) < -1e-8:
        raise InputError("a covariance matrix must be symmetric and positive semidefinite. Check its entries.")
    kept = variances > 1e-13
    return sparse.csr_array(scale[:, None] * directions[:, kept] * np.sqrt(variances[kept]))
