"""Large delimited files. Their first and last lines give the layout, and pandas' C parser reads the rows."""

from __future__ import annotations

import io
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from flexwright.dsl._data.formats.cells import Cells
from flexwright.dsl._data.formats.epw import is_epw
from flexwright.dsl._data.formats.station import split_station
from flexwright.dsl._data.layout import COMMENT, PADDING, Row, find_table, split_text
from flexwright.dsl._data.numbers import MISSING, decimal_marks

LARGE_CHARACTERS = 1 << 20
_END_LINES = 300
_CHUNK_CELLS = 500_000
_WIDEST_BYTES = 64  # every cell of a column of bytes takes the room of its longest
_GAPS = sorted({spell(mark) for mark in MISSING for spell in (str.lower, str.upper, str.title)} | {"NaN"})


def split_ends(text: str, wanted: Sequence[str], name: str) -> tuple[list[Row], str] | None:
    """The rows at both ends with their true line numbers, and the separator; `None` if they cannot be cut off."""
    count = text.count("\n")
    if len(text) < LARGE_CHARACTERS or count < 3 * _END_LINES:
        return None
    head, tail = text[: _after_lines(text, _END_LINES)], text[_before_lines(text, _END_LINES) :]
    if head.count('"') % 2 or tail.count('"') % 2:
        return None
    rows, separator = split_text(head + tail, wanted, name)
    skipped = count - head.count("\n") - tail.count("\n")
    return [(line + skipped * (line > _END_LINES), cells) for line, cells in rows], separator


def read_large(
    text: str, ends: list[Row], separator: str, wanted: Sequence[str], decimal: str | None, name: str
) -> Cells | None:
    """`None` for a file that is not one plain table. Reading it row by row then gets it right, or names its fault."""
    if is_epw(ends):
        return None
    site, rows = split_station(ends, wanted)
    remarks, header, body = find_table(rows, wanted, name)
    first, last = body[0][0], body[-1][0]
    if not first <= _END_LINES < last:
        return None
    sample = Cells.of_rows([], header, body).columns
    marks = {decimal} if decimal else decimal_marks(cell for cells in sample for cell in cells)
    mark = "," if marks == {","} else "."
    numeric = [at for at, cells in enumerate(sample) if len(marks) < 2 and _are_plain_numbers(cells, mark)]
    content = text[_after_lines(text, first - 1) : _before_lines(text, text.count("\n") + 1 - last)].encode()
    columns = _parse(content, len(header), separator, mark, numeric) or _parse(
        content, len(header), separator, mark, []
    )
    if columns is None or (kept := _data_rows(columns, header)) is None:
        return None
    columns = columns if kept.all() else [cells[kept] for cells in columns]
    return Cells(header, columns, first + np.flatnonzero(kept), site + remarks)


def _after_lines(text: str, count: int) -> int:
    at = 0
    for _ in range(count):
        at = text.index("\n", at) + 1
    return at


def _before_lines(text: str, count: int) -> int:
    at = len(text)
    for _ in range(count):
        at = text.rindex("\n", 0, at)
    return at


def _are_plain_numbers(cells: np.ndarray, mark: str) -> bool:
    """Names such as 007, and numbers too long for a float, stay text."""
    number = re.compile(rf"[+-]?(0|[1-9]\d{{0,14}})([{mark}]\d*)?([eE][+-]?\d+)?")
    filled = [cell for cell in cells if cell.lower() not in MISSING]
    return bool(filled) and all(map(number.fullmatch, filled))


def _parse(content: bytes, width: int, separator: str, mark: str, numeric: list[int]) -> list[np.ndarray] | None:
    import pandas as pd

    # A spare column catches cells beyond the header, which pandas would drop from the first row of a chunk.
    types: dict[int, Any] = {at: float if at in numeric else object for at in range(width + 1)}
    parts: list[list[np.ndarray]] = [[] for _ in range(width)]
    try:
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            for chunk in pd.read_csv(
                io.BytesIO(content),
                sep=separator,
                decimal=mark,
                names=list(types),
                dtype=types,
                na_values=dict.fromkeys(numeric, _GAPS),
                keep_default_na=False,
                index_col=False,
                skipinitialspace=True,
                skip_blank_lines=False,
                low_memory=False,
                chunksize=_CHUNK_CELLS // width + 1,
            ):
                if any(isinstance(cell, str) and cell.strip(PADDING) for cell in chunk[width].unique()):
                    return None
                for at, part in enumerate(parts):
                    part.append(chunk[at].to_numpy() if at in numeric else _packed(chunk[at].to_numpy(na_value="")))
    except (ValueError, pd.errors.ParserWarning):
        return None
    return [_joined(parts.pop(0)) for _ in range(width)]


def _packed(cells: np.ndarray) -> np.ndarray:
    texts = [cell.strip(PADDING) for cell in cells]
    width = max(map(len, texts))
    return np.array(texts, f"S{width or 1}" if width <= _WIDEST_BYTES and "".join(texts).isascii() else object)


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    if any(part.dtype == object for part in parts):
        parts = [part if part.dtype == object else part.astype(str).astype(object) for part in parts]
    return np.asarray(np.concatenate(parts))


def _data_rows(columns: list[np.ndarray], header: list[str]) -> np.ndarray | None:
    """Which rows are not empty, a comment or the header again; `None` if another table begins among them."""

    def equal(cells: np.ndarray, text: str) -> np.ndarray:
        if cells.dtype.kind == "f":
            return np.asarray(np.isnan(cells) & (not text))
        return np.asarray(cells == (text.encode() if cells.dtype.kind == "S" else text))

    kept, first = ~np.logical_and.reduce([equal(cells, "") for cells in columns]), columns[0]
    if first.dtype.kind == "f":
        return np.asarray(kept)
    is_header = np.logical_and.reduce([equal(cells, title) for cells, title in zip(columns, header, strict=True)])
    if header[0] and (equal(first, header[0]) & ~is_header).any():
        return None
    for row in np.flatnonzero(equal(first.astype("S1" if first.dtype.kind == "S" else "U1"), "#")):
        kept[row] = not COMMENT.match(first[row].decode() if first.dtype.kind == "S" else first[row])
    return np.asarray(kept & ~is_header)
