"""Rolls through the horizon: plans see the forecasts, and the plant sees the actuals."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from flexwright._formulation.case import Case
from flexwright._formulation.declarations import Declarations
from flexwright._formulation.updates import sorted_out, update
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import decisions_of
from flexwright._rolling import checkpoint
from flexwright._rolling.checkpoint import Progress
from flexwright._rolling.outcome import realised_result, stopped_result
from flexwright._rolling.own_algebra import OwnAlgebra
from flexwright._rolling.planner import Course, Planner
from flexwright._rolling.plant import Plant, can_be_simulated
from flexwright._rolling.windows import Whole
from flexwright.dsl._base.cache import fingerprint
from flexwright.dsl._base.errors import Faults, InputError
from flexwright.dsl._base.progress import log, quietly
from flexwright.dsl._base.version import __version__
from flexwright.dsl._scheduling.devices.injection import Injection
from flexwright.dsl._scheduling.options import RollingOptions, SolveOptions

_SAVE_EVERY_S, _SAY_EVERY_S = 1.0, 2.0
_MOST_NOTES = 5


def run_backtest(
    name: str,
    declared: Declarations,
    rolling: RollingOptions,
    options: SolveOptions,
    repairs: bool,
    folder: Path | None,
) -> ResultRecord:
    forecast, actual = Whole.of(declared), with_actuals(declared)
    if forecast.case.risk is None:  # errors would only be drawn to report a rate for each plan
        forecast.case.forecast_error = None
    planner = Planner(name, forecast, rolling, options, repairs)
    plant = Plant(actual, _surprised(declared, actual), options)
    followers = None if planner.own.is_empty else OwnAlgebra(actual, planner.steps).followers
    key = fingerprint(__version__, *map(_content, (forecast, actual)), rolling, options, repairs, declared.case.risk)
    progress = (folder and checkpoint.load(folder, key)) or Progress(planner.first_position, {})
    if progress.position.step:
        log.info("Going on from step %d of an earlier run", progress.position.step)
    course: Course | None = None
    saved_s, said_s = time.monotonic(), -np.inf
    while (at := progress.position).step < planner.steps:
        if time.monotonic() - said_s > _SAY_EVERY_S:
            said_s = time.monotonic()
            log.info("Planning from step %d of %d", at.step, planner.steps)
        with quietly():
            planned = planner.plan(at, course, {})
        if planned.course is None:
            return stopped_result(planner, planned)
        # A run goes on by planning again, so it is saved only where that is known to succeed.
        if folder and not planned.note and time.monotonic() - saved_s > _SAVE_EVERY_S:
            checkpoint.save(folder, key, progress)
            saved_s = time.monotonic()
        with planner.watch.stage("verify"), quietly():
            course = replace(plant.follow(planned.course, at, planner.every), followers=followers)
        _note_decisions(progress, course, planner)
        progress.plans += 1
        progress.fallback_steps += [at.step] * planned.is_fallback
        progress.notes += [planned.note] * (bool(planned.note) and len(progress.notes) < _MOST_NOTES)
        progress.position = planner.advanced(at, course)
    assert course is not None
    return realised_result(planner, actual, progress, course)


def check_actuals(declared: Declarations) -> None:
    """Raise the faults that a backtest would find in them, of all sections at once."""
    faults = Faults()
    for section, own in sorted_out(declared, declared.actuals).items():
        restore = declared.snapshot()
        try:
            with faults.gather():
                update(declared, {".".join((*section, key)): value for key, value in own.items()})
        finally:
            restore()
    faults.raise_any()


def with_actuals(declared: Declarations) -> Whole:
    restore = declared.snapshot()
    try:
        update(declared, dict(declared.actuals))
        return Whole.of(declared)
    finally:
        restore()


def _surprised(declared: Declarations, actual: Whole) -> list[str]:
    """The devices that the actuals concern, which must be simulated. The others do just what was planned."""
    changes, names = sorted_out(declared, declared.actuals), []
    for unit in declared.case.fleet:
        reads_parameters = ("parameters",) in changes and declared.footprints[unit.name].looks_outside
        if reads_parameters and isinstance(unit.device, Injection):  # the user's variables are outside it too
            reads_parameters = _ties(declared.case, unit.name) != _ties(actual.case, unit.name)
        if ("devices", unit.name) in changes or reads_parameters:
            if not can_be_simulated(unit):
                message = "this kind of device cannot be simulated on actuals. Give it one series for both."
                raise InputError(message, ("devices", unit.name))
            names.append(unit.name)
    return names


def _ties(case: Case, name: str) -> str:
    """A fingerprint of what an injection's powers are held to."""
    case = case.bound()
    rows = [one for one in filter(len, case.model.rows) if one.origins.origin(0).name.startswith(f"{name}.")]
    powers = [power.offset for unit in case.fleet if unit.name == name for power in unit.quantities.values()]
    return fingerprint([(one.matrix, one.upper) for one in rows], powers)


def _content(whole: Whole) -> list[object]:
    case = whole.case.bound()
    model, grid = case.model, case.grid
    terms = [(inputs.matrix, inputs.offset) for _, inputs in model.inputs_of_terms()]
    probe = np.linspace(0.1, 0.9, model.width)  # a surrogate shows in its values
    model.evaluate_terms(probe)
    injections = [(power.matrix, power.offset) for power in (case.injections.kw, case.injections.kvar)]
    feeder = grid and [grid, case.feeder and case.feeder.model]
    errors = case.forecast_error and [vector.distribution for vector in case.with_errors().model.random_vectors]
    return [
        case.market,
        model.columns(),
        model.rows,
        model.total_cost().matrix,
        terms,
        probe,
        injections,
        feeder,
        errors,
    ]


def _note_decisions(progress: Progress, course: Course, planner: Planner) -> None:
    first = progress.position.step
    done = course.within(first, planner.every)
    for unit in course.window.case.scheduled:
        for key in sorted(set(decisions_of(unit)) - {"participation"}):
            device, values = unit.name, course.quantities[unit.name][key][:, done]
            if (device, key) not in progress.decisions:
                progress.decisions[device, key] = np.zeros((len(values), planner.steps, values.shape[2]))
            progress.decisions[device, key][:, first : first + values.shape[1]] = values
