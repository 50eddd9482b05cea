"""What the devices really do under a plan, when the weather and the loads are not as forecast."""

from __future__ import annotations

import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from flexwright._checking.judge import Judge
from flexwright._results.schedule import DeviceSchedule, decisions_of
from flexwright._rolling.planner import Course, Position, Quantities
from flexwright._rolling.windows import Whole
from flexwright._solving.given_schedule import as_equalities
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.devices.injection import Injection
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.options import SolveOptions
from flexwright.dsl._scheduling.thermal.nodes import MAIN

_IDLE_KW = 1e-6

Measured = Mapping[str, Mapping[str, Floats]]
"""By device and quantity, each `(units,)`: a power as its mean over the steps, anything else at their end."""


def is_power(quantity: str) -> bool:
    return quantity.endswith(("_kw", "_kvar"))


def can_be_simulated(unit: Installed) -> bool:
    return (unit.behaviour.carry is None or unit.has_state) and not isinstance(unit.device, Injection)


def commanded(unit: Installed) -> list[str]:
    """Its decisions, but for those that follow from their parts."""
    return [key for key in decisions_of(unit) if key not in unit.behaviour.totals]


@dataclass(frozen=True, eq=False)
class Plant:
    """A device keeps to its planned power as far as it can. `surprised` may do otherwise than planned.

    `actual` begins at the step `first` of the horizon.
    """

    actual: Whole
    surprised: Collection[str]
    options: SolveOptions
    first: int = 0

    def follow(self, course: Course, at: Position, count: int) -> Course:
        """The course, with `count` steps from the position as they come out."""
        done = course.within(at.step, count)
        responding = [name for name, own in course.quantities.items() if "participation" in own and self.surprised]
        course, simulated_kva = replace(self, surprised=[*self.surprised, *responding]).simulated(course, at, done, {})
        planned_kva = {unit.name: _injected_kva(unit, course.point)[:, done] for unit in course.window.case.fleet}
        drawn_kw = self._substation_kw(course, self._steps(at, done), done, planned_kva | simulated_kva)
        return course.with_outcome(done, {}, drawn_kw)

    def _steps(self, at: Position, done: slice) -> slice:
        return slice(at.step - self.first, at.step - self.first + done.stop - done.start)

    def simulated(
        self, course: Course, at: Position, done: slice, measured: Measured
    ) -> tuple[Course, dict[str, np.ndarray]]:
        """The course with the surprised devices as they come out in its steps `done`, and what those inject."""
        if not self.surprised:
            return course, {}
        planned = {unit.name: unit for unit in course.window.case.fleet}
        case = self.actual.window(self._steps(at, done), at.carried, at.peak_kw, self.surprised).case
        case.market = case.market and replace(case.market, demand_per_kw=0.0, import_kw=None, export_kw=None)
        case = case.bound()
        error_kw = sum(_error_kw(unit, planned[unit.name], done) for unit in case.fleet)
        commands: dict[tuple[str, str], Floats] = {}
        for unit in case.fleet:
            own = _commands(case.model, unit, planned[unit.name], course, done, error_kw)
            for key, values in measured.get(unit.name, {}).items():
                if key in own and is_power(key):
                    own[key] = np.broadcast_to(values, own[key].shape)
            commands |= {(unit.name, key): values for key, values in _off_where_idle(own).items()}
        judge = Judge(case, self.options, time.monotonic() + self.options.time_limit_s)
        if (point := judge.of_schedule(*as_equalities(case, commands, 0.0)).point) is None:
            raise InputError(f"the devices cannot be simulated on the actuals of step {at.step}. Check those.")
        outcome, carried = Quantities(), {}
        for unit in case.fleet:
            outcome[unit.name] = own = dict(DeviceSchedule.of(unit, point, np.random.default_rng(0)).quantities)
            for key, values in measured.get(unit.name, {}).items():
                own[key] = own[key].copy()
                own[key][:, 0 if is_power(key) else -1 :] = values
            if unit.behaviour.carry is not None:  # it may look back on its series, and so on the actuals
                baseline = {key: values[BASELINE] for key, values in own.items()}
                carried[unit.name] = unit.behaviour.carry(baseline, lambda value: value.at(point))
        injected_kva = {unit.name: _injected_kva(unit, point) for unit in case.fleet}
        return replace(course.with_outcome(done, outcome, None), carried=carried), injected_kva

    def _substation_kw(self, course: Course, steps: slice, done: slice, injected_kva: dict[str, np.ndarray]) -> Floats:
        case, planned_kw = self.actual.case, course.substation_kw[:, done]
        unit_kva = np.concatenate([np.empty((*planned_kw.shape, 0)), *injected_kva.values()], axis=-1)
        if case.grid is None:  # a learned feeder's losses stay as planned
            as_planned = sum(_injected_kva(unit, course.point)[:, done].sum(-1) for unit in course.window.case.fleet)
            return np.asarray(planned_kw - (unit_kva.sum(axis=-1) - as_planned).real)
        grid = case.grid.at_steps(steps)
        if case.tap_changer is not None:
            grid = grid.with_slack(course.quantities[case.tap_changer.name]["slack_pu"][0, done, 0])
        drawn_kw = grid.flows(unit_kva, [bus for unit in case.fleet for bus in unit.buses]).substation_kw
        return np.where(np.isfinite(drawn_kw), drawn_kw, planned_kw)  # the judge reports a collapse


