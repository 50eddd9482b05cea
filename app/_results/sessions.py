"""What became of each charging session, by column, and as `sessions.csv`."""

from __future__ import annotations

import csv
import io
from collections.abc import Sequence
from typing import Any

from flexwright._results.schedule import as_text_cell
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._data.horizon import time_zone
from flexwright.dsl._scheduling.fleet import Installed

SESSIONS_FILE = "sessions.csv"
SESSIONS_OPENING = b"device,row,bus,arrival,departure,energy_kwh,before_kwh,"

Columns = dict[str, list[Any]]


def sessions_at(fleet: Sequence[Installed], point: Floats) -> Columns:
    """Empty where no device has sessions."""
    columns: Columns = {}
    for unit in fleet:
        if unit.behaviour.sessions:
            own = unit.behaviour.sessions(lambda value: value.at(point))
            for name, values in {"device": [unit.name] * len(own["row"]), **own}.items():
                columns.setdefault(name, []).extend(values)
    return columns


def sessions_frame(columns: Columns, timezone: str | None) -> Any:
    import pandas as pd

    frame = pd.DataFrame(columns)
    zone = time_zone(timezone) if timezone else pd.Timestamp(frame.arrival[0]).tz if len(frame) else None
    for end in ("arrival", "departure"):
        frame[end] = pd.to_datetime(frame[end], format="ISO8601", utc=True).dt.tz_convert(zone)
    return frame


def sessions_csv(columns: Columns) -> str:
    buffer = io.StringIO()
    rows = ([as_text_cell(x) if isinstance(x, str) else x for x in row] for row in zip(*columns.values(), strict=True))
    csv.writer(buffer, lineterminator="\n").writerows([list(columns), *rows])
    return buffer.getvalue()
