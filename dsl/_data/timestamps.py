"""Turns a table's wall-clock times into intervals of real time, across time zones and changes of the clocks."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from datetime import tzinfo

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.clock import Clock, usual_spacing_s
from flexwright.dsl._data.formats.across import HOURS_TO_25
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.mixed import check_one_series
from flexwright.dsl._data.reading import note_reading
from flexwright.dsl._data.repeats import merged_repeats
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S, HOUR_S
from flexwright.dsl._data.timed import Timed
from flexwright.dsl._data.zones import known_zones, real_times

_SHARE_BEFORE = {
    "start": 0.0,
    "number": 0.0,
    "change": 0.0,
    "middle": 0.5,
    "end": 1.0,
}  # of an interval, before its label


def timed_values(
    table: Table,
    clock: Clock,
    columns: Sequence[int],
    values: Floats,
    horizon: Horizon,
    window_s: tuple[float, float] = (-np.inf, np.inf),
) -> Timed:
    """`values` come from `columns`, with a row for each of the table's. Doubts are a fault only within `window_s`."""
    usual_s = usual_spacing_s(clock.wall_s) or horizon.step.total_seconds()
    lengths_s = _lengths_s(clock, usual_s)
    starts_s, zone = _starts_s(table, clock, lengths_s, horizon, window_s)
    if (skipped := np.isnan(starts_s) & np.isfinite(values).any(axis=1)).any():
        raise InputError(
            f"{table.name}:{table.lines[skipped.argmax()]}: the clocks skip this time, so the file keeps another "
            "zone's time. Set its `timezone`, as a name or as a fixed offset such as '+01:00'."
        )
    _check_25th_hour(table, clock, _within(starts_s, lengths_s, window_s))
    rows = np.flatnonzero(np.isfinite(starts_s))
    if not len(rows):
        raise InputError(f"{table.name} has no time that exists in its zone. Check its `timezone`.")
    rows = rows[np.argsort(starts_s[rows], kind="stable")]
    starts_s, values = starts_s[rows], values[rows]
    if not (is_new := np.append(True, np.diff(starts_s) > 0)).all():
        within = _within(starts_s, lengths_s[rows], window_s) | (is_new.sum() == 1)  # one time shows no step
        values = merged_repeats(table, clock, columns, rows, values, starts_s, within, horizon)
        rows, starts_s = rows[is_new], starts_s[is_new]
    if is_new.mean() > 0.75:  # else the series share their times, which `repeats` has settled
        known = np.isfinite(values).any(axis=1)
        check_one_series(table, [*columns, *clock.columns, *clock.others], rows[known], starts_s[known])
    next_s = np.append(starts_s[1:], np.inf)
    stretches = (usual_s >= DAY_S) & (next_s - starts_s <= 1.11 * usual_s)  # days and months differ in length
    if clock.label == "change":
        stretches = np.isfinite(next_s)
    ends_s = np.where(stretches, next_s, np.minimum(starts_s + lengths_s[rows], next_s))
    if usual_s == DAY_S and clock.has_date and clock.label == "start" and horizon.zone:
        day_s = real_times(clock.wall_s[rows[-1]] + np.array([0, DAY_S]), horizon.zone)
        if day_s[0] == starts_s[-1] and lengths_s[rows[-1]] == DAY_S:  # the last day may have 23 or 25 hours too
            ends_s[-1] = day_s[1]
    first = int((ends_s > window_s[0]).argmax())
    note_reading(
        table,
        columns,
        rows[first],
        time_columns=[table.header[at] for at in sorted(clock.columns)],
        zone=zone,
        label=clock.label,
        step_s=float(lengths_s[rows[first]]),
        first_time=_time_text(starts_s[first], clock, horizon),
    )
    return Timed(starts_s, ends_s, values)


