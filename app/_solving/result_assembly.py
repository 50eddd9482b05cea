"""Gathers what a run found into a `Result`."""

from __future__ import annotations

import contextlib
import platform
import sys
from collections.abc import Iterator
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from flexwright._checking.plain_control import plain_control
from flexwright._checking.verification import AcCheck, Verification
from flexwright._formulation.case import Case
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import DeviceSchedule, Schedule
from flexwright._solving.repair import Run, Verified
from flexwright.compilers._program import size_of
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.version import __version__

_STAGES = ("load", "train", "compile", "solve", "verify")
_PACKAGES = (
    "numpy",
    "scipy",
    "highspy",
    "clarabel",
    "pulp",
    "pyomo",
    "gurobipy",
    "pyscipopt",
    "omlt",
    "power_grid_model",
)


_installed_version = cache(version)  # each look-up reads the disk


def versions() -> dict[str, str]:
    found = {"flexwright": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        if package in sys.modules:
            with contextlib.suppress(PackageNotFoundError):
                found[package] = _installed_version(package)
    return found


def gather_result(name: str, declared: Model, run: Run, verified: Verified) -> ResultRecord:
    case, options, repair, watch = run.case, run.options, run.repairs, run.watch
    attempt, check = verified.attempt, verified.check
    solution, formulated, market = attempt.solution, attempt.formulated, case.market
    point, sign = solution.point, -1.0 if case.model.maximize else 1.0
    costs = {} if point is None else formulated.costs(point)
    schedule, charts = None, {}
    if point is not None:
        schedule = Schedule()
        if market and formulated.feeder:
            devices = [
                DeviceSchedule.of(unit, point, np.random.default_rng([options.seed, at]))
                for at, unit in enumerate(case.fleet)
            ]
            schedule = Schedule(market.horizon.time_labels(), market.horizon.step_h, list(market.scenarios), devices)
            charts = {"substation_kw": formulated.feeder.substation_kw.at(point)}
            charts |= _feeder_charts(check) if check and check.flows.converged.all() else {}
    caveats = formulated.feeder.caveats(point) if formulated.feeder and point is not None else []
    unchecked = "There is no schedule to check." if point is None else why_unchecked(case)
    verification = check.verification(costs, verified.rounds) if check else Verification(summary=unchecked)
    has_bound = np.isfinite(solution.bound) and solution.status not in ("infeasible", "unbounded")
    stopped = (
        ["Stopped by Ctrl-C: this is the best audited point so far."] if run.interrupted and point is not None else []
    )
    return ResultRecord(
        name=name,
        status=solution.status,
        objective=None if point is None else sign * solution.cost + 0.0,
        bound=sign * solution.bound + 0.0 if has_bound else None,
        gap=solution.gap if has_bound and point is not None else None,
        costs=costs,
        size=size_of(attempt.compiled.program),
        seconds={stage: watch.seconds[stage] for stage in _STAGES},
        variables={} if point is None else {key: value.at(point) + 0.0 for key, value in case.variables.items()},
        verification=verification._with_certificates(verified.certificates),
        plain_control=plain_control(case, costs, check) if point is not None else None,
        decomposition=solution.decomposition,
        passes=attempt.compiled.ledger.records,
        notes=[
            *filter(None, [solution.note]),
            *stopped,
            *caveats,
            *_comfort_notes(schedule),
            *(case.grid.network.notes if case.grid else ()),
            *verified.notes,
        ],
        options=options.model_dump(exclude={"seed"}) | {"backend": attempt.backend, "repair": repair},
        seed=options.seed,
        versions=versions(),
        _schedule=schedule,
        _charts=charts,
        _solved=None if point is None else (declared, point[: declared.width]),
        _first_point_s=solution.first_point_s,
        _interrupted=run.interrupted,
    )


def _feeder_charts(check: AcCheck) -> dict[str, Any]:
    flows, fed = check.flows, ~check.grid.network.is_slack
    voltage_pu = flows.voltage_pu[..., fed]
    lowest, highest = flows.voltage_pu.min(axis=(0, 1)), flows.voltage_pu.max(axis=(0, 1))
    return {
        "substation_kw": flows.substation_kw,
        "voltage_limits_pu": np.array(check.grid.voltage_pu),
        "step_voltage_pu": np.array([voltage_pu.min(axis=(0, 2)), voltage_pu.max(axis=(0, 2))]),
        "step_loading": flows.loading.max(axis=(0, 2)),
        "parent": check.grid.network.parent,
        "position": check.grid.network.position,
        "bus_voltage_pu": np.where(highest - 1 > 1 - lowest, highest, lowest).round(5),
        "bus_loading": flows.loading.max(axis=(0, 1)).round(4),
    }


def why_unchecked(case: Case) -> str:
    if case.learned is None:
        return "No AC check: the problem has no feeder."
    return "No AC check was made, since the spec has no network model. The limits rest on the learned networks alone."


def _comfort_notes(schedule: Schedule | None) -> Iterator[str]:
    for device in schedule.devices if schedule else ():
        if schedule and (breach_c := device.quantities.get("comfort_breach_c", np.zeros(1))).any():
            _, step, unit = np.unravel_index(breach_c.argmax(), breach_c.shape)
            worst = f"{breach_c.max():.3g} °C in step {step}" + f" at bus {device.buses[unit]}" * bool(
                device.buses[unit]
            )
            steps, total = breach_c.any(axis=(0, 2)).sum(), schedule.step_h * breach_c.max(axis=0).sum()
            extent = f"in {steps} of {len(schedule.times)} steps, by {total:.3g} °C·h in all"
            yield f"{device.name} leaves its comfort band {extent}; at worst by {worst}."
