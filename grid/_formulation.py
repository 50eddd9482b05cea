"""What every model of a feeder gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from flexwright.dsl._arrays import Floats, Mask
from flexwright.dsl._blocks import Cones, Rows
from flexwright.dsl._expression import Expression

Margins: TypeAlias = Floats | float
"""How much each limit is tightened. The layout is the feeder model's own; 0.0 stands for none."""


@dataclass(frozen=True, eq=False)
class Formulation:
    """`needed_margins(point, excess)` gives the margins that rule out the AC breaches `excess` of a solution.

    It is absent where the model has no limits to tighten.
    """

    substation_kw: Expression
    needed_margins: Callable[[Floats, Floats], Floats] | None = None
    uncertain_rows: list[Rows] = field(default_factory=list)  # limits with random terms, for the problem's `risk`
    uncertain_discs: Cones | None = None
    binding_steps: Callable[[Floats], Mask] | None = None  # where a quantile network holds a solution back
    caveats: Callable[[Floats], list[str]] = lambda point: []  # what the user must know of a solution


def model_error(predicted: Floats, excess: Floats) -> Floats:
    """How much a model understates each excess. As margins, this also corrects the limits near a breach."""
    limited = np.isfinite(predicted) & np.isfinite(excess)
    return np.asarray(np.subtract(excess, predicted, out=np.zeros(excess.shape), where=limited))
