"""Tables with times of day and no dates: a profile that holds on every day."""

from __future__ import annotations

from dataclasses import replace
from datetime import datetime, time, timedelta

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.clock import Clock
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S
from flexwright.dsl._data.zones import known_zones


def by_time_of_day(table: Table, clock: Clock, values: Floats, horizon: Horizon) -> tuple[Floats, Clock, Table, Floats]:
    """The horizon's edges on the table's wall clock, from the first midnight; and the rows for each day."""
    edges_s = horizon.edges_s() + _offset_s(table, clock, horizon)
    edges_s = edges_s - edges_s[0] // DAY_S * DAY_S
    # With a day before and after, since a row may reach across midnight.
    days = np.arange(-1, np.ceil(edges_s[-1] / DAY_S) + 1) if np.ptp(clock.wall_s) < DAY_S else np.zeros(1)
    rows = np.tile(np.arange(len(table)), len(days))
    wall_s = clock.wall_s[rows] + DAY_S * np.repeat(days, len(table))
    return edges_s, replace(clock.rows(rows), wall_s=wall_s), table.rows(rows), values[rows]


def _offset_s(table: Table, clock: Clock, horizon: Horizon) -> float:
    """How far the table's clock is ahead of the horizon's edges."""
    if not (horizon.start and horizon.zone):
        is_universal = "UTC" in map(str, clock.zone.zones) if clock.zone else False
        if is_universal or table.options.timezone:
            raise InputError(
                f"the times in {table.name} have a zone, so the horizon needs a `start` and a `timezone`. Set them."
            )
        return 0.0
    if clock.offset_s is not None:
        if np.ptp(clock.offset_s):
            raise InputError(f"{table.name} has several offsets from UTC, and no dates. Add them.")
        return float(clock.offset_s[0])
    zones = known_zones(table.name, clock.zone, horizon.zone)
    offsets = [{datetime.fromtimestamp(edge, zone).utcoffset() for edge in horizon.edges_s()[:-1]} for zone in zones]
    if any(others != offsets[0] for others in offsets):
        raise InputError(
            f"the times in {table.name} could be in {' or in '.join(map(str, zones))}. "
            "Set `timezone` to the one that is meant."
        )
    if len(offsets[0]) > 1:
        raise InputError(f"the clocks change within the horizon, and {table.name} has no dates. Add them.")
    return (offsets[0].pop() or timedelta()).total_seconds()


def check_numbers_steps(table: Table, used: list[int], horizon: Horizon) -> None:
    """Periods that fill a day may count from midnight, or from the horizon's start."""
    fills_a_day = len(table) * horizon.step.total_seconds() == DAY_S
    if not fills_a_day or horizon.start is None or horizon.start.time() == time() or table.has("step"):
        return
    for name in ("period", "interval"):
        if table.has(name) and table.position(name) not in used:
            raise InputError(
                f"in {table.name}, {name} may count from midnight or from the horizon's start. For midnight, set "
                f"`period: {horizon.step.total_seconds() / 60:g}min` on the file; else rename the column to step."
            )
