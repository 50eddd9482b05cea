"""Checks a schedule that was made elsewhere."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from flexwright._checking.validation import plan_validations
from flexwright._checking.verification import AcCheck, Verification
from flexwright._formulation.case import Case
from flexwright._results.schedule import read_schedule
from flexwright._solving.attempt import Adjustments, attempt
from flexwright._solving.result_assembly import why_unchecked
from flexwright.dsl._algebra.expression import Expression, between, concatenate
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.options import SolveOptions

_ROUNDING = 1e-3  # of a value in a schedule, which other tools may have written with few digits


def verify_schedule(declared: Case, source: Any, options: SolveOptions, held_out: bool) -> Verification:
    if declared.market is None or not declared.fleet:
        raise InputError("the spec has no devices, so there is no schedule to verify.")
    case, validations = plan_validations(declared.with_errors(), options.seed, may_tune=False)
    given = read_schedule(source, declared.market, case.fleet)
    quantities = {(unit.name, name): value for unit in case.fleet for name, value in unit.behaviour.quantities.items()}
    formulated = case.formulate()
    point, device_fault = _completed(case, quantities, given, options, formulated.model.width)
    scheduled = formulated.model.own(concatenate([quantities[key].reshape(-1) for key in given]))
    point += _least_change(scheduled, np.concatenate([values.ravel() for values in given.values()]), point)
    for (device, name), values in given.items():
        if (differs := abs(quantities[device, name].at(point) - values) > _ROUNDING * (1 + abs(values))).any():
            raise InputError(
                f"the spec fixes {device}.{name} at another value in step {np.argwhere(differs)[0, 1]}. Correct one."
            )

    verification = Verification(summary=why_unchecked(case))
    if case.grid is not None and formulated.injections is not None:
        check = AcCheck.run(case.grid, declared.market, formulated.unit_kva(point), formulated.injections.buses)
        costs = {name: float(cost.at(point)) for name, cost in case.model.costs}
        verification = check.verification(costs)
    if device_fault:  # other costs may rest on states that cannot be known
        verification = replace(verification, summary=f"{verification.summary} {device_fault}", secure=False)
    validations = [replace(validation, held_out=validation.held_out or held_out) for validation in validations]
    return verification._with_certificates([validation.certificate(formulated, point) for validation in validations])


def _completed(
    case: Case,
    quantities: dict[tuple[str, str], Expression],
    given: dict[tuple[str, str], Floats],
    options: SolveOptions,
    width: int,
) -> tuple[Floats, str]:
    """The states and other variables that go with the schedule, and what is wrong if there are none."""
    assert case.market is not None
    model = case.model.copy()
    model.chances, model.uncertain_limits = [], []
    origins = {unit.name: unit.origin for unit in case.fleet}
    for (device, name), values in given.items():
        slack = _ROUNDING * (name != "participation") + 1e-6 * abs(values)
        model.require(
            origins[device].part(f"{name}.scheduled"), between(values - slack, quantities[device, name], values + slack)
        )
    devices_only = Case(model)
    solution = attempt(
        devices_only,
        options.changed(backend=None, solver=None),
        Adjustments(),
        time.monotonic() + options.time_limit_s,
        Stopwatch(),
    ).solution
    point = np.zeros(width)
    if solution.point is None:
        return point, "The schedule does not keep the devices' own limits or the spec's constraints."
    point[: case.model.width] = solution.point[: case.model.width]
    return point, ""


def _least_change(quantities: Expression, wanted: Floats, point: Floats) -> Floats:
    from scipy.sparse.linalg import spsolve

    matrix = quantities.matrix
    gram = sparse.csc_array(matrix @ matrix.T)
    ridge = sparse.diags_array(1e-12 * gram.diagonal() + (gram.diagonal() == 0))
    return np.asarray(matrix.T @ spsolve(sparse.csc_array(gram + ridge), wanted - quantities.at(point)))
