"""The built-in predictors behind maxima, switches and curves. Each maps `(copies, inputs)` to `(copies, 1)`."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError


@dataclass(frozen=True, eq=False)
class Piecewise(ABC):
    """A function that is linear once a choice is made: of the greatest entry, of a binary, or of a segment."""

    input_size: int
    is_binary: bool = False  # whether the output can only be 0 or 1
    output_size: ClassVar[int] = 1

    @abstractmethod
    def predict(self, points: Floats) -> Floats: ...

    @abstractmethod
    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Bounds on the output while the inputs stay in these boxes, which may be open."""


class Greatest(Piecewise):
    """The greatest of the inputs."""

    def predict(self, points: Floats) -> Floats:
        return np.asarray(points.max(axis=1, keepdims=True))

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return self.predict(lower), self.predict(upper)


class Switched(Piecewise):
    """A binary, which is the first input, times the second."""

    def predict(self, points: Floats) -> Floats:
        return points[:, :1] * points[:, 1:]

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return np.minimum(lower[:, 1:], 0.0), np.maximum(upper[:, 1:], 0.0)


class Waiver(Switched):
    """What a constraint is let off by while its condition is 0. Since nothing else uses it, it may be any slack."""


class Curve(Piecewise):
    """`numpy.interp(x, xs, ys)` of the inputs `(x, *xs, *ys)`. The breakpoints are inputs so that they can change."""

    @staticmethod
    def breakpoints(points: Floats) -> tuple[Floats, Floats]:
        """`xs` and `ys`, which all copies share."""
        xs, ys = np.split(points[0, 1:], 2)
        if (np.diff(xs) <= 0).any():
            raise InputError("the breakpoints of interp must rise strictly. Sort them, and write a jump with a binary.")
        return xs, ys

    def predict(self, points: Floats) -> Floats:
        return np.asarray(np.interp(points[:, :1], *self.breakpoints(points)))

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        xs, ys = self.breakpoints(lower)
        values = np.interp(np.clip(xs, lower[:, :1], upper[:, :1]), xs, ys)
        return values.min(axis=1, keepdims=True), values.max(axis=1, keepdims=True)
