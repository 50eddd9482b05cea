"""The side of each threshold that a solution chose, and the last small step onto that side."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._pieces import through_active_pieces
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints

_ROUNDINGS = 2  # in the model's precision: how far a scaler before the trees may carry a feature


@dataclass(frozen=True, eq=False)
class Splits:
    """The distinct splits that the copies of one call can reach, sorted by copy, feature and threshold."""

    features: Expression  # of all copies, flat
    feature: Ints  # of each split, among those
    last_left: Floats  # the greatest number in the model's own precision that goes left
    first_right: Floats
    below: Expression  # 1 on the left: a binary, or a constant where the bounds decide
    precision: type

    @property
    def boundary(self) -> Floats:
        """Where the sides meet among doubles, which the model rounds to its own precision."""
        return (self.last_left + self.first_right) / 2

    def nudge(self, point: Floats, source: Model) -> None:
        """Move `point` until the model itself takes the sides that the binaries chose, as far as one column can."""
        features, columns, is_term = self.features, source.columns(), source.term_mask()
        movable = ~columns.integer & ~is_term
        if is_term[features.matrix.indices].any():
            source.evaluate_terms(point)
            features = through_active_pieces(source, features, point)
        values, is_left = features.at(point), self.below.at(point) > 0.5
        matrix, offset = features.matrix, features.offset
        is_scaled = (offset != 0) | (np.diff(matrix.indptr) > 1) | (matrix.sum(axis=1) != 1)
        rounding = is_scaled * _ROUNDINGS * float(np.finfo(self.precision).eps) * (abs(offset) + abs(values))
        pushed = values[self.feature] + np.where(is_left, 1, -1) * rounding[self.feature]
        is_astray = (pushed.astype(self.precision) <= self.last_left) != is_left
        for feature in np.unique(self.feature[is_astray]).tolist():
            own, entry = self.feature == feature, features[feature]
            floor = self.first_right[own & ~is_left].max(initial=-np.inf)
            ceiling = self.last_left[own & is_left].min(initial=np.inf)
            clearance = min(rounding[feature], (ceiling - floor) / 2)
            floor, ceiling = floor + clearance, ceiling - clearance
            for column, weight in zip(entry.matrix.indices, entry.matrix.data, strict=True):
                if movable[column]:
                    value = float(entry.at(point))
                    rest = value - weight * point[column]
                    wanted = (min(max(value, floor), ceiling) - rest) / weight
                    point[column] = np.clip(wanted, columns.lower[column], columns.upper[column])
