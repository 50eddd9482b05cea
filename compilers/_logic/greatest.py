"""The greatest of several expressions."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._logic.ranges import Ranges, widened
from flexwright.compilers._passes import PassRecord
from flexwright.compilers._polarity import Polarity
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Mask, selector


def write_greatest(model: Model, call: Call, gain: Polarity, ranges: Ranges) -> PassRecord:
    """`y >= x_i` where a lower `y` gains, and `y <= x_i + M_i (1 - z_i)` with `Σ z_i = 1` where a higher one does.

    `x` is `(copies, inputs)`. Only the inputs that can be the greatest get a binary `z`, and a single one needs none.
    """
    x = model.own(call.inputs)
    y = model.column(call.outputs).broadcast_to(x.shape)
    origins = Origins.of(call.origin.part("entry", x.shape[1]))
    is_pushed_down = np.broadcast_to(gain.down, x.shape)
    model.require(origins[is_pushed_down.ravel()].part("epigraph"), y[is_pushed_down] >= x[is_pushed_down])

    is_open = _among_several(_candidates(ranges) & gain.up)
    ranges.seek(is_open, is_open)
    candidates = _candidates(ranges) & gain.up
    is_open = _among_several(candidates)
    is_certain = candidates & ~is_open
    model.require(origins[is_certain.ravel()].part("greatest"), y[is_certain] <= x[is_certain])
    if is_open.any():
        ranges.require(is_open, is_open)
        copy, labels = np.nonzero(is_open)[0], origins[is_open.ravel()]
        reach = ranges.greatest.max(axis=1)[copy] - ranges.least[is_open]
        big_m = widened(np.zeros(len(copy)), reach)[1]
        chosen = model.variable(labels.part("chosen"), 0, 1, integer=True)
        model.require(labels.part("greatest"), y[is_open] <= x[is_open] + (1 - chosen) * big_m)
        copies, group = np.unique(copy, return_inverse=True)
        model.require(Origins.of(call.origin, copies).part("choice"), chosen @ selector(group, len(copies)) == 1)
    detail = "Only an extreme that gains from being overstated needs binaries, one for each entry that can reach it."
    return PassRecord("polarity", call.origin.name, "exact", detail, x.size, int(is_open.sum()))


def _candidates(ranges: Ranges) -> Mask:
    """The input with the highest floor, and those that can pass that floor."""
    candidates = ranges.greatest > ranges.least.max(axis=1, keepdims=True)
    candidates[np.arange(len(candidates)), ranges.least.argmax(axis=1)] = True
    return np.asarray(candidates)


def _among_several(candidates: Mask) -> Mask:
    return np.asarray(candidates & (candidates.sum(axis=1, keepdims=True) > 1))
