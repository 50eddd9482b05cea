"""Loads the linear part of a program into HiGHS, which the compiler also uses for its own small LPs."""

from typing import Any

import numpy as np

from flexwright.compilers._program import Program
from flexwright.dsl._errors import SolverError


def load_highs(program: Program) -> Any:
    import highspy

    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("small_matrix_value", 1e-12)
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
