"""Settles what a table's inventory says about the time of each row, and asks where it leaves two readings."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.counters import counts_within, hour_numbers, intervals_of_hour, periods_of_day
from flexwright.dsl._data.horizon import time_zone
from flexwright.dsl._data.inventory import Inventory, is_surely_hour, take_inventory
from flexwright.dsl._data.layout import plain, words
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S, HOUR_S, TimeColumn, closing_midnights
from flexwright.dsl._data.zones import StatedZone, offset_of, zones_in, zones_named, zones_under

_END_NAME = re.compile(
    r"(.*_)?(end.*|.*end(ing|e|time)?|he|stop|until|till?|bis|fin|fine|fim|hasta|até|jusqu|eind.*|.*einde?|slut.*"
    r"|loppu.*|päättym.*|lõpp.*|koniec|końc.*|konec|vége|kraj|sfârșit|pabaiga|beigas|λήξη|τέλοσ|край)(_.*)?"
    r"|(.*_)?to(_utc|_gmt)?|(.*_)?tot(_.*)?|(data|datum|czas|godzina|čas)_do(_utc|_cet)?|do(_utc|_cet)?"
    r"|(fecha|hora|data|date|heure)_finale?(_.*)?"
)
_START_NAME = re.compile(r".*(start|begin|anfang).*|(.*_)?(from|von|van|fra|från|od|desde|debut|début|inizio)(_.*)?")
_SPEAKS_OF_ENDS = re.compile(r"(?i)\b(hour|interval)[- ]ending|\bend of (the |each )?(hour|interval)")
_TRUE = ("y", "yes", "true", "1")


@dataclass(frozen=True, eq=False)
class Clock:
    """Seconds on the wall clock since 1970, or since midnight where the table has no dates."""

    wall_s: Floats
    columns: list[int]
    has_date: bool = True
    offset_s: Floats | None = None
    length_s: Floats | None = None  # where the table gives both ends
    label: str = "start"  # or an interval's "end", "middle" or "number", or a "change" that holds until the next
    day_s: Floats | None = None  # where the table numbers each day's hours or periods
    zone: StatedZone | None = None
    flag: Mask | None = None  # tells the two passes of an hour apart
    flags_second: bool = False  # by its name; else it may as well mark summer time
    others: tuple[int, ...] = ()  # columns that say the same again

    def rows(self, picked: Ints) -> Clock:
        arrays: dict[str, Any] = {key: v[picked] for key, v in vars(self).items() if isinstance(v, np.ndarray)}
        return replace(self, **arrays)


def usual_spacing_s(wall_s: Floats) -> float | None:
    spacings, counts = np.unique(np.diff(np.unique(wall_s)), return_counts=True)
    return float(spacings[counts.argmax()]) if len(spacings) else None


def read_clock(table: Table, values: Sequence[str] = ()) -> Clock | None:
    """`values` are the columns to be read, since a publisher may label some by their ends."""
    _check_one_entity(table)
    found = take_inventory(table)
    clock = _from_stamps(table, found) if _goes_by_stamps(table, found) else _from_dates(table, found)
    if clock is None:
        return None
    clock = replace(clock, others=(*clock.others, *found.moments))
    return _with_zone(table, found, _with_flag(table, found, _with_label(table, found, clock, values)))


def _check_one_entity(table: Table) -> None:
    """The changes of two sensors do not share their times, so no repeat would show that there are two."""
    if table.publisher.label == "change" and len(entities := table.distinct(table.position("entity_id"))[0]) > 1:
        raise InputError(
            f"{table.name} has {len(entities)} entities. Pick one, as in `where: {{entity_id: {entities[0]}}}`."
        )


def _goes_by_stamps(table: Table, found: Inventory) -> bool:
    """Beside a date and a time of day, a stamp may only say when a row was revised."""
    if not (found.stamps and found.dates and found.clocks):
        return bool(found.stamps)
    wall_s = found.dates[0].wall_s + found.clocks[0].wall_s
    if all(len(np.unique(stamp.wall_s)) < len(np.unique(wall_s)) / 2 for stamp in found.stamps):
        return False
    if all(len(np.unique((stamp.wall_s - wall_s) % DAY_S)) > 3 for stamp in found.stamps) and np.ptp(wall_s % DAY_S):
        raise _which_column(table, found.moments)
    return True


def _name(table: Table, column: TimeColumn) -> str:
    return table.header[column.positions[0]]


def _is_end(name: str) -> bool:
    is_span = re.search(r"(^|_)(van_tot|fra_til|från_till|od_do)(_|$)", words(name))
    return not is_span and _END_NAME.fullmatch(words(name)) is not None


def _which_column(table: Table, positions: list[int]) -> InputError:
    names = ", ".join(table.header[at] for at in positions)
    return InputError(f"{table.name} has several time columns: {names}. Say which to use, with `time`.")


def _from_stamps(table: Table, found: Inventory) -> Clock:
    clock = _start_and_end(table, _surest(table, found.stamps))
    if (clock.wall_s % HOUR_S).any() or clock.length_s is not None:
        return clock
    for at in found.roles["period"]:
        # Periods of the day differ only between the two passes of an hour, and add nothing to its stamp.
        if counts_within(table, at, clock.wall_s) and _recurs_hourly(table, at, clock):
            into_s, length_s = intervals_of_hour(table, at, clock.wall_s)
            start_s = clock.wall_s - HOUR_S * ((table.options.label or clock.label) == "end")
            return Clock(start_s + into_s, [*clock.columns, at], clock.has_date, clock.offset_s, length_s, "number")
    is_local = clock.offset_s is None and not zones_in(table.header[clock.columns[0]])
    for at in found.roles["hour"] if is_local else ():
        is_ending = _is_end(table.header[at]) and all(map(str.isdigit, table.distinct(at)[0]))
        if is_ending and np.median((table.numbers(at) * HOUR_S - clock.wall_s) % DAY_S) == 0:
            return replace(clock, label="end", columns=[*clock.columns, at])
    return clock


def _recurs_hourly(table: Table, position: int, clock: Clock) -> bool:
    hours = len(np.unique(clock.wall_s))
    return bool(table.numbers(position).max() <= 12 and len(table) >= 2 * hours)


def _surest(table: Table, columns: list[TimeColumn]) -> list[TimeColumn]:
    """Those that say their zone best. The others must be the same times in another zone, or say less."""

    def sureness(column: TimeColumn) -> int:
        if column.offset_s is not None:
            return 3
        zone = next(iter(zones_in(_name(table, column)) or ()), None)
        return 0 if zone is None else 1 if zone.utcoffset(None) is None else 2  # a fixed offset repeats no hour

    best = max(map(sureness, columns))
    surest = [column for column in columns if sureness(column) == best]
    for column in columns:
        if sureness(column) < best:
            shifts_s = np.unique(column.wall_s - surest[0].wall_s)
            is_same = len(shifts_s) <= 3 and np.ptp(shifts_s) <= 2 * HOUR_S and abs(shifts_s).max() <= DAY_S
            if not is_same and len(np.unique(column.wall_s)) >= len(np.unique(surest[0].wall_s)):
                raise _which_column(table, [other.positions[0] for other in columns])
    return surest


def _start_and_end(table: Table, columns: list[TimeColumn]) -> Clock:
    def instant_s(column: TimeColumn) -> Floats:
        return column.wall_s if column.offset_s is None else column.wall_s - column.offset_s

    distinct: list[TimeColumn] = []
    for column in sorted(columns, key=lambda column: _is_end(_name(table, column))):
        if not any(np.array_equal(instant_s(column), instant_s(other)) for other in distinct):
            distinct.append(column)
    if table.publisher.label == "change":  # the others say when it was last heard from
        distinct = [column for column in distinct if plain(_name(table, column)) == "last_changed"] or distinct
    start, *rest = distinct
    length_s = None if start.end_s is None else start.end_s - start.wall_s
    if rest:
        length_s = instant_s(rest[0]) - instant_s(start)
        follows = np.median(length_s % DAY_S) in np.diff(np.unique(start.wall_s))
        is_start = bool(table.options.time or _START_NAME.fullmatch(words(_name(table, start))))
        if len(rest) > 1 or not (_is_end(_name(table, rest[0])) or (is_start and follows)):
            raise _which_column(table, [column.positions[0] for column in columns])
    positions = list(dict.fromkeys(at for column in distinct for at in column.positions))
    if length_s is not None:
        length_s = np.where(length_s > 0, length_s, length_s % DAY_S)
        return Clock(start.wall_s, positions, start.has_date, start.offset_s, length_s)
    closes = closing_midnights(start.wall_s) & start.has_date
    runs_to_24 = start.runs_to_24 or (closes.any() and not _START_NAME.fullmatch(words(_name(table, start))))
    label = "end" if _is_end(_name(table, start)) or runs_to_24 else "start"
    return Clock(start.wall_s + DAY_S * closes, positions, start.has_date, start.offset_s, label=label)


def _from_dates(table: Table, found: Inventory) -> Clock | None:
    date = _the_date(table, found.dates)
    day_s, used = (date.wall_s, date.positions) if date else (np.zeros(len(table)), [])
    if found.clocks:
        dated = [
            replace(
                column,
                positions=column.positions + used,
                wall_s=column.wall_s + day_s,
                has_date=bool(date),
                end_s=None if column.end_s is None else column.end_s + day_s,
            )
            for column in found.clocks
        ]
        if date and len(dated) > 1 and len({zones_in(_name(table, column)) for column in dated}) > 1:
            raise _which_column(table, found.moments)  # the date is that of only one of them
        return _from_stamps(table, replace(found, stamps=dated))

    def counters(role: str) -> list[int]:
        return [
            at
            for at in found.roles[role]
            if at in found.named
            or (role == "hour" and is_surely_hour(table.header[at]))
            or (role == "period" and not date and _is_period_of_day(table, at))
            or (date and counts_within(table, at, day_s))
        ]

    hours, periods = counters("hour"), counters("period")
    may_be_periods = (
        (date or table.options.period) and hours and not periods and not is_surely_hour(table.header[hours[0]])
    )
    if may_be_periods and (table.options.period or table.numbers(hours[0]).max() > 25):
        hours, periods = [], hours
    if (
        periods
        and (date or not hours)
        and not found.roles["minute"]
        and (not hours or table.numbers(periods[0]).max() > 12)
    ):
        if len(periods) > 1:
            raise _which_column(table, [*used, *periods])
        into_s, length_s = periods_of_day(table, periods[0], day_s)
        columns = [*used, periods[0]]
        return Clock(day_s + into_s, columns, bool(date), None, length_s, "number", day_s, others=tuple(hours))
    if hours:
        return _from_hours(table, found, hours, date)
    return _start_and_end(table, [date]) if date else None


def _is_period_of_day(table: Table, position: int) -> bool:
    """Without dates, a plain `period` may as well number the steps."""
    is_market = re.match("settlement|trading", plain(table.header[position]))
    return bool(table.options.period or is_market)


def _the_date(table: Table, dates: list[TimeColumn]) -> TimeColumn | None:
    """Of several: the first that is no end, if the others repeat it or are the same throughout."""
    starts = [column for column in dates if not _is_end(_name(table, column))] or dates
    for other in starts[1:]:
        is_remark = np.ptp(other.wall_s) == 0 < np.ptp(starts[0].wall_s)
        if not is_remark and not np.array_equal(other.wall_s, starts[0].wall_s):
            raise _which_column(table, [column.positions[0] for column in dates])
    return starts[0] if starts else None


def _from_hours(table: Table, found: Inventory, positions: list[int], date: TimeColumn | None) -> Clock:
    position, *others = sorted(positions, key=lambda at: not _is_end(table.header[at]))
    hours = hour_numbers(table, position)
    if any(np.median((hours - table.numbers(at)) % 24) > _is_end(table.header[position]) for at in others):
        raise _which_column(table, [*(date.positions if date else ()), *positions])
    day_s, columns = (date.wall_s, [*date.positions, position]) if date else (np.zeros(len(table)), [position])
    clock_s = hours * HOUR_S
    for role, unit_s in (("minute", 60), ("second", 1)):
        for at in found.roles[role][:1]:
            clock_s, columns = clock_s + unit_s * table.numbers(at), [*columns, at]
    name = words(table.header[position])
    is_end = _is_end(name) or table.publisher.label == "end" or (clock_s.min() > 0 and clock_s.max() >= DAY_S)
    if not table.options.label and not is_end and clock_s.min() == HOUR_S and not _START_NAME.fullmatch(name):
        raise InputError(
            f"{table.name} counts hours from 1, so they may mark starts or ends. Set `label` to start or end."
        )
    label = table.options.label or ("end" if is_end else "start")
    is_whole = not (clock_s % HOUR_S).any()
    counted_s = day_s if date and label == "end" and is_whole else None
    clock = Clock(day_s + clock_s, columns, bool(date), label=label, day_s=counted_s, others=tuple(others))
    for at in found.roles["period"] if is_whole else ():
        if counts_within(table, at, clock.wall_s):
            into_s, length_s = intervals_of_hour(table, at, clock.wall_s)
            start_s = clock.wall_s - HOUR_S * (label == "end") + into_s
            return replace(clock, wall_s=start_s, columns=[*columns, at], length_s=length_s, label="number")
    return clock


def _with_label(table: Table, found: Inventory, clock: Clock, values: Sequence[str]) -> Clock:
    if clock.length_s is not None:
        return clock
    publisher, label = table.publisher, table.options.label
    if not label and publisher.label and all(re.fullmatch(publisher.label_columns, plain(name)) for name in values):
        spacing_s = usual_spacing_s(clock.wall_s) or HOUR_S
        if publisher.label == "middle":
            is_centred = spacing_s == HOUR_S and (clock.wall_s % HOUR_S == HOUR_S / 2).all()
            return replace(clock, label="middle") if is_centred else clock
        is_meant = bool(values) or publisher.label_columns == ".*"
        if publisher.label == "change" or (is_meant and spacing_s < publisher.label_below_s):
            return replace(clock, label=publisher.label)
    if not label and clock.label == "start" and not _START_NAME.fullmatch(words(table.header[clock.columns[0]])):
        for line, cells in table.remarks:
            if said := _SPEAKS_OF_ENDS.search(" ".join(cells)):
                raise InputError(
                    f"{table.name}:{line} says {said[0]!r}, so its times may mark ends. Set `label` to start or end."
                )
    clock = replace(clock, label=label or clock.label)
    for at in found.roles["length"] if clock.label == "start" else ():
        texts, which = table.distinct(at)
        if all(lengths := [re.fullmatch(r"PT(\d+)([HM])", text) for text in texts]):
            seconds = [int(length[1]) * (HOUR_S if length[2] == "H" else 60.0) for length in lengths if length]
            return replace(clock, length_s=np.array(seconds)[which], columns=[*clock.columns, at])
    return clock


def _with_flag(table: Table, found: Inventory, clock: Clock) -> Clock:
    for at in found.roles["flag"]:
        texts, which = table.distinct(at)
        if {text.lower() for text in texts} <= {*_TRUE, "n", "no", "false", "0", ""}:
            flag = np.array([text.lower() in _TRUE for text in texts])[which]
            flags_second = plain(table.header[at]) not in ("dst", "is_dst", "isdst")
            return replace(clock, flag=flag, flags_second=flags_second, columns=[*clock.columns, at])
    return clock


def _with_zone(table: Table, found: Inventory, clock: Clock) -> Clock:
    """The nearest statement counts: the cells, `timezone`, a column, the header, the rows around, the publisher."""
    clock = replace(clock, others=(*clock.others, *found.roles["zone"]))
    if clock.offset_s is not None:
        return clock
    if table.options.timezone:
        return replace(clock, zone=StatedZone((time_zone(table.options.timezone),), "`timezone`"))
    in_header = zones_in(" ".join(table.header[at] for at in clock.columns))
    for at in () if in_header == zones_named(("UTC",)) else found.roles["zone"]:
        (texts, which), key = table.distinct(at), table.header[at]
        offsets_s = [offset_of(key, "-6" if text == "CST" and "CDT" in texts else text) for text in texts]
        if len(texts) > 1 and None not in offsets_s:
            return replace(clock, offset_s=np.array(offsets_s)[which], columns=[*clock.columns, at])
        zones = tuple(dict.fromkeys(zone for text in texts for zone in zones_under(key, text)))
        return replace(clock, zone=StatedZone(zones, f"the column {key}"))
    if in_header is not None:
        return replace(clock, zone=StatedZone(in_header, "the header"))
    if found.zone and None not in found.zone.zones:
        return replace(clock, zone=found.zone)
    if table.publisher.zones:
        return replace(clock, zone=StatedZone(zones_named(table.publisher.zones), f"{table.publisher.name}'s practice"))
    return replace(clock, zone=found.zone)
