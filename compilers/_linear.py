"""Loads the linear part of a program into HiGHS, which the compiler also uses for its own small LPs."""

from typing import Any

import numpy as np

from flexwright.compilers._program import Program
from flexwright.dsl._base.errors import SolverError

_SMALLEST_COEFFICIENT = 1e-12  # HiGHS drops smaller ones, and allows no lower setting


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
