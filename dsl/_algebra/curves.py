"""Piecewise-linear curves through breakpoints."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate, model_of, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.piecewise import Curve
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError

_BEYOND = 1e-5  # of a curve's width; less is the solver's tolerance


def interp(x: Any, xp: Any, fp: Any) -> Expression:
    """As `numpy.interp`: the line through the points `(xp, fp)`, which is flat beyond its ends."""
    value, xs, ys = as_expression(x), as_expression(xp), as_expression(fp)
    if xs.ndim != 1 or xs.shape != ys.shape or xs.size < 2:
        raise InputError("interp takes an expression, and two lists of one length with at least two breakpoints.")
    points = stack([xs, ys])._labelled(()).reshape(-1)
    if not points._is_data:
        raise InputError("the breakpoints of interp must be data. Only its first argument can hold decisions.")
    if points.is_constant:
        Curve.breakpoints(np.append(0.0, points.offset)[None])
    inputs = concatenate([value._labelled(())[..., None], points.broadcast_to((*value.shape, points.size))], -1)
    if inputs.is_constant:
        return as_expression(np.interp(value.offset, *points.offset.reshape(2, -1)))._labelled(value._labels)
    heights = model_of([inputs]).call(Curve(1 + points.size), inputs, Origin("interp", value.shape), built_in=True)
    return heights[..., 0]._labelled(value._labels)


def curve_notes(model: Model, point: Floats) -> Iterator[str]:
    """A curve that is flat beyond its ends gives something for nothing there, which few users mean."""
    for call in model.calls:
        if isinstance(call.predictor, Curve):
            inputs = call.inputs.at(point)
            x, (first, *_, last) = inputs[:, 0], Curve.breakpoints(inputs)[0]
            beyond = np.maximum(first - x, x - last)
            if beyond.max() > _BEYOND * (last - first):
                yield (
                    f"{call.origin.label(int(beyond.argmax()))} is taken at {x[beyond.argmax()]:.6g}, beyond its "
                    f"breakpoints from {first:g} to {last:g}, where the curve is flat. Add breakpoints, or a bound."
                )
