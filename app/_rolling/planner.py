"""Plans one window after another, and keeps what the steps that are done leave behind."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from flexwright._checking.validation import plan_validations
from flexwright._formulation.declarations import Declarations
from flexwright._formulation.updates import update
from flexwright._results.record import ResultRecord
from flexwright._rolling.followers import Followers
from flexwright._rolling.own_algebra import Link, OwnAlgebra
from flexwright._rolling.shifting import shifted
from flexwright._rolling.windows import Carried, Whole
from flexwright._solving.solve import solve_case
from flexwright._solving.start import Start
from flexwright._solving.training import with_trained_networks
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import SolverError, under
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.options import RollingOptions, SolveOptions

Quantities = dict[str, dict[str, Floats]]
"""By device and name, each `(scenarios, steps, units)`."""


@dataclass(frozen=True, eq=False)
class Position:
    """All that the steps before `step` leave behind."""

    step: int
    peak_kw: float
    past: Floats  # of the user's own algebra, over the whole model's columns
    carried: Carried = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Course:
    """A plan that is being followed. `quantities` and `substation_kw` are as planned, or as they came out."""

    steps: slice
    window: Declarations
    link: Link | None
    record: ResultRecord
    point: Floats
    start: Start | None
    quantities: Quantities
    substation_kw: Floats  # (scenarios, steps)
    carried: Carried = field(default_factory=dict)  # by the devices that were simulated
    strayed: frozenset[str] = frozenset()  # devices whose states were measured, and so are no longer the plan's
    followers: Followers | None = None  # on the actuals, where those are known

    def within(self, first: int, count: int) -> slice:
        """Steps of the horizon, as steps of this plan."""
        return slice(first - self.steps.start, min(first + count, self.steps.stop) - self.steps.start)

    def with_outcome(self, steps: slice, quantities: Quantities, substation_kw: Floats | None) -> Course:
        """These replace the plan's in `steps`, which count from its start."""
        merged = {name: dict(own) for name, own in self.quantities.items()}
        for name, own in quantities.items():
            for key, values in own.items():
                merged[name][key] = _with_steps(merged[name][key], steps, values)
        drawn_kw = (
            self.substation_kw if substation_kw is None else _with_steps(self.substation_kw, steps, substation_kw)
        )
        return replace(self, quantities=merged, substation_kw=drawn_kw)


def _with_steps(array: Floats, steps: slice, values: Floats) -> Floats:
    changed = array.copy()
    changed[:, steps] = values
    return changed


@dataclass(frozen=True, eq=False)
class Planned:
    record: ResultRecord | None  # of this window's solve, unless the solver failed
    course: Course | None  # to follow; none if there is no plan at all
    is_fallback: bool
    note: str = ""


class Planner:
    def __init__(self, name: str, whole: Whole, rolling: RollingOptions, options: SolveOptions, repairs: bool) -> None:
        self.name, self.whole, self.options, self.repairs = name, whole, options, repairs
        self.steps = whole.market.horizon.steps
        self.window, self.every = min(rolling.window or self.steps, self.steps), rolling.every
        if self.every < self.steps:
            whole.refuse_calls_across_plans()
        self.own = OwnAlgebra(whole, self.window)
        self.watch = Stopwatch()
        if whole.case.learned is not None:  # once, for every window
            case, _ = plan_validations(whole.case.with_errors(), options.seed)
            whole.case.learned = with_trained_networks(case, options, self.watch)[0].learned

    @property
    def first_position(self) -> Position:
        return Position(0, self.whole.market.peak_so_far_kw, self.own.no_past)

    def plan(self, at: Position, last: Course | None, forecasts: Mapping[str, Any]) -> Planned:
        """Where there is no new plan, or only one that breaks limits, the rest of the `last` takes its place."""
        steps, watch = slice(at.step, min(at.step + self.window, self.steps)), Stopwatch()
        with watch.stage("load"):
            window = self.whole.window(steps, at.carried, at.peak_kw)
            if forecasts:
                update(window, forecasts)
            link = None if self.own.is_empty else self.own.write(window, steps, at.past)
            start = shifted(last.start, last.window.case, window.case) if last and last.start else None
        record, course, reason = None, None, ""
        try:
            record, start = solve_case(self.name, window.case, self.options, self.repairs, watch, start)
            course = _course(steps, window, link, record, start)
            reason = _why_not_good(record, self.repairs)
        except SolverError as error:
            reason = f"the solver failed. {error}"
        for stage, seconds in watch.seconds.items():
            self.watch.seconds[stage] += seconds
        if not reason:
            return Planned(record, course, is_fallback=False)
        if last is not None and last.steps.stop >= min(at.step + self.every, self.steps):
            return Planned(
                record, last, True, f"The plan of step {last.steps.start} goes on in step {at.step}, since {reason}"
            )
        return Planned(record, course, False, f"In step {at.step}, with no earlier plan to fall back on, {reason}")

    def advanced(self, at: Position, course: Course | None) -> Position:
        """After `every` more steps of a course."""
        step = min(at.step + self.every, self.steps)
        if course is None:
            return replace(at, step=step)
        done, new = slice(step - course.steps.start), course.within(at.step, self.every)
        carried = dict(course.carried)
        for unit in course.window.case.fleet:
            if unit.behaviour.carry is not None and unit.name not in carried:
                quantities = {key: values[BASELINE, done] for key, values in course.quantities[unit.name].items()}
                carried[unit.name] = unit.behaviour.carry(quantities, lambda value: value.at(course.point))
        peak_kw = max(at.peak_kw, float(course.substation_kw[BASELINE, new].max()))
        return Position(step, peak_kw, self._past(at, step, course), carried)

    def _past(self, at: Position, step: int, course: Course) -> Floats:
        if course.link is None:
            return at.past
        values, done = course.link.at(course.point), course.within(at.step, self.every)
        for key, columns in self.own.quantities.items():
            name, _, quantity = key.rpartition(".")
            own = columns[:, at.step : step]
            values[own] = course.quantities[name][quantity][:, done].reshape(own.shape)
        if (substation_kw := self.whole.case.substation_kw) is not None:
            values[substation_kw[:, at.step : step].matrix.indices] = course.substation_kw[:, done].ravel()
        followers = course.followers or self.own.followers_in(course.window, course.steps, course.quantities)
        return self.own.after(at.past, slice(at.step, step), values, followers)


def read_rolling(declared: RollingOptions, window: int | None, every: int | None) -> RollingOptions:
    with under("rolling"):
        return declared.changed(**{key: x for key, x in (("window", window), ("every", every)) if x is not None})


def _course(
    steps: slice, window: Declarations, link: Link | None, record: ResultRecord, start: Start | None
) -> Course | None:
    if record._solved is None or record._schedule is None:
        return None
    quantities = {device.name: device.quantities for device in record._schedule.devices}
    start = start and replace(start, compiled=None)
    return Course(steps, window, link, record, record._solved[1], start, quantities, record._charts["substation_kw"])


def _why_not_good(record: ResultRecord, repairs: bool) -> str:
    if record._interrupted:
        raise KeyboardInterrupt
    if record.objective is None:
        return f"the window's status is {record.status}. {' '.join(record.notes[:2])}".strip()
    if repairs and record.verification.secure is False:
        return f"the new plan is not secure. {record.verification.summary}"
    return ""
