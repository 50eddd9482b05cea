"""The limits of a model that a point breaks, by name, step and size."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from flexwright.compilers._program import INTEGER_TOLERANCE
from flexwright.dsl._algebra.blocks import Columns, Rows, term_sizes
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._algebra.terms import Exclusion
from flexwright.dsl._base.arrays import Floats

_UNITS = {"kw": "kW", "kvar": "kvar", "kva": "kVA", "kwh": "kWh", "c": "°C"}


@dataclass(frozen=True, eq=False)
class Breach:
    origin: Origin
    entry: int
    excess: float  # above the upper limit, or below the lower one if negative
    size: float  # of the limit's terms
    unit: str = ""
    is_equality: bool = False

    def __str__(self) -> str:
        amount = " ".join(filter(None, [f"{abs(self.excess):.4g}", self.unit]))
        return f"{self.origin.label(self.entry)} is {amount} {'over' if self.excess > 0 else 'under'} its limit"


def _unit_of(origins: Origins, columns: np.ndarray) -> str:
    """The unit in the names of these variables, if they agree on one."""
    endings = {origins.origin(column).name.rpartition("_")[2] for column in columns}
    return _UNITS.get(endings.pop(), "") if len(endings) == 1 else ""


def broken_rows(
    blocks: Sequence[Rows], columns: Columns, point: Floats, units: Floats, rounding: Floats, tolerance: float
) -> Iterator[Breach]:
    """A row may be off by `tolerance` of its terms, and by what the `rounding` of its variables adds up to."""
    for rows in blocks:
        matrix, width = rows.matrix, rows.matrix.shape[1]
        value, sizes = matrix @ point[:width], term_sizes(matrix, np.maximum(abs(point), units))
        excess = value - np.clip(value, rows.lower, rows.upper)
        for row in np.flatnonzero(abs(excess) > tolerance * sizes + abs(matrix) @ rounding[:width]):
            terms = slice(matrix.indptr[row], matrix.indptr[row + 1])
            unit = _unit_of(columns.origins, matrix.indices[terms]) if (abs(matrix.data[terms]) == 1).all() else ""
            origin, entry = rows.origins.origin(int(row)), int(rows.origins.entry[row])
            unit = "kWh" if origin.name.endswith(".energy_kwh") else unit  # a sum of powers, in steps of an hour
            yield Breach(origin, entry, float(excess[row]), float(sizes[row]), unit, rows.lower[row] == rows.upper[row])


def broken_exclusions(
    pairs: Sequence[Exclusion], columns: Columns, point: Floats, units: Floats, rounding: Floats, tolerance: float
) -> Iterator[Breach]:
    """The excess is the lesser of two values of which one should be 0."""
    for pair in pairs:
        lesser = np.where(point[pair.first] < point[pair.second], pair.first, pair.second)
        sizes = np.maximum(point[pair.first] + point[pair.second], units[lesser])
        for entry in np.flatnonzero(point[lesser] > tolerance * sizes + rounding[lesser]):
            unit = _unit_of(columns.origins, lesser[[entry]])
            yield Breach(pair.origin, int(entry), float(point[lesser[entry]]), float(sizes[entry]), unit)


def broken_bounds(
    columns: Columns, point: Floats, units: Floats, rounding: Floats, tolerance: float
) -> Iterator[Breach]:
    """An integer's limit is the nearest whole number."""
    excess = point - np.clip(np.where(columns.integer, point.round(), point), columns.lower, columns.upper)
    sizes = np.maximum(abs(point), units)
    allowed = np.where(columns.integer, INTEGER_TOLERANCE, tolerance * sizes) + rounding
    for column in np.flatnonzero(abs(excess) > allowed):
        origin, entry = columns.origins.origin(int(column)), int(columns.origins.entry[column])
        unit = _unit_of(columns.origins, np.array([column]))
        yield Breach(origin, entry, float(excess[column]), float(sizes[column]), unit)
