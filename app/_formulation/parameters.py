"""Named data of the user's algebra, and the bounds that rest on it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._formulation.declarations import Declarations
from flexwright.dsl._algebra.conversion import as_numbers
from flexwright.dsl._algebra.expression import Expression, aligned, as_expression, in_order_of
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import is_pandas
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._data.bounds import open_labels
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.reading import reading_for
from flexwright.dsl._data.series import SeriesFile, actual_of, checked_series, forecast_of, read_series


def set_parameter(declarations: Declarations, name: str, values: Any) -> Expression:
    """Declare a parameter, or give one new values of its shape. pandas data goes by the labels that it first had."""
    model, market = declarations.case.model, declarations.case.market
    series = checked_series(values)
    values, actual = forecast_of(series), actual_of(series)
    with reading_for("parameters", name):
        if _is_timed(values):
            values = _on_steps(values, declarations.market.horizon)
    numbers, known = as_numbers(values), declarations.parameters.get(name)
    shape = numbers.shape if known is None else known.shape
    if known is None and not shape and actual is not None:  # one forecast for all that has an actual
        shape = (declarations.market.horizon.steps, *np.shape(actual)[1:]) if _is_timed(actual) else np.shape(actual)
    if numbers.shape not in ((), shape):
        raise InputError(f"the values have the shape {numbers.shape}. Give one number, or the shape {shape}.")
    labels = open_labels(shape, market.horizon if market else None) if known is None else known._labels
    ordered = np.array(np.broadcast_to(in_order_of(labels, shape, values, numbers), shape))
    model.data = model.data | {name: as_expression(ordered)}
    return declarations.parameters.setdefault(name, model.datum(name)._labelled(labels))


def _is_timed(values: Any) -> bool:
    return isinstance(values, SeriesFile) or (is_pandas(values) and values.index.dtype.kind == "M")


def _on_steps(values: Any, horizon: Horizon) -> Any:
    if not is_pandas(values) or values.ndim == 1:
        return read_series(values, horizon)
    return type(values)({column: read_series(values[column], horizon) for column in values})


def bind_bounds(declarations: Declarations, name: str, variable: Expression, lower: Any, upper: Any) -> None:
    """Let those of a variable's bounds that are expressions follow the data."""
    ends = _moving(variable, lower), _moving(variable, upper)
    _set_bounds(declarations.case.model, variable, ends)
    declarations.moving_bounds[name] = ends


def _moving(variable: Expression, bound: Any) -> Expression | None:
    if not isinstance(bound, Expression):
        return None
    if not bound._is_data:
        raise InputError("a bound must be numbers or parameters. Use `require` to limit one variable by another.")
    if (fitted := aligned(variable, bound)[1]).shape != variable.shape:
        raise InputError("the bounds do not fit the size. Give one number, or one for each entry.")
    return fitted


def refresh_bounds(declarations: Declarations) -> None:
    for name, ends in declarations.moving_bounds.items():
        with under("variables", name):
            _set_bounds(declarations.case.model, declarations.case.variables[name], ends)


def _set_bounds(model: Model, variable: Expression, ends: tuple[Expression | None, ...]) -> None:
    columns, at = model.columns(), variable.matrix.indices
    lower, upper = columns.lower.copy(), columns.upper.copy()
    for values, end in zip((lower, upper), ends, strict=True):
        values[at] = values[at] if end is None else model.resolved(end).offset.ravel()
    lower[at] = snapped(lower[at], most=upper[at])
    if (lower[at] > upper[at]).any():
        raise InputError("a lower bound is above its upper bound. Correct the parameter.")
    was_binary = columns.integer & (columns.lower > -1) & (columns.upper < 2)
    if (was_binary & ((lower <= -1) | (upper >= 2))).any() and any(call.built_in for call in model.calls):
        raise InputError(
            "this could only be 0 or 1, and products or conditions may rely on that. Declare the problem with the "
            "widest bounds first."
        )
    model.blocks = [replace(columns, lower=lower, upper=upper)]
