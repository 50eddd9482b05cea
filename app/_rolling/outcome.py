"""Judges what a backtest realised on the whole problem's actuals, beside plain control and perfect foresight."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._checking.judge import Judge, Judgement
from flexwright._checking.plain_control import plain_control
from flexwright._formulation.case import Case
from flexwright._results.labelling import Labelling
from flexwright._results.record import ResultRecord
from flexwright._results.sessions import sessions_at
from flexwright._rolling.checkpoint import Progress
from flexwright._rolling.followers import Followers
from flexwright._rolling.planner import Course, Planned, Planner
from flexwright._rolling.violations import broken_steps
from flexwright._rolling.windows import Whole
from flexwright._solving.claims import by_name
from flexwright._solving.feeder_results import feeder_charts, feeder_tables
from flexwright._solving.given_schedule import as_equalities
from flexwright._solving.result_assembly import STAGES, meter_charts, schedule_notes, schedule_of
from flexwright._solving.solve import solve_case
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, joined
from flexwright.dsl._base.errors import FlexwrightError, SolverError, listing
from flexwright.dsl._base.progress import Stopwatch, log, quietly
from flexwright.dsl._scheduling.market import BASELINE

_UNFELT_C = 1e-3


def stopped_result(planner: Planner, planned: Planned) -> ResultRecord:
    if planned.record is None:
        raise SolverError(planned.note)
    return replace(planned.record, notes=[planned.note, *planned.record.notes[2:]], seconds=_seconds(planner))


def realised_result(planner: Planner, actual: Whole, progress: Progress, course: Course) -> ResultRecord:
    """The last `course` has what all plans have in common."""
    declared = replace(actual.case, forecast_error=None, risk=None, learned=planner.whole.case.learned)
    case, options = declared.with_errors(), planner.options
    log.info("Judging what was realised")
    with planner.watch.stage("verify"):
        judge = Judge(case, options, time.monotonic() + options.time_limit_s)
        judgement = _judged(judge, progress, course.followers)
        if (point := judgement.point) is None:
            raise SolverError(f"the realised schedule could not be judged. {judgement.verification().summary}")
        plain = plain_control(judge, judgement)
    log.info("Solving with perfect foresight")
    with quietly():
        foresight = _foresight(planner, declared)
    schedule, sign = schedule_of(case, point, options.seed), -1.0 if case.model.maximize else 1.0
    is_broken, check = broken_steps(judgement, actual), judgement.check
    charts: dict[str, Any] = {"substation_kw": judgement.substation_kw, "broken_steps": is_broken.astype(int)}
    charts |= meter_charts(case)
    if check and check.flows.converged.all():
        charts |= feeder_charts(check, None)
    if foresight and foresight.objective is not None:
        charts["foresight_kw"] = foresight._charts["substation_kw"][BASELINE]
    risk, has_cost = planner.whole.case.risk, np.isfinite(judgement.cost)
    figures = {
        "window": planner.window,
        "every": planner.every,
        "plans": progress.plans,
        "fallback_steps": progress.fallback_steps,
        "perfect_foresight": foresight and foresight.objective,
        "perfect_foresight_status": foresight.status if foresight else "no_solution",
        "violation_rate": float(is_broken.mean()),
        "epsilon": risk and risk.epsilon,
        **_discomfort(case, point),
    }
    return replace(
        course.record,
        status="feasible" if has_cost else "no_solution",
        objective=sign * judgement.cost + 0.0 if has_cost else None,
        bound=None,
        gap=None,
        optimal_for="",
        costs=by_name(judgement.costs) if has_cost else {},
        plain_control=plain,
        seconds=_seconds(planner),
        variables={key: value.at(point) + 0.0 for key, value in case.variables.items()},
        verification=judgement.verification(),
        decomposition=None,
        notes=[
            *_collapse_notes(judgement),
            *progress.notes,
            *schedule_notes(case, schedule, point, judgement.substation_kw),
            *judgement.remarks,
        ],
        backtest=figures,
        _schedule=schedule,
        _tables=feeder_tables(check, None) if check else {},
        _sessions=sessions_at(case.fleet, point),
        _charts=charts,
        _solved=(declared, point[: declared.model.width], judgement.substation_kw, declared.model.data),
        _labelling=Labelling.of(declared),
        _duals=None,
        _find_duals=None,
        _flows=check.flows if check else None,
    )


def _seconds(planner: Planner) -> dict[str, float]:
    return {stage: planner.watch.seconds[stage] for stage in STAGES}


def _judged(judge: Judge, progress: Progress, followers: Followers | None) -> Judgement:
    """The user's variables are given too, or the judge would choose them with hindsight."""
    case, model = judge.case, judge.case.model
    given, rounding = as_equalities(case, progress.decisions, 0.0)
    if followers is None or not case.variables:
        return judge.of_schedule(given, rounding)
    columns = joined([variable.matrix.indices for variable in case.variables.values()], np.int64)

    def with_own(values: Floats) -> Judgement:
        own = model.as_rows(model.columns().origins[columns], model.column(columns) == values[columns])
        return judge.of_schedule(Rows.join([given, own], model.width), np.append(rounding, np.zeros(len(own))))

    values = progress.position.past.copy()
    if case.flow_columns() and (point := with_own(values).point) is not None:  # only the judge has the voltages
        flows = np.concatenate(case.flow_columns())
        values[flows] = np.where(np.isfinite(point[flows]), point[flows], values[flows])
    values = followers.settled(values, np.ones(len(values), bool))
    followers.require_clear(values)
    return with_own(values)


def _collapse_notes(judgement: Judgement) -> list[str]:
    if judgement.check is None or (has_flow := judgement.check.flows.converged.all(axis=0)).all():
        return []
    steps = np.flatnonzero(~has_flow).tolist()
    return [
        f"The run has no cost, since AC power flow has no solution in step{'s' * (len(steps) > 1)} {listing(steps)}: "
        "the feeder cannot carry what was realised there. Check those actuals, and their units."
    ]


def _foresight(planner: Planner, declared: Case) -> ResultRecord | None:
    try:
        record, _ = solve_case(planner.name, declared, planner.options, planner.repairs, Stopwatch())
    except FlexwrightError:
        return None
    cost = record.verification.cost
    sign = -1.0 if declared.model.maximize else 1.0
    return record if cost is None else replace(record, objective=sign * cost)


def _discomfort(case: Case, point: Floats) -> dict[str, float]:
    """Of hard and soft limits alike, summed over the units."""
    assert case.market is not None
    outside_c = [np.zeros((case.market.horizon.steps, 1))]
    for unit in case.fleet:
        for name, band in unit.behaviour.limits.items():
            if "temperature" in name and name in unit.behaviour.quantities:
                actual_c = unit.behaviour.quantities[name].at(point)[BASELINE]
                outside_c.append(abs(actual_c - actual_c.clip(*band)))
    felt_c = np.where((all_c := np.hstack(outside_c)) > _UNFELT_C, all_c, 0.0)
    return {
        "discomfort_c_h": float(case.market.horizon.step_h * felt_c.sum()),
        "worst_discomfort_c": float(felt_c.max()),
    }
