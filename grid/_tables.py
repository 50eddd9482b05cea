"""Reads a feeder from a folder with `buses.csv` and `lines.csv`."""

from collections import Counter
from pathlib import Path

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._data.table import Table, read_table
from flexwright.dsl._errors import InputError, suggestion
from flexwright.grid._assembly import Branch, Bus, assemble
from flexwright.grid._network import BASE_KVA, Network

NO_RATING_KA = 99999


def read_feeder_folder(folder: Path) -> Network:
    buses = _buses(read_table(folder / "buses.csv"))
    return assemble(buses, _lines(read_table(folder / "lines.csv"), {bus.name: bus.vn_kv for bus in buses}), {})


def _optional(table: Table, column: str, default: float) -> Floats:
    return table.numbers(column) if table.has(column) else np.full(len(table), default)


def _buses(table: Table) -> list[Bus]:
    names, vn_kv = table.texts("bus"), table.numbers("vn_kv")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.name} lists bus {repeated[0]} more than once. Keep one row for each bus.")
    if (vn_kv <= 0).any():
        raise InputError(f"{table.name}:{table.lines[vn_kv.argmin()]}: vn_kv must be above 0.")
    load_kva = table.numbers("p_kw") + 1j * table.numbers("q_kvar")
    shunt_kva = -1j * _optional(table, "shunt_kvar", 0.0)
    x, y = _optional(table, "x", np.nan), _optional(table, "y", np.nan)
    return [
        Bus(name, vn_kv[row], load_kva[row], 0j, shunt_kva[row], (x[row], y[row]), 1.0 if row == 0 else None)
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
