"""Which of a feeder's limits a linearisation writes down. The AC check sees all, and adds those it finds broken."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.grid._grid import Grid

_FEW_SLOPES, _FEW_VALUES = 300_000, 4_000_000  # in all rows, and in solving for them: up to these, all are written
REGIONS, _REGIONS_OF_SUSPECTS = 12, 24
_ALWAYS = 3


def fits_whole(points: int, limits: int, inputs: int, nodes: int) -> bool:
    return points * limits * inputs <= _FEW_SLOPES and points * limits * nodes <= _FEW_VALUES


def nearest_by_region(excesses: list[Floats], place: Ints, count: int) -> Mask:
    """`(points, limits)`: the limit that is nearest to binding in each part of the feeder, for each kind of excess.

    Neighbours bind together, so one of them does for all. `place` orders the limits along the feeder.
    """
    points, limits = excesses[0].shape
    chosen = np.zeros((points, limits), bool)
    for region in np.array_split(np.argsort(place, kind="stable"), min(count, limits)):
        for excess in excesses:
            chosen[np.arange(points), region[excess[:, region].argmax(axis=1)]] = True
    return chosen


def thinned(chosen: Mask, excesses: list[Floats], near: float) -> Mask:
    """Those of the `chosen` that are near binding, and the nearest few of each point and kind."""
    kept = np.zeros(chosen.shape, bool)
    for excess in excesses:
        among = np.where(chosen, excess, -np.inf)
        last = -np.partition(-among, min(_ALWAYS, among.shape[1]) - 1, axis=1)[:, :_ALWAYS].max(axis=1, keepdims=True)
        kept |= among >= np.minimum(last, -near)
    return kept & chosen


def with_worst(suspects: Mask | None, excess: Floats, grid: Grid) -> Mask:
    """`suspects`, and the worst breach in each part of the feeder. All have the layout of an excess."""
    flat = np.nan_to_num(excess, nan=-np.inf).reshape(-1, *excess.shape[-2:])
    is_worst = np.zeros(flat.shape, bool)
    for kind in range(flat.shape[1]):
        if limits := len(places := grid.places(kind)):
            is_worst[:, kind, :limits] = nearest_by_region([flat[:, kind, :limits]], places, _REGIONS_OF_SUSPECTS)
    return np.asarray((is_worst & (flat > 0)).reshape(excess.shape) | (False if suspects is None else suspects))
