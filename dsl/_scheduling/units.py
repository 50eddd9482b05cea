"""A device's units: the buses at which they stand, and the table that gives them their own values."""

from __future__ import annotations

import difflib
from collections import Counter
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._base.section import Section, check_name
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.table import Table, TableSource, read_table
from flexwright.dsl._scheduling.device_data import DeviceData


def _check_buses(value: Any) -> str | list[str]:
    if not isinstance(value, list | tuple | range | np.ndarray):
        return check_name(value)
    if not len(value):
        raise ValueError("the list is empty. Name at least one bus.")
    return [check_name(bus) for bus in value]


BAND_ENDS = ("min", "max")
Buses = Annotated[Any, PlainValidator(_check_buses, json_schema_input_type=int | str | list[int | str])]


class Placed(Section):
    """A declaration with one unit at each of its buses."""

    bus: Buses | None = None
    table: TableSource | None = None

    def _keys(self) -> list[str]:
        """The names of its parameters. Those of a nested section have dots, as in `nodes.wall.initial_c`."""
        return list(type(self).model_fields)

    def _with_events(self, data: DeviceData, horizon: Horizon) -> DeviceData:
        """For a device whose table of events must be read first, since it may name the buses."""
        return data

    def _implied_buses(self) -> list[str]:
        """Where its data places it, if neither `bus` nor `table` does."""
        return []


def setting(device: Placed, key: str) -> Any:
    """What was declared for one of the device's keys."""
    value: Any = device
    for name in key.split("."):
        value = value[name] if isinstance(value, dict) else getattr(value, name)
    return value


def read_units(device: Placed) -> tuple[Table | None, list[str]]:
    listed = device.bus if isinstance(device.bus, list) else [device.bus or ""]
    if device.table is None:
        return None, listed if device.bus else device._implied_buses() or listed
    table = read_table(device.table, device._keys())
    fields = [name for name in device._keys() if name != "table"]
    known = [*fields, *(f"{name}_{end}" for name in fields for end in BAND_ENDS), "name"]
    used = {table.position(name) for name in known if table.has(name)}
    for position, column in enumerate(table.header):
        if position not in used and difflib.get_close_matches(plain(column), known):  # a slip, not a remark
            raise InputError(f"{table.name} has an unknown column {column!r}. {suggestion(column, fields)}")
    if not table.has("bus"):
        if len(listed) > 1:
            raise InputError(f"{table.name} needs a `bus` column, to tell which row is which unit.")
        return table, listed * len(table)
    buses = table.texts("bus")
    if device.bus is None:
        order = sorted(range(len(buses)), key=lambda row: (len(buses[row]), buses[row]))  # however it was saved
        return table.rows(np.array(order)), [buses[row] for row in order]
    counts = Counter(buses)
    if unclear := [bus for bus in listed if counts[bus] != 1]:
        raise InputError(f"{table.name} has {counts[unclear[0]]} rows for bus {unclear[0]}. Give it one.")
    return table.rows(np.array([buses.index(bus) for bus in listed])), listed


def unit_labels(buses: list[str]) -> list[str]:
    """Labels that tell apart units at the same bus: 7, 7#2, 7#3."""
    seen: Counter[str] = Counter()
    labels = []
    for bus in buses:
        seen[bus] += 1
        labels.append(bus if seen[bus] == 1 else f"{bus}#{seen[bus]}")
    return labels
