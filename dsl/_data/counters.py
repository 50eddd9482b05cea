"""Columns that number the periods of a day, or the intervals of an hour."""

from __future__ import annotations

import re

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.table import Table
from flexwright.dsl._data.time_column import DAY_S, HOUR_S

_MARKET_PERIODS_S = (3600.0, 1800.0, 900.0, 600.0, 300.0)


def counts_within(table: Table, position: int, spans_s: Floats) -> bool:
    """Whether a column holds whole numbers that differ among rows of the same day or hour."""
    try:
        numbers = table.numbers(position)
    except InputError:
        return False
    _, first, which = np.unique(spans_s, return_index=True, return_inverse=True)
    return not (numbers % 1).any() and numbers.min() >= 0 and bool((numbers != numbers[first][which]).any())


def periods_of_day(table: Table, position: int, day_s: Floats) -> tuple[Floats, Floats]:
    """The seconds from midnight to the start of each row, and its length. A day has 23 to 25 hours."""
    before = _periods_before(table, position)
    count = before.max() + 1
    lengths_s = [length_s for length_s in _MARKET_PERIODS_S if count * length_s / HOUR_S in (23, 24, 25)]
    name = plain(table.header[position])
    if re.search(r"half_?hour|^hh_|(^|_)30_?min", name):
        lengths_s = [1800.0]
    elif re.search(r"quarter_?hour|viertelstunde|(^|_)15_?min", name):
        lengths_s = [900.0]
    elif re.fullmatch("settlement_?period", name) and count <= 50:
        is_hourly = lengths_s == [HOUR_S] and np.ptp(day_s) > 0
        lengths_s = lengths_s if is_hourly else [1800.0]
    elif re.match(r"settlement|(sp|isp|ptu)(_|$)", name) and lengths_s == [HOUR_S] and np.ptp(day_s) == 0:
        lengths_s = []  # it may as well be a part of the day, in shorter periods
    if np.ptp(day_s) > 0 and before[day_s == day_s.max()].min() > before[day_s == day_s.min()].max():
        lengths_s = []  # they may run on from day to day
    into_s, length_s = _placed(table, position, before, lengths_s, DAY_S + HOUR_S)
    if table.options.period:
        return into_s, length_s
    length_s = _lengths_by_day(before, day_s, length_s)
    return before * length_s, length_s


def _lengths_by_day(before: Floats, day_s: Floats, finest_s: Floats) -> Floats:
    """A market may shorten its periods: the days before that are each filled by the same longer one."""
    days_s, which = np.unique(day_s, return_inverse=True)
    counts = np.zeros(len(days_s))
    np.maximum.at(counts, which, before + 1)
    earlier = np.arange(len(days_s)) < (counts * finest_s[0] >= DAY_S - HOUR_S).argmax()
    for length_s in _MARKET_PERIODS_S:
        if np.isin(counts[earlier] * length_s / HOUR_S, (23, 24, 25)).all():
            return np.where(earlier[which], length_s, finest_s)
    return finest_s


def hour_numbers(table: Table, position: int) -> Floats:
    """As the clocks go back, some write the second pass of hour 2 as 02X or 2*."""
    texts, which = table.distinct(position)
    if all(re.fullmatch(r"\d\d?[X*]?", text) for text in texts):
        return np.array([float(text.rstrip("X*")) for text in texts])[which]
    return table.numbers(position)


def intervals_of_hour(table: Table, position: int, hour_s: Floats) -> tuple[Floats, Floats]:
    """The seconds from the full hour to the start of each row, and its length."""
    before = _periods_before(table, position)
    count = before.max() + 1
    is_complete = np.ptp(hour_s) > 0 or count == 12
    lengths_s = [length_s for length_s in _MARKET_PERIODS_S if is_complete and count * length_s == HOUR_S]
    return _placed(table, position, before, lengths_s, HOUR_S)


def _periods_before(table: Table, position: int) -> Floats:
    numbers = table.numbers(position)
    return np.asarray(numbers - (numbers.min() > 0))


def _placed(
    table: Table, position: int, before: Floats, lengths_s: list[float], most_s: float
) -> tuple[Floats, Floats]:
    name = table.header[position]
    if not table.options.period and not lengths_s:
        raise InputError(
            f"{table.name} numbers its rows in {name}, and does not show how long each lasts. "
            "Set `period`, as in `period: 15min`."
        )
    length_s = table.options.period.total_seconds() if table.options.period else lengths_s[0]
    if (beyond := (before + 1) * length_s > most_s).any():
        raise InputError(
            f"{table.name}:{table.lines[beyond.argmax()]}: this {name} lies beyond its day or hour. "
            "Check `period`, or number the rows afresh in each."
        )
    return before * length_s, np.full(len(table), length_s)
