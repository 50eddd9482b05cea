"""A schedule as arrays, and as the long table that users see."""

from __future__ import annotations

import csv
import io
import itertools
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._data.table import read_table
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.dsl._scheduling.market import Market

COLUMNS = ("step", "time", "scenario", "device", "bus", "quantity", "value")
_DECISIONS = ("p_kw", "q_kvar", "participation", "slack_pu")


@dataclass(frozen=True, eq=False)
class DeviceSchedule:
    """Quantities are `(scenarios, steps, units)`. Limits are `(2, steps)`: the widest over the units."""

    name: str
    type: str
    buses: list[str]
    quantities: dict[str, Floats]
    limits: dict[str, Floats]

    @staticmethod
    def of(unit: Installed, point: Floats, rng: np.random.Generator) -> DeviceSchedule:
        shape, behaviour = unit.origin.shape[1:], unit.behaviour
        limits = {
            name: np.array([np.broadcast_to(lower, shape).min(axis=1), np.broadcast_to(upper, shape).max(axis=1)])
            for name, (lower, upper) in behaviour.limits.items()
        }
        quantities = {name: value.at(point) + 0.0 for name, value in behaviour.quantities.items()}  # no -0.0
        if behaviour.derived:
            quantities |= behaviour.derived(lambda expression: expression.at(point), rng)
        return DeviceSchedule(
            unit.name,
            type(unit.device).__name__.lower() if unit.device else unit.name,
            unit.unit_labels,
            quantities,
            limits,
        )


@dataclass(frozen=True, eq=False)
class Schedule:
    times: list[str] = field(default_factory=list)
    step_h: float = 1.0
    scenarios: list[str] = field(default_factory=list)
    devices: list[DeviceSchedule] = field(default_factory=list)

    def _rows(self, text: Any = str) -> Iterator[tuple[Any, ...]]:
        for device in self.devices:
            name, buses = text(device.name), [text(bus) for bus in device.buses]
            for quantity, values in device.quantities.items():
                places = itertools.product(self.scenarios, enumerate(self.times), buses)
                for (scenario, (step, time), bus), value in zip(places, values.ravel().tolist(), strict=True):
                    yield step, time, scenario, name, bus, quantity, value

    def outline(self) -> dict[str, Any]:
        """All but the values, which are in the CSV."""
        devices = [vars(device) | {"quantities": list(device.quantities)} for device in self.devices]
        return vars(self) | {"devices": devices}

    @staticmethod
    def from_csv(text: str, outline: dict[str, Any]) -> Schedule:
        values, devices = iter([float(row[-1]) for row in list(csv.reader(io.StringIO(text)))[1:]]), []
        for device in outline["devices"]:
            shape = (len(outline["scenarios"]), len(outline["times"]), len(device["buses"]))
            quantities = {
                name: np.fromiter(values, float, math.prod(shape)).reshape(shape) for name in device["quantities"]
            }
            limits = {name: np.array(ends, float) for name, ends in device["limits"].items()}
            devices.append(DeviceSchedule(**device | {"quantities": quantities, "limits": limits}))
        return Schedule(outline["times"], outline["step_h"], outline["scenarios"], devices)

    def to_frame(self) -> Any:
        import pandas as pd

        return pd.DataFrame(self._rows(), columns=COLUMNS)

    def to_csv(self) -> str:
        buffer = io.StringIO()
        csv.writer(buffer, lineterminator="\n").writerows(itertools.chain([COLUMNS], self._rows(as_text_cell)))
        return buffer.getvalue()


def as_text_cell(text: str) -> str:
    """Spreadsheets run a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@", "'")) or text.startswith(("\t", "\r")) else text


def decisions_of(unit: Installed) -> list[str]:
    """The quantities from which the device's others follow."""
    return [
        name for name in dict.fromkeys([*_DECISIONS, *unit.behaviour.decisions]) if name in unit.behaviour.quantities
    ]


def _is_switch(quantity: str) -> bool:
    return quantity.rpartition("_")[2] == "on"


def _by_label(labels: Sequence[str]) -> dict[str, int]:
    """Each unit's place, also by its label in lower case, unless that stands for several."""
    spellings = Counter(map(str.lower, labels))
    lowered = {label.lower(): at for at, label in enumerate(labels) if spellings[label.lower()] == 1}
    return lowered | {label: at for at, label in enumerate(labels)}


def read_schedule(source: Any, market: Market, fleet: list[Installed]) -> dict[tuple[str, str], Floats]:
    """The decisions of a schedule by device and quantity, each `(scenarios, steps, units)`. States are ignored."""
    table = read_table(source, ["quantity"])
    steps, values, units = table.numbers("step"), table.numbers("value"), {unit.name: unit for unit in fleet}
    devices, quantities = ([text.removeprefix("'") for text in table.texts(name)] for name in ("device", "quantity"))
    quantities = [text.lower() for text in quantities]
    scenarios, buses = (table.texts(name) if table.has(name) else [""] * len(table) for name in ("scenario", "bus"))
    labels = {unit.name: _by_label(unit.unit_labels) for unit in fleet}
    found = {(unit.name, name): np.full(unit.origin.shape, np.nan) for unit in fleet for name in decisions_of(unit)}
    for row, key in enumerate(zip(devices, quantities, strict=True)):
        place, scenario = f"{table.name}:{table.lines[row]}", scenarios[row].lower() or "baseline"
        if key[0] not in units:
            raise InputError(f"the spec has no device {key[0]!r}. {suggestion(key[0], units)}", place=place)
        if key not in found:
            continue
        own, bus = labels[key[0]], buses[row].removeprefix("'").removeprefix("nan" * ("" in labels[key[0]]))
        unit = 0 if len(own) == 1 and not bus else own.get(bus, own.get(bus.lower()))
        if unit is None or scenario not in market.scenarios or steps[row] not in range(market.horizon.steps):
            raise InputError(
                f"the spec has no {scenario} step {steps[row]:g} of {key[0]} at bus {bus!r}. Steps count from 0.",
                place=place,
            )
        at = market.scenarios.index(scenario), int(steps[row]), unit
        if not np.isnan(found[key][at]):
            raise InputError("an earlier row gives the same value. Remove one.", place=place)
        found[key][at] = values[row]
    # A switch may be left out, since the power tells whether it is on.
    found = {key: array for key, array in found.items() if not (_is_switch(key[1]) and np.isnan(array).all())}
    for (device, name), array in found.items():
        if name == "participation" and np.isnan(array).all():
            array[:] = 0.0
        if np.isnan(array).any():
            label = units[device].origin.part(name).label(int(np.isnan(array).argmax()))
            raise InputError(f"there is no row for {label}. Add it.", place=table.name)
    return found
