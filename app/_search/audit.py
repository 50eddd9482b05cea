"""Checks a solver's point against the program, and then against the model as the user wrote it."""

from __future__ import annotations

import numpy as np

from flexwright._search.solution import Solution
from flexwright.compilers._pipeline import Compiled
from flexwright.compilers._program import TOLERANCE, first_breach
from flexwright.compilers._scaling import cost_unit
from flexwright.dsl._algebra.blocks import Cones, Rows, term_sizes
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import Floats, joined

SOURCE_TOLERANCE = 10 * TOLERANCE
"""Wider than the program's, since the errors of a network's rows add up in its output."""

_RESOLUTION = 1e-5  # of the cost's unit: a little above the solvers' tolerances
_LAST_DIGITS = 1e-14  # of a cost
_NOISE = 1e-4  # of a unit; smaller values are an interior point's zero
_LEAST_DIFFERENCE, _CANCELLED = 1e-11, 1e-4  # a limit between these shares of its terms is on their difference
_OF_EXACT_TERMS = 1e-7  # times a tolerance, this leaves the rounding of their sum


def audit(compiled: Compiled, solution: Floats, to_beat: float = np.inf) -> Solution:
    """The point with its true cost, or else no point, and a note of what it breaks.

    The user's own predictors have the last word on a point whose cost is below `to_beat`.
    """
    source, program, total = compiled.source, compiled.program, compiled.source.total_cost()
    units = exact_integers(compiled)
    if not (breach := first_breach(solution, program.columns, [], compiled.units[compiled.kept])):
        whole = np.where(program.columns.integer, solution.round(), solution)
        blocks: list[Rows | Cones] = [program.rows, *program.cones]
        blocks += [compiled.cuts(whole)] if compiled.ledger.limit_cuts else []
        breach = first_breach(whole, program.columns, blocks, units[compiled.kept])
    if not breach:
        point = compiled.settle(solution)
        if total.at(point) < to_beat:
            source.evaluate_terms(point, originals=True)
        blocks = [*source.rows, *source.rarely_binding, *source.cones]
        breach = first_breach(point, source.columns(), blocks, units, SOURCE_TOLERANCE)
    if breach:
        return Solution(note=f"The solver's point was rejected, because {breach}.")
    return costed(compiled, total, point)


def costed(compiled: Compiled, total: Expression, point: Floats) -> Solution:
    """A feasible point with its cost, and with what a gap to that cost is measured against."""
    cost, prices, columns = float(total.at(point)), abs(total.matrix.data), total.matrix.indices
    stake = prices @ np.minimum(abs(point[columns]), compiled.spans[columns])
    resolution = _RESOLUTION * cost_unit(compiled.program, compiled.units[compiled.kept]) + _LAST_DIGITS * abs(cost)
    return Solution("feasible", point, cost, stake=float(stake), resolution=resolution)


def exact_integers(compiled: Compiled) -> Floats:
    """The units for an audit. A rounded integer gets none, or a large M times it would excuse any breach."""
    units = compiled.units.copy()
    units[compiled.kept[compiled.program.columns.integer]] *= np.finfo(float).eps
    return units


def leans_on_the_tolerance(compiled: Compiled, point: Floats, tolerance: float = TOLERANCE) -> bool:
    """Whether one of the user's limits holds only because its variables have far wider ranges, or its terms cancel.

    Integers are exact, so their terms count as part of the limit: a large M that cancels excuses nothing.
    """
    limits, units = {origin for origin, _ in compiled.source.wordings}, exact_integers(compiled)
    calls = [call for call in compiled.source.calls if not call.built_in]
    outputs = joined([call.outputs.ravel() for call in calls], np.int64)
    rounding = np.zeros(len(units))  # a network multiplies the solver's rounding, however fine the units
    rounding[outputs] = units[outputs]
    is_integer, is_free = compiled.source.columns().integer, compiled.spans > 0
    for rows in compiled.source.rows:
        if len(rows) and rows.origins.origin(0) in limits and ((outside := rows.outside(point)) > 0).any():
            width, sizes = rows.matrix.shape[1], abs(rows.matrix)
            whole = np.where(is_integer[:width], point[:width], 0.0)
            limit = abs(
                np.where(rows.matrix @ point[:width] > rows.upper, rows.upper, rows.lower) - rows.matrix @ whole
            )
            continuous = abs(point[:width] - whole)
            terms, floor = sizes @ continuous, term_sizes(rows.matrix, units)
            has_moved = is_free[:width] & (continuous > _NOISE * units[:width])  # however wide its neighbour's range
            is_real = (terms > _NOISE * floor) | (sizes @ has_moved > 0) | (limit > _LAST_DIGITS * floor)
            is_difference = (limit > _LEAST_DIFFERENCE * terms) & (limit < _CANCELLED * terms)
            size = np.where(is_difference, limit / _CANCELLED, np.maximum(terms, limit)) / 4
            size = np.max([size, sizes @ rounding[:width], _OF_EXACT_TERMS * (sizes @ abs(whole))], axis=0)
            if (is_real & (outside > tolerance * size)).any():
                return True
    return False
