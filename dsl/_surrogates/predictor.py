"""What the compiler needs to know of a trained model."""

from __future__ import annotations

from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._errors import InputError

if TYPE_CHECKING:
    from flexwright.dsl._expression import Expression
    from flexwright.dsl._scope import Scope


@runtime_checkable
class Predictor(Protocol):
    @property
    def input_size(self) -> int: ...

    @property
    def output_size(self) -> int: ...

    def predict(self, points: Floats) -> Floats:
        """Map `(copies, input_size)` to `(copies, output_size)`. Every solution is audited against this."""


@runtime_checkable
class SurrogateKind(Predictor, Protocol):
    """A trained model that writes its own constraints: the plug-in point for surrogates."""

    def formulate(self, scope: Scope, inputs: Expression, lower: Floats, upper: Floats) -> Expression:
        """Return `(copies, output_size)` outputs for `inputs`, which lie within finite `lower` and `upper`."""


def require_agreement(ours: Floats, theirs: Floats, source: str) -> None:
    """Refuse an import that does not reproduce its source, which may compute in single precision."""
    theirs = np.asarray(theirs, float).reshape(ours.shape)
    error = abs(ours - theirs)
    if not (error <= 1e-3 * abs(theirs).max(axis=0) + 1e-5).all():
        raise InputError(
            f"the import differs from {source} by up to {error.max():.3g} on sample points, so it cannot "
            "stand in for it. Export the model in float64, or with simpler operators."
        )
