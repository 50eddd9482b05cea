"""A trained model once it is read."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, runtime_checkable

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.predictor import Original, Predictor
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._base.arrays import Floats, Shape
from flexwright.dsl._surrogates.card import Card
from flexwright.dsl._surrogates.domain import Domain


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
    original: Original | None = None
    input_names: tuple[str, ...] = ()
    domain: Domain | None = None  # that came with the model
