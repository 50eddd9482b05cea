"""Which way each column could be wrong to the optimiser's advantage."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Mask, Sparse, row_of_entry


@dataclass(eq=False)
class Polarity:
    """`up[j]`: some cost or constraint gains if column `j` is larger than it should be. `down` likewise."""

    up: Mask
    down: Mask

    @staticmethod
    def of_constraints(model: Model) -> Polarity:
        polarity = Polarity(np.zeros(model.width, bool), np.zeros(model.width, bool))
        for rows in (*model.rows, *model.rarely_binding, *(chance.rows for chance in model.chances)):
            polarity._add_rows(rows)
        for cones in (*model.cones, *(chance.discs for chance in model.chances if chance.discs)):
            polarity._add_cones(cones)
        either_way = [term.arguments.matrix.indices for term in model.convex_terms]
        for columns in (*either_way, *(products.decision for products in model.products)):
            polarity.up[columns] = polarity.down[columns] = True
        return polarity

    @staticmethod
    def of(model: Model) -> Polarity:
        polarity = Polarity.of_constraints(model)
        polarity.add(model.total_cost().matrix, row_up=np.array([False]), row_down=np.array([True]))
        return polarity

    def add(self, matrix: Sparse, row_up: Mask, row_down: Mask) -> None:
        """Give each column the polarity of its rows in `matrix`, swapped where its coefficient is not positive."""
        row, rising = row_of_entry(matrix), matrix.data > 0
        self.up[matrix.indices[np.where(rising, row_up[row], row_down[row])]] = True
        self.down[matrix.indices[np.where(rising, row_down[row], row_up[row])]] = True

    def _add_rows(self, rows: Rows) -> None:
        self.add(rows.matrix, np.isfinite(rows.lower), np.isfinite(rows.upper))

    def _add_cones(self, cones: Cones) -> None:
        # Any member may gain either way, except that `t` in `|x| <= t` gains only from being larger.
        down = np.ones(cones.offset.shape, bool)
        down[:, 0] = cones.kind == "exponential"
        self.add(cones.matrix, np.ones(down.size, bool), down.ravel())
