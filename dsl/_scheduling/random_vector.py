"""The declaration of a random vector of the user's own."""

from __future__ import annotations

from typing import Self

import numpy as np
from pydantic import model_validator

from flexwright.dsl._algebra.alignment import AxisLabels
from flexwright.dsl._algebra.distributions import Distribution, Normal, Polyhedron, Samples, covariance_factor
from flexwright.dsl._algebra.expression import in_order_of
from flexwright.dsl._algebra.labels import Labels, Role, key_of
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._base.section import Name, Section
from flexwright.dsl._data.bounds import open_labels
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.samples import SampleSource, named_samples, source_of
from flexwright.dsl._data.series import LabelledNumbers


class Random(Section):
    """A random vector: normal (`mean`, `cov`), given by `samples`, or within the set `A @ w <= b`."""

    mean: LabelledNumbers | None = None
    cov: LabelledNumbers | None = None
    samples: SampleSource | None = None
    columns: list[Name] | None = None  # of the samples, in the order of the vector's entries
    A: LabelledNumbers | None = None
    b: LabelledNumbers | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {name for name, value in self if value is not None} - {"columns"}
        if given not in ({"mean", "cov"}, {"samples"}, {"A", "b"}):
            raise ValueError("give either mean and cov, or samples, or A and b.")
        return self

    def _distribution(self, horizon: Horizon | None) -> tuple[Distribution, int, AxisLabels]:
        """With the vector's length, and the labels that the data gives its entries."""
        if self.samples is not None:
            with under("samples"):
                values, names = named_samples(self.samples, self.columns)
            samples = Samples(values, source=source_of(self.samples))
            keys, size = tuple(map(key_of, names)), values.shape[1]
            if size == 1 or keys in ((), tuple(range(size))):
                return samples, size, open_labels((size,), horizon)
            return samples, size, (Labels(Role.PICKED if self.columns else Role.NAMED, keys),)
        if self.mean is not None and self.cov is not None:
            mean, cov = np.atleast_1d(np.asarray(self.mean, float)), np.atleast_2d(np.asarray(self.cov, float))
            entries = open_labels((mean.size,), horizon)
            with under("mean"):
                if mean.ndim != 1:
                    raise InputError("give one number for each entry, as a list.")
                mean = in_order_of(entries, mean.shape, self.mean, mean)
            with under("cov"):
                if cov.shape == mean.shape * 2:
                    cov = in_order_of(entries * 2, cov.shape, self.cov, cov)
                return Normal(mean, covariance_factor(cov, mean.size)), mean.size, entries
        normals, limits = np.asarray(self.A, float), np.asarray(self.b, float)
        if normals.ndim != 2 or limits.shape != normals.shape[:1] or not normals.size:
            raise InputError("A must be a list of rows, and b must have one number for each row.")
        rows, entries = open_labels(limits.shape, None), open_labels(normals.shape[1:], horizon)
        normals = in_order_of(rows + entries, normals.shape, self.A, normals)
        with under("b"):
            return Polyhedron(normals, in_order_of(rows, limits.shape, self.b, limits)), normals.shape[1], entries
