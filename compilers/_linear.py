"""Loads the linear part of a program into HiGHS, which the compiler also uses for its own small LPs."""

from typing import Any

import numpy as np

from flexwright.compilers._program import Program
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import SolverError

_SMALLEST_COEFFICIENT = 1e-12  # HiGHS drops smaller ones, and allows no lower setting
_PRIMAL_SIMPLEX = 4  # HiGHS's code for it
_MARGIN = 1e-6  # of the terms' size, since an LP's optimum is only as good as its tolerances


def load_highs(program: Program) -> Any:
    import highspy

    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", _SMALLEST_COEFFICIENT)
    columns, rows = program.columns, program.rows
    status = highs.passModel(
        *(len(columns), len(rows), rows.matrix.nnz, int(highspy.MatrixFormat.kRowwise)),
        *(int(highspy.ObjSense.kMinimize), program.offset, program.cost),
        *(columns.lower, columns.upper, rows.lower, rows.upper),
        *(rows.matrix.indptr.astype(np.int32), rows.matrix.indices.astype(np.int32), rows.matrix.data),
        columns.integer.astype(np.int32),
    )
    if status == highspy.HighsStatus.kError:
        raise SolverError("HiGHS refused the model. Look for extreme numbers in the input.")
    return highs


class Probe:
    """Maximises one linear form after another over the same rows, each from the last basis."""

    def __init__(self, program: Program) -> None:
        self._highs, self._size = load_highs(program), len(program.columns)
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)  # new costs leave the basis feasible
        self.point: Floats | None = None

    def highest(self, columns: Ints, weights: Floats) -> float:
        """A safe upper bound on `weights @ x[columns]`, which is infinite unless the LP is solved."""
        cost = np.zeros(self._size)
        cost[columns] = -weights
        self._highs.changeColsCost(self._size, np.arange(self._size, dtype=np.int32), cost)
        self._highs.run()
        if self._highs.getModelStatus().name != "kOptimal":
            self.point = None
            return np.inf
        self.point = np.array(self._highs.getSolution().col_value)
        return float(-cost @ self.point + _MARGIN * (abs(cost) @ np.maximum(abs(self.point), 1.0)))
