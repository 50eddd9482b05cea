"""Which way each column could be wrong to the optimiser's advantage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexwright.compilers._pieces import is_never_negative
from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Mask, Sparse, joined, row_of_entry


@dataclass(eq=False)
class Polarity:
    """`up[j]`: some cost or constraint gains if column `j` is larger than it should be. `down` likewise."""

    up: Mask
    down: Mask

    @staticmethod
    def of_constraints(model: Model, calls: Sequence[Call]) -> Polarity:
        """`calls` are the model's own, from before they were lowered."""
        polarity = Polarity(np.zeros(model.width, bool), np.zeros(model.width, bool))
        for rows in (*model.rows, *model.rarely_binding, *(chance.rows for chance in model.chances)):
            polarity._add_rows(rows)
        for cones in (*model.cones, *(chance.discs for chance in model.chances if chance.discs)):
            polarity._add_cones(cones)
        polarity._add_squares(model, calls)
        either_way = [term.arguments.matrix.indices for term in model.convex_terms if term.kind == "relative_entropy"]
        for columns in (*either_way, *(products.decision for products in model.products)):
            polarity.up[columns] = polarity.down[columns] = True
        return polarity

    @staticmethod
    def of(model: Model, calls: Sequence[Call]) -> Polarity:
        polarity = Polarity.of_constraints(model, calls)
        polarity.add(model.total_cost().matrix, row_up=np.array([False]), row_down=np.array([True]))
        return polarity

    def add(self, matrix: Sparse, row_up: Mask, row_down: Mask) -> None:
        """Give each column the polarity of its rows in `matrix`, swapped where its coefficient is not positive."""
        row, rising = row_of_entry(matrix), matrix.data > 0
        self.up[matrix.indices[np.where(rising, row_up[row], row_down[row])]] = True
        self.down[matrix.indices[np.where(rising, row_down[row], row_up[row])]] = True

    def _add_squares(self, model: Model, calls: Sequence[Call]) -> None:
        """Squares and norms are only ever pushed down, and so an argument of one sign is only pushed towards zero."""
        is_term = model.term_mask()
        is_term[joined([call.outputs.ravel() for call in calls], np.int64)] = True
        for term in (term for term in model.convex_terms if term.kind != "relative_entropy"):
            arguments = term.arguments.reshape(-1)
            is_positive = is_negative = np.zeros(arguments.size, bool)
            if is_term[arguments.matrix.indices].any():  # no other column's polarity matters
                is_positive, is_negative = is_never_negative(
                    model, calls, concatenate([arguments, -arguments])
                ).reshape(2, -1)
            self.add(arguments.matrix, ~is_positive, is_positive | ~is_negative)

    def _add_rows(self, rows: Rows) -> None:
        self.add(rows.matrix, np.isfinite(rows.lower), np.isfinite(rows.upper))

    def _add_cones(self, cones: Cones) -> None:
        # Any member may gain either way, except that `t` in `|x| <= t` gains only from being larger.
        down = np.ones(cones.offset.shape, bool)
        down[:, 0] = cones.kind == "exponential"
        self.add(cones.matrix, np.ones(down.size, bool), down.ravel())
