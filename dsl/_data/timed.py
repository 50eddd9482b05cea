"""Values that hold over intervals of time, and their averages over other intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Timed:
    """Sorted intervals that do not overlap, in seconds since 1970, with a row of values for each."""

    starts_s: Floats
    ends_s: Floats
    values: Floats

    def over(self, edges_s: Floats) -> Floats:
        """The mean (F(b) - F(a)) / (b - a) between successive edges a and b, where F is the integral of the values.

        `edges_s` is `(..., steps + 1)` and the means are `(..., steps, columns)`; NaN where any part has no value.
        """
        length_s = (self.ends_s - self.starts_s)[:, None]
        known = np.isfinite(self.values)
        row = np.maximum(np.searchsorted(self.starts_s, edges_s, side="right") - 1, 0)
        into_s = np.clip(edges_s - self.starts_s[row], 0.0, length_s[row, 0])[..., None]

        def integral(rates: Floats) -> Floats:
            areas = rates * length_s
            before_row = np.cumsum(areas, axis=0) - areas
            return np.diff(before_row[row] + rates[row] * into_s, axis=-2)

        steps_s = np.diff(edges_s)[..., None]
        means = integral(np.where(known, self.values, 0.0)) / steps_s
        held = (edges_s[..., 1:] <= self.ends_s[row[..., :-1]])[..., None]  # within one row: keep its digits
        means = np.where(held, self.values[row[..., :-1]], means)
        return np.where(integral(known.astype(float)) > steps_s - 1e-3, means, np.nan)
