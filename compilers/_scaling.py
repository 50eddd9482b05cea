"""Restates a program so that its numbers are of one size, whatever units the user chose.

Every factor is a power of two, so scaling and its reverse lose no digit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flexwright.compilers._program import Outcome, Program
from flexwright.dsl._algebra.blocks import Cones
from flexwright.dsl._base.arrays import Floats, Sparse, row_maximum, row_of_entry

UNITS_A_RANGE = 128.0
"""A variable spans about this many of its units, which puts solvers' tolerances near 1e-9 of its range."""

_SMALLEST, _LARGEST = 2.0**-20, 2.0**10  # scaled coefficients stay between these, as far as a row allows
_FAR = 2.0**10  # units from zero, beyond which a variable is measured from its bound, to keep its digits
_COST_SPREAD = 2.0**20  # the greatest scaled cost


def power_of_two(values: Floats | float) -> Floats:
    """The nearest one; 1 in place of zero, NaN and infinity."""
    usable = np.isfinite(values) & (np.asarray(values) > 0)
    return np.asarray(np.exp2(np.round(np.log2(np.where(usable, values, 1.0)))))


def cost_unit(program: Program, units: Floats) -> float:
    """The typical cost of moving a variable by one unit."""
    terms = abs(program.cost) * units
    if program.quadratic is not None:
        terms = terms + program.quadratic.diagonal() * units**2 * UNITS_A_RANGE
    if not terms.any():
        return 1.0
    least = terms.max() / _COST_SPREAD
    typical = np.exp(np.log(terms[terms > least / _COST_SPREAD]).mean())
    return float(power_of_two(max(typical, least)))


@dataclass(frozen=True, eq=False)
class Scaling:
    """With `x = origin + columns * x'`, row `i` is divided by `rows[i]` and the cost by `cost`."""

    program: Program  # in `x'`
    origin: Floats
    columns: Floats
    rows: Floats
    cost: float

    def restored(self, outcome: Outcome) -> Outcome:
        """An outcome of the scaled program, in the units of the original."""
        return replace(
            outcome,
            point=None if outcome.point is None else self.origin + outcome.point * self.columns,
            bound=None if outcome.bound is None else outcome.bound * self.cost,
            row_duals=None if outcome.row_duals is None else outcome.row_duals * self.cost / self.rows,
            column_duals=None if outcome.column_duals is None else outcome.column_duals * self.cost / self.columns,
        )


def scale(program: Program) -> Scaling:
    """Columns by their units, then each row by its greatest term, then the cost. Integers stay whole."""
    units, columns, rows = program.units, program.columns, program.rows
    assert units is not None, "a program is given its units when it is assembled"
    factors = np.where(columns.integer, 1.0, units)
    factors[program.indicators[:, 0]] = 1.0  # a binary even where a pattern has fixed it
    origin = np.zeros(len(columns))
    if program.centre is not None:
        origin[: len(program.centre)] = np.nan_to_num(program.centre)
    origin = np.clip(np.where(columns.integer, origin.round(), origin), columns.lower, columns.upper)
    origin[abs(origin) <= _FAR * factors] = 0.0
    if program.quadratic is not None:
        origin[program.quadratic.indices] = 0.0
    at_origin = rows.matrix @ origin
    row_units, money = _row_units(rows.matrix, units), cost_unit(program, units)
    scaled = replace(
        program,
        columns=replace(columns, lower=(columns.lower - origin) / factors, upper=(columns.upper - origin) / factors),
        rows=replace(
            rows,
            matrix=_divided(rows.matrix, row_units, factors),
            lower=(rows.lower - at_origin) / row_units,
            upper=(rows.upper - at_origin) / row_units,
        ),
        cost=program.cost * factors / money,
        offset=float(program.offset + program.cost @ origin) / money,
        quadratic=None if program.quadratic is None else _divided(program.quadratic, money / factors, factors),
        cones=tuple(
            _scaled_cones(replace(cones, offset=cones.members(origin)), units, factors) for cones in program.cones
        ),
        units=None,
        centre=None,
    )
    return Scaling(scaled, origin, factors, row_units, money)


def _divided(matrix: Sparse, row_units: Floats, column_units: Floats) -> Sparse:
    values = matrix.data * column_units[matrix.indices] / row_units[row_of_entry(matrix)]
    return sparse.csr_array((values, matrix.indices, matrix.indptr), matrix.shape)


def _row_units(matrix: Sparse, units: Floats) -> Floats:
    """Each row's greatest term, or less where solvers would then drop its least."""
    terms = abs(matrix.data) * units[matrix.indices]
    greatest, least = row_maximum(matrix, terms), -row_maximum(matrix, -terms)
    return power_of_two(np.clip(least / _SMALLEST, greatest / _LARGEST, greatest))


def _scaled_cones(cones: Cones, units: Floats, factors: Floats) -> Cones:
    """All members of a cone share one factor, which keeps it the same cone."""
    if cones.kind == "square":
        own = cones.member_units(units) * UNITS_A_RANGE
        cones = cones.as_second_order(power_of_two(np.maximum(own[:, 0], abs(cones.offset[:, 0]))))
    divisor = power_of_two(cones.member_units(units).max(axis=1))
    matrix = _divided(cones.matrix, np.repeat(divisor, cones.dimension), factors)
    return replace(cones, matrix=matrix, offset=cones.offset / divisor[:, None])
