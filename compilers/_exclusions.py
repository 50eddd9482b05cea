"""Binaries for pairs that must not both be positive, such as a battery's charging and discharging."""

from dataclasses import replace

import numpy as np

from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import Exclusion
from flexwright.dsl._base.arrays import Floats, Mask

_OVERLAP = 1e-6  # of the upper bound; less is the solver's rounding


def lower_exclusions(model: Model, ledger: Ledger) -> None:
    """Write `first <= upper[first] chosen` and `second <= upper[second] (1 - chosen)` for the enforced pairs.

    In an export that is all of them, since nothing checks its solutions.
    """
    upper = model.columns().upper
    for pair in model.exclusions:
        is_enforced = pair.enforced | (not ledger.lazy)
        origins = Origins.of(pair.origin)[is_enforced]
        first, second = pair.first[is_enforced], pair.second[is_enforced]
        if not np.isfinite(upper[first] + upper[second]).all():
            raise pair.origin.refusal("exclusive variables need upper bounds. Give both one.")
        if len(origins):
            chosen = model.variable(origins, 0, 1, integer=True)
            model.require(origins.part("first"), model.column(first) <= upper[first] * chosen)
            model.require(origins.part("second"), model.column(second) <= upper[second] * (1 - chosen))
        detail = (
            "Binaries stand where wasting energy pays. Every solution is checked, and more are added if it needs them."
            if ledger.lazy
            else "Every pair has a binary."
        )
        ledger.records.append(PassRecord("exclusion", pair.origin.name, "exact", detail, len(pair.first), len(origins)))


def _conflicts(pair: Exclusion, point: Floats) -> Mask:
    first, second = point[pair.first], point[pair.second]
    return np.asarray((np.minimum(first, second) > _OVERLAP * np.maximum(1.0, first + second)) & ~pair.enforced)


def enforce_conflicts(model: Model, point: Floats) -> Model | None:
    """A copy of `model` with binaries wherever `point` has both of a pair positive, if it has anywhere."""
    if not any(_conflicts(pair, point).any() for pair in model.exclusions):
        return None
    stricter = model.copy()
    stricter.exclusions = [replace(pair, enforced=pair.enforced | _conflicts(pair, point)) for pair in model.exclusions]
    return stricter


def one_way_only(model: Model, point: Floats) -> Model | None:
    """A copy of `model` with the smaller held at zero wherever `point` has both of a pair positive."""
    if not any(_conflicts(pair, point).any() for pair in model.exclusions):
        return None
    stricter, upper = model.copy(), model.columns().upper.copy()
    for pair in model.exclusions:
        smaller = np.where(point[pair.first] < point[pair.second], pair.first, pair.second)
        upper[smaller[_conflicts(pair, point)]] = 0.0
    stricter.blocks = [replace(model.columns(), upper=upper)]
    return stricter
