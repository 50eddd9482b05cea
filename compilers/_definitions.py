"""Keeps variables that only held-back rows use, such as a large feeder's flows, away from the solver."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, Sparse, with_values


@dataclass(frozen=True, eq=False)
class Definitions:
    """`x[columns] = terms @ x + constants`, where no column depends on itself, however indirectly."""

    columns: Ints
    terms: Sparse
    constants: Floats
    factors: Any  # the LU factors of `I - terms[:, columns]`

    def fill(self, point: Floats) -> None:
        """Set the defined columns, which must be zero, from the others."""
        point[self.columns] = self.factors.solve(self.terms @ point + self.constants)

    def substituted(self, rows: Rows) -> Rows:
        """`rows` without the defined columns. Each round replaces them by their terms, until none is left."""
        position = np.full(rows.matrix.shape[1], -1)
        position[self.columns] = np.arange(len(self.columns))
        pending, done, shift = rows.matrix, [], np.zeros(len(rows))
        while pending.nnz:
            done.append(with_values(pending, pending.data * (position[pending.indices] < 0)).tocoo())
            defined = with_values(pending, pending.data * (position[pending.indices] >= 0))
            defined = sparse.csr_array(
                (defined.data, position[defined.indices], defined.indptr), (len(rows), len(self.columns))
            )
            pending, shift = defined @ self.terms, shift + defined @ self.constants
        if not done:
            return rows
        values = np.concatenate([part.data for part in done])
        row = np.concatenate([part.row for part in done])
        column = np.concatenate([part.col for part in done])
        matrix = sparse.csr_array((values, (row, column)), rows.matrix.shape)
        return replace(rows, matrix=matrix, lower=rows.lower - shift, upper=rows.upper - shift)


def set_aside_definitions(model: Model, squared: Expression, ledger: Ledger) -> Definitions | None:
    """A cut then gets the definitions substituted, so it is dense in the devices, but only for limits that bind."""
    if not ledger.limit_cuts or not model.definitions:
        return None
    from scipy.sparse.linalg import splu

    columns = np.concatenate([own for own, _ in model.definitions])
    defining = [rows for _, rows in model.definitions]
    others = [rows for rows in model.rows if rows not in defining]
    is_defined = np.zeros(model.width, bool)
    is_defined[columns] = True
    matrices = [rows.matrix for rows in others] + [cones.matrix for cones in model.cones]
    if any(is_defined[matrix.indices].any() for matrix in (*matrices, model.total_cost().matrix, squared.matrix)):
        return None
    model.rows = others
    rows = Rows.join(defining, model.width)
    terms = model.column(columns).matrix - rows.matrix
    detail = f"{len(columns):,} flows and voltages are computed from the decisions, and never reach the solver."
    ledger.records.append(PassRecord("substitution", "feeder", "exact", detail))
    return Definitions(columns, terms, rows.upper, splu(sparse.csc_array(rows.matrix[:, columns])))
