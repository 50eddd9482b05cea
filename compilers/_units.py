"""The unit of each variable: a small part of the range that it can be expected to move in.

Units are found from the problem's own numbers, so restating it in other units changes them in proportion.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._pieces import pieces_of
from flexwright.compilers._scaling import UNITS_A_RANGE, power_of_two
from flexwright.dsl._algebra.blocks import Columns, Cones, Rows
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Floats, Mask, Sparse, joined, row_maximum, row_of_entry, stack_rows

_SHORT_ROW = 8  # longer rows imply little, and cost the most
_BOUND_ROUNDS = 3
_LEAST_RANGE = 1e-3  # of a variable's distance from zero, since its digits go no further
_LOOSE = 1e3  # a range this many times what any row asks of a variable is only there for want of a better one
_PINNED = 1e-9  # a range this small against what the rows ask is rounding
_ROUNDING = 1e-7
_SPREADING_ROUNDS = 12


def column_units(
    columns: Columns,
    rows: Rows,
    cones: Sequence[Cones] = (),
    asked: Floats | None = None,
    known: Floats | None = None,
    calls: Sequence[Call] = (),
) -> Floats:
    """A power of two for each column. `asked` suggests sizes and `known` sets them; both have NaN for the rest.

    A bounded variable takes its range, as far as short rows narrow it. A row `Σ a x <= b` asks for a size of `|b / a|`.
    Where the range is far beyond all that is asked, either could be the true scale, so it takes their geometric mean.
    An unbounded variable takes the size that lets it balance the other terms of its rows and cones.
    """
    short = rows[np.diff(rows.matrix.indptr) <= _SHORT_ROW]
    lower, upper = implied_bounds([short], columns.lower, columns.upper, _BOUND_ROUNDS)
    matrix = stack_rows([rows.matrix, *(block.matrix for block in cones)], len(columns))
    limits = np.fmax(_finite_size(rows.lower), _finite_size(rows.upper))
    constants = joined([limits, *(_finite_size(block.offset).ravel() for block in cones)])
    most_asked = np.full(len(columns), np.nan) if asked is None else asked.copy()
    np.fmax.at(most_asked, matrix.indices, constants[row_of_entry(matrix)] / abs(matrix.data))

    sizes = _ranges(lower, upper)
    declared = _ranges(columns.lower, columns.upper)
    scales = np.where(np.isnan(most_asked), np.minimum(declared, 1.0), most_asked)
    rounding = _PINNED * np.fmax(scales, _beside_forced_terms(rows.matrix, lower, upper))
    declared[declared < rounding] = np.nan  # these bounds may have been narrowed by the rows too
    sizes = np.where(np.isnan(sizes) | (sizes < rounding), declared, sizes)
    most_asked[_is_rounding(most_asked, sizes, columns)] = np.nan
    sizes = np.where(sizes > _LOOSE * most_asked, np.sqrt(sizes * most_asked), sizes)
    _follow_inputs(sizes, calls)
    if asked is not None:
        sizes = np.where(np.isnan(sizes), asked, sizes)
    if known is not None:  # what these imply for the others comes before a range that was only loose
        implied = known.copy()
        _spread(implied, matrix, np.full(len(constants), np.nan), cones)
        sizes = np.where(np.isnan(known) & (sizes < _LOOSE * np.nan_to_num(implied, nan=np.inf)), sizes, implied)
    _spread(sizes, matrix, constants, cones)
    sizes = np.where(np.isnan(sizes), np.fmax(_finite_size(lower), _finite_size(upper)), sizes)
    _spread(sizes, matrix, constants, cones)

    units = power_of_two(np.where(np.isnan(sizes), 1.0, sizes) / UNITS_A_RANGE)
    return np.where(columns.integer, np.clip(units, 1 / UNITS_A_RANGE, 1.0), units)


def sizes_of_priced_squares(columns: Columns, rows: Rows, cones: Sequence[Cones], prices: Floats) -> Floats:
    """Under `(a x)² <= t`, the cost `c x + d t` is least at `|x| = |c| / (2 d a²)`. NaN where `x` cannot go far beyond.

    A variable with no price of its own takes one from the rows that tie it to others.
    """
    sizes, prices, matrix = np.full(len(columns), np.nan), _finite_size(prices), rows.matrix
    for _ in range(_BOUND_ROUNDS):
        of_rows = row_maximum(matrix, np.nan_to_num(prices[matrix.indices] / abs(matrix.data)))
        passed_on = np.full(len(columns), np.nan)
        np.fmax.at(passed_on, matrix.indices, _finite_size(of_rows[row_of_entry(matrix)] * matrix.data))
        prices = np.where(np.isnan(prices), passed_on, prices)
    for block in (block for block in cones if block.kind == "square"):
        cone, member = np.divmod(row_of_entry(block.matrix), block.dimension)
        of_squares, column = np.full(len(block), np.nan), block.matrix.indices
        np.fmax.at(of_squares, cone[member == 0], prices[column[member == 0]])
        least_at = prices[column] / (of_squares[cone] * block.matrix.data**2)
        np.fmax.at(sizes, column[member > 0], least_at[member > 0])
    return np.where(columns.upper - columns.lower > _LOOSE * sizes, sizes, np.nan)


def _is_rounding(asked: Floats, ranges: Floats, columns: Columns) -> Mask:
    """A constant such as 0.1 + 0.2 - 0.3 is no scale. It is tiny beside the range, and beside 1 or its neighbours'."""
    of_arrays = np.ones(len(columns.origins.arrays))
    np.fmax.at(of_arrays, columns.origins.array, asked)
    return np.asarray(asked < _ROUNDING * np.minimum(ranges, of_arrays[columns.origins.array]))


