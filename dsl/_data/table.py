"""A table from a file, or from pandas, that remembers where each cell came from."""

from __future__ import annotations

import io
from collections.abc import Mapping, Sequence
from contextlib import suppress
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
from flexwright.dsl._data.formats.detect import cells_of_rows, cells_of_text
from flexwright.dsl._data.horizon import Duration, ZoneName
from flexwright.dsl._data.layout import Row, mentions, plain, without_unit
from flexwright.dsl._data.numbers import MISSING, decimal_marks, readings
from flexwright.dsl._data.publishers import Publisher, publisher_of
from flexwright.dsl._data.workbook import cell_text, read_sheets

_CELLS_TO_SEE = 20_000  # for the decimal mark of the whole table
_ALL = slice(None)


class TableFile(Section):
    """A table in a file, with what its own content may leave open.

    Args:
        file: The path of a CSV, TSV, Excel, Parquet, JSON or EPW file.
        where: Which rows of a long table to keep, as `{column: value}`. Default: all.
        sheet: Which sheet of a workbook, or which table of a JSON file. Default: detected.
        decimal: The decimal mark, "." or ",". Default: detected.
        time: The column or columns that hold the time. Default: detected.
        time_format: Their `strptime` format. Default: detected.
        timezone: The file's zone: a name, or an offset such as "-05:00". Default: as it says, or else the horizon's.
        day_first: Whether 07/08 is in August. Default: detected.
        label: Whether a time marks the "start" or the "end" of its interval. Default: the start, unless detected.
        repeats: Which value of a repeated time counts: "first", "last" or "mean". Default: they must agree.
        period: How long each numbered period of a day or an hour lasts, such as "30min". Default: detected.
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
    period: Duration | None = None


def check_table(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, TableFile) or is_pandas(value):
        return value
    if not isinstance(value, str | Path | Mapping):
        raise ValueError(f"expected the path of a table, or a DataFrame, not {value!r:.60}.")
    return nested(TableFile, value if isinstance(value, Mapping) else {"file": value}, info)


TableSource = Annotated[Any, PlainValidator(check_table, json_schema_input_type=str | TableFile)]


@dataclass(frozen=True, eq=False)
class Table:
    """Each column holds text, or numbers where its source was typed; see `Cells`."""

    name: str
    header: list[str]
    columns: list[np.ndarray]
    lines: Ints
    options: TableFile
    separator: str = ""
    remarks: list[Row] = field(default_factory=list)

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

    @cached_property
    def publisher(self) -> Publisher:
        """Whose conventions apply. They are about files: pandas data has been through its user's hands."""
        return Publisher() if self.options.file == Path() else publisher_of(self.header, self.remarks)

    def texts(self, column: str | int, rows: slice | Ints = _ALL) -> list[str]:
        return _texts(self.columns[column if isinstance(column, int) else self.position(column)][rows])

    def text(self, position: int, row: int) -> str:
        return self.texts(position, slice(row, row + 1))[0]

    def distinct(self, position: int) -> tuple[list[str], Ints]:
        """A column's different texts, and which of them each row has."""
        cells, which = _distinct(self.columns[position])
        return _texts(cells), which

    @cached_property
    def _marks(self) -> set[str]:
        rows = _CELLS_TO_SEE // len(self.columns) + 1
        seen = {cell for cells in self.columns if cells.dtype.kind != "f" for cell in _written(cells[:rows])}
        return decimal_marks(cell for cell in seen if "," in cell or "." in cell)

    def numbers(self, column: str | int, *, gaps: bool = False) -> Floats:
        """With `gaps`, an empty cell or a mark such as `-` or `n/a` gives NaN."""
        at = column if isinstance(column, int) else self.position(column)
        cells = self.columns[at]
        values, is_gap = (cells, np.isnan(cells)) if cells.dtype.kind == "f" else self._parsed(cells)
        if self.publisher.missing is not None:
            is_gap = is_gap | (values == self.publisher.missing)
            values = np.where(is_gap, np.nan, values)
        if (wrong := ~np.isfinite(values) & ~(is_gap & gaps)).any():
            text = self.text(at, row := int(wrong.argmax()))
            name, found = self.header[at] or "the value", repr(text) if text else "empty"
            raise InputError(f"{self.name}:{self.lines[row]}: {name} is {found}. Give a finite number.")
        return values

    def _parsed(self, cells: np.ndarray) -> tuple[Floats, Mask]:
        """The numbers, and which cells mark a gap."""
        distinct, which = _distinct(cells)
        texts = _written(distinct)
        is_gap = np.array([text.lower() in MISSING for text in texts], bool)
        if self.options.decimal != "," and "," not in self._marks:
            with suppress(ValueError):
                values = np.array([np.nan if gap else float(text) for text, gap in zip(texts, is_gap, strict=True)])
                return values[which], is_gap[which]
        own, values = decimal_marks(texts), np.full(len(texts), np.nan)
        marks = (
            {self.options.decimal}
            if self.options.decimal
            else own or self._marks or ({","} if self.separator == ";" else set())
        )
        for at, found in enumerate(map(readings, texts)):
            if len(options := {value for mark, value in found.items() if mark in (marks or found)}) > 1:
                raise InputError(
                    f"{self.name}:{self.lines[(which == at).argmax()]}: {texts[at]!r} could have a decimal mark or a "
                    "thousands separator. Set `decimal`."
                )
            values[at] = options.pop() if options else np.nan
        return values[which], is_gap[which]

    def rows(self, picked: Ints | Mask) -> Table:
        return replace(self, columns=[cells[picked] for cells in self.columns], lines=self.lines[picked])

    def where(self, wanted: Mapping[str, str]) -> Table:
        table = self
        for column, value in wanted.items():
            texts, which = table.distinct(table.position(column))
            picked = [at for at, text in enumerate(texts) if text == value]
            picked = picked or [at for at, text in enumerate(texts) if text.casefold() == value.casefold()]
            if not picked:
                raise InputError(f"{self.name} has no row whose {column} is {value!r}. {suggestion(value, texts)}")
            table = table.rows(np.isin(which, picked))
        return table


