"""Reads a feeder from a folder with `buses.csv` and `lines.csv`."""

import difflib
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import InputError, listing, suggestion
from flexwright.dsl._data.layout import without_unit
from flexwright.dsl._data.table import Table, read_table
from flexwright.grid._balanced import BalancedNetwork
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._readers.assembly import Branch, Bus, assemble

NO_RATING_KA = 99999  # what pandapower's cases give an unlimited line
_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
_BUS_COLUMNS = ("bus", "vn_kv", "p_kw", "q_kvar", "x", "y")
_BUS_OPTIONS = (
    "shunt_kvar",
    "slack",
    "vm_pu",
    "va_degree",
    "gen_kw",
    "gen_kvar",
    "min_gen_kvar",
    "max_gen_kvar",
    "min_vm_pu",
    "max_vm_pu",
)
_LINE_COLUMNS = ("from_bus", "to_bus", "r_ohm", "x_ohm", "max_i_ka")
_LINE_OPTIONS = ("in_service",)
_SYNONYMS = {"status": "in_service", "closed": "in_service", "vmin": "min_vm_pu", "vmax": "max_vm_pu"}
_NEAR_MISS = 0.7  # of difflib's likeness
_TRUTH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


def read_feeder_folder(folder: Path) -> BalancedNetwork:
    table, line_table = read_table(_file(folder, "buses"), ["vn_kv"]), read_table(_file(folder, "lines"), ["from_bus"])
    notes = [*_unused(table, _BUS_COLUMNS, _BUS_OPTIONS), *_unused(line_table, _LINE_COLUMNS, _LINE_OPTIONS)]
    buses = _buses(table)
    lines = _lines(line_table, {bus.name: bus.vn_kv for bus in buses})
    never_fed = {bus.name for bus in buses} - {line.ends[1] for line in lines}
    if (
        not table.has("slack")
        and len(lines) >= len(buses) - 1
        and len(never_fed) == 1
        and buses[0].name not in never_fed
    ):
        raise InputError(
            f"{table.name} begins with bus {buses[0].name}, but the lines all lead away from bus {never_fed.pop()}. "
            "Put the slack bus first, or mark it with a 1 in a `slack` column."
        )
    return assemble(buses, lines, {}, notes)


def _file(folder: Path, stem: str) -> Path:
    found = sorted(path for path in folder.iterdir() if path.stem.lower() == stem and path.suffix.lower() in _SUFFIXES)
    if len(found) > 1:
        raise InputError(f"{folder} has both {found[0].name} and {found[1].name}. Keep one.")
    return found[0] if found else folder / f"{stem}.csv"


def _optional(table: Table, column: str, default: float) -> Floats:
    values = table.numbers(column, gaps=True) if table.has(column) else np.full(len(table), np.nan)
    return np.where(np.isnan(values), default, values)


def _flags(table: Table, column: str, default: bool) -> Mask:
    texts = [text.lower() for text in table.texts(column)]
    if set(texts) <= {*_TRUTH, ""}:
        return np.array([_TRUTH.get(text, default) for text in texts], bool)
    return np.asarray(_optional(table, column, default) != 0)


def _unused(table: Table, columns: Sequence[str], options: Sequence[str]) -> list[str]:
    """A note on the columns that are not read. One that looks like an absent option is refused."""
    read = {table.position(column) for column in (*columns, *options) if table.has(column)}
    unused = [column for at, column in enumerate(table.header) if column and at not in read]
    absent = [option for option in options if not table.has(option)]
    for column in unused:
        name = without_unit(column)
        if near := difflib.get_close_matches(_SYNONYMS.get(name.removesuffix("_pu"), name), absent, 1, _NEAR_MISS):
            raise InputError(
                f"{table.name} has an unknown column {column!r}. Did you mean '{near[0]}'? Rename or remove it."
            )
    if not unused:
        return []
    return [f"These columns of {table.name} are not used: {listing(unused)}. It may have {listing(options)}."]


def _require(table: Table, holds: Mask, message: str) -> None:
    if not holds.all():
        raise InputError(f"{table.name}:{table.lines[holds.argmin()]}: {message}")


