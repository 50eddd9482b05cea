"""What the axes of a result's arrays stand for: as plain data that `result.json` can hold, and as pandas indexes."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, TypedDict

import numpy as np

from flexwright._formulation.case import Case
from flexwright._results.schedule import Schedule
from flexwright.dsl._algebra.alignment import AxisLabels
from flexwright.dsl._algebra.labels import Labels, Role, key_of
from flexwright.dsl._base.arrays import Floats, Shape
from flexwright.dsl._data.horizon import time_zone


class NamedAxis(TypedDict):
    """`kind` is "step", "bus" or empty. With no `keys`, the entries count from 0."""

    kind: str
    keys: list[Any] | None


Axes = list[NamedAxis]


@dataclass(frozen=True, eq=False)
class Labelling:
    """What the variables and the schedule do not say of themselves. Older results have none of it."""

    timezone: str | None = None
    variables: dict[str, Axes] = field(default_factory=dict)
    is_single: dict[str, bool] = field(default_factory=dict)  # by device: whether it lacks an axis of units

    @staticmethod
    def of(case: Case) -> Labelling:
        horizon = case.market.horizon if case.market else None
        steps = horizon.steps if horizon else None
        variables = {name: axes_of(value._labels, value.shape, steps) for name, value in case.variables.items()}
        is_single = {unit.name: unit.is_single for unit in case.scheduled}
        return Labelling(horizon.timezone if horizon else None, variables, is_single)

    def of_variable(self, name: str, shape: Shape, schedule: Schedule) -> Axes:
        return self.variables.get(name) or axes_of((), shape, len(schedule.times))


def axes_of(labels: AxisLabels, shape: Shape, steps: int | None) -> Axes:
    """A first axis with no labels of its own runs over the steps, if it is as long as the horizon."""
    axes = []
    for at, (own, size) in enumerate(zip(labels or (None,) * len(shape), shape, strict=True)):
        known = own.settled() if own else None
        kind, keys = (known.kind, known.keys) if known else ("", None)
        if keys is None or (kind == "step" and not steps):
            is_time = size == steps and (kind == "step" or (at == 0 and not kind))
            axes.append(NamedAxis(kind="step" * is_time, keys=None))
        else:
            is_whole = kind == "step" and size == steps and list(keys) == list(range(size))
            axes.append(NamedAxis(kind=kind, keys=None if is_whole else list(keys)))
    return axes


def labels_from(axes: Axes, shape: Shape) -> AxisLabels:
    """The way back, so that labels follow a formula of values as they follow one of decisions."""
    labels: list[Labels | None] = []
    for axis, size in zip(axes, shape, strict=True):
        keys = range(size) if axis["keys"] is None else tuple(map(key_of, axis["keys"]))
        if axis["kind"]:
            labels.append(Labels(Role.DEVICE, keys, "step" if axis["kind"] == "step" else "bus"))
        else:
            labels.append(None if axis["keys"] is None else Labels(Role.NAMED, keys))
    return tuple(labels)


def to_pandas(values: Floats, axes: Axes, schedule: Schedule, timezone: str | None) -> Any:
    """A number, a Series or a DataFrame. Its columns have a level for each axis after the first."""
    import pandas as pd

    if not values.ndim:
        return float(values)
    first, *others = (_index(axis, size, schedule, timezone) for axis, size in zip(axes, values.shape, strict=True))
    if not others:
        return pd.Series(values, first)
    columns = others[0] if len(others) == 1 else pd.MultiIndex.from_product(others)
    return pd.DataFrame(values.reshape(len(first), len(columns)), first, columns)


def _index(axis: NamedAxis, size: int, schedule: Schedule, timezone: str | None) -> Any:
    import pandas as pd

    kind, keys = axis["kind"], axis["keys"]
    if kind == "step" and "T" in schedule.times[0]:
        zone = time_zone(timezone) if timezone else pd.Timestamp(schedule.times[0]).tz
        times = pd.to_datetime(schedule.times, format="ISO8601", utc=True).tz_convert(zone).rename("time")
        return times if keys is None else times[np.array(keys, int)]
    if keys is None:
        return pd.RangeIndex(size, name=kind or None)
    return pd.Index([str(key) for key in keys] if kind == "bus" else keys, name=kind or None)  # as in `voltages_pu`
