"""Reads what the user has measured at the end of the steps that are done."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._rolling.planner import Course, Position
from flexwright._rolling.plant import Plant, can_be_simulated, commanded, is_power
from flexwright._rolling.windows import Whole
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, listing, suggestion, under
from flexwright.dsl._scheduling.device_data import DeviceData, by_unit
from flexwright.dsl._scheduling.devices.injection import Injection
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.dsl._scheduling.options import SolveOptions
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


def as_measured(
    course: Course, at: Position, count: int, measured: Mapping[str, Floats], options: SolveOptions
) -> Course:
    """A power is the mean over the steps that are done. Anything else is a state, at the end of the last.

    States that are not measured follow from the powers, and the substation's power moves as the devices' do.
    """
    done, planned, by_device = course.within(at.step, count), course.quantities, _by_device(measured)
    fleet = course.window.case.fleet
    stores = [unit for unit in fleet if unit.has_state and can_be_simulated(unit)]
    driven = {unit.name for unit in stores if _is_driven(unit, by_device.get(unit.name, {}))}
    if moved := driven | course.strayed:
        plant = Plant(Whole.of(course.window), moved, options, course.steps.start)
        course, _ = plant.simulated(course, at, done, by_device)
    for device, own in by_device.items():
        for key, values in own.items():
            steps = done if is_power(key) else slice(done.stop - 1, done.stop)
            course = course.with_outcome(steps, {device: {key: values}}, None)
    drawn_kw = course.substation_kw[:, done]
    for unit in fleet:
        more_kw = (course.quantities[unit.name]["p_kw"] - planned[unit.name]["p_kw"])[:, done].sum(axis=-1)
        drawn_kw = drawn_kw + (-more_kw if more_kw.any() and _generates(unit, len(course.point)) else more_kw)
    course = course.with_outcome(done, {}, measured.get(_SUBSTATION, drawn_kw))
    return replace(course, strayed=course.strayed | {unit.name for unit in stores if unit.name in by_device})


def _by_device(measured: Mapping[str, Floats]) -> dict[str, dict[str, Floats]]:
    found: dict[str, dict[str, Floats]] = {}
    for name, values in measured.items():
        if name != _SUBSTATION:
            device, _, key = name.rpartition(".")
            found.setdefault(device, {})[key] = values
    return found


def _is_driven(unit: Installed, measured: Mapping[str, Floats]) -> bool:
    """Whether a measured power moves its states. A total cannot, since nothing says how it was divided."""
    parts = [key for key in commanded(unit) if key.endswith("_kw")]
    if any(key in measured for key in parts):
        return True
    if measured and all(key.endswith("_kw") for key in measured):
        message = f"this does not tell the device's state. Measure that too, or {listing(parts)}."
        raise InputError(message, ("measured", f"{unit.name}.{next(iter(measured))}"))
    return False


def _generates(unit: Installed, width: int) -> bool:
    """Whether its `p_kw` counts what it injects, and not what it draws."""
    probe, behaviour = np.linspace(1, 2, width), unit.behaviour
    if agreement := (behaviour.injection_kw.at(probe) * behaviour.quantities["p_kw"].at(probe)).sum():
        return bool(agreement > 0)
    return behaviour.forecast is not None or isinstance(unit.device, Injection)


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
    lacking = {unit.name for unit in whole.case.fleet if unit.has_state}
    lacking -= {device for device, own in _by_device(measured).items() if not all(map(is_power, own))}
    lacks_peak = bool(whole.market.demand_per_kw) and _SUBSTATION not in measured
    for name, values in measured.items():
        device, _, key = name.rpartition(".")
        if name == _SUBSTATION:
            peak_kw = max(peak_kw, float(values[0]))
        elif (own := data[device]) and (initial := _initial_of(own, key)):
            carried.setdefault(device, {})[initial] = np.array(values)
        elif at.step == 0:
            message = "no step has been done yet, so this has no value. Give only the states, such as energy_kwh."
            raise InputError(message, ("measured", name))
        elif is_power(key) and (device in lacking or lacks_peak):
            message = f"there was no plan for this to correct. Give the device's states and {_SUBSTATION} with it."
            raise InputError(message, ("measured", name))
    return replace(at, carried=carried, peak_kw=peak_kw)
