"""Reads what the user has measured at the end of the steps that are done."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._rolling.planner import Course, Position
from flexwright._rolling.windows import Whole
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._scheduling.device_data import DeviceData, by_unit
from flexwright.dsl._scheduling.thermal.parts import Part

_SUBSTATION = "substation.p_kw"


def read_measurements(whole: Whole, measured: Any) -> dict[str, Floats]:
    """Each as `(units,)`, by names such as `storage.energy_kwh`."""
    if not isinstance(measured, Mapping):
        raise InputError("expected values by name, such as {'storage.energy_kwh': 80}.", ("measured",))
    labels = {f"{unit.name}.{key}": unit.unit_labels for unit in whole.case.fleet for key in unit.quantities}
    labels[_SUBSTATION], found = [""], {}
    for name, value in measured.items():
        with under("measured", str(name)):
            if name not in labels:
                raise InputError(f"there is no such quantity. {suggestion(name, labels)}")
            found[name] = by_unit(value, labels[name])
    return found


def as_measured(course: Course, done: slice, measured: Mapping[str, Floats]) -> Course:
    """A power is the mean over the steps that are done. Anything else is a state, at the end of the last."""
    for name, values in measured.items():
        device, _, key = name.rpartition(".")
        if name == _SUBSTATION:
            course = course.with_outcome(done, {}, values)
        else:
            steps = done if key.endswith(("_kw", "_kvar")) else slice(done.stop - 1, done.stop)
            course = course.with_outcome(steps, {device: {key: values}}, None)
    return course


def _initial_of(data: DeviceData, quantity: str) -> str | None:
    """The number that holds a state before the first step, if the quantity is one."""
    if found := re.fullmatch(r"(?:(\w+)_)?(temperature_c|on)", quantity):
        part, is_switch = Part(found[1] or ""), found[2] == "on"
        if data.has(part.key("min_kw" if is_switch else "initial_c")):
            return part.key("initial_on" if is_switch else "initial_c")
    initial = f"initial_{quantity.rpartition('_')[2]}"
    return initial if data.has(initial) and quantity.count("_") == 1 else None


def as_initial(whole: Whole, at: Position, measured: Mapping[str, Floats]) -> Position:
    """With no plan behind it, `energy_kwh` sets `initial_kwh`, and so on."""
    carried, peak_kw = {name: dict(own) for name, own in at.carried.items()}, at.peak_kw
    data = {unit.name: unit.data for unit in whole.case.fleet}
    for name, values in measured.items():
        device, _, key = name.rpartition(".")
        if name == _SUBSTATION:
            peak_kw = max(peak_kw, float(values[0]))
        elif (own := data[device]) and (initial := _initial_of(own, key)):
            carried.setdefault(device, {})[initial] = np.array(values)
        elif at.step == 0:
            message = "no step has been done yet, so this has no value. Give only the states, such as energy_kwh."
            raise InputError(message, ("measured", name))
    return replace(at, carried=carried, peak_kw=peak_kw)
