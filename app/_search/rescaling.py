"""Units come from ranges and prices, and a solution may show that they were far off. This finds better ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright._search.solution import Solution
from flexwright.compilers._pipeline import Compiled
from flexwright.compilers._scaling import UNITS_A_RANGE, cost_unit
from flexwright.compilers._units import column_units
from flexwright.dsl._base.arrays import Floats

_TINY = 1e-100
_ZOOM = 2.0**-10
_SMALL_STAKE = 0.1  # of the cost's unit, below which the resolution would be a noticeable part
_COARSE = 1e-3  # a resolution, as a share of the cost
_PROHIBITIVE, _CAP = 2.0**10, 2.0**4  # the price of one unit, in stakes
_UNPAID = 0.1  # of the stake
_MISFIT, _MOST_CHANGE = 2.0**5, 2.0**14  # ratios of a squared term's size to its range


def is_blurred(compiled: Compiled, found: Solution) -> bool:
    """Whether the cost is so far below what the ranges suggested that the solver could hardly see it."""
    unit = cost_unit(compiled.program, compiled.units[compiled.kept])
    size = min(abs(found.cost), found.stake - found.resolution)
    return 0 < found.stake < _SMALL_STAKE * unit or 0 < _COARSE * size < found.resolution


def zoomed(compiled: Compiled, solution: Floats | None) -> Compiled:
    """Finer units, measured from the solution where that is far from zero."""
    finer = compiled.with_units(compiled.units * _ZOOM)
    return replace(finer, program=replace(finer.program, centre=solution))


def with_prices_capped(compiled: Compiled, found: Solution) -> Compiled | None:
    """A penalty that is never paid drowns the other prices. Lowering it is a relaxation."""
    program = compiled.program
    assert program.units is not None
    cheap_end = np.where(program.cost > 0, program.columns.lower, program.columns.upper)
    is_capped = (abs(program.cost) * program.units > _PROHIBITIVE * found.stake) & (cheap_end == 0)
    assert found.point is not None
    is_capped &= abs(program.cost * found.point[compiled.kept]) < _UNPAID * found.stake
    if not found.stake > 0 or not is_capped.any():
        return None
    cost = np.where(is_capped, np.sign(program.cost) * _CAP * found.stake / program.units, program.cost)
    return replace(compiled, program=replace(program, cost=cost))


def with_prices_restored(found: Solution, cost: Floats) -> Solution:
    """Capped columns rest at zero, so the rows' duals hold for the true `cost`. Their own rise by what was cut."""
    if found.solved is None:
        return found
    program, outcome = found.solved
    if outcome.column_duals is not None:
        outcome = replace(outcome, column_duals=outcome.column_duals + cost - program.cost)
    return replace(found, solved=(replace(program, cost=cost), outcome))


def with_squares_refitted(compiled: Compiled, solution: Floats | None) -> Compiled | None:
    """`v² <= t` is only well posed near one size of `v`, and no common zoom changes which."""
    program, sizes = compiled.program, np.full(len(compiled.kept), np.nan)
    if solution is None or not np.isfinite(solution).all():
        return None
    assert program.units is not None
    ranges = program.units * UNITS_A_RANGE
    for cones in (cones for cones in program.cones if cones.kind == "square"):
        expected = np.sqrt(cones.member_units(ranges)[:, 0] + abs(cones.offset[:, 0]))
        ratio = (np.linalg.norm(cones.members(solution)[:, 1:], axis=1) / np.maximum(expected, _TINY)).max()
        columns = cones.matrix[np.arange(cones.offset.size) % cones.dimension > 0].indices
        if not 1 / _MISFIT < ratio < _MISFIT:
            wanted = expected.max() * np.clip(ratio, 1 / _MOST_CHANGE, _MOST_CHANGE)
            sizes[columns] = ranges[columns] * wanted / cones.member_units(ranges)[:, 1:].max(initial=_TINY)
    if np.isnan(sizes).all():
        return None
    units = compiled.units.copy()
    units[compiled.kept] = column_units(program.columns, program.rows, program.cones, known=sizes)
    return compiled.with_units(units)
