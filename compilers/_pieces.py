"""What the output of a maximum, a switch or a curve inherits from its inputs."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.functions import entries_of_maximum
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.piecewise import Curve, Switched
from flexwright.dsl._algebra.terms import Call, interval
from flexwright.dsl._base.arrays import Floats, Ints, Mask, with_values


def pieces_of(call: Call) -> Expression | None:
    """The `(copies, pieces)` forms that the output is one of, unless a switch is off. None for other calls."""
    return call.inputs[:, 1:] if isinstance(call.predictor, Switched) else entries_of_maximum(call)


def through_active_pieces(model: Model, forms: Expression, point: Floats) -> Expression:
    """The vector `forms`, with each built-in output replaced by the affine piece that gives it its value at `point`."""
    for call in reversed(model.calls):
        if call.built_in and np.isin(call.outputs, forms.matrix.indices).any():
            forms = _substituted(forms, call.outputs[:, 0], _active_piece(call, point))
    return forms


def _active_piece(call: Call, point: Floats) -> Expression:
    inputs = call.inputs.at(point)
    if (pieces := pieces_of(call)) is None:
        xs, ys = Curve.breakpoints(inputs)
        slopes = np.concatenate([[0.0], np.diff(ys) / np.diff(xs), [0.0]])[np.searchsorted(xs, inputs[:, 0])]
        return (call.inputs[:, 0] - inputs[:, 0]) * slopes + call.value(point)[:, 0]
    active = pieces[np.arange(len(pieces)), pieces.at(point).argmax(axis=1)]
    return active * inputs[:, 0] if isinstance(call.predictor, Switched) else active


def is_never_negative(model: Model, calls: Sequence[Call], forms: Expression) -> Mask:
    """Which entries of a vector are known not to be, from declared bounds and from the maxima among `calls`."""
    lower, upper = model.columns().lower.copy(), model.columns().upper
    maxima: list[tuple[Ints, Expression]] = []
    for call in calls:
        if (entries := entries_of_maximum(call)) is not None:
            floors = _floor(entries.reshape(-1), maxima, lower, upper).reshape(entries.shape)
            mean = _floor(entries.mean(axis=1), maxima, lower, upper)
            lower[call.outputs[:, 0]] = np.maximum(floors.max(axis=1), mean)
            maxima.append((call.outputs[:, 0], entries))
    return _floor(forms, maxima, lower, upper) >= 0


def _floor(forms: Expression, maxima: list[tuple[Ints, Expression]], lower: Floats, upper: Floats) -> Floats:
    """A maximum is at least its last entry, and the mean of its entries: `|x| = max(0, 2 x) - x >= 0`."""
    floor, by_last, by_mean = interval(forms, lower, upper)[0], forms, forms
    is_used = np.zeros(len(lower), bool)
    is_used[forms.matrix.indices[forms.matrix.data > 0]] = True
    for outputs, entries in maxima:
        if is_used[outputs].any():
            by_last = _substituted(by_last, outputs, entries[:, -1], only_rising=True)
            by_mean = _substituted(by_mean, outputs, entries.mean(axis=1), only_rising=True)
    return np.asarray(np.max([floor, *(interval(below, lower, upper)[0] for below in (by_last, by_mean))], axis=0))


def _substituted(forms: Expression, columns: Ints, values: Expression, *, only_rising: bool = False) -> Expression:
    """With `values` in place of `columns`; if `only_rising`, just where their weight is positive."""
    matrix = forms.matrix
    is_replaced = np.isin(matrix.indices, columns) & ((matrix.data > 0) | (not only_rising))
    if not is_replaced.any():
        return forms
    replaced = with_values(matrix, matrix.data * is_replaced)
    rest = Expression(None, matrix - replaced, forms.offset)
    added = values._mapped(replaced[:, columns], forms.shape)
    return rest + added
