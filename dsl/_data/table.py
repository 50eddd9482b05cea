"""A table from a CSV, TSV, Excel or Parquet file, or from pandas, that remembers where each cell came from."""

from __future__ import annotations

import io
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo

from flexwright.dsl._base.arrays import Floats, Ints, Mask, is_pandas
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._base.section import InputPath, Name, Section, as_list, nested
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._data.horizon import ZoneName
from flexwright.dsl._data.layout import Row, find_table, plain, split_text, without_unit
from flexwright.dsl._data.numbers import MISSING, decimal_marks, readings
from flexwright.dsl._data.workbook import cell_text, read_sheets

_CELLS_TO_SEE = 20_000  # for the decimal mark of the whole table


class TableFile(Section):
    """A table in a file, with what its own content may leave open.

    Args:
        file: The path of a CSV, TSV, Excel or Parquet file.
        where: Which rows of a long table to keep, as `{column: value}`. Default: all.
        sheet: Which sheet of a workbook. Default: detected.
        decimal: The decimal mark, "." or ",". Default: detected.
        time: The column or columns that hold the time. Default: detected.
        time_format: Their `strptime` format. Default: detected.
        timezone: The file's zone: a name, or an offset such as "-05:00". Default: as it says, or else the horizon's.
        day_first: Whether 07/08 is in August. Default: detected.
        label: Whether a time marks the "start" or the "end" of its interval. Default: the start, unless detected.
        repeats: Which value of a repeated time counts: "first", "last" or "mean". Default: they must agree.
    """

    positional = ("file",)

    file: InputPath
    where: dict[Name, Name] = {}
    sheet: Name | None = None
    decimal: Literal[".", ","] | None = None
    time: Annotated[list[Name], BeforeValidator(as_list, json_schema_input_type=str | list[str])] | None = None
    time_format: str | None = None
    timezone: ZoneName | None = None
    day_first: bool | None = None
    label: Literal["start", "end"] | None = None
    repeats: Literal["first", "last", "mean"] | None = None


def check_table(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, TableFile) or is_pandas(value):
        return value
    if not isinstance(value, str | Path | Mapping):
        raise ValueError(f"expected the path of a table, or a DataFrame, not {value!r:.60}.")
    return nested(TableFile, value if isinstance(value, Mapping) else {"file": value}, info)


TableSource = Annotated[Any, PlainValidator(check_table, json_schema_input_type=str | TableFile)]


@dataclass(frozen=True, eq=False)
class Table:
    """Each column holds text, or numbers where its source was typed."""

    name: str
    header: list[str]
    columns: list[np.ndarray]
    lines: Ints
    options: TableFile
    separator: str = ""
    titles: list[Row] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.lines)

    @cached_property
    def _positions(self) -> list[dict[str, list[int]]]:
        """By exact name, then without case and punctuation, then also without a unit in brackets."""
        indexes: list[dict[str, list[int]]] = [{}, {}, {}]
        for at, name in enumerate(self.header):
            for index, key in zip(indexes, (name, plain(name), without_unit(name)), strict=True):
                index.setdefault(key, []).append(at)
        return indexes

    def _matches(self, column: str) -> list[int]:
        keys = (column, plain(column), plain(column))
        return next((index[key] for index, key in zip(self._positions, keys, strict=True) if key in index), [])

    def has(self, column: str) -> bool:
        return bool(self._matches(column))

    def position(self, column: str) -> int:
        if not (found := self._matches(column)):
            raise InputError(f"{self.name} has no column {column!r}. {suggestion(column, filter(None, self.header))}")
        if len(found) > 1:
            raise InputError(
                f"{self.name} has {len(found)} columns that {column!r} could mean. Rename one, or give its full name."
            )
        return found[0]

    def texts(self, column: str | int) -> list[str]:
        cells = self.columns[column if isinstance(column, int) else self.position(column)]
        if cells.dtype != object:
            return list(map(cell_text, cells.tolist()))
        return [cell[:-2] if cell.endswith(".0") and cell[:-2].isdigit() else cell for cell in cells]  # bus 7.0 is 7

    @cached_property
    def _marks(self) -> set[str]:
        rows = _CELLS_TO_SEE // len(self.columns) + 1
        return decimal_marks(
            {
                cell
                for cells in self.columns
                if cells.dtype == object
                for cell in cells[:rows]
                if "," in cell or "." in cell
            }
        )

    def numbers(self, column: str | int, *, gaps: bool = False) -> Floats:
        """With `gaps`, an empty cell or a mark such as `-` or `n/a` gives NaN."""
        at = column if isinstance(column, int) else self.position(column)
        cells = self.columns[at]
        values = self._parsed(cells) if cells.dtype == object else cells
        for row in np.flatnonzero(~np.isfinite(values)):
            if not gaps or str(cells[row]).lower() not in MISSING:
                found = repr(str(cells[row])) if str(cells[row]) else "empty"
                raise InputError(
                    f"{self.name}:{self.lines[row]}: {self.header[at] or 'the value'} is {found}. Give a finite number."
                )
        return values

    def _parsed(self, cells: np.ndarray) -> Floats:
        if self.options.decimal != "," and "," not in self._marks:
            try:
                return np.array([float(cell or "nan") for cell in cells])
            except ValueError:
                pass
        own, values = decimal_marks(cells), np.full(len(cells), np.nan)
        marks = (
            {self.options.decimal}
            if self.options.decimal
            else own or self._marks or ({","} if self.separator == ";" else set())
        )
        for row, found in enumerate(map(readings, cells)):
            if len(options := {value for mark, value in found.items() if mark in (marks or found)}) > 1:
                raise InputError(
                    f"{self.name}:{self.lines[row]}: {cells[row]!r} could have a decimal mark or a thousands "
                    "separator. Set `decimal`."
                )
            values[row] = options.pop() if options else np.nan
        return values

    def rows(self, picked: Ints | Mask) -> Table:
        return replace(self, columns=[cells[picked] for cells in self.columns], lines=self.lines[picked])

    def where(self, wanted: Mapping[str, str]) -> Table:
        table = self
        for column, value in wanted.items():
            texts = np.array(table.texts(column), object)
            if (
                not (picked := texts == value).any()
                and not (picked := np.array([text.casefold() == value.casefold() for text in texts], bool)).any()
            ):
                raise InputError(
                    f"{self.name} has no row whose {column} is {value!r}. {suggestion(value, dict.fromkeys(texts))}"
                )
            table = table.rows(picked)
        return table


