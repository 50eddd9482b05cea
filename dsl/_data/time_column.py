"""One column of a table as moments, as they are written: on the wall clock, before any time zone."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.layout import without_unit, words
from flexwright.dsl._data.moments import is_moment, parse_moments
from flexwright.dsl._data.table import Table

DAY_S, HOUR_S = 86400.0, 3600.0
_TIME_NAME = re.compile(r"(.*_)?(timestamp|datetime|date|time|datum|zeit|unix|epoch)(_.*)?")
_HOURS_NAME = re.compile(r"(delivery_)?(hours?|period)|stunden?")
_EXCEL_1970 = 25569


@dataclass(frozen=True, eq=False)
class TimeColumn:
    """`wall_s` is in seconds since 1970, or since midnight where there is no date."""

    positions: list[int]
    wall_s: Floats
    has_date: bool = True
    has_clock: bool = True  # a date that is always at midnight has none
    offset_s: Floats | None = None
    end_s: Floats | None = None  # where each cell is an interval
    runs_to_24: bool = False  # and has no 00:00, as labels at the ends do


def read_moments(table: Table, column: str | int) -> TimeColumn:
    """A column that must hold times, in any notation. `zones.real_times` puts them into a zone."""
    position = column if isinstance(column, int) else table.position(column)
    if table.options.time_format:
        return formatted_moments(table, [position])
    if (found := find_moments(table, position, is_named=True)) is None:
        raise _unreadable(table, position)
    return found


def find_moments(table: Table, position: int, *, is_named: bool = False) -> TimeColumn | None:
    """`None` for a column that holds something else. `is_named` says that the user gave it as a time."""
    name, cells = words(table.header[position]), table.columns[position]
    is_time = is_named or bool(_TIME_NAME.fullmatch(name))
    if cells.dtype.kind == "f" and not is_time:
        return None
    first = table.texts(position, slice(3))
    may_be_terse = is_time or bool(_HOURS_NAME.fullmatch(name))
    if not any(is_moment(text, is_time=may_be_terse) for text in first):
        return _numeric(table, position, is_named) if is_time else None
    cells = np.array(table.texts(position), object) if cells.dtype.kind == "f" or first[0].isdigit() else cells
    starts, ends = parse_moments(cells, is_time=may_be_terse)
    has_date, has_clock = starts["year"] >= 0, np.isfinite(starts["clock_s"])
    if (unread := ~has_date if has_date.any() else ~has_clock).any():
        row = int(unread.argmax())
        raise InputError(
            f"{table.name}:{table.lines[row]}: {table.text(position, row)!r} is not a time. "
            "Correct it, or set `time_format`."
        )
    has_offset = np.isfinite(starts["offset_s"])
    if has_offset.any() and not has_offset.all() and not table.options.timezone:
        raise InputError(
            f"{table.name}:{table.lines[has_offset.argmin()]}: this time has no zone, and others have one. "
            "Add it, or set `timezone` for all."
        )
    day_first = _is_day_first(table, position, starts, ends)
    day_s = _days_s(table, starts, day_first) if has_date.any() else np.zeros(len(starts))
    clock_s, end_s = np.nan_to_num(starts["clock_s"]), None
    if ((ends["year"] >= 0) | np.isfinite(ends["clock_s"])).all():
        end_day_s = _days_s(table, ends, day_first) if (ends["year"] >= 0).all() else day_s
        end_s = end_day_s + np.nan_to_num(ends["clock_s"])
    offset_s = starts["offset_s"].astype(float) if has_offset.all() else None
    runs_to_24 = bool(clock_s.max() == DAY_S and clock_s.min() > 0)
    return TimeColumn(
        [position], day_s + clock_s, bool(has_date.any()), bool(clock_s.any()), offset_s, end_s, runs_to_24
    )


def find_disguised_moments(table: Table, position: int) -> TimeColumn | None:
    """Whole numbers that are times under any name: dates as YYYYMMDD, or whole minutes apart since 1970."""
    if len(table) < 3 or len(table.header) < 2 or not re.fullmatch(r"[12]\d{7,18}", table.text(position, 0)):
        return None
    texts = table.distinct(position)[0]
    if not all(map(str.isdigit, texts)):
        return None
    if all(re.fullmatch(r"20\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])([012]\d(\d\d)?)?", text) for text in texts):
        return find_moments(table, position, is_named=True)
    if (column := _numeric(table, position, is_named=False)) is None or len(texts) < 3:
        return None
    spacings_s = np.diff(np.unique(column.wall_s))
    is_regular = not (spacings_s % 60).any() and np.median(spacings_s) <= DAY_S
    return column if is_regular and column.wall_s.min() >= 1e9 else None


def closing_midnights(wall_s: Floats) -> Mask:
    """The rows whose 00:00 ends their date: in the file's order, each date runs up to it and no further."""
    if (np.diff(wall_s) < 0).sum() > (np.diff(wall_s) > 0).sum():
        return closing_midnights(wall_s[::-1])[::-1]
    is_new = np.append(True, np.diff(wall_s) != 0)  # a long table has several rows for each time
    times_s = wall_s[is_new]
    is_midnight = times_s % DAY_S == 0
    since_s, until_s = np.diff(times_s, prepend=np.nan), np.diff(times_s, append=np.nan)
    closes = is_midnight & (since_s > -DAY_S) & (since_s <= HOUR_S - DAY_S)
    opens = is_midnight & ~closes & (until_s > 0) & (until_s < DAY_S)
    in_order = not np.isin(times_s[closes], times_s[opens]).any() and (until_s[closes] != DAY_S / 2).all()
    return np.asarray((closes & in_order)[np.cumsum(is_new) - 1])


