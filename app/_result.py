"""What a solve returns."""

from __future__ import annotations

import dataclasses
import hashlib
import html
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._optimise import Status
from flexwright._output import replace_files, to_json
from flexwright._schedule import Schedule
from flexwright._verification import Verification
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._arrays import Floats
from flexwright.dsl._errors import InputError
from flexwright.dsl._model import Model

RESULT_FORMAT = 1


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Result:
    """The outcome of a solve. There is a schedule exactly when `status` is `optimal` or `feasible`."""

    name: str
    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    costs: dict[str, float]
    plain_control: dict[str, Any] | None  # its `cost`, whether it is `secure`, and the schedule's `saving`
    size: dict[str, int]
    seconds: dict[str, float]
    variables: dict[str, Floats]
    verification: Verification
    decomposition: dict[str, Any] | None
    passes: list[PassRecord]
    notes: list[str]
    options: dict[str, Any]
    seed: int
    versions: dict[str, str]
    _schedule: Schedule | None = None
    _charts: dict[str, Any] = field(default_factory=dict)
    _solved: tuple[Model, Floats] | None = None
    _first_point_s: float | None = None
    _interrupted: bool = False

    def __repr__(self) -> str:
        return f"<Result {self.status}, objective {self.objective}>"

    @cached_property
    def schedule(self) -> Any:
        """A DataFrame with the columns of `schedule.csv`. It is empty where there is no schedule."""
        return (self._schedule or Schedule()).to_frame()

    def value(self, expression: Any) -> Floats:
        """The value of an expression of the solved problem."""
        if self._solved is None:
            raise InputError(f"this result ({self.status}) holds no point to evaluate. Use `variables` or `schedule`.")
        model, point = self._solved
        if model.is_random(own := model.own(expression)):
            raise InputError("a random expression has no single value. Evaluate its decisions.")
        extended = np.append(point, np.full(model.width - len(point), np.nan))
        model.evaluate_terms(extended, len(point))
        if np.isnan(value := own.at(extended)).any():
            raise InputError("this expression has variables that were declared after the solve. Solve again.")
        return value

    def plot(self) -> Any:
        """The report's charts, as one matplotlib figure."""
        from flexwright._report.page import figure_of

        return figure_of(self)

    def _repr_html_(self) -> str:
        """The report, in a frame that keeps its styles from the notebook's."""
        from flexwright._report.page import render_report

        style = "width: 100%; height: 720px; border: 0"
        return f'<iframe sandbox srcdoc="{html.escape(render_report(self))}" style="{style}"></iframe>'

    def save(self, folder: str | Path) -> None:
        """Write `result.json`, `report.html` and, if there is one, `schedule.csv`."""
        replace_files(Path(folder), self._files())

    def _files(self) -> dict[str, str | None]:
        from flexwright._report.page import render_report

        schedule = self._schedule.to_csv() if self._schedule else None
        record = self._record() | {"schedule_sha256": schedule and hashlib.sha256(schedule.encode()).hexdigest()}
        return {"schedule.csv": schedule, "report.html": render_report(self), "result.json": to_json(record)}

    def _record(self) -> dict[str, Any]:
        public = {item.name: getattr(self, item.name) for item in dataclasses.fields(self) if item.name[0] != "_"}
        drawing = {"schedule": self._schedule and self._schedule.outline(), "charts": self._charts}
        return {"format": RESULT_FORMAT} | public | {"drawing": drawing}


def exit_code(result: Result) -> int:
    if result.objective is None:
        return 4 if result.status == "no_solution" else 3
    return 5 if result.options["repair"] and result.verification.secure is False else 0
