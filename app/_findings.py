"""Gathers what a run found into a `Result`."""

from __future__ import annotations

import contextlib
import platform
import sys
from importlib.metadata import PackageNotFoundError, version
from typing import Any

import numpy as np

from flexwright import __version__
from flexwright._case import Case
from flexwright._repair import Run, Verified
from flexwright._result import Result
from flexwright._schedule import DeviceSchedule, Schedule
from flexwright._verification import AcCheck, Verification
from flexwright.compilers._program import Program
from flexwright.dsl._model import Model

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


def size_of(program: Program) -> dict[str, int]:
    columns = program.columns
    binary = columns.integer & (columns.lower >= 0) & (columns.upper <= 1)
    return {
        "variables": len(columns),
        "binaries": int(binary.sum()),
        "integers": int((columns.integer & ~binary).sum()),
        "rows": len(program.rows),
        "cones": sum(map(len, program.cones)),
        "nonzeros": int(program.rows.matrix.nnz),
    }


def versions() -> dict[str, str]:
    found = {"flexwright": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        if package in sys.modules:
            with contextlib.suppress(PackageNotFoundError):
                found[package] = version(package)
    return found


def gather_result(name: str, declared: Model, run: Run, verified: Verified) -> Result:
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
            charts = {"substation_kw": formulated.feeder.substation_kw.at(point), "buy_per_kwh": market.buy_per_kwh}
            charts |= _feeder_charts(check) if check and check.flows.converged.all() else {}
    caveats = formulated.feeder.caveats(point) if formulated.feeder and point is not None else []
    unchecked = "There is no schedule to check." if point is None else why_unchecked(case)
    verification = check.verification(costs, verified.rounds) if check else Verification(summary=unchecked)
    has_bound = np.isfinite(solution.bound) and solution.status not in ("infeasible", "unbounded")
    stopped = (
        ["Stopped by Ctrl-C: this is the best audited point so far."] if run.interrupted and point is not None else []
    )
    return Result(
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
        decomposition=solution.decomposition,
        passes=attempt.compiled.ledger.records,
        notes=[*filter(None, [solution.note]), *stopped, *caveats, *verified.notes],
        options=options.model_dump(exclude={"seed"}) | {"backend": attempt.backend, "repair": repair},
        seed=options.seed,
        versions=versions(),
        _schedule=schedule,
        _charts=charts,
        _solved=None if point is None else (declared, point[: declared.width]),
        _interrupted=run.interrupted,
    )


def _feeder_charts(check: AcCheck) -> dict[str, Any]:
    flows, fed = check.flows, ~check.grid.network.is_slack
    voltage_pu = flows.voltage_pu[..., fed]
    return {
        "substation_kw": flows.substation_kw,
        "voltage_limits_pu": np.array(check.grid.voltage_pu),
        "step_voltage_pu": np.array([voltage_pu.min(axis=(0, 2)), voltage_pu.max(axis=(0, 2))]),
        "step_loading": flows.loading.max(axis=(0, 2)),
    }


def why_unchecked(case: Case) -> str:
    if case.learned is None:
        return "No AC check: the problem has no feeder."
    return "No AC check was made, since the spec has no network model. The limits rest on the learned networks alone."
