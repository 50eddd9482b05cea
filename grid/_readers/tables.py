"""Reads a feeder from a folder with `buses.csv` and `lines.csv`."""

import difflib
from collections import Counter
from pathlib import Path

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.table import Table, read_table
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._network import Network
from flexwright.grid._readers.assembly import Branch, Bus, assemble

NO_RATING_KA = 99999  # what pandapower's cases give an unlimited line
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")


def read_feeder_folder(folder: Path) -> Network:
    table = read_table(_file(folder, "buses"), ["vn_kv"])
    buses = _buses(table)
    lines = _lines(read_table(_file(folder, "lines"), ["from_bus"]), {bus.name: bus.vn_kv for bus in buses})
    never_fed = {bus.name for bus in buses} - {line.ends[1] for line in lines}
    if (
        not table.has("slack")
        and len(lines) == len(buses) - 1
        and len(never_fed) == 1
        and buses[0].name not in never_fed
    ):
        raise InputError(
            f"{table.name} begins with bus {buses[0].name}, but the lines all lead away from bus {never_fed.pop()}. "
            "Put the slack bus first, or mark it with a 1 in a `slack` column."
        )
    return assemble(buses, lines, {})


def _file(folder: Path, stem: str) -> Path:
    found = sorted(path for path in folder.iterdir() if path.stem.lower() == stem and path.suffix.lower() in _SUFFIXES)
    if len(found) > 1:
        raise InputError(f"{folder} has both {found[0].name} and {found[1].name}. Keep one.")
    return found[0] if found else folder / f"{stem}.csv"


def _optional(table: Table, column: str, default: float) -> Floats:
    return (
        np.nan_to_num(table.numbers(column, gaps=True), nan=default)
        if table.has(column)
        else np.full(len(table), default)
    )


def _buses(table: Table) -> list[Bus]:
    known = ["bus", "vn_kv", "p_kw", "q_kvar", "shunt_kvar", "x", "y", "slack"]
    for column in table.header:
        if (
            plain(column) not in known
            and difflib.get_close_matches(plain(column), ["shunt_kvar"])
            and not table.has("shunt_kvar")
        ):
            raise InputError(f"{table.name} has an unknown column {column!r}. {suggestion(column, known)}")
    names, vn_kv = table.texts("bus"), table.numbers("vn_kv")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.name} lists bus {repeated[0]} more than once. Keep one row for each bus.")
    if (vn_kv <= 0).any():
        raise InputError(f"{table.name}:{table.lines[vn_kv.argmin()]}: vn_kv must be above 0.")
    load_kva = table.numbers("p_kw") + 1j * table.numbers("q_kvar")
    shunt_kva = -1j * _optional(table, "shunt_kvar", 0.0)
    is_slack = _optional(table, "slack", 0.0) if table.has("slack") else np.arange(len(table)) == 0
    x, y = _optional(table, "x", np.nan), _optional(table, "y", np.nan)
    return [
        Bus(name, vn_kv[row], load_kva[row], 0j, shunt_kva[row], (x[row], y[row]), 1.0 if is_slack[row] else None)
        for row, name in enumerate(names)
    ]


def _lines(table: Table, vn_kv: dict[str, float]) -> list[Branch]:
    impedance_ohm = table.numbers("r_ohm") + 1j * table.numbers("x_ohm")
    rating_ka = table.numbers("max_i_ka")
    branches = []
    for row, ends in enumerate(zip(table.texts("from_bus"), table.texts("to_bus"), strict=True)):
        place = f"{table.name}:{table.lines[row]}"
        for end in ends:
            if end not in vn_kv:
                raise InputError(f"{place}: buses.csv has no bus {end!r}. {suggestion(end, vn_kv)}")
        kv = vn_kv[ends[0]]
        if kv != vn_kv[ends[1]]:
            raise InputError(f"{place}: the line joins two voltage levels. Use a pandapower file for transformers.")
        if impedance_ohm[row].real < 0 or not impedance_ohm[row] or rating_ka[row] <= 0:
            raise InputError(f"{place}: a line needs an impedance, r_ohm of 0 or more, and max_i_ka above 0.")
        rating_kva = np.inf if rating_ka[row] >= NO_RATING_KA else np.sqrt(3) * kv * rating_ka[row] * 1000
        impedance_pu = impedance_ohm[row] * BASE_KVA / (1000 * kv**2)
        branches.append(Branch(f"the line at {place}", ends, impedance_pu, (rating_kva, rating_kva)))
    return branches
