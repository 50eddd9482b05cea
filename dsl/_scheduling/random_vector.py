"""The declaration of a random vector of the user's own."""

from __future__ import annotations

from typing import Self

import numpy as np
from pydantic import model_validator

from flexwright.dsl._algebra.distributions import Distribution, Normal, Polyhedron, Samples, covariance_factor
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._base.section import Name, Section
from flexwright.dsl._data.samples import SampleSource, sample_matrix
from flexwright.dsl._data.series import Numbers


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
