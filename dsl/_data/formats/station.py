"""Weather files in which a small table about the site stands above the tables of readings."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

from flexwright.dsl._data.layout import Row, is_value, mentions, plain

_ZONE_KEYS = {"utc_offset_seconds", "time_zone", "timezone"}


def split_station(rows: list[Row], wanted: Sequence[str]) -> tuple[list[Row], list[Row]]:
    """The rows about the site, and those of the longest table with a wanted column. Most files have only the latter."""
    keys = [set(map(plain, cells)) for _, cells in rows[:20]]
    site = next((at for at, names in enumerate(keys) if "latitude" in names and names & _ZONE_KEYS), None)
    if site is None:
        return [], rows
    starts = [at for at in range(site + 2, len(rows) - 1) if _is_header(rows[at][1])]
    if not starts or mentions(rows[site][1], wanted) or rows[starts[0]][1] == rows[site][1]:
        return [], rows
    tables: dict[tuple[str, ...], list[Row]] = {}
    for start, end in itertools.pairwise([*starts, len(rows)]):
        tables.setdefault(tuple(rows[start][1]), []).extend(rows[start:end])
    return rows[: starts[0]], max(tables.values(), key=lambda table: (mentions(table[0][1], wanted), len(table)))


def _is_header(cells: list[str]) -> bool:
    return plain(cells[0]) in ("time", "year", "location_id") and not any(map(is_value, cells))
