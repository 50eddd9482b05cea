"""A trained model once it is read, and the check that it was read rightly."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol, runtime_checkable

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.predictor import Predictor
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._base.arrays import Floats, Shape
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.card import Card


@runtime_checkable
class SurrogateKind(Predictor, Protocol):
    """A trained model that writes its own constraints: the plug-in point for surrogates.

    Attributes:
        input_size: The number of inputs of one copy.
        output_size: The number of outputs of one copy.
    """

    def formulate(self, scope: Scope, inputs: Expression, lower: Floats, upper: Floats) -> Expression:
        """Write the model's constraints, and return its outputs as `(copies, output_size)`.

        Args:
            scope: Takes the variables and constraints.
            inputs: The inputs, as `(copies, input_size)`.
            lower: Finite lower bounds on `inputs`.
            upper: Finite upper bounds on `inputs`.
        """


@dataclass(frozen=True, eq=False)
class Imported:
    predictor: Predictor
    input_shape: Shape = ()  # where one point is more than a vector, as an image is
    card: Card | None = None


def sample_points(predictor: Predictor, count: int) -> Iterator[Floats]:
    """Sets of points for checking an import. The units are unknown, so they span several scales."""
    rng = np.random.default_rng(0)
    if hasattr(predictor, "points_near_splits"):
        yield predictor.points_near_splits(8 * count, rng).astype(np.float32).astype(float)
        return
    for scale in (0.1, 2.0, 100.0):
        yield rng.normal(0.0, scale, (count, predictor.input_size)).astype(np.float32).astype(float)


def require_agreement(ours: Floats, theirs: Floats, source: str) -> None:
    """Refuse an import that does not reproduce its source, which may compute in single precision."""
    theirs = np.asarray(theirs, float)
    error = abs(ours - theirs.reshape(ours.shape)) if theirs.size == ours.size else np.full(ours.shape, np.inf)
    if not (error <= 1e-3 * abs(ours).max(axis=0) + 1e-5 * (1 + abs(ours).max())).all():
        raise InputError(
            f"the import differs from {source} by up to {error.max():.3g} on sample points, so it cannot "
            "stand in for it. Export the model in float64, or with simpler operators."
        )
