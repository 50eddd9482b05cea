"""The region in which a surrogate was trained, and outside which it may not be used."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, Self

import numpy as np
from pydantic import model_validator

from flexwright.dsl._algebra.expression import Expression, between
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.section import Name, Section
from flexwright.dsl._data.samples import SampleSource
from flexwright.dsl._data.series import Numbers
from flexwright.dsl._surrogates.columns import training_matrix

_MOST_HULL_DIMENSIONS = 6  # beyond this, finding the corners takes longer than keeping every point


class Domain(Section):
    """The region to which a surrogate's inputs are confined, in their own units.

    Args:
        lower: A box's lower corner: one number, or one for each input. Required without `samples`.
        upper: Its upper corner, likewise. Required without `samples`.
        samples: Training inputs, one a row: an array, a table's file or a DataFrame. Default: none.
        columns: The table's columns that hold the inputs, in order. Default: those named as the model's inputs
            are, or, if it has no names, all but times and an index.
        shape: "box" or "hull": which of the two around the samples. Default: "box".
    """

    lower: Numbers | None = None
    upper: Numbers | None = None
    samples: SampleSource | None = None
    columns: list[Name] | None = None
    shape: Literal["box", "hull"] = "box"

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        corners = [corner is not None for corner in (self.lower, self.upper)]
        is_box = all(corners) and self.samples is None and self.shape == "box"
        is_sampled = not any(corners) and self.samples is not None
        if not (is_box or is_sampled):
            raise ValueError("give either lower and upper, or samples; a hull needs samples.")
        return self


def hull_corners(points: Floats) -> Floats:
    """Points with the same convex hull, and fewer of them where that is cheap to find."""
    if points.shape[1] == 1:
        return np.array([points.min(axis=0), points.max(axis=0)])
    if points.shape[1] <= _MOST_HULL_DIMENSIONS:
        from scipy.spatial import ConvexHull, QhullError

        try:
            return np.asarray(points[ConvexHull(points).vertices])
        except QhullError:  # the points lie in a plane
            pass
    return np.unique(points, axis=0)


class Enclosure:
    """A `Domain`, read and checked against the size of a surrogate's input."""

    def __init__(self, domain: Domain, inputs: int, names: Sequence[str]) -> None:
        try:
            if domain.samples is None:
                points = np.array([np.broadcast_to(np.asarray(end), inputs) for end in (domain.lower, domain.upper)])
            else:
                points = training_matrix(domain.samples, domain.columns, names)
                np.broadcast_to(points[0], inputs)
        except ValueError:
            remedy = "Correct `lower` and `upper`" if domain.samples is None else "Pick `columns`"
            raise InputError(f"the domain must have {inputs} entries, one for each input. {remedy}.") from None
        self.lower = np.broadcast_to(points.min(axis=0), inputs)
        self.upper = np.broadcast_to(points.max(axis=0), inputs)
        self._corners = hull_corners(points) if domain.shape == "hull" else None

    def holds(self, points: Floats) -> bool:
        if ((points < self.lower) | (points > self.upper)).any():
            return False
        if self._corners is None:
            return True
        from scipy.optimize import nnls

        corners = np.vstack([self._corners.T, np.ones(len(self._corners))])
        return all(nnls(corners, np.append(point, 1.0))[1] <= 1e-8 * (1 + abs(point).max()) for point in points)

    def require(self, scope: Scope, inputs: Expression) -> None:
        scope.require("domain", between(self.lower, inputs, self.upper))
        if self._corners is not None:
            weights = scope.variable("hull_weight", (*inputs.shape[:-1], len(self._corners)), 0.0)
            scope.require("hull", weights @ self._corners == inputs)
            scope.require("hull_total", weights.sum(-1) == 1)
