"""A table of charging sessions, as chargers' operators export it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, is_pandas
from flexwright.dsl._base.errors import InputError, listing, suggestion
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.layout import mentions, plain, without_unit, words
from flexwright.dsl._data.stays import Stays, holds_times_of_day, read_stays
from flexwright.dsl._data.table import Table, TableFile, read_table
from flexwright.dsl._scheduling.charging.units import in_kilos

NUMBERS = ("energy_kwh", "max_kw", "min_kw", "discharge_kw", "capacity_kwh", "arrival_kwh", "min_kwh")
_ENDS = ("arrival", "departure")
_REQUIRED = (*_ENDS, "energy_kwh")
_OURS = (*_ENDS, "date", "arrival_date", "departure_date", "bus", *NUMBERS)
# The names of ACN-Data, ElaadNL, ChargePoint (as Palo Alto and Boulder publish it), and the obvious ones.
_OTHER_NAMES = {
    "arrival": ("arrival_time", "connection_time", "utc_transaction_start", "start_date", "start_date_time",
                "start_time", "start", "plug_in_time", "arrival_date"),
    "departure": ("departure_time", "disconnect_time", "utc_transaction_stop", "end_date", "end_date_time",
                  "end_time", "end", "plug_out_time", "departure_date"),
    "energy_kwh": ("kwh_delivered", "total_energy", "energy_wh", "kwh"),
    "max_kw": ("max_power", "max_power_kw"),
    "date": ("datum",),
}  # fmt: skip
_DEVICE_KEYS = ("efficiency", "wear_per_kwh", "shortfall_per_kwh")
_DAY_WORDS = {"date", "day", "days", "weekday", "dow", "month", "year", "datum", "wochentag"}
_DATE = re.compile(r"\d{1,4}([./-])\w{1,3}\1\d{1,4}\b")


@dataclass(frozen=True, eq=False)
class SessionTable:
    """All of its rows, whatever the horizon. `numbers` are NaN where a cell is empty."""

    name: str
    lines: Ints = field(default_factory=lambda: np.empty(0, np.int64))
    stays: Stays = field(default_factory=lambda: Stays(np.empty(0), np.empty(0)))
    buses: list[str] | None = None
    numbers: Mapping[str, Floats] = field(default_factory=dict)


def read_sessions(source: Any, columns: Mapping[str, str], horizon: Horizon) -> SessionTable:
    """`columns` gives the table's own name for any of ours."""
    for name in columns.keys() - set(_OURS):
        raise InputError(f"`columns` has the unknown key {name!r}. {suggestion(name, _OURS)}")
    if not (is_pandas(source) or isinstance(source, str | Path | Mapping | TableFile)):
        raise InputError(f"expected the path of a table, or a DataFrame, not {source!r:.60}.")
    if not is_pandas(source):
        source = TableFile.read({"file": source} if isinstance(source, str | Path) else source)
    wanted = [*columns.values(), *_REQUIRED, *(other for name in _REQUIRED for other in _OTHER_NAMES[name])]
    if _has_no_rows(source, wanted):
        return SessionTable("the table")
    table = read_table(source, wanted)
    found = _find_columns(table, columns)
    for name in (name for name in _REQUIRED if name not in found):
        raise InputError(
            f"{table.name} has no column {name!r}. Say which of {listing(table.header)} it is, "
            f"as in `columns: {{{name}: ...}}`."
        )
    _refuse_what_would_be_lost(table, found)
    buses = table.texts(found["bus"]) if "bus" in found else None
    if buses and "" in buses:
        raise InputError(f"{table.name}:{table.lines[buses.index('')]}: the bus is empty. Name it.")
    numbers = {name: in_kilos(table, found[name], name) for name in NUMBERS if name in found}
    dates = found.get("arrival_date"), found.get("departure_date")
    stays = read_stays(table, found["arrival"], found["departure"], horizon, dates)
    return SessionTable(table.name, table.lines, stays, buses, numbers)


def _has_no_rows(source: Any, wanted: list[str]) -> bool:
    """A day without a car is no fault, though any other table must have rows."""
    if is_pandas(source):
        return not len(source)
    content = read_bytes(source.file).strip()
    if b"\n" in content or b"\r" in content or content.startswith((b"PK", b"PAR1", b"{", b"[")):
        return content == b"[]"
    return mentions(re.split(r"[,;\t|]", decode(content)), wanted)


