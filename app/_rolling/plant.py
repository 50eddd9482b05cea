"""What the devices really do under a plan, when the weather and the loads are not as forecast."""

from __future__ import annotations

import time
from collections.abc import Collection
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
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.options import SolveOptions


@dataclass(frozen=True, eq=False)
class Plant:
    """A device keeps to its planned power as far as it can. `surprised` are those with actuals of their own."""

    actual: Whole
    surprised: Collection[str]
    options: SolveOptions

    def follow(self, course: Course, at: Position, count: int) -> Course:
        """The course, with `count` steps from the position as they come out."""
        done, planned = course.within(at.step, count), {unit.name: unit for unit in course.window.case.fleet}
        steps, outcome = slice(at.step, at.step + done.stop - done.start), Quantities()
        injected_kva = {name: _injected_kva(unit, course.point)[:, done] for name, unit in planned.items()}
        responding = [name for name in planned if "participation" in course.quantities[name]]
        carried = {}
        if self.surprised:
            case = self.actual.window(steps, at.carried, at.peak_kw, [*self.surprised, *responding]).case
            case.market = case.market and replace(case.market, demand_per_kw=0.0, import_kw=None, export_kw=None)
            case = case.bound()
            error_kw = sum(_error_kw(unit, planned[unit.name], done) for unit in case.fleet)
            commands = {
                (unit.name, key): values
                for unit in case.fleet
                for key, values in _commands(case.model, unit, planned[unit.name], course, done, error_kw).items()
            }
            judge = Judge(case, self.options, time.monotonic() + self.options.time_limit_s)
            if (point := judge.of_schedule(*as_equalities(case, commands, 0.0)).point) is None:
                raise InputError(f"the devices cannot be simulated on the actuals of step {at.step}. Check those.")
            for unit in case.fleet:
                outcome[unit.name] = DeviceSchedule.of(unit, point, np.random.default_rng(0)).quantities
                injected_kva[unit.name] = _injected_kva(unit, point)
                if unit.behaviour.carry is not None:  # it may look back on its series, and so on the actuals
                    baseline = {key: values[BASELINE] for key, values in outcome[unit.name].items()}
                    carried[unit.name] = unit.behaviour.carry(baseline, lambda value: value.at(point))
        course = course.with_outcome(done, outcome, self._substation_kw(course, steps, done, injected_kva))
        return replace(course, carried=carried)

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
    keys = [key for key in decisions_of(unit) if key not in unit.behaviour.totals]  # which follow from their parts
    return {key: np.clip(wanted[key], *model.range_of(quantities[key])) for key in keys}
