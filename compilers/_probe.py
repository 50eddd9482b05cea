"""Small linear programs that the compiler solves to find bounds."""

import numpy as np

from flexwright.compilers._linear import load_highs
from flexwright.compilers._program import Program
from flexwright.compilers._scaling import power_of_two, scale
from flexwright.compilers._units import column_units
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints

_PRIMAL_SIMPLEX = 4  # HiGHS's code for it
_MARGIN = 1e-6  # of the terms' size, since an LP's optimum is only as good as its tolerances


class Probe:
    """Maximises one linear form after another over the same rows, each from the last basis."""

    def __init__(self, columns: Columns, rows: Rows) -> None:
        scaling = scale(Program(columns, rows, np.zeros(len(columns)), units=column_units(columns, rows)))
        self._highs, self._size = load_highs(scaling.program), len(columns)
        self._origin, self._units = scaling.origin, scaling.columns
        self._highs.setOptionValue("presolve", "off")
        self._highs.setOptionValue("simplex_strategy", _PRIMAL_SIMPLEX)  # new costs leave the basis feasible

    def highest(self, columns: Ints, weights: Floats) -> float:
        """A safe upper bound on `weights @ x[columns]`, which is infinite unless the LP is solved."""
        cost = np.zeros(self._size)
        cost[columns] = -weights * self._units[columns]
        cost_unit = float(power_of_two(abs(cost).max()))
        self._highs.changeColsCost(self._size, np.arange(self._size, dtype=np.int32), cost / cost_unit)
        self._highs.run()
        if self._highs.getModelStatus().name != "kOptimal":
            return np.inf
        point = np.array(self._highs.getSolution().col_value)
        return float(
            weights @ self._origin[columns] - cost @ point + _MARGIN * (abs(cost) @ np.maximum(abs(point), 1.0))
        )


def relaxation(model: Model, lower: Floats, upper: Floats) -> Probe:
    """Of the model's rows, with these bounds on its first columns."""
    size, declared = len(lower), model.columns()
    bounds = np.append(lower, declared.lower[size:]), np.append(upper, declared.upper[size:])
    relaxed = Columns(*bounds, np.zeros(model.width, bool), declared.origins)
    return Probe(relaxed, Rows.join(model.rows, model.width))


def bound_by_lp(model: Model, columns: Ints, lower: Floats, upper: Floats) -> None:
    """Fill in infinite bounds of `columns` where the rows limit them only together, as x + y and x - y do."""
    probe = relaxation(model, lower, upper)
    for column in columns:
        for ends, sign in ((lower, -1.0), (upper, 1.0)):
            if np.isinf(ends[column]):
                ends[column] = sign * probe.highest(np.array([column]), np.array([sign]))
                if np.isinf(ends[column]):
                    return