def days_s(table: Table, year: np.ndarray, month: np.ndarray, day: np.ndarray) -> Floats:
    """The midnights of dates, in seconds since 1970."""
    months = (12 * (year.astype(np.int32) - 1970) + month.astype(np.int32) - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day.astype(np.int32) - 1)
    wrong = (year < 1) | (year > 9999) | (month < 1) | (month > 12) | (days.astype("datetime64[M]") != months)
    if wrong.any():
        raise InputError(
            f"{table.name}:{table.lines[wrong.argmax()]}: there is no such date. Correct it, or check `day_first`."
        )
    return np.asarray(DAY_S * days.astype(np.int64))


def _days_s(table: Table, fields: np.ndarray, day_first: bool) -> Floats:
    swapped, month, day = fields["is_local"] & (not day_first), fields["month"], fields["day"]
    return days_s(table, fields["year"], np.where(swapped, day, month), np.where(swapped, month, day))


def _is_day_first(table: Table, position: int, *ends: np.ndarray) -> bool:
    if table.options.day_first is not None:
        return table.options.day_first
    local = np.concatenate([fields[fields["is_local"]] for fields in ends])
    name, first = table.header[position].upper(), table.text(position, 0)
    if (local["day"] > 12).any() or re.search(r"DD.MM", name) or "." in first[:3]:
        return True
    if (local["month"] > 12).any() or re.search(r"MM.DD", name) or (local["day"] == local["month"]).all():
        return False
    if table.publisher.day_first is None:
        raise InputError(f"{table.name}: in {first!r}, day and month could be either way round. Set `day_first`.")
    return table.publisher.day_first


def _numeric(table: Table, position: int, is_named: bool) -> TimeColumn | None:
    """Seconds or their thousandths since 1970, or Excel's day numbers. Small numbers are not times."""
    try:
        values = table.numbers(position)
    except InputError:
        if not is_named and without_unit(table.header[position]) not in ("timestamp", "datetime", "date", "time"):
            return None
        raise _unreadable(table, position) from None
    for per_second in (1, 1e3, 1e6, 1e9):
        if 1e8 < values.min() / per_second <= values.max() / per_second <= 1e11:
            return TimeColumn([position], values / per_second, offset_s=np.zeros(len(values)))
    if _EXCEL_1970 < values.min() <= values.max() < 80_000:
        return TimeColumn([position], np.round((values - _EXCEL_1970) * DAY_S), has_clock=bool((values % 1).any()))
    return None


def _unreadable(table: Table, position: int) -> InputError:
    return InputError(
        f"{table.name}:{table.lines[0]}: {table.text(position, 0)!r} is not a time that can be read. Set `time_format`."
    )


def formatted_moments(table: Table, positions: list[int]) -> TimeColumn:
    """Columns that together match `time_format`."""
    moments = []
    for line, *parts in zip(table.lines, *map(table.texts, positions), strict=True):
        try:
            moments.append(datetime.strptime(" ".join(parts), str(table.options.time_format)))
        except (ValueError, re.error):
            raise InputError(
                f"{table.name}:{line}: {' '.join(parts)!r} does not match `time_format`. Correct one, or leave it out."
            ) from None
    offsets = [offset.total_seconds() for moment in moments if (offset := moment.utcoffset()) is not None]
    wall_s = np.array([moment.replace(tzinfo=UTC).timestamp() for moment in moments])
    return TimeColumn(positions, wall_s, True, bool((wall_s % DAY_S).any()), np.array(offsets) if offsets else None)
