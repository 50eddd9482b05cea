"""The side of each threshold that a solution chose, and the last small step onto that side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.blocks import Columns
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import Floats, Ints, Mask

_ROUNDING = 8 * np.finfo(float).eps  # of a feature's terms: what a scaler before the trees may round away


@dataclass(frozen=True, eq=False)
class Splits:
    """The distinct splits of one call, sorted by feature and threshold."""

    features: Expression  # (copies, features)
    feature: Ints  # of each split
    last_left: Floats  # the greatest number in the model's own precision that goes left
    first_right: Floats
    below: Ints  # (copies, splits): the columns of the binaries, which are 1 on the left
    precision: type

    @property
    def boundary(self) -> Floats:
        """Where the sides meet among doubles, which the model rounds to its own precision."""
        return (self.last_left + self.first_right) / 2

    def nudge(self, point: Floats, columns: Columns, movable: Mask) -> None:
        """Move `point` until the model itself takes the sides that the binaries chose, as far as one column can."""
        values, is_left = self.features.at(point), point[self.below] > 0.5
        goes_left = values.astype(self.precision)[:, self.feature] <= self.last_left
        copies, splits = np.nonzero(goes_left != is_left)
        for copy, feature in set(zip(copies.tolist(), self.feature[splits].tolist(), strict=True)):
            own = self.feature == feature
            floor = self.first_right[own & ~is_left[copy]].max(initial=-np.inf)
            ceiling = self.last_left[own & is_left[copy]].min(initial=np.inf)
            entry = self.features[copy, feature]
            if self.precision is np.float64 and (entry.offset or (entry.matrix.data != 1).any()):
                rounding = _ROUNDING * (abs(entry.offset) + abs(values[copy, feature]))
                floor, ceiling = floor + rounding, ceiling - rounding
            for column, weight in zip(entry.matrix.indices, entry.matrix.data, strict=True):
                if movable[column]:
                    value = float(entry.at(point))
                    rest = value - weight * point[column]
                    wanted = (min(max(value, floor), ceiling) - rest) / weight
                    point[column] = np.clip(wanted, columns.lower[column], columns.upper[column])
