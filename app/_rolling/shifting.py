"""Moves the end of one window's solve along the steps, as a start for the next."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright._formulation.case import Case
from flexwright._solving.start import Start
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats


def shifted(start: Start, old: Case, new: Case) -> Start:
    """Columns go by name and step. The steps that are new repeat the last one that is known."""
    assert old.market is not None and new.market is not None
    before, after = old.market.horizon, new.market.horizon
    source = np.minimum(np.arange(after.steps) + after._first_step - before._first_step, before.steps - 1)
    known: dict[str, tuple[Origin, Floats]] = {
        origin.name: (origin, start.point[items])
        for origin, items in old.model.columns().origins.groups()
        if len(items) == origin.size
    }
    point = np.full(new.model.width, np.nan)
    for origin, items in new.model.columns().origins.groups():
        if origin.name in known and len(items) == origin.size:
            earlier, values = known[origin.name]
            values, names = values.reshape(earlier.shape), [axis.name for axis in earlier.axes]
            values = values.take(source, axis=names.index("step")) if "step" in names else values
            if values.shape == origin.shape:
                point[items] = values.ravel()
    return replace(start, point=point, suspects=None if start.suspects is None else start.suspects[:, source])
