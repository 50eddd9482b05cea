"""Binaries that switch expressions and constraints on and off."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Comparison, Expression, aligned, as_expression, model_of, stack
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.piecewise import Piecewise, Switched, Waiver
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._algebra.terms import interval
from flexwright.dsl._base.arrays import Mask, row_of_entry, touches
from flexwright.dsl._base.errors import InputError

_BINARY = "Use a variable with integer=True, lower=0 and upper=1, or 1 less such a variable."


def has_only_binaries(value: Expression) -> Mask:
    """Which entries have no terms but in columns that are 0 or 1."""
    if value.model is None:
        return np.ones(value.shape, bool)
    columns = value.model.columns()
    is_zero_or_one = columns.integer & (columns.lower >= 0) & (columns.upper <= 1)
    for call in value.model.calls:
        if isinstance(call.predictor, Piecewise) and call.predictor.is_binary:
            is_zero_or_one[call.outputs] = True
    return np.asarray(~touches(value.matrix, ~is_zero_or_one)).reshape(value.shape)


def is_binary(value: Expression) -> bool:
    """Whether every entry can only be 0 or 1."""
    if (value.matrix.data % 1).any() or (value.offset % 1).any() or not has_only_binaries(value).all():
        return False
    width = value.matrix.shape[1]
    least, greatest = interval(value, np.zeros(width), np.ones(width))
    return bool((least >= 0).all() and (greatest <= 1).all())


def switched(binaries: Expression, value: Expression) -> Expression:
    """`(c + Σ a b) x = c x + Σ a (b x)` for two vectors, the first of which has only binaries `b`.

    `c (1 - b)` stays one factor, since `c x - c (b x)` would use a convex `x` in both directions.
    """
    model, matrix = model_of([binaries, value]), binaries.matrix
    row = row_of_entry(matrix)
    moderate((int(np.diff(value.matrix.indptr)[row].sum()),))
    is_negated = (np.diff(matrix.indptr)[row] == 1) & (matrix.data == -binaries.offset[row])
    signs = np.where(is_negated, -1.0, 1.0)
    inputs = stack([model.column(matrix.indices) * signs + is_negated, value[row]], axis=-1)
    products = model.call(Switched(2, is_binary(value)), inputs, Origin("product", row.shape), built_in=True)[:, 0]
    weights = sparse.csr_array((signs * matrix.data, np.arange(len(row)), matrix.indptr), (len(value), len(row)))
    constants = binaries.offset.copy()
    constants[row[is_negated]] = 0.0
    return products._mapped(weights, value.shape) + value * constants


def holds(test: Callable[[Any, Any], Any], first: Any, second: Any) -> Expression:
    """1 where two arrays of data pass the test, and 0 elsewhere."""
    left, right = aligned(first, second)
    if left.is_constant and right.is_constant:
        return as_expression(test(left.offset, right.offset))._labelled(left._labels)
    if not (left._is_data and right._is_data):
        raise InputError(f"a condition can only compare data, not decisions. {_BINARY}")
    return model_of([left, right]).derived(partial(holds, test), left, right)._labelled(left._labels)


def as_condition(condition: Any, what: str) -> Expression:
    """1 where data is not 0, or else the binaries as they are."""
    if isinstance(condition, Comparison):
        lower, body, upper = condition.lower, condition.body, condition.upper
        return holds(lambda known, _: (lower <= known) & (known <= upper), body, 0.0)
    switch = as_expression(condition)
    if switch._is_data:
        return holds(np.not_equal, switch, 0.0)
    if not is_binary(switch):
        raise InputError(f"the condition of {what} must be data, or only ever 0 or 1. {_BINARY}")
    return switch


def where(condition: Any, x: Any, y: Any) -> Expression:
    first, second, switch = aligned(x, y, as_condition(condition, "where"))
    return switch * first + (1 - switch) * second


def implies(binary: Any, comparison: Comparison) -> Comparison:
    """The constraint that `comparison` holds in each entry where `binary` is 1. Give it to `require`.

    Gurobi and SCIP get indicators. Other backends need a bound on how far the comparison can be broken.

    Args:
        binary: An expression that can only be 0 or 1, such as `on` or `1 - on`. It broadcasts with the comparison.
        comparison: Expressions compared by `<=`, `>=`, `==` or `between`.
    """
    if not isinstance(comparison, Comparison):
        raise InputError("implies takes a binary, and then expressions compared with <=, >= or ==.")
    if (comparison.lower > comparison.upper).any():
        raise InputError("a lower limit is above its upper limit. Swap them.")
    numbers = as_expression(comparison.body._entries())._labelled(comparison.body._labels)
    body, switch, numbers = aligned(comparison.body, as_condition(binary, "implies"), numbers)
    lower, upper = (np.ravel(limit)[numbers.offset.astype(int)] for limit in (comparison.lower, comparison.upper))
    if switch.is_constant:
        lower, upper = np.where(switch.offset, lower, -np.inf), np.where(switch.offset, upper, np.inf)
        return Comparison(lower, body, upper, comparison.left)
    # While the binary is 0, the waiver takes the body back to one of its limits.
    limit = np.select([np.isfinite(upper), np.isfinite(lower)], [upper, lower])
    inputs = stack([1 - switch, body - limit], axis=-1)
    waiver = model_of([inputs]).call(Waiver(2), inputs, Origin("implies", body.shape), built_in=True)
    return Comparison(lower, body - waiver[..., 0]._labelled(body._labels), upper, comparison.left)
