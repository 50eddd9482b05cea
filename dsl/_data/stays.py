"""Spans of time in a table's rows, such as a car's stay at a charger: dated, or on every day."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from datetime import UTC, tzinfo
from itertools import chain

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.horizon import Horizon, time_zone
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S, TimeColumn, find_moments, formatted_moments, read_moments
from flexwright.dsl._data.zones import (
    ZONE_KEY,
    StatedZone,
    known_zones,
    offset_of,
    real_times,
    zone_in_remarks,
    zones_in,
    zones_under,
)

_TIME_OF_DAY = re.compile(r"(?i)\d{1,4}([:.h]\d\d)?(:\d\d(\.\d+)?)? ?([ap]\.?m\.?)? ?([a-z]{1,4}|[+-]\d\d:?\d\d)?")
_SIDE = re.compile(r"^(start|end|arrival|departure)_")


@dataclass(frozen=True, eq=False)
class Stays:
    """Seconds since 1970 UTC; or, if `are_daily`, since midnight on the horizon's clock."""

    start_s: Floats
    end_s: Floats
    are_daily: bool = False

    def touching(self, horizon: Horizon) -> tuple[Ints, Floats, Floats]:
        """The row, the start and the end of each stay that has a part in the horizon."""
        first_s, last_s = horizon.edges_s()[[0, -1]]
        rows, start_s, end_s = np.arange(len(self.start_s)), self.start_s, self.end_s
        if self.are_daily:
            midnights_s = DAY_S * np.arange(first_s // DAY_S - 2, last_s // DAY_S + 2)[:, None]
            rows = np.tile(rows, len(midnights_s))
            walls_s, zone = [(midnights_s + s).ravel() for s in (start_s, end_s)], horizon.zone or UTC
            ends_s = np.array([_when_reached_s(wall_s, zone) for wall_s in walls_s])
            is_skipped = ends_s[0] == ends_s[1]  # one that the clocks skip altogether comes an hour later
            start_s, end_s = np.where(is_skipped, [real_times(wall_s, zone) for wall_s in walls_s], ends_s)
        touches = (np.minimum(start_s, end_s) < last_s) & (
            (np.maximum(start_s, end_s) > first_s) | (start_s == first_s)
        )
        return rows[touches], start_s[touches], end_s[touches]


def holds_times_of_day(table: Table, position: int) -> bool:
    return _TIME_OF_DAY.fullmatch(table.text(position, 0)) is not None


def read_stays(
    table: Table, start: int, end: int, horizon: Horizon, dates: tuple[int | None, int | None] = (None, None)
) -> Stays:
    """From the columns at two positions, and those of their `dates` if these stand apart.

    An end that is a time of day with no date of its own, and is not after its start, is on the next day.
    """
    shares_date = dates[0] is not None and dates[1] is None and holds_times_of_day(table, end)
    starts, ends = _moments(table, start, dates[0]), _moments(table, end, dates[0] if shares_date else dates[1])
    if shares_date:
        ends = replace(ends, wall_s=ends.wall_s + DAY_S * (ends.wall_s <= starts.wall_s))
    if starts.has_date != ends.has_date:
        raise InputError(f"in {table.name}, only one end of each stay has a date. Give both one, or neither.")
    (start_offset_s, start_zone), (end_offset_s, end_zone) = _zone(table, starts, side=0), _zone(table, ends, side=-1)
    if not starts.has_date:
        zones = [zone for stated in (start_zone, end_zone) if stated for zone in stated.zones or ("unknown",)]
        is_foreign = any(zone is not None and str(zone) != str(horizon.zone) for zone in zones)
        if is_foreign or starts.offset_s is not None or ends.offset_s is not None:
            source = f", from {stated.source}" if (stated := start_zone or end_zone) else ""
            raise InputError(
                f"times of day in {table.name} follow the horizon's clock. Remove their zone{source}, or add dates."
            )
        return Stays(starts.wall_s, ends.wall_s + DAY_S * (ends.wall_s <= starts.wall_s), are_daily=True)
    if horizon.start is None:
        raise InputError(f"{table.name} has dates, so the horizon needs a `start`. Set it.")
    start_zone, end_zone = start_zone or _perhaps(end_zone), end_zone or _perhaps(start_zone)
    start_s = _real_s(table, starts.wall_s, start_offset_s, start_zone, horizon, fold=0)
    end_s = _real_s(table, ends.wall_s, end_offset_s, end_zone, horizon, fold=0)
    if (is_reversed := end_s < start_s).any():  # it may end in the second pass of an hour that comes twice
        end_s = np.where(is_reversed, _real_s(table, ends.wall_s, end_offset_s, end_zone, horizon, fold=1), end_s)
    return Stays(start_s, end_s)


def _moments(table: Table, position: int, date: int | None) -> TimeColumn:
    """A `time_format` is that of the date and the time together, or else of the time alone."""
    time_format = table.options.time_format
    if time_format and re.search(r"%[dmyYjbBcx]", time_format):
        return replace(formatted_moments(table, [position] if date is None else [date, position]), positions=[position])
    if not time_format and re.fullmatch(r"\d\d?", table.text(position, 0)):
        raise InputError(
            f"{table.name}:{table.lines[0]}: {table.text(position, 0)!r} is not a time. Write it as 09:00, or for "
            'whole hours in a file set `time_format: "%H"`.'
        )
    column = read_moments(table, position)
    if time_format:
        column = replace(column, wall_s=column.wall_s % DAY_S, has_date=False)
    if date is None:
        return column
    days = find_moments(table, date, is_named=True)
    if days is None or not days.has_date or days.offset_s is not None:
        raise InputError(
            f"{table.name}:{table.lines[0]}: {table.text(date, 0)!r} is not a plain date. Write it as 2026-07-01."
        )
    return replace(column, wall_s=days.wall_s // DAY_S * DAY_S + column.wall_s, has_date=True)


def _zone(table: Table, column: TimeColumn, side: int) -> tuple[Floats | None, StatedZone | None]:
    """The nearest statement of a zone counts: the cells, `timezone`, the header, a column, the rows around."""
    offset_s, stated = column.offset_s, zone_in_remarks(table.remarks)
    zone_columns = [at for at, name in enumerate(table.header) if ZONE_KEY.fullmatch(_SIDE.sub("", plain(name)))]
    if table.options.timezone:
        stated = StatedZone((time_zone(table.options.timezone),), "`timezone`")
    elif (zones := zones_in(table.header[column.positions[0]])) is not None:
        stated = StatedZone(zones, "the header")
    elif zone_columns and offset_s is None:
        at = sorted(zone_columns, key=lambda at: plain(table.header[at]).startswith(("end", "departure")))[side]
        (texts, which), key = table.distinct(at), table.header[at]
        offsets_s = [offset_of(key, "-6" if text == "CST" and "CDT" in texts else text) for text in texts]
        offset_s = None if None in offsets_s else np.array(offsets_s)[which]
        named = [zones_under(key, text) for text in texts]
        stated = StatedZone(tuple(chain(*named)) if all(named) else (), f"the column {key}")
    return offset_s, stated


def _perhaps(stated: StatedZone | None) -> StatedZone | None:
    """What is said of one end of a stay may or may not hold for the other."""
    return stated and StatedZone((*stated.zones, None), stated.source)


def _real_s(
    table: Table, wall_s: Floats, offset_s: Floats | None, stated: StatedZone | None, horizon: Horizon, fold: int
) -> Floats:
    if horizon.zone is None and (offset_s is not None or (stated and any(stated.zones))):
        raise InputError(f"the times in {table.name} have a zone, so the horizon needs a `timezone`. Set it.")
    if offset_s is not None:
        return wall_s - offset_s
    candidates = known_zones(table.name, stated, horizon.zone or UTC)
    first_s, *others_s = (_when_reached_s(wall_s, zone, fold) for zone in candidates)
    if any((other_s != first_s).any() for other_s in others_s):
        raise InputError(
            f"the times in {table.name} could be in {' or in '.join(map(str, candidates))}. "
            "Set `timezone` to the one that is meant."
        )
    return first_s


def _when_reached_s(wall_s: Floats, zone: tzinfo, fold: int = 0) -> Floats:
    """As `real_times`, but a time that the clocks skip is the moment at which they jump, so times keep their order."""
    wall_s, skipped = wall_s.copy(), np.arange(len(wall_s))
    while (skipped := skipped[real_times(wall_s[skipped], zone) > real_times(wall_s[skipped], zone, 1)]).size:
        wall_s[skipped] = 60 * (wall_s[skipped] // 60 + 1)
    return real_times(wall_s, zone, fold)
