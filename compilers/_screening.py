"""Keeps limits that cannot bind, or have not yet been seen to, away from the solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.compilers._program import TOLERANCE
from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, row_range

_FEW_ROWS, _FEW_NONZEROS = 3000, 300_000  # up to here, extra solves cost more than holding rows back saves
_CUTS_A_STEP = 4


def is_too_many(blocks: list[Rows]) -> bool:
    return sum(map(len, blocks)) > _FEW_ROWS or sum(rows.matrix.nnz for rows in blocks) > _FEW_NONZEROS


def worst_of_each_step(excess: Floats, steps: Ints) -> Ints:
    """The most broken rows of each step. Neighbouring limits break together, and a few of them fix all."""
    broken = np.flatnonzero(excess > TOLERANCE / 10)
    order = broken[np.lexsort((-excess[broken], steps[broken]))]
    rank = np.arange(len(order)) - np.searchsorted(steps[order], steps[order])  # within its step
    return np.asarray(order[(rank < _CUTS_A_STEP) | (steps[order] < 0)])


@dataclass(frozen=True, eq=False)
class _Pool:
    rows: Rows
    steps: Ints

    def broken_at(self, point: Floats, units: Floats) -> Rows:
        outside = np.flatnonzero(self.rows.outside(point) > 0)  # sizing every row would take longer than the solve
        rows = self.rows[outside]
        return rows[worst_of_each_step(rows.excess(point, units), self.steps[outside])]


def _record(ledger: Ledger, block: Rows | Cones, kept: int) -> None:
    detail = f"{len(block) - kept:,} of {len(block):,} limits cannot bind within the devices' bounds."
    ledger.records.append(PassRecord("screening", block.origins.arrays[0].name, "exact", detail))


def screen_limits(model: Model, ledger: Ledger) -> None:
    lower, upper = model.ranges()
    model.rarely_binding = [rows for rows in model.rarely_binding if len(rows)]
    for position, rows in enumerate(model.rarely_binding):
        least, greatest = row_range(rows.matrix, lower, upper)
        can_bind = (least < rows.lower) | (greatest > rows.upper)
        model.rarely_binding[position] = rows[can_bind]
        _record(ledger, rows, int(can_bind.sum()))
    for position, cones in enumerate(model.cones):
        if cones.kind == "second_order":
            ends = np.reshape(row_range(cones.matrix, lower, upper), (2, *cones.offset.shape)) + cones.offset
            greatest_norm = np.linalg.norm(abs(ends).max(axis=0)[:, 1:], axis=1)
            least_radius = ends[0, :, 0]
            can_bind = greatest_norm > least_radius
            model.cones[position] = cones[can_bind]
            _record(ledger, cones, int(can_bind.sum()))
    model.cones = [cones for cones in model.cones if len(cones)]


def hold_back_limits(model: Model, ledger: Ledger) -> None:
    rows, model.rarely_binding = Rows.join(model.rarely_binding, model.width), []
    if not ledger.holds_back or model.has_dense_rows or not is_too_many([rows]):
        model.rows.append(rows)
        return
    ledger.limit_cuts.append(_Pool(rows, rows.origins.steps()))
    detail = f"{len(rows):,} rows are held back, and added when a solution breaks them."
    ledger.records.append(PassRecord("lazy rows", "limits", "exact", detail))
