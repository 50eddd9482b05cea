"""A schedule as arrays, and as the long table that users see."""

from __future__ import annotations

import csv
import io
import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._devices.fleet import Installed

COLUMNS = ("step", "time", "scenario", "device", "bus", "quantity", "value")


@dataclass(frozen=True, eq=False)
class DeviceSchedule:
    """Quantities are `(scenarios, steps, units)`. Limits are `(2, steps)`: the widest over the units."""

    name: str
    type: str
    buses: list[str]
    quantities: dict[str, Floats]
    limits: dict[str, Floats]

    @staticmethod
    def of(unit: Installed, point: Floats) -> DeviceSchedule:
        shape, behaviour = unit.origin.shape[1:], unit.behaviour
        limits = {
            name: np.array([np.broadcast_to(lower, shape).min(axis=1), np.broadcast_to(upper, shape).max(axis=1)])
            for name, (lower, upper) in behaviour.limits.items()
        }
        quantities = {name: value.at(point) + 0.0 for name, value in behaviour.quantities.items()}  # no -0.0
        return DeviceSchedule(unit.name, type(unit.device).__name__.lower(), unit.unit_labels, quantities, limits)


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
