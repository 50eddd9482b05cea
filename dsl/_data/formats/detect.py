"""Tells a file's format by its content, and reads it."""

from __future__ import annotations

from collections.abc import Sequence

from flexwright.dsl._data.formats.across import read_across
from flexwright.dsl._data.formats.cells import Cells
from flexwright.dsl._data.formats.epw import is_epw, read_epw
from flexwright.dsl._data.formats.json_tables import is_json, read_json
from flexwright.dsl._data.formats.large_csv import read_large, split_ends
from flexwright.dsl._data.formats.station import split_station
from flexwright.dsl._data.layout import Row, find_table, split_text


def cells_of_text(
    text: str, wanted: Sequence[str], name: str, *, sheet: str | None, decimal: str | None, is_series: bool
) -> tuple[Cells, str]:
    """The cells, and what separates them."""
    if is_json(text):
        return read_json(text, wanted, sheet, name), ""
    if (ends := split_ends(text, wanted, name)) is not None:
        rows, separator = ends
        is_across = is_series and read_across(rows, wanted, name)
        if not is_across and (cells := read_large(text, rows, separator, wanted, decimal, name)):
            return cells, separator
    rows, separator = split_text(text, wanted, name)
    return cells_of_rows(rows, wanted, name, is_series=is_series), separator


def cells_of_rows(rows: list[Row], wanted: Sequence[str], name: str, *, is_series: bool) -> Cells:
    """Only a series is turned: in a table of samples, a column for each hour is what is meant."""
    if is_epw(rows):
        return read_epw(rows, name)
    if is_series and (turned := read_across(rows, wanted, name)):
        return turned
    site, rows = split_station(rows, wanted)
    remarks, header, body = find_table(rows, wanted, name)
    return Cells.of_rows(site + remarks, header, body)
