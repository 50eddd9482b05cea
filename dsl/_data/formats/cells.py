"""What every format is read into."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Ints
from flexwright.dsl._data.layout import Row


@dataclass(frozen=True, eq=False)
class Cells:
    """A column holds floats, `str` objects, or in a large file ASCII bytes, which take a quarter of the room."""

    header: list[str]
    columns: list[np.ndarray]
    lines: Ints
    remarks: list[Row]  # all that stands around the table: titles, units and footers

    @staticmethod
    def of_rows(remarks: list[Row], header: list[str], body: list[Row]) -> Cells:
        by_column = itertools.zip_longest(header, *(cells for _, cells in body), fillvalue="")
        columns = [np.array(cells[1:], object) for cells in by_column]
        return Cells(header, columns, np.array([line for line, _ in body]), remarks)
