"""What a model needs to know of a trained function that it calls."""

from __future__ import annotations

from typing import Protocol, runtime_checkable

from flexwright.dsl._base.arrays import Floats


@runtime_checkable
class Predictor(Protocol):
    @property
    def input_size(self) -> int: ...

    @property
    def output_size(self) -> int: ...

    def predict(self, points: Floats) -> Floats:
        """The outputs, as `(copies, output_size)`. Every solution is audited against this.

        Args:
            points: The inputs, as `(copies, input_size)`.
        """
