"""Turns AC breaches into margins on networks that do not say which limit they guard."""

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._grid import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE


def margins_for_breaches(distance: Floats, excess: Floats) -> Floats:
    """Each kind of limit tightens the output that tracks it best."""
    worst = excess.max(axis=-1)
    margins = np.zeros(distance.shape)
    sides = [worst[..., LOW_VOLTAGE], worst[..., HIGH_VOLTAGE]]
    for true_excess, candidates in ((worst[..., CURRENT], []), *((side, [np.maximum(*sides)]) for side in sides)):
        if (true_excess > 0).any():
            fits = [_fit(-target, distance) for target in (true_excess, *candidates)]
            _, output, slope = max(fits)
            needed = np.where(true_excess > 0, distance[..., output] + slope * true_excess, 0.0)
            margins[..., output] = np.maximum(margins[..., output], needed)
    return margins


def _fit(true_distance: Floats, distance: Floats) -> tuple[float, int, float]:
    """The score, position and slope of the output that follows `true_distance` best."""
    known = np.isfinite(true_distance)
    truth, outputs = true_distance[known], distance[known]
    if len(truth) < 4 or truth.std() < 1e-6:  # too little to correlate: take the nearest in value
        errors = abs(outputs - truth[:, None]).mean(axis=0)
        return -float(errors.min()), int(errors.argmin()), 1.0
    slopes = (truth - truth.mean()) @ (outputs - outputs.mean(axis=0)) / (len(truth) * truth.var())
    correlations = slopes * truth.std() / np.maximum(outputs.std(axis=0), 1e-12)
    best = int(correlations.argmax())
    return float(correlations[best]), best, float(slopes[best]) if slopes[best] > 0 else 1.0
