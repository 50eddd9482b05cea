"""Columns on the right-hand sides of the user's constraints. Fixed at 0, their marginal costs are the duals.

A probe is part of the declared row. So it follows the row through every pass, whatever rows or cones that becomes.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._algebra.alignment import AxisLabels
from flexwright.dsl._algebra.blocks import Rows, term_sizes
from flexwright.dsl._algebra.expression import Comparison, Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats, Ints, Shape, scale_rows, selector, widen

_RANGE = 1e-3  # of a row's terms: far more than a solver's tolerance, and too little to spoil a bound


@dataclass(frozen=True, eq=False)
class NamedConstraint:
    """For each comparison, the origin of its rows, and 1 or -1: how their limits follow its right-hand side."""

    signs: dict[Origin, float]
    labels: AxisLabels

    @staticmethod
    def of(model: Model, comparisons: Sequence[Comparison], rows: Sequence[Rows]) -> NamedConstraint:
        signs = {part.origins.arrays[0]: _sign(model, one) for one, part in zip(comparisons, rows, strict=True)}
        return NamedConstraint(signs, next((one.body._labels for one in comparisons if one.body._labels), ()))

    @property
    def shape(self) -> Shape | None:
        """None if the comparisons differ in it."""
        shapes = {origin.shape for origin in self.signs}
        return shapes.pop() if len(shapes) == 1 else None


def _sign(model: Model, comparison: Comparison) -> float:
    """A side with no decision in it is the right-hand side, wherever it was written."""
    left = comparison.left
    return (
        -1.0 if left is not None and not _has_decision(model, left) and _has_decision(model, comparison.body) else 1.0
    )


def _has_decision(model: Model, side: Expression) -> bool:
    if model.is_data(side):
        return False
    if not model.is_random(side):
        return True
    random = np.concatenate([vector.columns for vector in model.random_vectors])
    return not np.isin(model.resolved(side).matrix.indices, random).all()


def with_probes(
    declared: Model, constraints: Mapping[str, NamedConstraint], point: Floats
) -> tuple[Model, dict[str, Ints]]:
    """`lower <= a @ x - sign · probe <= upper` for each row. Also gives each constraint's probes, in its shape.

    A probe has a small range, so that a bound or big-M derived from its row is slack, and takes none of the dual.
    """
    model, probes = declared.copy(), {}
    first_and_sign: dict[Origin, tuple[int, float]] = {}
    for name, constraint in constraints.items():
        if (shape := constraint.shape) is not None:
            first_and_sign |= {origin: (model.width, sign) for origin, sign in constraint.signs.items()}
            probes[name] = model.add_columns(Origin(f"probe of {name}", shape), 0.0, 0.0)
    reach = np.zeros(model.width)

    def probed(rows: Rows) -> Rows:
        if first_and_sign.keys().isdisjoint(rows.origins.arrays):
            return rows
        firsts, signs = np.array([first_and_sign[origin] for origin in rows.origins.arrays])[rows.origins.array].T
        columns = firsts.astype(np.int64) + rows.origins.entry
        sizes = term_sizes(rows.matrix, abs(point))
        for limits in (rows.lower, rows.upper):
            sizes = np.maximum(sizes, np.where(np.isfinite(limits), abs(limits), 0.0))
        np.maximum.at(reach, columns, _RANGE * sizes)
        return replace(rows, matrix=widen(rows.matrix, model.width) - scale_rows(selector(columns, model.width), signs))

    model.rows = [probed(rows) for rows in model.rows]
    model.chances = [replace(chance, rows=probed(chance.rows)) for chance in model.chances]
    columns = model.columns()
    model.blocks = [replace(columns, lower=columns.lower - reach, upper=columns.upper + reach)]
    model.probes = [np.arange(declared.width, model.width)]
    return model, probes
