"""Which of a feeder's limits a linearisation writes down. The AC check sees all, and adds those it finds broken."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask

_FEW_SLOPES, _FEW_VALUES = 300_000, 4_000_000  # in all rows, and in solving for them: up to these, all are written
_MOST_SLOPES = 1_500_000
_REGIONS = (6, 16)
_NEW_SUSPECTS = 2  # a point, in each round


def fits_whole(points: int, limits: int, inputs: int, nodes: int) -> bool:
    return points * limits * inputs <= _FEW_SLOPES and points * limits * nodes <= _FEW_VALUES


def nearest_by_region(excesses: list[Floats], place: Ints, inputs: int) -> Mask:
    """`(points, limits)`: the limit that is nearest to binding in each part of the feeder, for each kind of excess.

    Neighbours bind together, so one of them does for all. `place` orders the limits along the feeder.
    """
    points, limits = excesses[0].shape
    count = int(np.clip(_MOST_SLOPES // (points * max(inputs, 1) * len(excesses)), *_REGIONS))
    chosen = np.zeros((points, limits), bool)
    for region in np.array_split(np.argsort(place, kind="stable"), min(count, limits)):
        for excess in excesses:
            chosen[np.arange(points), region[excess[:, region].argmax(axis=1)]] = True
    return chosen


def with_worst(suspects: Mask | None, excess: Floats) -> Mask:
    """`suspects` and the worst breaches of each point, in the layout of `excess`."""
    worst = np.argpartition(-np.nan_to_num(excess, nan=-np.inf), min(_NEW_SUSPECTS, excess.shape[-1] - 1), axis=-1)
    is_worst = np.zeros(excess.shape, bool)
    np.put_along_axis(is_worst, worst[..., :_NEW_SUSPECTS], True, axis=-1)
    return np.asarray(is_worst & (excess > 0) | (False if suspects is None else suspects))


def as_slots(chosen: Mask) -> tuple[Ints, Mask]:
    """Each point's chosen limits as `(points, slots)`, and which of the slots are in use."""
    slots = np.argsort(~chosen, axis=1, kind="stable")[:, : chosen.sum(axis=1).max(initial=0)]
    return slots, np.take_along_axis(chosen, slots, axis=1)