def _injected_kva(unit: Installed, point: Floats) -> np.ndarray:
    behaviour = unit.behaviour
    return np.asarray(behaviour.injection_kw.at(point) + 1j * behaviour.injection_kvar.at(point))  # type: ignore[union-attr]


def _error_kw(actual: Installed, planned: Installed, done: slice) -> Floats | float:
    """How much more is available than was forecast, as `(steps,)`, for the generators to make up for."""
    if actual.behaviour.forecast is not None and planned.behaviour.forecast is not None:
        return np.asarray((actual.behaviour.forecast.kw - planned.behaviour.forecast.kw[done]).sum(axis=-1))
    if actual.behaviour.injection_kw.is_constant:
        return np.asarray(
            (actual.behaviour.injection_kw.offset - planned.behaviour.injection_kw.offset[:, done])[0].sum(-1)
        )
    return 0.0


def _commands(
    model: Model, unit: Installed, planned: Installed, course: Course, done: slice, error_kw: Floats | float
) -> dict[str, Floats]:
    """A curtailed plant keeps its share of what is available, and a generator takes on its share of the error."""
    wanted = {key: values[:, done] for key, values in course.quantities[unit.name].items()}
    if (actual := unit.behaviour.forecast) is not None and (forecast := planned.behaviour.forecast) is not None:
        forecast_kw = forecast.kw[done]
        wanted["p_kw"] = actual.kw * np.divide(
            wanted["p_kw"], forecast_kw, np.ones(unit.origin.shape), where=forecast_kw > 0
        )
        if actual.max_kva is not None:
            wanted["p_kw"] = np.minimum(wanted["p_kw"], np.sqrt((actual.max_kva**2 - wanted["q_kvar"] ** 2).clip(0)))
    if "participation" in wanted:
        wanted["p_kw"] = wanted["p_kw"] - wanted["participation"] * np.reshape(error_kw, (-1, 1))
    quantities = unit.behaviour.quantities
    commands = {key: np.clip(wanted[key], *model.range_of(quantities[key])) for key in commanded(unit)}
    if unit.behaviour.saturate is not None:
        commands["p_kw"] = unit.behaviour.saturate(commands["p_kw"])
    return commands


def _off_where_idle(commands: dict[str, Floats]) -> dict[str, Floats]:
    """A unit with a switch has a least power, so one that draws nothing is off."""
    for key in commands:
        if key.rpartition("_")[2] == "on":
            part = key.removesuffix("on")
            names = [f"{part}heating_kw", f"{part}cooling_kw", f"{part}p_kw", f"{part or f'{MAIN}_'}p_kw"]
            if powers_kw := [commands[name][BASELINE] for name in names if name in commands]:
                commands[key] = commands[key] * (np.max(powers_kw, axis=0) > _IDLE_KW)
    return commands
