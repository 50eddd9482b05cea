"""The part of a model that a plug-in may write to."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Comparison, Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._base.arrays import Floats, Shape


class Scope:
    """Adds variables and constraints to a model, under one name."""

    def __init__(self, model: Model, origin: Origin) -> None:
        self._model = model
        self._origin = origin

    def _part(self, name: str, shape: Shape) -> Origin:
        """Arrays that begin with this scope's own shape keep its labels."""
        own = self._origin
        if shape[: len(own.shape)] == own.shape:
            return own.part(name, *shape[len(own.shape) :])
        axes: tuple[Axis, ...] = ()
        if own.axes and shape and own.shape[-len(shape) :] == shape:
            axes = own.axes[-len(shape) :]
        return Origin(f"{own.name}.{name}", shape, axes, own.place)

    def variable(
        self, name: str, shape: Shape, lower: Any = -np.inf, upper: Any = np.inf, *, integer: bool = False
    ) -> Expression:
        """Declare an array of decisions.

        Args:
            name: Its name within this scope.
            shape: Its shape, as a tuple.
            lower: Lower bounds: one number, or an array that broadcasts. Default: -inf.
            upper: Upper bounds, likewise. Default: inf.
            integer: Whether the values must be whole numbers. Default: False.
        """
        return self._model.variable(self._part(name, shape), lower, upper, integer=integer)

    def require(self, name: str, comparison: Comparison) -> None:
        """Add a constraint.

        Args:
            name: Its name within this scope.
            comparison: Expressions compared by `<=`, `>=`, `==` or `between`.
        """
        self._model.require(self._part(name, comparison.body.shape), comparison)

    def range_of(self, expression: Expression) -> tuple[Floats, Floats]:
        """Bounds on each entry that follow from the bounds of the variables."""
        return self._model.range_of(expression)
