"""A variable's bounds, which give it their labels."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.dsl._algebra.alignment import AxisLabels
from flexwright.dsl._algebra.labels import BY_POSITION, Labels, Role
from flexwright.dsl._base.arrays import Shape, is_pandas
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.series import read_series


def open_labels(shape: Shape, horizon: Horizon | None) -> AxisLabels:
    """Axes that take the first labels they meet. A first axis as long as the horizon keeps its steps in order."""
    axes = tuple(Labels(Role.OPEN) for _ in shape)
    if horizon and shape[:1] == (horizon.steps,):
        axes[0].link(Labels(Role.DEVICE, range(horizon.steps), "step"))
    return axes


def without_times(bound: Any, horizon: Horizon | None) -> Any:
    """Timestamps that are the horizon's steps have no more to say. Others must not be taken for them."""
    if not is_pandas(bound) or bound.index.dtype.kind != "M" or horizon is None or len(bound) != horizon.steps:
        return bound
    import pandas as pd

    rows = np.arange(len(bound))
    found = read_series(pd.Series(rows, bound.index), horizon) if horizon.start else bound.index.argsort()
    if not np.allclose(found, rows):
        raise InputError(f"the bound's times are not the steps. Pass it through problem.series(). {BY_POSITION}")
    return bound.reset_index(drop=True)
