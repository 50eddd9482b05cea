"""Turns a table's wall-clock times into intervals of real time, across time zones and changes of the clocks."""

from __future__ import annotations

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.clock import DAY_S, HOUR_S, Clock
from flexwright.dsl._data.horizon import Horizon, time_zone
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.timed import Timed

_HEADER_ZONES = {r"CES?T": "Europe/Berlin", r"EES?T": "Europe/Athens", r"(UTC|GMT)(?![+-])": "UTC"}


def timed_values(
    table: Table, clock: Clock, values: Floats, horizon: Horizon, window_s: tuple[float, float] = (-np.inf, np.inf)
) -> Timed:
    """`values` has a row for each of the table's. Times that repeat are a fault only within `window_s`."""
    distinct = np.unique(clock.wall_s)
    spacings, counts = np.unique(np.diff(distinct), return_counts=True)
    usual_s = float(spacings[counts.argmax()]) if len(spacings) else horizon.step.total_seconds()
    starts_s, unclear = _real_times(table, clock, clock.wall_s - clock.marks_end * usual_s, horizon)
    if (skipped := np.isnan(starts_s) & np.isfinite(values).any(axis=1)).any():
        raise InputError(
            f"{table.name}:{table.lines[skipped.argmax()]}: the clocks skip this time, so the file keeps another "
            "zone's time. Set its `timezone`, as a name or as a fixed offset such as '+01:00'."
        )
    lengths_s = (
        np.full(len(table), usual_s)
        if clock.length_s is None
        else np.where(clock.length_s % DAY_S > 0, clock.length_s, usual_s)
    )
    within = (starts_s + lengths_s > window_s[0]) & (starts_s < window_s[1])
    if (unclear & within).any():
        raise InputError(
            f"{table.name}:{table.lines[(unclear & within).argmax()]}: "
            "this hour comes twice as the clocks go back, and "
            "the rows are not in order. Sort the file, or write offsets in its times."
        )
    rows = np.flatnonzero(np.isfinite(starts_s))
    starts_s, first, which = np.unique(starts_s[rows], return_index=True, return_inverse=True)
    merged = _merged(table, values[rows], which, rows, within[rows], horizon, starts_s)
    next_s = np.append(starts_s[1:], np.inf)
    ends_s = starts_s + lengths_s[rows][first]
    stretches = (usual_s >= DAY_S) & (next_s - starts_s <= 1.11 * usual_s)  # days and months differ in length
    return Timed(starts_s, np.where(stretches, next_s, np.minimum(ends_s, next_s)), merged)


def _merged(
    table: Table,
    values: Floats,
    which: np.ndarray,
    rows: np.ndarray,
    within: np.ndarray,
    horizon: Horizon,
    starts_s: Floats,
) -> Floats:
    rule, order = table.options.repeats, np.arange(len(values))
    merged = np.empty((len(starts_s), values.shape[1]))
    order = order[::-1] if rule == "first" else order
    merged[which[order]] = values[order]
    if rule == "mean":
        merged[:] = 0.0
        np.add.at(merged, which, values / np.bincount(which)[which, None])
    elif rule is None and (differs := within & ~np.isclose(merged[which], values, equal_nan=True).all(axis=1)).any():
        twins = rows[which == which[differs.argmax()]]
        apart = [
            name
            for at, name in enumerate(table.header)
            if len({table.texts(at)[row] for row in twins}) > 1 and not table.texts(at)[twins[0]][-1:].isdigit()
        ]
        remedy = "If the clocks change there, set horizon.timezone; else set `repeats` to first, last or mean"
        if apart:
            remedy = f"Pick one kind of row, as in `where: {{{apart[0]}: {table.texts(apart[0])[twins[0]]}}}`"
        moment = horizon.time_label(starts_s[which[differs.argmax()]])
        raise InputError(
            f"{table.name} has different values for {moment}, on lines {table.lines[twins[0]]} and "
            f"{table.lines[twins[1]]}. {remedy}."
        )
    return merged


def _declared_zone(table: Table, clock: Clock) -> tzinfo | None:
    if table.options.timezone:
        return time_zone(table.options.timezone)
    names = " ".join(table.header[position] for position in clock.columns).upper()
    if offset := re.search(r"(?:UTC|GMT) ?([+-]\d\d?)(?::(\d\d))?", names):
        return timezone(timedelta(hours=int(offset[1]), minutes=np.sign(int(offset[1])).item() * int(offset[2] or 0)))
    for pattern, zone in _HEADER_ZONES.items():
        if re.search(rf"(?<![A-Z]){pattern}(?![A-Z])", names):
            return time_zone(zone)
    # A TMY3 file keeps local standard time, whose offset is in its station row.
    if (
        len(table.titles) == 1
        and len(station := table.titles[0][1]) == 7
        and re.fullmatch(r"-?1?\d(\.\d+)?", station[3])
    ):
        return timezone(timedelta(hours=float(station[3])))
    return None


def _real_times(table: Table, clock: Clock, wall_s: Floats, horizon: Horizon) -> tuple[Floats, np.ndarray]:
    """NaN for a time that the clocks skip; and which times come twice with nothing to tell them apart."""
    none = np.zeros(len(wall_s), bool)
    if not clock.has_date:
        return wall_s, none
    zone = _declared_zone(table, clock)
    if horizon.zone is None:
        # Local times can be matched by the wall clock. Universal ones cannot: the horizon is hardly in UTC.
        is_local = (
            len(set(clock.offset_s)) == 1 and clock.offset_s[0] != 0
            if clock.offset_s is not None
            else str(zone) != "UTC"
        )
        if not is_local or table.options.timezone:
            raise InputError(f"the times in {table.name} have a zone, and the horizon has none. Set horizon.timezone.")
        return wall_s, none
    if clock.offset_s is not None:
        return wall_s - clock.offset_s, none
    zone = zone or horizon.zone
    if clock.day_s is not None:
        return _counted_hours(wall_s, clock.day_s, zone), none
    earlier, later = _local(wall_s, zone, fold=0), _local(wall_s, zone, fold=1)
    falls, rises = (np.diff(earlier) < 0).sum(), (np.diff(earlier) > 0).sum()
    real_s, seen = np.where(later < earlier, np.nan, earlier), set[float]()
    for row in np.flatnonzero(later > earlier)[:: -1 if falls > rises else 1]:  # the first of each pair is summer time
        real_s[row] = later[row] if wall_s[row] in seen else earlier[row]
        seen.add(wall_s[row])
    return real_s, (later > earlier) & (min(falls, rises) > 1 + 0.05 * len(wall_s))


def _local(wall_s: Floats, zone: tzinfo, fold: int = 0) -> Floats:
    return np.array(
        [datetime.fromtimestamp(seconds, UTC).replace(tzinfo=zone, fold=fold).timestamp() for seconds in wall_s]
    )


def _counted_hours(wall_s: Floats, day_s: Floats, zone: tzinfo) -> Floats:
    """Markets number a day's hours in order: to 25 on a long day; on a short one to 23, or to 24 with one left out."""
    midnight_s = _local(day_s, zone)
    is_short = _local(day_s + DAY_S, zone) - midnight_s < DAY_S
    skips_one = is_short & np.isin(day_s, day_s[wall_s - day_s == 23 * HOUR_S])
    return np.where(skips_one, _local(wall_s, zone), midnight_s + wall_s - day_s)
