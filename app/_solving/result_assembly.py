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
from flexwright._checking.verification import Verification
from flexwright._formulation.case import Case
from flexwright._results.duals import Duals
from flexwright._results.labelling import Labelling
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import DeviceSchedule, Schedule
from flexwright._results.sessions import sessions_at
from flexwright._solving.claims import claim
from flexwright._solving.feeder_results import feeder_charts, feeder_tables
from flexwright._solving.pricing import Pricing
from flexwright._solving.run import Run, Verified
from flexwright.compilers._program import size_of
from flexwright.dsl._algebra.curves import curve_notes
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._base.version import __version__
from flexwright.dsl._scheduling.market import BASELINE

STAGES = ("load", "train", "compile", "solve", "verify")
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
)


_installed_version = cache(version)  # each look-up reads the disk


def versions() -> dict[str, str]:
    found = {"flexwright": __version__, "python": platform.python_version()}
    for package in _PACKAGES:
        if package in sys.modules:
            with contextlib.suppress(PackageNotFoundError):
                found[package] = _installed_version(package)
    return found


def gather_result(name: str, declared: Case, run: Run, state: Verified) -> ResultRecord:
    case, options, attempt, judgement = run.case, run.options, state.attempt, state.judgement
    claimed, feeder = claim(run, state), attempt.formulated.feeder
    solution, point, sign = claimed.solution, claimed.solution.point, -1.0 if case.model.maximize else 1.0
    schedule, solved, plain, notes = None, None, None, [solution.note, *state.notes, *claimed.notes]
    charts: dict[str, Any] = {}
    verification, tables = Verification(summary="There is no schedule to check."), {}
    if point is not None:
        schedule, substation_kw = schedule_of(case, point, options.seed), np.empty(0)
        verification = Verification(summary="The run was stopped before this schedule was checked.")
        if feeder is not None:
            substation_kw = feeder.substation_kw.at(point)
            charts |= {"substation_kw": substation_kw, **meter_charts(case)}
            notes = [*feeder.caveats(point), *notes]
        if judgement is not None:
            verification, plain = judgement.verification(state.rounds), plain_control(run.judge, judgement)
            if judgement.check:
                tables = feeder_tables(judgement.check, state.prices_per_kwh)
            if judgement.check and judgement.check.flows.converged.all():
                charts |= feeder_charts(judgement.check, state.prices_per_kwh)
                substation_kw = judgement.substation_kw if run.repairs else substation_kw
        solved = declared, point[: declared.model.width], substation_kw, declared.model.data
        if run.interrupted:
            notes.insert(0, "Stopped by Ctrl-C: this is the best audited point so far.")
        notes += schedule_notes(case, schedule, point, judgement.substation_kw if judgement else substation_kw)
        notes += judgement.remarks if judgement else []
    pricing, duals = None if point is None else Pricing.of(declared, run, state, claimed.optimal_for), None
    if pricing and options.duals and not run.interrupted:
        with run.watch.stage("solve"):
            duals = _duals_with_note(pricing, notes)
    has_bound = np.isfinite(solution.bound) and solution.status not in ("infeasible", "unbounded")
    return ResultRecord(
        name=name,
        status=solution.status,
        objective=None if point is None else sign * solution.cost + 0.0,
        bound=sign * solution.bound + 0.0 if has_bound else None,
        gap=solution.gap if has_bound and point is not None else None,
        optimal_for=claimed.optimal_for,
        costs=claimed.costs,
        size=size_of(attempt.compiled.program),
        seconds={stage: run.watch.seconds[stage] for stage in STAGES},
        variables={} if point is None else {key: value.at(point) + 0.0 for key, value in case.variables.items()},
        verification=verification._with_certificates(state.certificates),
        plain_control=plain,
        decomposition=solution.decomposition,
        passes=attempt.compiled.ledger.records,
        notes=[*filter(None, notes), *(case.grid.network.notes if case.grid else ())],
        options=options.model_dump(exclude={"seed"})
        | {
            "backend": attempt.backend,
            "solver": None if attempt.backend == "highs" != options.backend else options.solver,
            "decompose": "std2" if solution.decomposition else "none",
            "repair": run.repairs,
        },
        seed=options.seed,
        versions=versions(),
        _schedule=schedule,
        _tables=tables,
        _sessions={} if point is None else sessions_at(case.fleet, point),
        _flows=judgement.check.flows if judgement and judgement.check else None,
        _charts=charts,
        _solved=solved,
        _labelling=Labelling.of(declared),
        _duals=duals,
        _find_duals=None if duals else pricing,
        _first_point_s=solution.first_point_s,
        _interrupted=run.interrupted,
    )