def _check_25th_hour(table: Table, clock: Clock, within: Mask) -> None:
    if HOURS_TO_25 not in table.header or table.options.period or clock.day_s is None:
        return
    hours = table.numbers(HOURS_TO_25)
    if (unclear := within & (hours > 2) & np.isin(clock.day_s, clock.day_s[hours == 25])).any():
        raise InputError(
            f"{table.name}:{table.lines[unclear.argmax()]}: HE25 could be the day's last hour, or the one that comes "
            "twice. If the hours are in order, set `period: 1h`; else name that column after its hour, as in HE2*."
        )


def _time_text(seconds: float, clock: Clock, horizon: Horizon) -> str:
    if clock.has_date:
        return horizon.time_label(seconds)
    return f"{seconds % DAY_S // HOUR_S:02.0f}:{seconds // 60 % 60:02.0f}"


def _within(starts_s: Floats, lengths_s: Floats, window_s: tuple[float, float]) -> Mask:
    return (starts_s + lengths_s > window_s[0]) & (starts_s < window_s[1])


def _lengths_s(clock: Clock, usual_s: float) -> Floats:
    if clock.length_s is None:
        return _local_spacings_s(clock, usual_s)
    ends_on_last_tick = np.isin(usual_s - clock.length_s, (1, 60)) & (usual_s >= 300)  # as in 00:00 to 00:59
    return np.where((clock.length_s % DAY_S > 0) & ~ends_on_last_tick, clock.length_s, usual_s)


def _local_spacings_s(clock: Clock, usual_s: float) -> Floats:
    """A file may change its step. A longer one must last for hours, or else it is a few missing rows."""
    times_s, which = np.unique(clock.wall_s, return_inverse=True)
    spacings_s = np.diff(times_s)
    firsts = np.flatnonzero(np.diff(spacings_s, prepend=0))
    counts, steps_s = np.diff(firsts, append=len(spacings_s)), spacings_s[firsts]
    lasts = (counts >= 4) & (steps_s <= HOUR_S) & ((steps_s <= usual_s) | (counts * steps_s >= 6 * HOUR_S))
    if clock.label not in ("start", "end") or (steps_s[lasts] == usual_s).all() or usual_s > HOUR_S:
        return np.broadcast_to(usual_s, clock.wall_s.shape)
    # Outside such a run, a row takes the shorter step of the runs on either side.
    steady = np.flatnonzero(np.repeat(lasts, counts))
    own = np.arange(len(times_s)) - (clock.label == "end")
    before = steady[(np.searchsorted(steady, own, "right") - 1).clip(min=0)]
    after = steady[np.searchsorted(steady, own).clip(max=len(steady) - 1)]
    return np.asarray(np.minimum(spacings_s[before], spacings_s[after])[which])


def _starts_s(
    table: Table, clock: Clock, lengths_s: Floats, horizon: Horizon, window_s: tuple[float, float]
) -> tuple[Floats, str]:
    """When each row begins, with NaN for a time that the clocks skip; and the zone, in words."""
    wall_s = clock.wall_s - _SHARE_BEFORE[clock.label] * lengths_s
    stated, source = (clock.zone.zones, clock.zone.source) if clock.zone else ((None,), "")
    if not clock.has_date:
        whose = f"{stated[0]}, from {source}" if stated and stated[0] else "the horizon's clock"
        return wall_s, f"{whose if clock.offset_s is None else 'as written with each time'}, on every day"
    if horizon.zone is None:
        # Local times can be matched by the wall clock. Universal ones cannot: the horizon is hardly in UTC.
        is_local = "UTC" not in map(str, stated)
        if clock.offset_s is not None:
            is_local = np.ptp(clock.offset_s) == 0 and clock.offset_s[0] != 0
        if not is_local or table.options.timezone:
            raise InputError(f"the times in {table.name} have a zone, and the horizon has none. Set horizon.timezone.")
        return wall_s, "matched by the wall clock, since the horizon has no zone"
    if clock.offset_s is not None:
        return wall_s - clock.offset_s, "as written with each time"
    zones = known_zones(table.name, clock.zone, horizon.zone)
    starts_s, unclear = _in_zone(clock, wall_s, zones[0])
    within = _within(starts_s, lengths_s, window_s)
    for zone in zones[1:]:
        other_s, _ = _in_zone(clock, wall_s, zone)
        if ((other_s != starts_s) & (within | _within(other_s, lengths_s, window_s))).any():
            raise InputError(
                f"from {source}, the times in {table.name} could be in {zones[0]} or in {zone}. "
                "Set `timezone` to the one that is meant."
            )
    if (unclear & within).any():
        raise InputError(
            f"{table.name}:{table.lines[(unclear & within).argmax()]}: this hour comes twice as the clocks go back, "
            "and the rows are not in order. Sort the file, or write offsets in its times."
        )
    return starts_s, f"{zones[0]}, from {source}" if source else f"{zones[0]}, the horizon's: the file names none"


