"""Checks a schedule that was made elsewhere."""

from __future__ import annotations

import time
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._checking.judge import Judge
from flexwright._checking.validation import plan_validations
from flexwright._checking.verification import Verification
from flexwright._formulation.case import Case
from flexwright._results.schedule import read_schedule
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, joined
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.options import SolveOptions

_ROUNDING = 1e-3  # kW or kvar: other tools may have written a schedule with few digits


def verify_schedule(declared: Case, source: Any, options: SolveOptions, held_out: bool) -> Verification:
    _require_devices(declared)
    case, validations = plan_validations(declared.with_errors(), options.seed, may_tune=False)
    given = read_equalities(case, source)
    judgement = Judge(case, options, time.monotonic() + options.time_limit_s).of_schedule(*given)
    verification = judgement.verification()
    if judgement.point is not None:
        validations = [replace(one, held_out=one.held_out or held_out) for one in validations]
        verification = verification._with_certificates([one.certificate(judgement.point) for one in validations])
    notes = [*judgement.remarks, *(case.grid.network.notes if case.grid else ())]
    return replace(verification, summary=" ".join([verification.summary, *notes]))


def _require_devices(case: Case) -> None:
    if case.market is None or not case.scheduled:
        raise InputError("the spec has no devices, so there is no schedule to verify.")


def read_equalities(case: Case, source: Any) -> tuple[Rows, Floats]:
    """`as_equalities`, from a file or a DataFrame."""
    _require_devices(case)
    assert case.market is not None
    return as_equalities(case, read_schedule(source, case.market, case.scheduled), _ROUNDING)


def as_equalities(case: Case, decisions: Mapping[tuple[str, str], Floats], rounding: float) -> tuple[Rows, Floats]:
    """Rows that hold the devices' quantities at these values, and how far each may be off."""
    units, blocks, roundings = {unit.name: unit for unit in case.scheduled}, [], []
    for (device, name), values in decisions.items():
        quantity = units[device].behaviour.quantities[name]
        is_constant = (np.diff(quantity.matrix.indptr) == 0).reshape(values.shape)
        if (differs := is_constant & (abs(quantity.offset - values) > _ROUNDING * (1 + abs(values)))).any():
            raise InputError(
                f"the spec fixes {device}.{name} at another value in step {np.argwhere(differs)[0, 1]}. Correct one."
            )
        rows = case.model.as_rows(units[device].origin.part(f"{name}.scheduled"), quantity == values)
        blocks.append(rows[~is_constant.ravel()])
        roundings.append(np.full(len(blocks[-1]), rounding if name.endswith(("_kw", "_kvar")) else 0.0))
    return Rows.join(blocks, case.model.width), joined(roundings)
