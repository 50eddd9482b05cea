"""What every model of a feeder gives back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Wording
from flexwright.dsl._base.arrays import Floats, Mask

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
    stands_for: str = ""  # the model, in words that follow "optimal for"; none where it is the feeder itself
    is_centred: bool = False  # whether `needed_margins` is the error of each limit, and so may be negative
    bounds_the_truth: bool = False  # whether its bound holds for every schedule that repair can reach
    is_loose: Callable[[Floats], bool] = lambda point: False  # whether a relaxation's point is no power flow


def model_error(predicted: Floats, excess: Floats) -> Floats:
    """How much a model understates each excess. As margins, this also corrects the limits near a breach."""
    limited = np.isfinite(predicted) & np.isfinite(excess)
    return np.asarray(np.subtract(excess, predicted, out=np.zeros(excess.shape), where=limited))


def voltage_wording(limits_pu: Floats, per_squared_pu: float | None, unmanaged_pu: Floats | None) -> Wording:
    """For rows in squared voltages, or else in magnitudes. `limits_pu` is `(2, buses)`."""

    def wording(index: tuple[int, ...], excess: float) -> str:
        floor_pu, ceiling_pu = limits_pu[:, index[-1]]
        limit_pu = ceiling_pu if excess > 0 else floor_pu
        side = "above the ceiling" if excess > 0 else "below the floor"
        reached_pu = np.sqrt(max(limit_pu**2 + excess / per_squared_pu, 0.0)) if per_squared_pu else limit_pu + excess
        alone_pu = np.nan if unmanaged_pu is None else unmanaged_pu[index[1:]]
        alone = "" if np.isnan(alone_pu) else f"; the fixed load alone gives {alone_pu:.4f} pu"
        return (
            f"is at best {reached_pu:.4f} pu, {side} of {limit_pu:g} pu{alone}. "
            f"Move that limit by {abs(reached_pu - limit_pu):.4f} pu, or change slack_pu."
        )

    return wording


def current_wording(rating_kva: Floats) -> Wording:
    def wording(index: tuple[int, ...], excess_kva: float) -> str:
        percent = 100 * excess_kva / rating_kva[index[-1]]
        amount = f"{excess_kva:,.4g} kVA too much, {percent:.3g} % over its rating"
        return f"carries at best {amount}. Raise the rating by that much."

    return wording


def unbalance_wording(limit: float) -> Wording:
    def wording(index: tuple[int, ...], excess: float) -> str:
        reached = limit + excess
        return (
            f"is about {100 * reached:.3g} % by a linear estimate, above the limit of {100 * limit:g} %. "
            "Raise max_unbalance to the figure of the closest schedule under AC power flow."
        )

    return wording
