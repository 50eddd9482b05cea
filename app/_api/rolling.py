"""Re-dispatch as time goes on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from flexwright._api.problem import Problem
from flexwright._api.result import Result
from flexwright._results.schedule import Schedule
from flexwright._rolling.measurements import as_initial, as_measured, read_measurements
from flexwright._rolling.planner import Course, Planner, read_rolling
from flexwright._rolling.windows import Whole
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.progress import log


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Plan:
    """What to do from one step on.

    Attributes:
        step: The first of its steps, counted from the start of the whole horizon.
        is_fallback: Whether this is the rest of an earlier plan, which nothing has checked against the new data.
        note: Why there is no good new plan; empty if there is one.
        result: The `Result` of this window's solve, whose tables count steps from 0; `None` if the solver failed.
    """

    step: int
    is_fallback: bool
    note: str
    result: Result | None
    _planned: tuple[Schedule, int] | None  # and the step at which it was made

    def __repr__(self) -> str:
        return f"<Plan from step {self.step}{', a fallback' * self.is_fallback}{', empty' * (not self._planned)}>"

    @cached_property
    def schedule(self) -> Any:
        """A DataFrame like `schedule.csv`, from `step` on. It is empty if there is no plan at all."""
        schedule, first = self._planned or (Schedule(), 0)
        frame = schedule.to_frame()
        frame["step"] += first
        return frame[frame["step"] >= self.step].reset_index(drop=True)


class Rolling:
    """Plans a problem window by window, and carries its states from each to the next.

    Args:
        problem: Declared over the whole period. Later changes to it have no effect here.
        window: How many steps each plan covers. Default: the spec's `rolling.window`, or all that are left.
        every: How many steps pass between two plans. Default: the spec's `rolling.every`, or 1.
        repair: As in `Problem.solve`. Default: True.
        **options: `backend` and the other options of `Problem.solve`, for each plan.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        window: int | None = None,
        every: int | None = None,
        repair: bool | None = None,
        **options: Any,
    ) -> None:
        rolling, repairs = read_rolling(problem._rolling, window, every), problem._repair if repair is None else repair
        whole = Whole.of(problem._declarations)
        self._planner = Planner(problem._name, whole, rolling, problem._options_with(options), repairs)
        self._position, self._has_planned = self._planner.first_position, False
        self._course: Course | None = None

    @property
    def step(self) -> int:
        """The step at which the next plan begins. At the horizon's end it is the number of steps."""
        return min(self._position.step + self._has_planned * self._planner.every, self._planner.steps)

    def next(self, measured: Mapping[str, Any] | None = None, forecasts: Mapping[str, Any] | None = None) -> Plan:
        """Take `every` steps of the last plan as done, and plan again. A call that raises changes nothing.

        Args:
            measured: How those steps came out, such as `{"storage.energy_kwh": 80, "substation.p_kw": 55}`; each a
                number, or one for each bus. Default: as planned.
            forecasts: Fresh data for this window alone, by the keys of `Problem.update`: series with a value for
                each of its steps, or with timestamps. Default: as declared.
        """
        planner, at, course = self._planner, self._position, self._course
        if self.step == planner.steps:
            raise InputError(f"all {planner.steps} steps are planned. Declare a longer horizon to go on.")
        values = read_measurements(planner.whole, measured or {})
        if self._has_planned:
            course = course and as_measured(course, at, planner.every, values, planner.options)
            at = planner.advanced(at, course)
        if course is None:
            at = as_initial(planner.whole, at, values)
        planned = planner.plan(at, course, forecasts or {})
        if planned.note:
            log.warning("%s", planned.note)
        self._position, self._course, self._has_planned = at, planned.course, True
        followed = planned.course and (planned.course.record._schedule or Schedule(), planned.course.steps.start)
        result = planned.record and Result(**vars(planned.record))
        return Plan(step=at.step, is_fallback=planned.is_fallback, note=planned.note, result=result, _planned=followed)  # type: ignore[arg-type]
