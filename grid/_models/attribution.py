"""Turns AC breaches into margins on networks that do not say which limit they guard."""

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._grid import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, UNBALANCE

# With fewer points, or less spread, a correlation is an accident.
_LEAST_POINTS = 4
_LEAST_SPREAD = 1e-6


def margins_for_breaches(distance: Floats, excess: Floats) -> Floats:
    """Each kind of limit tightens the output that tracks it best.

    Where the limit is breached, margin = distance + slope · excess, with the slope of that output against the true
    distance. `distance` and the result are `(scenarios, steps, outputs)`; `excess` has the layout of a `Grid`.
    """
    worst = excess.max(axis=-1)
    margins = np.zeros(distance.shape)
    current, low, high = worst[..., CURRENT], worst[..., LOW_VOLTAGE], worst[..., HIGH_VOLTAGE]
    either_side = np.maximum(low, high)  # one output may guard both voltage limits
    kinds = [(current, []), (low, [either_side]), (high, [either_side])]
    if worst.shape[-1] > UNBALANCE:  # and unbalance as well
        kinds.append((worst[..., UNBALANCE], [np.maximum(either_side, worst[..., UNBALANCE])]))
    for true_excess, alternatives in kinds:
        if (true_excess > 0).any():
            fits = [_fit(-target, distance) for target in (true_excess, *alternatives)]
            _, output, slope = max(fits)
            needed = np.where(true_excess > 0, distance[..., output] + slope * true_excess, 0.0)
            margins[..., output] = np.maximum(margins[..., output], needed)
    return margins


def _fit(true_distance: Floats, distance: Floats) -> tuple[float, int, float]:
    """The score, position and slope of the output that follows `true_distance` best."""
    known = np.isfinite(true_distance)
    truth, outputs = true_distance[known], distance[known]
    if len(truth) < _LEAST_POINTS or truth.std() < _LEAST_SPREAD:  # take the nearest in value
        errors = abs(outputs - truth[:, None]).mean(axis=0)
        return -float(errors.min()), int(errors.argmin()), 1.0
    slopes = (truth - truth.mean()) @ (outputs - outputs.mean(axis=0)) / (len(truth) * truth.var())
    correlations = slopes * truth.std() / np.maximum(outputs.std(axis=0), 1e-12)
    best = int(correlations.argmax())
    slope = float(slopes[best]) if slopes[best] > 0 else 1.0
    return float(correlations[best]), best, slope
