"""What is known of a random vector: a normal distribution, samples, or a set."""

from __future__ import annotations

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
        return Samples(self.values[:, entries])

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Some of the samples, each at most once."""
        return np.asarray(rng.permutation(self.values)[:count])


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
