"""The unit of a column of sessions, wherever its table states it."""

from __future__ import annotations

import re

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.layout import plain, words
from flexwright.dsl._data.table import Table

_KILOS = {"w": 1e-3, "wh": 1e-3, "kw": 1.0, "kwh": 1.0, "mw": 1e3, "mwh": 1e3}
_FOREIGN = ("j", "kj", "mj", "gj", "gwh", "a", "ah", "%", "km", "mi", "miles")
_UNIT_COLUMNS = ("unit", "units", "uom", "einheit")


def in_kilos(table: Table, position: int, name: str) -> Floats:
    """The column as our `name`, in kW or kWh. The header, a row of units and a column of units must agree."""
    header, is_energy = table.header[position], name.endswith("kwh")
    stated = {"its name": _unit_in_header(header)}
    for line, cells in table.remarks:
        if line < table.lines[0] and position < len(cells) and (unit := _unit(cells[position])):
            stated[f"line {line}"] = unit
    own_columns = (f"{plain(header)}_unit", "energy_unit" if is_energy else "power_unit")
    for at, column in enumerate(table.header):
        if plain(column) in own_columns or (name == "energy_kwh" and plain(column) in _UNIT_COLUMNS):
            stated |= {f"{text!r} under {column}": _unit(text) for text in table.distinct(at)[0]}
    stated = {place: unit for place, unit in stated.items() if unit}
    for place, unit in stated.items():
        if unit not in _KILOS:
            raise InputError(f"{table.name} gives {header} in {unit!r}, by {place}. Convert it to {name}.")
    scales = {_KILOS[unit]: place for place, unit in stated.items()}
    if len(scales) > 1:
        raise InputError(
            f"in {table.name}, {' and '.join(scales.values())} give different units for {header}. Correct one."
        )
    scale = next(iter(scales), 1.0)
    for line, cells in table.remarks:
        for unit in re.findall(r"(?:\bin |[:=(\[] ?)([kM]?Wh?)\b", " ".join(cells)):
            is_in_doubt = _KILOS[unit.lower()] != scale and (name == "energy_kwh" or not stated)
            if is_in_doubt and unit.endswith("h") == is_energy:
                raise InputError(
                    f"{table.name}:{line} speaks of {unit}. If {header} is in {unit}, "
                    f"name it '{name} ({unit})'; otherwise remove that remark."
                )
    return table.numbers(position, gaps=True) * scale


def _unit(text: str) -> str:
    unit = re.sub(r"[()\[\]\s·]", "", text).lower()
    return unit if unit in _KILOS or unit in _FOREIGN else ""


def _unit_in_header(header: str) -> str:
    if found := re.search(r"(?i)(k[ _]?wh?|(?<![a-z])m[ _]?wh?)\W*$", header):
        return plain(found[1]).replace("_", "")
    if (bracket := re.search(r"[(\[].*", header)) and _unit(bracket[0]):
        return _unit(bracket[0])
    last = words(header).rpartition("_")[2]
    return last if last in _KILOS else ""
