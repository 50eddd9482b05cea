"""Spans of time in a table's rows, such as a car's stay at a charger: dated, or on every day."""

from __future__ import annotations

from dataclasses import dataclass
from datetime import UTC

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.horizon import Horizon, time_zone
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S, TimeColumn, read_moments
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
            start_s, end_s = (real_times((midnights_s + s).ravel(), horizon.zone or UTC) for s in (start_s, end_s))
        touches = (np.minimum(start_s, end_s) < last_s) & (
            (np.maximum(start_s, end_s) > first_s) | (start_s == first_s)
        )
        return rows[touches], start_s[touches], end_s[touches]


def read_stays(table: Table, start: int, end: int, horizon: Horizon) -> Stays:
    """From the columns at two positions. A time of day that is not after its start is on the next day."""
    starts, ends = read_moments(table, start), read_moments(table, end)
    if starts.has_date != ends.has_date:
        raise InputError(f"in {table.name}, only one end of each stay has a date. Give both one, or neither.")
    if not starts.has_date:
        if table.options.timezone or starts.offset_s is not None or ends.offset_s is not None:
            raise InputError(
                f"times of day in {table.name} follow the horizon's clock. Remove their zone, or add dates."
            )
        return Stays(starts.wall_s, ends.wall_s + DAY_S * (ends.wall_s <= starts.wall_s), are_daily=True)
    if horizon.start is None:
        raise InputError(f"{table.name} has dates, so the horizon needs a `start`. Set it.")
    start_s, end_s = _real_s(table, starts, horizon, side=0), _real_s(table, ends, horizon, side=-1)
    if (is_reversed := end_s < start_s).any():  # it may end in the second pass of an hour that comes twice
        end_s = np.where(is_reversed, _real_s(table, ends, horizon, side=-1, fold=1), end_s)
    return Stays(start_s, end_s)


def _real_s(table: Table, column: TimeColumn, horizon: Horizon, side: int, fold: int = 0) -> Floats:
    """The nearest statement of a zone counts: the cells, `timezone`, the header, a column, the rows around."""
    offset_s, stated = column.offset_s, zone_in_remarks(table.remarks)
    zone_columns = [at for at, name in enumerate(table.header) if ZONE_KEY.fullmatch(_without_side(name))]
    if table.options.timezone:
        stated = StatedZone((time_zone(table.options.timezone),), "`timezone`")
    elif (zones := zones_in(table.header[column.positions[0]])) is not None:
        stated = StatedZone(zones, "the header")
    elif zone_columns and offset_s is None:
        at = sorted(zone_columns, key=lambda at: plain(table.header[at]).startswith("end"))[side]
        (texts, which), key = table.distinct(at), table.header[at]
        offsets_s = [offset_of(key, "-6" if text == "CST" and "CDT" in texts else text) for text in texts]
        offset_s = None if None in offsets_s else np.array(offsets_s)[which]
        stated = StatedZone(tuple(zone for text in texts for zone in zones_under(key, text)), f"the column {key}")
    if horizon.zone is None and (offset_s is not None or (stated and any(stated.zones))):
        raise InputError(f"the times in {table.name} have a zone, so the horizon needs a `timezone`. Set it.")
    if offset_s is not None:
        return column.wall_s - offset_s
    candidates = known_zones(table.name, stated, horizon.zone or UTC)
    first_s, *others_s = (real_times(column.wall_s, zone, fold) for zone in candidates)
    if any((other_s != first_s).any() for other_s in others_s):
        raise InputError(
            f"the times in {table.name} could be in {' or in '.join(map(str, candidates))}. "
            "Set `timezone` to the one that is meant."
        )
    return first_s


def _without_side(name: str) -> str:
    return plain(name).removeprefix("start_").removeprefix("end_")
