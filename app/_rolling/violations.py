"""In which steps a realised schedule broke a limit."""

from __future__ import annotations

import numpy as np

from flexwright._checking.judge import Judgement
from flexwright._rolling.windows import Whole
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats, Mask, Sparse, row_maximum
from flexwright.grid._grid import BREACH_TOLERANCE


def broken_steps(judgement: Judgement, whole: Whole) -> Mask:
    """A row counts in the latest step that it touches. What touches none counts in the horizon's last."""
    is_broken = np.zeros(whole.market.horizon.steps, bool)
    if (check := judgement.check) is not None:
        is_broken |= (check.excess > BREACH_TOLERANCE).any(axis=(0, 2, 3)) | ~check.flows.converged.all(axis=0)
    latest: dict[tuple[Origin, int], int] = {}
    origins = {breach.origin for breach in judgement.breaches}
    for model in (judgement.case.model, whole.case.model) if origins else ():  # only the second still names its data
        step = _column_steps(model, whole)
        for rows in filter(len, model.rows):
            if (origin := rows.origins.origin(0)) in origins:
                for entry, own in zip(rows.origins.entry, _latest(rows.matrix, step), strict=True):
                    latest[origin, entry] = max(int(own), latest.get((origin, entry), -1))
    for breach in judgement.breaches:
        named = breach.origin.steps(np.array([breach.entry]))[0]
        is_broken[max(named, latest.get((breach.origin, breach.entry), -1))] = True
    return is_broken


def _latest(matrix: Sparse, step: Floats) -> Floats:
    return np.nan_to_num(row_maximum(matrix, step[matrix.indices]), nan=-1)


def _column_steps(model: Model, whole: Whole) -> Floats:
    step = model.columns().origins.steps().astype(float)
    for one in model.deferred:
        axis = int("." in (one.key or ""))  # quantities begin with the scenarios
        if one.key and whole.runs_over_steps(one.columns.shape[axis:]):
            step[one.columns] = np.indices(one.columns.shape)[axis]
    for outputs, inputs in model.inputs_of_terms():
        step[outputs] = _latest(inputs.matrix, step).reshape(len(outputs), -1).max(axis=1, keepdims=True)
    return step