def _in_zone(clock: Clock, wall_s: Floats, zone: tzinfo) -> tuple[Floats, Mask]:
    """Real times; and which of them come twice with nothing to tell them apart."""
    real_s, later_s = real_times(wall_s, zone), real_times(wall_s, zone, fold=1)
    is_skipped, comes_twice = later_s < real_s, later_s > real_s
    if clock.label == "end" and comes_twice.any() and _ends_follow_the_clock(clock, comes_twice, zone):
        ends_s, unclear = _in_zone(replace(clock, label="start"), clock.wall_s, zone)
        return ends_s - (clock.wall_s - wall_s), unclear
    twice, unclear = np.flatnonzero(comes_twice), np.zeros(len(wall_s), bool)
    if clock.flag is not None and clock.flag.any():
        in_summer = np.isin(wall_s - real_s, (wall_s - real_s)[twice]) & ~comes_twice
        marks_summer = not clock.flags_second or (clock.flag & in_summer).any()
        second = twice[clock.flag[twice] != marks_summer]
    else:
        falls, rises = (np.diff(real_s) < 0).sum(), (np.diff(real_s) > 0).sum()
        second = _seen_before(wall_s, twice[::-1] if falls > rises else twice)
        unclear = comes_twice & (min(falls, rises) > 1 + 0.05 * len(wall_s))
    real_s[second] = later_s[second]
    real_s[is_skipped] = np.nan
    if clock.day_s is not None:
        is_counted = _is_counted(wall_s, clock.day_s, zone, second)
        return np.where(is_counted, real_times(clock.day_s, zone) + wall_s - clock.day_s, real_s), unclear & ~is_counted
    if clock.label == "end" and is_skipped.any():  # the interval that ends as the clocks jump
        jumped_s = real_times(clock.wall_s[is_skipped], zone) - (clock.wall_s - wall_s)[is_skipped]
        is_free = ~np.isin(jumped_s, real_s) & (jumped_s < real_times(wall_s[is_skipped], zone))
        real_s[is_skipped] = np.where(is_free, jumped_s, np.nan)
    return real_s, unclear


def _ends_follow_the_clock(clock: Clock, starts_twice: Mask, zone: tzinfo) -> bool:
    """As the clocks go back from 02:00 to 01:00, some write that moment as 02:00, and others as 01:00 once more."""
    ends_twice = real_times(clock.wall_s, zone, fold=1) > real_times(clock.wall_s, zone)
    return clock.day_s is None and len(_seen_before(clock.wall_s, np.flatnonzero(ends_twice & ~starts_twice))) > 0


def _seen_before(wall_s: Floats, rows: Ints) -> Ints:
    """The first of each pair is summer time."""
    return np.delete(rows, np.unique(wall_s[rows], return_index=True)[1])


def _is_counted(wall_s: Floats, day_s: Floats, zone: tzinfo, second: Ints) -> Mask:
    """Markets number a day's hours in order, to 23 or 25; or they follow the clock to 24, and skip or repeat one."""
    day_length_s, into_s = real_times(day_s + DAY_S, zone) - real_times(day_s, zone), wall_s - day_s
    skips_one = (day_length_s < DAY_S) & np.isin(day_s, day_s[into_s >= day_length_s])
    repeats_one = np.isin(day_s, day_s[second]) & ~np.isin(day_s, day_s[into_s >= DAY_S])
    return np.asarray(~skips_one & ~repeats_one)
