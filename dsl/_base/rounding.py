"""Values that pass a limit by rounding alone, as 0.3 - 0.1 - 0.2 passes 0."""

from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats

_ROUNDING = 1e-9  # of the limit, or of 1 where the limit is smaller


def snapped(values: Any, least: Any = -np.inf, most: Any = np.inf) -> Floats:
    """The values, with those that are within rounding outside a limit put on it. Real breaches stay."""
    clipped = np.clip(values, least, most)
    with np.errstate(invalid="ignore"):  # an infinite value at an infinite limit
        is_near = np.isfinite(clipped) & (abs(values - clipped) <= _ROUNDING * np.maximum(abs(clipped), 1.0))
    return np.asarray(np.where(is_near, clipped, values), float)