def _beside_forced_terms(matrix: Sparse, lower: Floats, upper: Floats) -> Floats:
    """A term that its bounds keep away from zero asks for a size, as a row's constant does."""
    coefficients, sizes = abs(matrix.data), np.full(len(lower), np.nan)
    forced = row_maximum(matrix, coefficients * np.maximum(lower, -upper).clip(0)[matrix.indices])
    np.fmax.at(sizes, matrix.indices, _finite_size(forced)[row_of_entry(matrix)] / coefficients)
    return sizes


def _follow_inputs(sizes: Floats, calls: Sequence[Call]) -> None:
    """The output of a switch or a maximum has its inputs' size, where its own range is as loose as their bounds."""
    for call in calls:
        if (pieces := pieces_of(call)) is not None:
            terms = abs(pieces.matrix) @ sizes[: pieces.matrix.shape[1]]
            inherited = _finite_size((terms.reshape(pieces.shape) + abs(pieces.offset)).max(axis=1, keepdims=True))
            own = sizes[call.outputs]
            sizes[call.outputs] = np.where(own > np.sqrt(_LOOSE) * inherited, inherited, own)


def _finite_size(values: Floats) -> Floats:
    """`|values|`, with NaN for zero and infinity, which say nothing of a scale."""
    return np.where(np.isfinite(values) & (values != 0), abs(values), np.nan)


def _ranges(lower: Floats, upper: Floats) -> Floats:
    with np.errstate(invalid="ignore"):
        return _finite_size(np.maximum(upper - lower, _LEAST_RANGE * np.maximum(abs(lower), abs(upper))))


def _spread(sizes: Floats, matrix: Sparse, constants: Floats, cones: Sequence[Cones]) -> None:
    """Fill in the NaNs of `sizes`: `size_j = geometric mean over rows i of (greatest known term of i) / |a_ij|`."""
    row, coefficients = row_of_entry(matrix), abs(matrix.data)
    for _ in range(_SPREADING_ROUNDS):
        if not (is_open := np.isnan(sizes)[matrix.indices]).any():
            return
        row_sizes = np.fmax(row_maximum(matrix, coefficients * sizes[matrix.indices]), constants)
        _share_within_cones(row_sizes, cones)
        entries = np.flatnonzero(is_open & (row_sizes[row] > 0) & (coefficients > 0))
        if not entries.size:
            return
        logs = np.log(row_sizes[row[entries]] / coefficients[entries])
        counts = np.bincount(matrix.indices[entries], minlength=len(sizes))
        reached = counts > 0
        sizes[reached] = np.exp(np.bincount(matrix.indices[entries], logs, len(sizes))[reached] / counts[reached])


def _share_within_cones(row_sizes: Floats, cones: Sequence[Cones]) -> None:
    """The members of a cone, whose rows come last, are all of one size, except that a square's bound is its square."""
    first = len(row_sizes) - sum(block.offset.size for block in cones)
    for block in cones:
        members = row_sizes[first : first + block.offset.size].reshape(block.offset.shape)
        powers = np.ones(block.dimension)
        powers[0] = 2.0 if block.kind == "square" else 1.0
        members[:] = np.fmax.reduce(members ** (1 / powers), axis=1, keepdims=True) ** powers
        first += block.offset.size
