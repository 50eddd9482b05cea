"""What repair and tuning have learned, and each new formulation takes into account."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import Key
from flexwright.grid._models.ac_writer import Expansion
from flexwright.grid._models.formulation import Margins


@dataclass(frozen=True, eq=False)
class Adjustments:
    margins: Margins = 0.0  # of the feeder's limits
    scales: Mapping[tuple[Key, int], float] = field(default_factory=dict)  # by chance constraint and step
    fitted: dict[object, Any] = field(default_factory=dict)  # counterparts, kept between solves
    unseen_loss_kw: Floats | float = 0.0  # (scenarios, steps): what the model's substation power lacks
    own_margins: Mapping[Origin, Floats] = field(default_factory=dict)  # of the user's rows: (2, entries), lower first
    without_band: Mask | None = None  # (scenarios, steps): where a scenario must be the baseline
    expansion: Expansion = field(default_factory=Expansion)  # of the AC power flow
    has_lossless_band: bool = False  # for a feeder model that would sell invented losses as regulation

    def scales_of(self, chance: Key) -> dict[int, float]:
        return {step: scale for (key, step), scale in self.scales.items() if key == chance and scale != 1}

    @property
    def tightens(self) -> bool:
        """Whether repair has cut off schedules that the model allowed."""
        return bool(np.any(self.margins) or self.own_margins) or self.without_band is not None

    def is_within(self, earlier: Adjustments) -> bool:
        """Whether the model is only a tighter one than under `earlier`, so that its bound carries over."""
        is_same_cost = np.array_equal(self.unseen_loss_kw, earlier.unseen_loss_kw)
        return (
            bool(np.all(self.margins >= earlier.margins))
            and is_same_cost
            and self.expansion is earlier.expansion
            and (self.scales, self.has_lossless_band) == (earlier.scales, earlier.has_lossless_band)
        )
