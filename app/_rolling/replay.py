"""Writes any schedule as an OpenDSS script, on the forecasts or on the actuals, and tries that in the engine."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright._checking.judge import Judge
from flexwright._formulation.case import Case
from flexwright._formulation.declarations import Declarations
from flexwright._results.record import ResultRecord
from flexwright._rolling.backtest import with_actuals
from flexwright._solving.given_schedule import read_equalities
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._base.output import replace_files
from flexwright.dsl._base.progress import log
from flexwright.dsl._data.files import read_bytes
from flexwright.dsl._scheduling.options import SolveOptions
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._readers.opendss.replay import OPENING, Dispatch, replay_script, replayed_voltages_pu

_AGREEMENT_PU = 1e-6


def write_replay(
    declared: Declarations, schedule: Any, path: Path, scenario: str, actuals: bool | None, options: SolveOptions
) -> None:
    """`schedule` is a result, or what `verify` takes."""
    _require_opendss(declared.case)
    if scenario not in (scenarios := declared.market.scenarios):
        raise InputError(f"the spec has no scenario {scenario!r}. Choose from: {listing(scenarios)}.")
    if path.is_file() and not read_bytes(path).startswith(OPENING.encode()):
        raise InputError(f"{path} exists and is no earlier replay, so it may be part of a feeder. Choose another name.")
    if isinstance(schedule, ResultRecord):
        if schedule._schedule is None:
            raise InputError(f"this result ({schedule.status}) has no schedule to replay. See its `notes`.")
        actuals, schedule = bool(schedule.backtest) if actuals is None else actuals, schedule._schedule.to_frame()
    elif actuals is None and declared.actuals:
        log.warning(
            "The replay is on the forecasts. For a backtest's schedule, give its result or ask for the actuals."
        )
    case = replace(with_actuals(declared).case, forecast_error=None, risk=None) if actuals else declared.case
    case, at = case.with_errors(), scenarios.index(scenario)
    judge = Judge(case, options, time.monotonic() + options.time_limit_s)
    judgement = judge.of_schedule(*read_equalities(case, schedule))
    if (check := judgement.check) is None:
        raise InputError("the devices' powers do not follow from this schedule. Run `verify` on it to see why.")
    grid, horizon = check.grid, declared.market.horizon
    if case.feeder and isinstance(case.feeder.slack_pu, float):
        grid = grid.with_slack(np.full(horizon.steps, case.feeder.slack_pu))
    devices = [unit.name for unit in case.fleet for _ in unit.buses]
    dispatch = Dispatch(
        devices, case.injections.buses, check.unit_kva[at], horizon.time_labels(), 3600 * horizon.step_h
    )
    about = f"It has {horizon.steps} steps of the {scenario} scenario, on the {'actuals' if actuals else 'forecasts'}."
    lines = replay_script(grid, dispatch, [about])
    _compare(replayed_voltages_pu(grid.phased, lines), check.flows.voltage_pu[at], grid.phased)
    replace_files(path.parent, {path.name: "\n".join(lines) + "\n"})


def _require_opendss(case: Case) -> None:
    if case.grid is None or case.feeder is None:
        raise InputError("a replay needs a feeder from OpenDSS. Name a .dss master as `feeder.source`.")
    if not (isinstance(case.grid.network, PhasedNetwork) and case.grid.network.script):
        source = case.feeder.source
        name = Path(source).name if isinstance(source, str | Path) else "this feeder"
        raise InputError(
            f"{name} is not from OpenDSS, so there is no circuit to replay a schedule on. Name a .dss master here.",
            ("feeder", "source"),
        )


def _compare(replayed_pu: Floats, own_pu: Floats, network: PhasedNetwork) -> None:
    """The script is written in any case, since it is the way to look into a difference."""
    if unsolved := np.flatnonzero(np.isnan(replayed_pu).any(axis=1)).tolist():
        log.warning("OpenDSS finds no power flow in these steps of the replay: %s.", listing(unsolved))
    if (error_pu := np.nan_to_num(abs(replayed_pu - own_pu))).max() > _AGREEMENT_PU:
        step, bus = np.unravel_index(error_pu.argmax(), error_pu.shape)
        message = "The replay differs from our power flow by %.2g pu, at bus %s in step %d."
        log.warning(message, error_pu.max(), network.buses[bus], step)
