"""Finds the table in a sheet of cells: its separator, its header, and where its rows end."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.numbers import CURRENCY, MISSING

Row = tuple[int, list[str]]
"""A line number, and the cells up to the last one that is filled."""

_SAMPLE_LINES = 300
_VALUE = re.compile(rf"[+−-]?(?:[{CURRENCY}] ?-?)?[.,]?\d[\d.,:/'’ \xa0TZeE+−-]*( ?[APap][Mm]|[{CURRENCY}])?")
PADDING = " \t\xa0\ufeff\u200b"
COMMENT = re.compile(r"#(?![A-Z/0]+[!?A]$)")  # but not an error value of a spreadsheet, such as #DIV/0!
_SUMMARY = re.compile(r"(?i)(grand )?(total|sum|summe|gesamt|average|mean|min|max)s?\b.*")


def plain(name: str) -> str:
    """A column's name without its case, spacing and punctuation."""
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")


def without_unit(name: str) -> str:
    return plain(re.split(r"\s*[\[(]", name)[0])


def words(name: str) -> str:
    """As `plain`, with words that are run together set apart: HourUTC is hour_utc."""
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", "_", name))


def mentions(cells: Sequence[str], wanted: Sequence[str]) -> bool:
    """Whether one of the cells names a wanted column."""
    return not set(map(plain, wanted)).isdisjoint(spell(cell) for cell in cells for spell in (plain, without_unit))


def is_summary(cell: str) -> bool:
    return _SUMMARY.fullmatch(cell) is not None


def trimmed(line: int, cells: list[str]) -> Row:
    cells = [cell.strip(PADDING) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return line, cells


def split_text(text: str, wanted: Sequence[str], name: str) -> tuple[list[Row], str]:
    """The rows that are not empty, and the separator."""
    declared = re.match(r'"?sep=(.)"?\n', text)
    sample = [line for line in text.split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES] if line.strip() and line[0] != "#"]
    try:
        separator = declared[1] if declared else _separator(sample, wanted)
        reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
        rows = [trimmed(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise InputError(f"{name} is not a readable table ({error}). Save it as CSV, Excel or Parquet.") from None
    return [row for row in rows[bool(declared) :] if row[1]], separator


def _separator(lines: list[str], wanted: Sequence[str]) -> str:
    """One that splits most lines alike, and a line of names among them; otherwise there is a single column."""
    for separator in "\t;,| ":
        rows = [next(csv.reader([line.rstrip(" ")], delimiter=separator, skipinitialspace=True)) for line in lines]
        if not (widths := Counter(len(row) for row in rows if len(row) > 1)) or widths.total() < 0.4 * len(rows):
            continue
        width = widths.most_common(1)[0][0]
        first = next(at for at, row in enumerate(rows) if len(row) >= width)
        # `price` above `0,5` is one column with decimal commas, and `a b` is one name unless numbers follow it.
        if (
            separator == ","
            and first
            and not set(rows[first]) & set(wanted)
            and all(re.fullmatch(r"\s*[+−-]?[\d.]+(,\d+)?\s*", line) for line in lines[first:])
        ):
            continue
        if separator != " " or (widths[width] == len(rows) > 1 and all(map(is_value, rows[-1]))):
            return separator
    return "\t"


def is_value(cell: str) -> bool:
    return _VALUE.fullmatch(cell) is not None


def find_table(rows: list[Row], wanted: Sequence[str], name: str) -> tuple[list[Row], list[str], list[Row]]:
    """The rows around the table, its header and its body. `wanted` names help to tell the header from a title."""
    if len(rows) < 2:
        raise InputError(f"{name} has no data. It needs a header row, and values under it.")
    sample = [cells for _, cells in rows[:_SAMPLE_LINES]]
    width = max(Counter(map(len, sample)).items(), key=lambda item: (item[1] * min(item[0], 2), item[0]))[0]
    wide = [cells for cells in sample if len(cells) >= width]
    numeric = [at for at in range(width) if sum(is_value(cells[at]) for cells in wide[1:]) >= len(wide[1:]) / 2]

    def has_values(cells: list[str]) -> bool:
        return not numeric or any(is_value(cells[at]) for at in numeric if at < len(cells))

    def is_named(cells: list[str]) -> bool:
        return any(not is_value(cells[at]) and cells[at].lower() not in MISSING for at in numeric)

    candidates = [at for at, cells in enumerate(sample) if len(cells) >= width]
    leading = candidates[: next((count for count, at in enumerate(candidates) if not is_named(sample[at])), None)]
    hinted = [at for at in [*leading, *candidates[len(leading) :][:1]] if mentions(sample[at], wanted)]
    top = (hinted or leading[-1:] or candidates)[0]
    header = [cell.lstrip("# ") for cell in sample[top]]

    body = [row for row in rows[top + 1 :] if row[1] != sample[top] or not is_named(row[1])]
    remarks = rows[:top] + [row for row in body if COMMENT.match(row[1][0])]
    body = [row for row in body if not COMMENT.match(row[1][0])]
    if width > 1 and len(body) > 1 and not has_values(body[0][1]):  # units
        remarks.append(body.pop(0))

    def is_footer(cells: list[str]) -> bool:
        is_prose = len(cells) < width and numeric[:1] == [0] and not is_value(cells[0])
        return is_prose or not has_values(cells) or is_summary(cells[0])

    while body and is_footer(body[-1][1]):
        remarks.append(body.pop())
    if not body:
        raise InputError(f"{name} has no data. It needs a header row, and values under it.")
    for line, cells in body:
        if len(cells) > len(header):
            raise InputError(
                f"{name}:{line} has {len(cells)} cells under {len(header)} names. "
                "With decimal commas, separate the columns by semicolons."
            )
    return remarks, header, body
