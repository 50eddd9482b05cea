"""What a solve found, as plain data."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from flexwright._checking.verification import Verification
from flexwright._formulation.case import Case
from flexwright._results.duals import Duals
from flexwright._results.labelling import Labelling
from flexwright._results.schedule import Schedule
from flexwright._results.step_table import StepTable
from flexwright._search.solution import Status
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._base.arrays import Floats
from flexwright.grid._powerflow import Flows


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class ResultRecord:
    """The fields of the public `Result`, which adds what needs the report."""

    name: str
    status: Status
    objective: float | None
    bound: float | None
    gap: float | None
    optimal_for: str = ""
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
    inputs: list[dict[str, Any]] = field(default_factory=list)  # older results have none
    backtest: dict[str, Any] | None = None
    _schedule: Schedule | None = None
    _tables: dict[str, StepTable] = field(default_factory=dict)  # by their names on `Result`
    _sessions: dict[str, list[Any]] = field(default_factory=dict)  # by column
    _charts: dict[str, Any] = field(default_factory=dict)
    _solved: tuple[Case, Floats, Floats, dict[str, Any]] | None = None  # declared; point; substation's kW; data
    _names_in: Callable[[str], dict[str, Any]] | None = None  # what a formula of the problem can name
    _labelling: Labelling = field(default_factory=Labelling)
    _duals: Duals | None = None  # where the solve was asked for them
    _find_duals: Callable[[], Duals] | None = None  # where it was not
    _flows: Flows | None = None  # the judge's, for voltages and loadings that are named later
    _first_point_s: float | None = None
    _interrupted: bool = False

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_find_duals": None}  # it holds the whole solve, which does not pickle


def costs_otherwise_under_ac(result: ResultRecord) -> bool:
    """Whether the objective is only a model's. Its parts are compared, since they are costs even when maximising."""
    cost = result.verification.cost
    return cost is not None and not math.isclose(cost, sum(result.costs.values()), rel_tol=1e-6, abs_tol=5e-5)


def exit_code(result: ResultRecord) -> int:
    if result.objective is None:
        return 4 if result.status == "no_solution" else 3
    return 5 if result.options["repair"] and not result.backtest and result.verification.secure is False else 0