def read_table(source: Any, wanted: Sequence[str] = ()) -> Table:
    """From a path, a `TableFile` or pandas. `wanted` columns help to find the header and the sheet."""
    if is_pandas(source):
        return _from_pandas(source, "the pandas data", TableFile(file=Path()))
    options = source if isinstance(source, TableFile) else TableFile(file=source)
    content, name = read_bytes(options.file), options.file.name
    wanted = [*wanted, *options.where]
    if content.startswith(b"PAR1"):
        return _from_pandas(_parquet(content, name), name, options).where(options.where)
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{name} is an old or encrypted Excel file. Save it as .xlsx or CSV.")
    rows, separator = (
        (_sheet(content, options, wanted), "")
        if content.startswith(b"PK\x03\x04")
        else split_text(decode(content), wanted, name)
    )
    titles, header, body = find_table(rows, wanted, name)
    columns = [
        np.array(cells[1:], object)
        for cells in itertools.zip_longest(header, *(cells for _, cells in body), fillvalue="")
    ]
    return Table(name, header, columns, np.array([line for line, _ in body]), options, separator, titles).where(
        options.where
    )


def _sheet(content: bytes, options: TableFile, wanted: Sequence[str]) -> list[Row]:
    sheets = {title: rows for title, rows in read_sheets(content, options.file.name).items() if rows}
    if options.sheet is not None and options.sheet not in sheets:
        raise InputError(
            f"{options.file.name} has no sheet {options.sheet!r} with data. {suggestion(options.sheet, sheets)}"
        )
    keys = set(map(plain, wanted))
    having = [
        title
        for title, rows in sheets.items()
        if any(keys & {plain(c), without_unit(c)} for _, cells in rows[:50] for c in cells)
    ]
    if len(titles := [options.sheet] if options.sheet else having or list(sheets)) > 1:
        raise InputError(
            f"{options.file.name} has several sheets that could be meant: {', '.join(titles)}. Set `sheet`."
        )
    return sheets[titles[0]] if titles else []


def _parquet(content: bytes, name: str) -> Any:
    import pandas as pd

    try:
        return pd.read_parquet(io.BytesIO(content))
    except Exception:  # pyarrow raises its own types
        raise InputError(f"{name} is not a readable Parquet file. Export it again.") from None


def _from_pandas(data: Any, name: str, options: TableFile) -> Table:
    """The index becomes columns, unless it only counts the rows."""
    frame = data.to_frame("value") if data.ndim == 1 else data
    index = frame.index.to_timestamp() if hasattr(frame.index, "to_timestamp") else frame.index
    if not len(frame):
        raise InputError(f"{name} has no rows.")
    counts_rows = index.nlevels == 1 and not index.name and index.dtype.kind in "iu" and index.is_monotonic_increasing
    levels = [] if counts_rows else [index.get_level_values(level) for level in range(index.nlevels)]
    named = [(str(level.name or ""), level) for level in levels] + [
        (cell_text(key), cells) for key, cells in frame.items()
    ]
    columns = [
        cells.to_numpy(float, na_value=np.nan)
        if cells.dtype.kind in "fiu"
        else np.array([cell_text(cell).strip() for cell in cells], object)
        for _, cells in named
    ]
    return Table(name, [key for key, _ in named], columns, np.arange(1, len(frame) + 1), options)
