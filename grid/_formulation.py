"""What every model of a feeder gives back."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

from flexwright.dsl._arrays import Floats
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