def _candidates(table: Table, name: str) -> list[int]:
    """The columns that bear one of the names that `name` goes by."""
    names = {_squashed(other) for other in (name, *_OTHER_NAMES.get(name, ()))}
    return [
        at for at, header in enumerate(table.header) if names & {_squashed(header), _squashed(without_unit(header))}
    ]


def _squashed(name: str) -> str:
    return plain(name).replace("_", "")


def _position(table: Table, name: str, columns: Mapping[str, str], found: list[int]) -> int | None:
    if name in columns or table.has(name):
        return table.position(columns.get(name, name))
    if len(found) > 1:
        raise InputError(
            f"in {table.name}, {name} could be any of {listing([table.header[at] for at in found])}. "
            f"Say which, as in `columns: {{{name}: ...}}`."
        )
    return found[0] if found else None


def _find_columns(table: Table, columns: Mapping[str, str]) -> dict[str, int]:
    """By our names. A date is found only for an end that is a time of day."""
    found = {name: _position(table, name, columns, _candidates(table, name)) for name in ("bus", *NUMBERS)}
    for end in _ENDS:
        key, candidates = f"{end}_date", _candidates(table, end)
        clocks = [at for at in candidates if holds_times_of_day(table, at)]
        dates = [at for at in candidates if at not in clocks]
        own = _position(table, end, columns, clocks if clocks and len(dates) == 1 else candidates)
        if own in dates and len(clocks) == 1 and _holds_only_dates(table, own):
            dates, own = [own], clocks[0]
        found[end] = own
        if own is not None and holds_times_of_day(table, own):
            found[key] = _position(table, key, columns, dates)
        elif own is not None and (key in columns or "date" in columns):
            raise InputError(f"{table.header[own]} in {table.name} has its own dates. Take the date out of `columns`.")
    if "arrival_date" in found and (found["arrival_date"] is None or "date" in columns):
        found["arrival_date"] = _position(table, "date", columns, _candidates(table, "date"))
    return {name: at for name, at in found.items() if at is not None}


def _refuse_what_would_be_lost(table: Table, found: Mapping[str, int]) -> None:
    """A column that is not read may be an export's own, unless it looks as if it were meant for us."""
    missing = {_squashed(name): name for name in NUMBERS if name not in found}
    lacks_dates = any(holds_times_of_day(table, found[end]) and f"{end}_date" not in found for end in _ENDS)
    lacks_clocks = any(_holds_only_dates(table, found[end]) for end in _ENDS)
    for at, header in enumerate(table.header):
        if at in found.values() or plain(header) in (*_OURS, "discharged_kwh"):  # the last is of `Result.sessions`
            continue
        if plain(header) in _DEVICE_KEYS:
            raise InputError(
                f"{table.name} has the column {header}, which cannot differ between sessions. Remove it and set "
                f"{plain(header)} on the device, with one device for each value."
            )
        for near in get_close_matches(_squashed(without_unit(header)), missing, n=1, cutoff=0.8):
            raise InputError(
                f"{table.name} has the column {header}, which is not read. If it is {missing[near]}, say "
                f"`columns: {{{missing[near]}: {header}}}`; otherwise rename or remove it."
            )
        if lacks_clocks and ":" in table.text(at, 0) and holds_times_of_day(table, at):
            raise InputError(
                f"{table.name} has dates without times, and the column {header}. Name the times and their dates, as "
                "in `columns: {arrival: ..., arrival_date: ..., departure: ..., departure_date: ...}`, or remove it."
            )
        if lacks_dates and _speaks_of_days(table, at):
            key = "departure_date" if "arrival_date" in found else "date"
            raise InputError(
                f"{table.name} has times of day, and the column {header}. If that has their dates, say "
                f"`columns: {{{key}: {header}}}`; otherwise remove it. Times without dates hold on every day."
            )


def _holds_only_dates(table: Table, position: int) -> bool:
    """A spreadsheet's dates come with a midnight."""
    return all(_DATE.fullmatch(re.sub(r"[ T]00:00:00$", "", text)) for text in table.distinct(position)[0])


def _speaks_of_days(table: Table, position: int) -> bool:
    is_named_so = not _DAY_WORDS.isdisjoint(words(table.header[position]).split("_"))
    return is_named_so or bool(_DATE.match(table.text(position, 0)))
