"""A table of text cells that remembers where each came from."""

from __future__ import annotations

import csv
import io
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._arrays import Floats, Ints, Mask
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._errors import InputError, suggestion


@dataclass(frozen=True, eq=False)
class Table:
    name: str
    header: list[str]
    cells: np.ndarray  # (rows, columns)
    lines: Ints

    def __len__(self) -> int:
        return len(self.lines)

    def has(self, column: str) -> bool:
        return column in self.header

    def position(self, column: str) -> int:
        if not self.has(column):
            raise InputError(f"{self.name} has no column {column!r}. {suggestion(column, self.header)}")
        return self.header.index(column)

    def texts(self, column: str) -> list[str]:
        return list(self.cells[:, self.position(column)])

    def numbers(self, column: str, *, gaps: bool = False) -> Floats:
        values = []
        for line, text in zip(self.lines, self.texts(column), strict=True):
            try:
                values.append(float(text))
            except ValueError:
                values.append(np.nan)
            if not np.isfinite(values[-1]) and not gaps:
                raise InputError(f"{self.name}:{line}: {column} is {text!r}. Give a finite number.")
        return np.array(values)

    def rows(self, picked: Ints | Mask) -> Table:
        return replace(self, cells=self.cells[picked], lines=self.lines[picked])

    def where(self, wanted: Mapping[str, str]) -> Table:
        table = self
        for column, value in wanted.items():
            table = table.rows(np.array([text == value for text in table.texts(column)], bool))
        return table


def read_table(path: Path) -> Table:
    if path.suffix == ".parquet":
        import pandas as pd

        return as_table(pd.read_parquet(path))
    reader = csv.reader(io.StringIO(decode(read_bytes(path))))
    numbered = [(reader.line_num, [cell.strip() for cell in row]) for row in reader if row]
    if len(numbered) < 2 or len({len(row) for _, row in numbered}) > 1:
        raise InputError(f"{path.name} needs a header row, and rows of the same length under it.")
    lines, rows = zip(*numbered, strict=True)
    return Table(path.name, rows[0], np.array(rows[1:], object), np.array(lines[1:]))


def as_table(source: Any) -> Table:
    """A file, or a pandas DataFrame."""
    if isinstance(source, Path):
        return read_table(source)
    cells = source.astype(str).to_numpy(object)
    return Table("the DataFrame", [str(name) for name in source.columns], cells, np.arange(len(cells)))
