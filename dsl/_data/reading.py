"""How each file was read, for the user to check."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import listing
from flexwright.dsl._data.table import Table

Reading = dict[str, Any]

_LABELS = {
    "start": "each row gives the start of its interval",
    "end": "each row gives the end of its interval",
    "middle": "each row gives the middle of its interval",
    "number": "each row gives the number of its interval",
    "change": "each value holds until the next",
}

Readings = dict[tuple[object, ...], list[Reading]]
"""By what was read, such as a device's key, so that new data replaces the account of the old."""

_noted: ContextVar[Readings | None] = ContextVar("readings", default=None)
_subject: ContextVar[tuple[object, ...]] = ContextVar("subject", default=())


@contextmanager
def noting_readings(readings: Readings) -> Iterator[None]:
    """Add to `readings` each series that is read from a file within this."""
    token = _noted.set(readings)
    try:
        yield
    finally:
        _noted.reset(token)


@contextmanager
def reading_for(*subject: object) -> Iterator[None]:
    if (readings := _noted.get()) is not None:
        readings[subject] = []
    token = _subject.set(subject)
    try:
        yield
    finally:
        _subject.reset(token)


def listed(readings: Readings) -> list[Reading]:
    found = [reading for own in readings.values() for reading in own]
    return [reading for at, reading in enumerate(found) if reading not in found[:at]]


def note_reading(table: Table, columns: Sequence[int], row: int, **timing: Any) -> None:
    """`row` is the first that is used. Without `timing`, the rows are the steps."""
    if (readings := _noted.get()) is None or table.options.file == Path():
        return
    value = float(table.numbers(columns[0], gaps=True)[row])
    reading = {
        "file": table.name,
        "columns": list(dict.fromkeys(table.header[at] for at in columns)),
        "where": dict(table.options.where),
        "time_columns": [],
        "zone": None,
        "label": None,
        "step_s": None,
        "first_time": None,
        **timing,
        "first_line": int(table.lines[row]),
        "first_value": value if np.isfinite(value) else None,
    }
    if reading not in (own := readings.setdefault(_subject.get(), [])):
        own.append(reading)


def grouped(readings: Sequence[Reading]) -> list[Reading]:
    """One for the columns of a file that were read the same way, with the first value of the first column."""
    groups: dict[str, Reading] = {}
    for reading in readings:
        way = repr({**reading, "columns": None, "first_value": None})
        group = groups.setdefault(way, dict(reading))
        group["columns"] = list(dict.fromkeys(group["columns"] + reading["columns"]))
    return list(groups.values())


def described(reading: Reading) -> dict[str, str]:
    """A reading in words, under the same headings for every file."""
    where = "".join(f", where {column} is {value}" for column, value in reading["where"].items())
    value = "a gap" if reading["first_value"] is None else f"{reading['first_value']:.10g}"
    times, start = "none: one row a step", "in step 0"
    if reading["time_columns"]:
        step = "" if reading["label"] == "change" else f", in steps of {_duration(reading['step_s'])}"
        times = f"{listing(name or '(unnamed)' for name in reading['time_columns'])}{step}; {_LABELS[reading['label']]}"
        start = f"from {reading['first_time'].replace('T', ' ')}"
    return {
        "Values": listing(reading["columns"]) + where,
        "Times": times,
        "Zone": reading["zone"] or "",
        "First used": f"{value} {start} (row {reading['first_line']})",
    }


def _duration(seconds: float) -> str:
    for unit, size_s in (("d", 86400), ("h", 3600), ("min", 60)):
        if seconds % size_s == 0:
            return f"{seconds / size_s:g} {unit}"
    return f"{seconds:g} s"
