"""Rows that have the same time: one value for them, or the way to tell them apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.clock import Clock
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.numbers import MISSING, readings
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S

_ROWS_OF_A_DAY = {hours * per_hour for hours in (23, 24, 25) for per_hour in (1, 2, 4, 12)}


def merged_repeats(
    table: Table,
    clock: Clock,
    columns: Sequence[int],
    rows: Ints,
    values: Floats,
    starts_s: Floats,
    within: Mask,
    horizon: Horizon,
) -> Floats:
    """One row of values for each distinct time. The arrays run over `rows`, sorted by time and then as in the file."""
    _, first, counts = np.unique(starts_s, return_index=True, return_counts=True)
    rule, last = table.options.repeats, first + counts - 1
    if rule and not table.options.time and counts.max() in _ROWS_OF_A_DAY and not (clock.wall_s % DAY_S).any():
        day = rows[starts_s == starts_s[first[counts.argmax()]]]
        if (apart := _telling_apart(table, day, [*columns, *clock.columns])) is not None:
            raise InputError(
                f"{table.name} has {len(day)} rows a day, of which `repeats` would make one. "
                f"{_remedy(table, clock, day, apart)}. For one value a day, give only the date as `time`."
            )
    if rule == "mean":
        return np.asarray(np.add.reduceat(values, first) / counts[:, None])
    merged = values[first if rule == "first" else last]
    differs = within & ~np.isclose(np.repeat(merged, counts, axis=0), values, equal_nan=True).all(axis=1)
    if rule is None and differs.any():
        moment_s = starts_s[differs.argmax()]
        twins = rows[starts_s == moment_s]
        apart = _telling_apart(table, twins, [*columns, *clock.columns])
        if apart is not None or clock.label != "change":  # of changes within a second, the last one holds
            raise InputError(
                f"{table.name} has different values for {horizon.time_label(moment_s)}, on lines "
                f"{table.lines[twins[0]]} and {table.lines[twins[1]]}. {_remedy(table, clock, twins, apart)}."
            )
    return merged


def _telling_apart(table: Table, twins: Ints, used: list[int]) -> int | None:
    """A column of names, or else of whole numbers, that differs among these rows. Fractions are measurements."""
    names, numbers = [], []
    for at in range(len(table.header)):
        texts = {text for text in table.texts(at, twins) if not text or text.lower() not in MISSING}
        if at in used or len(texts) < 2:
            continue
        if any(text and not readings(text) for text in texts):
            names.append(at)
        elif all(map(str.isdigit, texts)):
            numbers.append(at)
    return next(iter(names + numbers), None)


def _remedy(table: Table, clock: Clock, twins: Ints, apart: int | None) -> str:
    if clock.flag is not None and len(set(clock.flag[twins])) > 1:
        return "One is flagged as an hour that comes twice: set the `timezone` and horizon.timezone in which it does"
    if apart is None:
        return "If the clocks change there, set horizon.timezone; else set `repeats` to first, last or mean"
    name = table.header[apart]
    remedy = f"Pick one kind of row, as in `where: {{{name}: {table.text(apart, twins[0])}}}`"
    if not (clock.wall_s % DAY_S).any() and table.text(apart, twins[0])[:1].isdigit():
        both = ", ".join(table.header[at] for at in (*clock.columns, apart))
        return f"{remedy}; or if {name} counts the hours or periods of a day, set `time: [{both}]`"
    return remedy
