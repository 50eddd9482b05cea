"""Reads the time columns of a table as they are written: wall-clock times, before any time zone."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import UTC, datetime

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.layout import plain, without_unit
from flexwright.dsl._data.moments import Moment, parse_range
from flexwright.dsl._data.table import Table

DAY_S, HOUR_S = 86400.0, 3600.0
_TIME_NAME = re.compile(r"(.*_)?(timestamp|datetime|date|time|datum|zeit|unix|epoch)(_.*)?")
_HOUR_NAMES = ("hour_ending", "hourending", "he", "hour", "hr", "opr_hr", "stunde", "hour_of_day")
_END_NAME = re.compile(r"(?i).*(\bend|end(ing|e|time)?\b|_end|^he$).*")
_EXCEL_1970 = 25569


@dataclass(frozen=True, eq=False)
class Clock:
    """Seconds on the wall clock since 1970, or since midnight where the table has no dates."""

    wall_s: Floats
    columns: list[int]
    has_date: bool = True
    offset_s: Floats | None = None
    length_s: Floats | None = None  # where the table gives both ends
    marks_end: bool = False
    day_s: Floats | None = None  # where the table numbers each day's hours from 1


@dataclass(frozen=True, eq=False)
class _Column:
    position: int
    day_s: Floats | None
    clock_s: Floats | None
    offset_s: Floats | None
    end_s: Floats | None = None

    @property
    def wall_s(self) -> Floats:
        return np.asarray(sum(part for part in (self.day_s, self.clock_s) if part is not None))


def read_clock(table: Table) -> Clock | None:
    named = [table.position(name) for name in table.options.time or ()]
    if table.options.time_format:
        return _formatted(table, named or [0])
    found = [column for at in named or range(len(table.header)) if (column := _column(table, at, bool(named)))]
    whole = [
        column for column in found if column.day_s is not None and column.clock_s is not None and column.clock_s.any()
    ]
    whole = sorted(whole, key=lambda column: column.offset_s is None)  # those that say their zone are surest
    dates = [column for column in found if column.day_s is not None] or _date_from_parts(table)
    clocks = [column for column in found if column.day_s is None]
    if whole:
        return _from_columns(
            table, [column for column in whole if (column.offset_s is None) == (whole[0].offset_s is None)]
        )
    day_s, used = (dates[0].day_s, [dates[0].position]) if dates else (None, [])
    if clocks:
        joined = [
            replace(
                column,
                day_s=day_s,
                end_s=None if column.end_s is None else column.end_s + (0 if day_s is None else day_s),
            )
            for column in clocks
        ]
        clock = _from_columns(table, joined)
        return replace(clock, columns=clock.columns + used)
    hours = [at for at in named if at not in used] or [table.position(name) for name in _HOUR_NAMES if table.has(name)]
    if hours:
        return _from_hours(table, hours[0], day_s, used)
    return _from_columns(table, dates[:1]) if dates else None


def _from_columns(table: Table, columns: list[_Column]) -> Clock:
    def is_end(column: _Column) -> bool:
        return bool(_END_NAME.fullmatch(table.header[column.position]))

    start = min(columns[:2], key=is_end)
    end_s = start.end_s
    if len(columns) > 1:
        other = columns[1] if start is columns[0] else columns[0]
        later_s = (other.wall_s - start.wall_s) % DAY_S
        if len(columns) > 2 or not (is_end(other) or np.median(later_s) in np.diff(np.unique(start.wall_s))):
            names = ", ".join(table.header[column.position] for column in columns)
            raise InputError(f"{table.name} has several time columns: {names}. Say which to use, with `time`.")
        end_s = other.wall_s
    if end_s is None:
        ends_at_24 = start.clock_s is not None and start.clock_s.max() == DAY_S and start.clock_s.min() > 0
        marks_end = table.options.label == "end" if table.options.label else ends_at_24 or is_end(start)
        return Clock(start.wall_s, [start.position], start.day_s is not None, start.offset_s, None, marks_end)
    length_s = np.where(end_s > start.wall_s, end_s - start.wall_s, (end_s - start.wall_s) % DAY_S)
    return Clock(
        start.wall_s, [column.position for column in columns], start.day_s is not None, start.offset_s, length_s
    )


def _from_hours(table: Table, position: int, day_s: Floats | None, used: list[int]) -> Clock:
    hours = table.numbers(position) + (table.numbers("minute") / 60 if table.has("minute") else 0.0)
    is_end = bool(_END_NAME.fullmatch(table.header[position])) or (hours.min() > 0 and hours.max() >= 24)
    if not table.options.label and not is_end and hours.min() == 1:
        raise InputError(
            f"{table.name} counts hours from 1, so they may mark starts or ends. Set `label` to start or end."
        )
    marks_end = table.options.label == "end" if table.options.label else is_end
    counts = marks_end and day_s is not None and not (hours % 1).any()
    return Clock(
        hours * HOUR_S + (0 if day_s is None else day_s),
        [*used, position],
        day_s is not None,
        None,
        None,
        marks_end,
        day_s if counts else None,
    )


def _date_from_parts(table: Table) -> list[_Column]:
    if not all(map(table.has, ("year", "month", "day"))):
        return []
    parts = zip(*(table.numbers(name).astype(int).tolist() for name in ("year", "month", "day")), strict=True)
    position = table.position("day")
    return [_Column(position, _days_s(table, position, [Moment(day, False, None, None) for day in parts]), None, None)]


def _column(table: Table, position: int, is_named: bool) -> _Column | None:
    is_time = is_named or bool(_TIME_NAME.fullmatch(plain(table.header[position])))
    if table.columns[position].dtype != object and not is_time:
        return None
    texts = table.texts(position)
    if not any(map(parse_range, texts[:3])) or (texts[0].isdigit() and not is_time):
        return _numeric(table, position, texts, is_named) if is_time else None
    known = {text: parse_range(text) for text in set(texts)}
    ranges = [found for text in texts if (found := known[text])]
    if len(ranges) < len(texts):
        row = [bool(known[text]) for text in texts].index(False)
        raise InputError(
            f"{table.name}:{table.lines[row]}: {texts[row]!r} is not a time. Correct it, or set `time_format`."
        )
    starts = [found[0] for found in ranges]
    day_s = _days_s(table, position, starts) if all(start.day for start in starts) else None
    clock_s = (
        np.array([start.clock_s or 0.0 for start in starts])
        if any(start.clock_s is not None for start in starts)
        else None
    )
    offsets = [start.offset_s for start in starts]
    end_s = None
    if all(len(found) == 2 for found in ranges):
        ends = [found[1] if found[1].day else replace(found[0], clock_s=found[1].clock_s) for found in ranges]
        end_s = _days_s(table, position, [*ends, *starts])[: len(ends)] + [end.clock_s or 0.0 for end in ends]
    return _Column(position, day_s, clock_s, None if None in offsets else np.array(offsets, float), end_s)


def _numeric(table: Table, position: int, texts: list[str], is_named: bool) -> _Column | None:
    """Seconds or milliseconds since 1970, or Excel's day numbers. Small numbers are not times."""
    try:
        values = table.numbers(position)
    except InputError:
        if not is_named and without_unit(table.header[position]) not in ("timestamp", "datetime", "date", "time"):
            return None
        raise InputError(
            f"{table.name}:{table.lines[0]}: {texts[0]!r} is not a time that can be read. Set `time_format`."
        ) from None
    if values.min() > 1e8:
        return _Column(
            position, np.zeros(len(values)), values / (1000 if values.min() > 1e11 else 1), np.zeros(len(values))
        )
    if _EXCEL_1970 < values.min() <= values.max() < 80_000:
        return _Column(position, (values // 1 - _EXCEL_1970) * DAY_S, np.round(values % 1 * DAY_S), None)
    return None


def _days_s(table: Table, position: int, moments: list[Moment]) -> Floats:
    local = {moment.day for moment in moments if moment.day and moment.is_local}
    day_first, name = table.options.day_first, table.header[position].upper()
    if day_first is None:
        if any(day > 12 for _, _, day in local) or re.search(r"DD.MM", name) or "." in table.texts(position)[0][:3]:
            day_first = True
        elif any(month > 12 for _, month, _ in local) or re.search(r"MM.DD", name) or all(m == d for _, m, d in local):
            day_first = False
        else:
            raise InputError(
                f"{table.name}: in {table.texts(position)[0]!r}, day and month could be either way round. "
                "Set `day_first`."
            )
    days = []
    for row, moment in enumerate(moments):
        try:
            days.append(moment.days_since_1970(day_first))
        except ValueError:
            raise InputError(
                f"{table.name}:{table.lines[row % len(table)]}: there is no such date. "
                "Correct it, or check `day_first`."
            ) from None
    return np.asarray(DAY_S * np.array(days))


def _formatted(table: Table, positions: list[int]) -> Clock:
    moments = []
    for line, *parts in zip(table.lines, *map(table.texts, positions), strict=True):
        try:
            moments.append(datetime.strptime(" ".join(parts), str(table.options.time_format)))
        except (ValueError, re.error):
            raise InputError(
                f"{table.name}:{line}: {' '.join(parts)!r} does not match `time_format`. Correct one."
            ) from None
    offsets = [offset.total_seconds() for moment in moments if (offset := moment.utcoffset()) is not None]
    wall_s = np.array([moment.replace(tzinfo=UTC).timestamp() for moment in moments])
    return Clock(
        wall_s, positions, offset_s=np.array(offsets) if offsets else None, marks_end=table.options.label == "end"
    )