def _duals_with_note(pricing: Pricing, notes: list[str]) -> Duals | None:
    """The schedule is worth having even without them."""
    try:
        duals = pricing()
    except FlexwrightError as error:
        notes.append(f"There are no duals: {error}")
        return None
    if duals.is_local:
        notes.append(f"The duals are for {duals.hold_for}.")
    return duals


def schedule_of(case: Case, point: Floats, seed: int) -> Schedule:
    if (market := case.market) is None:
        return Schedule()
    devices = [
        DeviceSchedule.of(unit, point, np.random.default_rng([seed, at])) for at, unit in enumerate(case.scheduled)
    ]
    return Schedule(market.horizon.time_labels(), market.horizon.step_h, list(market.scenarios), devices)


def schedule_notes(case: Case, schedule: Schedule, point: Floats, substation_kw: Floats) -> list[str]:
    return [
        *curve_notes(case.model, point),
        *_comfort_notes(schedule, case.market.horizon._first_step if case.market else 0),
        *_device_notes(case, point),
        *_demand_notes(case, substation_kw, point),
        *_assumptions(case, schedule),
    ]


def _assumptions(case: Case, schedule: Schedule) -> Iterator[str]:
    if case.market is not None and len(case.market.scenarios) > 1:
        span, longer = "one step at a time", "Calls in successive steps"
        if (steps := case.market.sustain_steps) > 1:
            span, longer = f"up to {steps} steps in a row", "Longer calls, or one before the state has recovered,"
        charged = "what a call costs is not charged."
        if any(name.endswith("comfort_breach_c") for device in schedule.devices for name in device.quantities):
            charged = (
                "a call's energy is not charged. Discomfort is: in each step, for the coldest and for the warmest "
                "that a call could make it."
            )
        yield (
            f"Regulation capacity can be delivered for {span}, starting from the baseline's state. "
            f"{longer} may break comfort or storage limits, and {charged}"
        )


def meter_charts(case: Case) -> dict[str, Any]:
    market = case.market
    assert market is not None
    so_far_kw = market.peak_so_far_kw if market.demand_per_kw else None
    shown = {"import_kw": market.import_kw, "export_kw": market.export_kw, "peak_so_far_kw": so_far_kw}
    return {name: np.asarray(values) for name, values in shown.items() if values is not None}


def _demand_notes(case: Case, substation_kw: Floats, point: Floats) -> Iterator[str]:
    if (market := case.market) is None or not market.demand_per_kw or not np.isfinite(substation_kw).all():
        return
    peak_kw, so_far_kw = substation_kw[BASELINE].max(), market.peak_so_far_kw
    step = market.horizon._first_step + np.isclose(substation_kw[BASELINE], peak_kw).argmax()
    words = f"The peak draw is {peak_kw:,.2f} kW, first in step {step}"
    words += f", against {so_far_kw:,.2f} kW so far." if so_far_kw else "."
    if case.meter.covered_kw is not None:
        words += f" With its margin for errors, {max(peak_kw, *case.meter.covered_kw.at(point)):,.2f} kW is charged."
        plants_kw = [unit.behaviour.injection_kw[BASELINE].at(point) for unit in case.fleet if unit.behaviour.forecast]
        dark_kw = max(so_far_kw, (substation_kw[BASELINE] + sum(kw.sum(-1) for kw in plants_kw)).max())
        has_only_plants = not any(unit.behaviour.error for unit in case.fleet)
        if has_only_plants and case.meter.covered_kw.at(point)[0] > 1.001 * dark_kw:
            words += (
                " That is more than the draw with no output from the plants, since a margin does not cut a normal "
                "error off at zero output. Give the errors as `samples`, with `risk.method: cvar`."
            )
    yield words


def _device_notes(case: Case, point: Floats) -> Iterator[str]:
    for unit in case.fleet:
        if unit.behaviour.notes:
            yield from (f"{unit.name} {words}" for words in unit.behaviour.notes(lambda value: value.at(point)))


def _comfort_notes(schedule: Schedule | None, first_step: int) -> Iterator[str]:
    quantities = [(one, *item) for one in (schedule.devices if schedule else ()) for item in one.quantities.items()]
    for device, name, breach_c in quantities:
        if schedule and name.endswith("comfort_breach_c") and breach_c.any():
            owner = f"{device.name}.{name}".removesuffix("comfort_breach_c")[:-1]  # with the node, if it is one's
            _, step, unit = np.unravel_index(breach_c.argmax(), breach_c.shape)
            worst = f"{breach_c.max():.3g} °C in step {first_step + step}" + f" at bus {device.buses[unit]}" * bool(
                device.buses[unit]
            )
            steps, total = breach_c.any(axis=(0, 2)).sum(), schedule.step_h * breach_c.max(axis=0).sum()
            extent = f"in {steps} of {len(schedule.times)} steps, by {total:.3g} °C·h in all"
            yield f"{owner} leaves its comfort band {extent}; at worst by {worst}."
