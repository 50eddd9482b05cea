"""Everything in a table that speaks of time. What it all means together is for `clock.py` to settle."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.layout import without_unit, words
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import TimeColumn, days_s, find_disguised_moments, find_moments, formatted_moments
from flexwright.dsl._data.zones import ZONE_KEY, StatedZone, zone_in_remarks

_SURELY_HOURS = "hour_?ending|he|hour|hr|opr_hr|stunde|hour_of_day"
_ROLES = {
    "year": "year|yr|yyyy|jahr",
    "month": "month|mo|monat",
    "day": "day|dy|tag",
    "hour": f"{_SURELY_HOURS}|(delivery|trading|trade|operating|market)_?(hour|hr)|hour_(beginning|start|end|utc|gmt)"
    "|hours|hh|hora|ora|heure|uur",
    "minute": "minute|minutes|mi|mn",
    "second": "second|seconds",
    "period": "((settlement|trading|delivery|dispatch|opr)_?)?(period|interval)(_?(id|no|number))?"
    "|periodo|sp|isp|ptu|quarter|quarter_hour|viertelstunde"
    "|(half_?hour(ly)?|hh(?=_period))(_?period)?(_?(id|no|number))?",
    "flag": "repeated_?hour(_?flag)?|dst_?flag|(is_)?dst|fold",
    "zone": f"{ZONE_KEY.pattern}|(.*_)?(time_?zone|zeitzone)(_.*)?",
    "length": "resolution(_code)?",
}
_SURELY_ZONE = re.compile(r"UTC|GMT|CES?T|(UTC|GMT)?[+-]\d\d:\d\d|(Africa|America|Asia|Australia|Europe)/[\w/]+")
_NO_YEAR = 2000  # a leap year, so that every day has a place


@dataclass(frozen=True, eq=False)
class Inventory:
    stamps: list[TimeColumn]  # a date with a time of day
    dates: list[TimeColumn]
    clocks: list[TimeColumn]
    roles: dict[str, list[int]]  # the other columns, by the keys of `_ROLES`
    named: list[int]  # by the user, with `time`
    zone: StatedZone | None  # in the rows around the table

    @property
    def moments(self) -> list[int]:
        """The positions of all dates and times."""
        return [at for column in (*self.stamps, *self.dates, *self.clocks) for at in column.positions]


def take_inventory(table: Table) -> Inventory:
    """With `time`, other dates, times, hours and periods are left out: the user has chosen."""
    named = [table.position(name) for name in table.options.time or ()]
    if table.options.time_format:
        found = [formatted_moments(table, named or [0])]
    else:
        positions = named or range(len(table.header))
        found = [column for at in positions if (column := find_moments(table, at, is_named=bool(named)))]
        if not named and not any(column.has_date for column in found):
            found += [column for at in positions if (column := find_disguised_moments(table, at))]
    taken = {at for column in found for at in column.positions}
    roles: dict[str, list[int]] = {role: [] for role in _ROLES}
    for at, name in enumerate(table.header):
        role = _role(name) or ("hour" if at in named else "zone" if _holds_zones(table, at) else None)
        if role and at not in taken and not (named and role == "hour" and at not in named):
            roles[role].append(at)
    if any(at in named for at in roles["period"]):
        roles["period"] = [at for at in roles["period"] if at in named]
    if len(named) > 1 and len(roles["hour"]) == 2 and not roles["period"]:
        roles["period"] = [roles["hour"].pop()]
    dates = [column for column in found if column.has_date and not column.has_clock]
    stamps = [column for column in found if column.has_date and column.has_clock]
    return Inventory(
        stamps,
        dates or ([] if stamps else _date_from_parts(table, roles)),
        [column for column in found if not column.has_date],
        roles,
        named,
        zone_in_remarks(table.remarks),
    )


def is_surely_hour(name: str) -> bool:
    """Other names, such as `hours`, may be those of a quantity."""
    return re.fullmatch(_SURELY_HOURS, without_unit(name)) is not None


def _holds_zones(table: Table, position: int) -> bool:
    if not _SURELY_ZONE.fullmatch(table.text(position, 0)):
        return False
    return all(map(_SURELY_ZONE.fullmatch, table.distinct(position)[0]))


def _role(name: str) -> str | None:
    spellings = (words(name), without_unit(name))
    return next((role for role, names in _ROLES.items() if any(re.fullmatch(names, s) for s in spellings)), None)


def _date_from_parts(table: Table, roles: dict[str, list[int]]) -> list[TimeColumn]:
    if not roles["month"] or not roles["day"]:
        return []
    positions = [roles[part][0] for part in ("year", "month", "day") if roles[part]]
    if roles["year"]:
        year, month, day = (table.numbers(at).clip(-1, 10_000) for at in positions)
        return [TimeColumn(positions, days_s(table, year, month, day), has_clock=False)]
    try:
        month, day = (table.numbers(at).clip(-1, 99) for at in positions)
        wall_s = days_s(table, np.full(len(table), _NO_YEAR), month, day)
    except InputError:
        return []  # such as days of the week
    is_calendar = roles["hour"] and np.ptp(wall_s) > 0  # and not the profile of one day
    return [TimeColumn(positions, wall_s, has_clock=False)] if is_calendar else []


def time_positions(table: Table) -> list[int]:
    """The columns that label the rows of a table of samples. Month, day and hour beside a timestamp are features."""
    found = take_inventory(table)
    hours = [at for at in found.roles["hour"] if at in found.named or is_surely_hour(table.header[at])]
    dates = [column for column in found.dates if len(column.positions) != 2]
    moments = [at for column in (*found.stamps, *dates, *found.clocks) for at in column.positions]
    return moments + ([] if found.stamps or found.clocks else hours[:1])