def _written(cells: np.ndarray) -> list[str]:
    return list(map(bytes.decode, cells.tolist())) if cells.dtype.kind == "S" else list(cells)


def _texts(cells: np.ndarray) -> list[str]:
    if cells.dtype.kind == "f":
        return list(map(cell_text, cells.tolist()))
    return [cell[:-2] if cell.endswith(".0") and cell[:-2].isdigit() else cell for cell in _written(cells)]  # 7.0 is 7


def _distinct(cells: np.ndarray) -> tuple[np.ndarray, Ints]:
    if cells.dtype != object:
        return np.unique(cells, return_inverse=True)
    places: dict[str, int] = {}
    which = np.array([places.setdefault(cell, len(places)) for cell in cells], int)
    return np.array(list(places), object), which


def read_table(source: Any, wanted: Sequence[str] = (), *, is_series: bool = False) -> Table:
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
    if content.startswith(b"PK\x03\x04"):
        cells, separator = cells_of_rows(_sheet(content, options, wanted), wanted, name, is_series=is_series), ""
    else:
        text = decode(content)
        del content  # it may be large
        cells, separator = cells_of_text(
            text, wanted, name, sheet=options.sheet, decimal=options.decimal, is_series=is_series
        )
    return Table(name, cells.header, cells.columns, cells.lines, options, separator, cells.remarks).where(options.where)


def _sheet(content: bytes, options: TableFile, wanted: Sequence[str]) -> list[Row]:
    sheets = {title: rows for title, rows in read_sheets(content, options.file.name).items() if rows}
    if options.sheet is not None and options.sheet not in sheets:
        raise InputError(
            f"{options.file.name} has no sheet {options.sheet!r} with data. {suggestion(options.sheet, sheets)}"
        )
    having = [title for title, rows in sheets.items() if any(mentions(cells, wanted) for _, cells in rows[:50])]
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
    if hasattr(index, "left") and index.left.dtype.kind == "M":  # intervals of time
        levels = [index.left.rename("start"), index.right.rename("end")]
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
