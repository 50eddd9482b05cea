"""A table of charging sessions, as chargers' operators export it."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, is_pandas
from flexwright.dsl._base.errors import InputError, listing, suggestion
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.layout import mentions, plain, without_unit, words
from flexwright.dsl._data.stays import Stays, read_stays
from flexwright.dsl._data.table import Table, TableFile, read_table

NUMBERS = ("energy_kwh", "max_kw", "min_kw", "discharge_kw", "capacity_kwh", "arrival_kwh", "min_kwh")
_REQUIRED = ("arrival", "departure", "energy_kwh")
# The names of ACN-Data, ElaadNL, ChargePoint (as Palo Alto and Boulder publish it), and the obvious ones.
_OTHER_NAMES = {
    "arrival": ("arrival_time", "connection_time", "utc_transaction_start", "start_date", "start_date_time",
                "start_time", "start", "plug_in_time"),
    "departure": ("departure_time", "disconnect_time", "utc_transaction_stop", "end_date", "end_date_time",
                  "end_time", "end", "plug_out_time"),
    "energy_kwh": ("kwh_delivered", "total_energy", "energy_wh", "kwh"),
    "max_kw": ("max_power", "max_power_kw"),
}  # fmt: skip
_KILOS = {"w": 1e-3, "wh": 1e-3, "mw": 1e3, "mwh": 1e3}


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
    ours = ("arrival", "departure", "bus", *NUMBERS)
    for name in columns.keys() - set(ours):
        raise InputError(f"`columns` has the unknown key {name!r}. {suggestion(name, ours)}")
    if not (is_pandas(source) or isinstance(source, str | Path | Mapping | TableFile)):
        raise InputError(f"expected the path of a table, or a DataFrame, not {source!r:.60}.")
    if not is_pandas(source):
        source = TableFile.read({"file": source} if isinstance(source, str | Path) else source)
    wanted = [*columns.values(), *_REQUIRED, *(other for name in _REQUIRED for other in _OTHER_NAMES[name])]
    if _has_no_rows(source, wanted):
        return SessionTable("the table")
    table = read_table(source, wanted)
    found = {name: at for name in ours if (at := _position(table, name, columns)) is not None}
    for name in (name for name in _REQUIRED if name not in found):
        raise InputError(
            f"{table.name} has no column {name!r}. Say which of {listing(table.header)} it is, "
            f"as in `columns: {{{name}: ...}}`."
        )
    buses = table.texts(found["bus"]) if "bus" in found else None
    if buses and "" in buses:
        raise InputError(f"{table.name}:{table.lines[buses.index('')]}: the bus is empty. Name it.")
    numbers = {name: _in_kilos(table, found[name]) for name in NUMBERS if name in found}
    stays = read_stays(table, found["arrival"], found["departure"], horizon)
    return SessionTable(table.name, table.lines, stays, buses, numbers)


def _has_no_rows(source: Any, wanted: list[str]) -> bool:
    """A day without a car is no fault, though any other table must have rows."""
    if is_pandas(source):
        return not len(source)
    content = read_bytes(source.file).strip()
    if b"\n" in content or b"\r" in content or content.startswith((b"PK", b"PAR1", b"{", b"[")):
        return content == b"[]"
    return mentions(re.split(r"[,;\t|]", decode(content)), wanted)


def _position(table: Table, name: str, columns: Mapping[str, str]) -> int | None:
    if name in columns or table.has(name):
        return table.position(columns.get(name, name))
    others = {other.replace("_", "") for other in _OTHER_NAMES.get(name, ())}
    spellings = [{spell(header).replace("_", "") for spell in (plain, without_unit)} for header in table.header]
    found = [at for at, own in enumerate(spellings) if own & others]
    if len(found) > 1:
        raise InputError(
            f"in {table.name}, {name} could be any of {listing([table.header[at] for at in found])}. "
            f"Say which, as in `columns: {{{name}: ...}}`."
        )
    return found[0] if found else None


def _in_kilos(table: Table, position: int) -> Floats:
    name = table.header[position]
    unit = "" if re.search(r"(?i)kwh?\W*$", name) else words(name).rpartition("_")[2]
    return table.numbers(position, gaps=True) * _KILOS.get(unit, 1.0)
