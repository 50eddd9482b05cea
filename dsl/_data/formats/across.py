"""Tables whose hours run across the columns, turned so that they run down the rows."""

from __future__ import annotations

import re
from collections.abc import Sequence

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.formats.cells import Cells
from flexwright.dsl._data.layout import Row, is_summary, is_value, mentions
from flexwright.dsl._data.moments import is_date

_NUMBERED = re.compile(r"(?i)(?:h|he|hr|hour|hora|stunde|hour.ending)?[ _]?(\d{1,3})(?:q([1-4]))?")
_CLOCK = re.compile(r"(?i)\d\d?:\d\d(:00)?( ?[ap]m)?( ?[-–] ?\d\d?:\d\d)?|\d\d\s?[-–]\s?\d\d")
_SECOND_PASS = re.compile(r"(?i)(?:h|he|hr|hour|hour.ending)[ _]?(\d\d?)[*X]")
HOURS_TO_25 = "hour ending (HE1 to HE25)"  # some keep the hour that comes twice in the last column
_LEAST_BARE = 23  # fewer plain numbers beside a date are rather buses


def read_across(rows: list[Row], wanted: Sequence[str], name: str) -> Cells | None:
    """Either a row for each day, or a row for each quantity of one day. `None` for any other table."""
    for top, (_, header) in enumerate(rows[:30]):
        first = next((at for at, cell in enumerate(header) if _NUMBERED.fullmatch(cell) or _CLOCK.fullmatch(cell)), 0)
        labels = [cell for cell in header[first:] if not is_summary(cell)]
        if first and not any(map(is_value, header[:first])) and _times(labels):
            return _turned(rows, top, first, labels, wanted, name)
    return None


def _turned(rows: list[Row], top: int, first: int, labels: list[str], wanted: Sequence[str], name: str) -> Cells | None:
    """The `labels` of the hours stand in row `top`, from column `first` on."""
    header, found = rows[top][1], _times(labels)
    if found is None or labels != header[first : first + len(labels)] or mentions(labels, wanted):
        return None
    (kind, times), end = found, first + len(labels)
    body = [(line, cells + [""] * (end - len(cells))) for line, cells in rows[top + 1 :] if len(cells) > first]
    body = [row for row in body if row[1] != header]
    if any(len(cells) > len(header) for _, cells in body):
        return None
    if body and any(map(is_date, body[0][1][:first])):
        if labels[0].isdigit() and (len(labels) < _LEAST_BARE or any(map(str.isdigit, wanted))):
            return None
        long = [
            (line, [*cells[:first], time, value])
            for line, cells in body
            for time, value in zip(times, cells[first:end], strict=True)
            if value and not is_summary(cells[0])  # most days have no 25th hour
        ]
        return Cells.of_rows(rows[:top], [*header[:first], kind, "value"], long) if long else None
    names = [" ".join(filter(None, cells[:first])) for _, cells in body]
    if not mentions(names, wanted) or any(mentions(cells, wanted) for _, cells in rows[: top + 1]):
        return None
    dates = sorted({cell for _, cells in rows[: top + 1] for cell in cells if is_date(cell)})
    if len(dates) > 1:
        raise InputError(f"{name} has hours across its columns, and the dates {', '.join(dates)} above. Leave one.")
    turned = [
        (rows[top][0], [*dates, time, *values])
        for time, *values in zip(times, *(cells[first:end] for _, cells in body), strict=True)
        if any(values)
    ]
    return Cells.of_rows(rows[:top], [*["date"] * len(dates), kind, *names], turned) if turned else None


def _times(labels: list[str]) -> tuple[str, list[str]] | None:
    """A name for the column that these labels make, and its cells."""
    if len(labels) < 3:
        return None
    if all(map(_CLOCK.fullmatch, labels)):
        return "time", labels
    seconds = {at: f"{match[1]}*" for at, label in enumerate(labels) if (match := _SECOND_PASS.fullmatch(label))}
    if seconds:
        if (found := _times([label for at, label in enumerate(labels) if at not in seconds])) is None:
            return None
        firsts = iter(found[1])
        return found[0], [seconds.get(at) or next(firsts) for at in range(len(labels))]
    matches = [match for label in labels if (match := _NUMBERED.fullmatch(label))]
    numbers = [4 * int(match[1]) - 4 + int(match[2]) if match[2] else int(match[1]) for match in matches]
    if numbers not in (list(range(len(labels))), list(range(1, len(labels) + 1))):
        return None
    kind = "period" if len(labels) > 25 or matches[0][2] else "hour ending" if numbers[0] else "hour"
    if kind == "hour ending" and re.fullmatch(r"(?i)(he|hour.ending)[ _]?25", labels[-1]):
        kind = HOURS_TO_25
    return kind, list(map(str, numbers))
