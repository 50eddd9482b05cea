"""Random vectors, and the risk that a constraint on them may carry."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Annotated, Any, Literal, Self, TypeAlias

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, model_validator
from scipy import sparse

from flexwright.dsl._arrays import Floats, Ints, Sparse
from flexwright.dsl._data.clock import read_clock
from flexwright.dsl._data.series import Numbers, check_numbers
from flexwright.dsl._data.table import TableFile, check_table, read_table
from flexwright.dsl._errors import InputError, under
from flexwright.dsl._section import Count, Name, Number, Section

Probability = Annotated[Number, Field(gt=0, lt=1)]
RiskScope = Literal["individual", "joint", "horizon"]


class Risk(Section):
    """How often limits may be broken, and the method that sees to it."""

    positional = ("epsilon",)

    epsilon: Probability
    scope: RiskScope = "joint"
    method: str = "auto"
    tune: bool = False
    confidence: Annotated[Number, Field(ge=0.5, lt=1)] = 0.95
    draws: Annotated[Count, Field(le=1_000_000)] | None = None  # from a normal, for tuning and for the certificate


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


def check_samples(value: Any, info: ValidationInfo) -> Any:
    return check_numbers(value) if isinstance(value, list | tuple | np.ndarray) else check_table(value, info)


SampleSource = Annotated[Any, PlainValidator(check_samples, json_schema_input_type=str | list[Any] | TableFile)]


class Random(Section):
    """A random vector: normal (`mean`, `cov`), given by `samples`, or within the set `A @ w <= b`."""

    mean: Numbers | None = None
    cov: Numbers | None = None
    samples: SampleSource | None = None
    columns: list[Name] | None = None  # of the samples, in the order of the vector's entries
    A: Numbers | None = None
    b: Numbers | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {name for name, value in self if value is not None} - {"columns"}
        if given not in ({"mean", "cov"}, {"samples"}, {"A", "b"}):
            raise ValueError("give either mean and cov, or samples, or A and b.")
        return self

    def _distribution(self) -> tuple[Distribution, int]:
        if self.samples is not None:
            with under("samples"):
                values = sample_matrix(self.samples, self.columns)
            return Samples(values), values.shape[1]
        if self.mean is not None and self.cov is not None:
            mean = np.atleast_1d(self.mean)
            with under("cov"):
                return Normal(mean, covariance_factor(np.atleast_2d(self.cov), mean.size)), mean.size
        normals, limits = np.asarray(self.A), np.asarray(self.b)
        if normals.ndim != 2 or limits.shape != normals.shape[:1] or not normals.size:
            raise InputError("A must be a list of rows, and b must have one number for each row.")
        return Polyhedron(normals, limits), normals.shape[1]


def sample_matrix(source: Any, columns: list[str] | None = None) -> Floats:
    if not isinstance(source, np.ndarray):
        table = read_table(source, columns or ())
        clock = read_clock(table)  # times and an index label the samples, and are none themselves
        own = [at for at, name in enumerate(table.header) if name and at not in (clock.columns if clock else ())]
        return np.column_stack([table.numbers(column) for column in columns or own])
    values = source
    if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
        raise InputError("give finite samples, one a row.")
    return values.reshape(len(values), -1)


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
