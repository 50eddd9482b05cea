"""Local optimisation of anything that is known by value and slope: AC power flow, or a network.

Each round solves a linear model within a trust region, and evaluates the truth at its solution. The region follows
how well the model foretold the merit, cost + penalty · breach. Where the model has no solution, it lessens the breach.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Literal, TypeVar

import numpy as np

T = TypeVar("T")

_REJECTED, _POOR, _GOOD = -1.0, 0.25, 0.75  # the merit gained, as a share of what the model foretold
_LEAST_RADIUS = 1e-9
_SETTLED_BREACH = 1e-3  # a relative change


@dataclass(frozen=True, eq=False)
class Iterate(Generic[T]):
    """`breach` is 0 for a feasible point, and infinite where there is none or it cannot be evaluated."""

    state: T
    cost: float = np.inf
    breach: float = np.inf


@dataclass(frozen=True, eq=False)
class Step(Generic[T]):
    """Where a linear model leads, and the `cost` and `breach` that it foretold there."""

    to: Iterate[T]
    length: float  # in the radius's unit
    cost: float = np.nan  # absent where the step only lessens the breach
    tolerance: float = 0.0  # of the cost
    breach: float = 0.0
    is_cornered: bool = False  # whether the model has no solution at any radius
    supersedes: bool = False  # whether the model has limits that `breach` does not see, so earlier points do not count


@dataclass(frozen=True, eq=False)
class Descent(Generic[T]):
    """`best` is the cheapest feasible point, or else the last."""

    best: Iterate[T]
    ending: Literal["converged", "infeasible", "stopped"]


def descend(
    take: Callable[[Iterate[T], float], Step[T] | None], start: Iterate[T], most_rounds: int = 60
) -> Descent[T]:
    """`take(point, radius)` solves the model at a point, and gives None when it cannot go on."""
    here, best, radius, penalty = start, start if start.breach == 0 else None, np.inf, 0.0
    for _ in range(most_rounds):
        if radius < _LEAST_RADIUS or (step := take(here, radius)) is None:
            break
        to, is_restoring = step.to, np.isnan(step.cost)
        if to.breach == 0 and (best is None or step.supersedes or to.cost <= best.cost + step.tolerance):
            best = to
        if not np.isfinite(to.breach):
            radius = step.length / 2
            continue
        if not np.isfinite(here.breach):
            here = to
            continue

        gain, miss = here.breach - step.breach, to.breach - step.breach
        if is_restoring and step.is_cornered and abs(gain) <= _SETTLED_BREACH * step.breach:
            if best is None or step.supersedes:
                return Descent(min(here, to, key=lambda point: point.breach), "infeasible")
            break
        if is_restoring and not step.is_cornered and step.length < _LEAST_RADIUS:  # the way out is beyond the region
            radius = np.inf
            continue
        is_flat = abs(here.cost - step.cost) <= step.tolerance
        has_arrived = to.breach == 0 and to.cost <= step.cost + step.tolerance
        if is_flat and best is not None and (has_arrived or (here.breach == 0 and not step.supersedes)):
            return Descent(best, "converged")
        if is_flat and to.breach > here.breach / 2:  # among equally cheap points, the model chose a distant one
            here, radius = min(to, here, key=lambda point: point.breach), step.length / 4
            continue
        if not is_restoring:
            needed = 2 * (step.cost - here.cost) / here.breach if here.breach > 0 else 0.0
            penalty = max(penalty / 2, needed)
            gain, miss = here.cost - step.cost + penalty * gain, to.cost - step.cost + penalty * miss
        foretold = 1 - miss / gain if gain > 0 else 1.0
        here = to if foretold > _REJECTED else here
        if foretold < _POOR:
            radius = step.length / (2 if foretold > _REJECTED else 4)
        elif foretold > _GOOD:
            radius = max(radius, 2 * step.length)
    return Descent(best or here, "stopped")
