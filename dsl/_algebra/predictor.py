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


class Original(Protocol):
    """The user's own model, of which a call's predictor is a copy."""

    def predict(self, points: Floats) -> Floats:
        """The copy's outputs where only the model's rounding parts the two, and the model's own elsewhere."""

    def check_between(self, lower: Floats, upper: Floats) -> None:
        """Raise an `InputError` if the copy is found to differ in these boxes, which are `(copies, input_size)`."""