def _buses(table: Table) -> list[Bus]:
    names, vn_kv = table.texts("bus"), table.numbers("vn_kv")
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(f"{table.name} lists bus {repeated[0]} more than once. Keep one row for each bus.")
    _require(table, vn_kv > 0, "vn_kv must be above 0.")
    load_kva = table.numbers("p_kw") + 1j * table.numbers("q_kvar")
    shunt_kva = -1j * _optional(table, "shunt_kvar", 0.0)
    is_slack = _flags(table, "slack", False) if table.has("slack") else np.arange(len(table)) == 0
    x, y = _optional(table, "x", np.nan), _optional(table, "y", np.nan)
    buses = [
        Bus(name, vn_kv[row], load_kva[row], 0j, shunt_kva[row], (x[row], y[row]), 1.0 if is_slack[row] else None)
        for row, name in enumerate(names)
    ]
    lower_pu, upper_pu = _optional(table, "min_vm_pu", 0.0), _optional(table, "max_vm_pu", np.inf)
    _require(table, (lower_pu <= upper_pu) & (upper_pu > 0), "max_vm_pu must be above 0, and at least min_vm_pu.")
    for bus, lower, upper in zip(buses, lower_pu, upper_pu, strict=True):
        bus.limit_voltage(lower, upper)
    _add_generators(table, buses, is_slack)
    return buses


def _add_generators(table: Table, buses: list[Bus], is_slack: Mask) -> None:
    gen_kw, gen_kvar = _optional(table, "gen_kw", np.nan), _optional(table, "gen_kvar", 0.0)
    lower_kvar, upper_kvar = _optional(table, "min_gen_kvar", -np.inf), _optional(table, "max_gen_kvar", np.inf)
    vm_pu, va_degree = _optional(table, "vm_pu", np.nan), _optional(table, "va_degree", 0.0)
    vm_pu[is_slack & np.isnan(vm_pu)] = 1.0
    is_held = np.isfinite(vm_pu)
    _require(table, ~(vm_pu <= 0), "vm_pu must be above 0. Leave it empty where nothing holds the voltage.")
    _require(
        table,
        is_slack | ~is_held | np.isfinite(gen_kw),  # a column of results must not turn every bus into a generator
        "vm_pu is the voltage that a generator holds. Give its gen_kw, which may be 0, or leave vm_pu empty.",
    )
    _require(table, is_slack | (va_degree == 0), "only a slack bus has a given angle. Leave va_degree empty.")
    _require(table, ~is_held | (gen_kvar == 0), "the reactive power follows from vm_pu. Leave gen_kvar empty.")
    _require(table, lower_kvar <= upper_kvar, "max_gen_kvar must be at least min_gen_kvar.")
    is_within = (lower_kvar <= gen_kvar) & (gen_kvar <= upper_kvar)
    _require(table, is_held | is_within, "gen_kvar is outside its limits. Correct it, or give vm_pu.")
    for row, bus in enumerate(buses):
        bus.generation_kva = complex(0.0 if np.isnan(gen_kw[row]) else gen_kw[row], gen_kvar[row])
        bus.slack_rad = np.radians(va_degree[row])
        if is_held[row]:
            bus.hold(vm_pu[row], lower_kvar[row], upper_kvar[row])


def _lines(table: Table, vn_kv: dict[str, float]) -> list[Branch]:
    if table.has("in_service"):
        table = table.rows(_flags(table, "in_service", True))
    impedance_ohm = table.numbers("r_ohm") + 1j * table.numbers("x_ohm")
    rating_ka = table.numbers("max_i_ka")
    branches = []
    for row, ends in enumerate(zip(table.texts("from_bus"), table.texts("to_bus"), strict=True)):
        place = f"{table.name}:{table.lines[row]}"
        for end in ends:
            if end not in vn_kv:
                raise InputError(f"{place}: buses.csv has no bus {end!r}. {suggestion(end, vn_kv)}")
        if ends[0] == ends[1]:
            raise InputError(f"{place}: both ends are bus {ends[0]}. Correct one, or remove the line.")
        kv = vn_kv[ends[0]]
        if kv != vn_kv[ends[1]]:
            raise InputError(f"{place}: the line joins two voltage levels. Use a pandapower file for transformers.")
        if impedance_ohm[row].real < 0 or not impedance_ohm[row] or rating_ka[row] <= 0:
            raise InputError(f"{place}: a line needs an impedance, r_ohm of 0 or more, and max_i_ka above 0.")
        rating_kva = np.inf if rating_ka[row] >= NO_RATING_KA else np.sqrt(3) * kv * rating_ka[row] * 1000
        impedance_pu = impedance_ohm[row] * BASE_KVA / (1000 * kv**2)
        branches.append(Branch(f"the line at {place}", ends, impedance_pu, (rating_kva, rating_kva)))
    return branches
