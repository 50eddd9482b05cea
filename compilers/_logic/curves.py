"""A piecewise-linear curve, in the incremental formulation."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._logic.ranges import Ranges, widened
from flexwright.compilers._passes import PassRecord
from flexwright.compilers._polarity import Polarity
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.piecewise import Curve
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Floats, Ints, Mask, selector

_OVERLAP = 1e-9  # of a segment; a range that reaches no further into it does so by rounding
_STRAIGHT = 1e-12  # of a slope; a smaller change is no kink


def slopes_of(call: Call) -> Floats:
    """Of the segments, from the flat one before the first breakpoint to the flat one after the last."""
    xs, ys = Curve.breakpoints(call.inputs.offset)
    return np.concatenate([[0.0], np.diff(ys) / np.diff(xs), [0.0]])


def write_curve(model: Model, call: Call, gain: Polarity, ranges: Ranges, *, has_sos: bool) -> PassRecord:
    """`x = x_a + Σ d_j` and `y = y_a + Σ slope_j d_j`, where `d_j` is how far segment `j` is filled.

    The sums are over the segments that `x` can reach, and `a` is a breakpoint at the first of them. The optimiser
    fills them in order by itself, except across a kink that is adverse: one beyond which the slope suits it better.
    Arrays are `(copies, segments)`, and kink `k` lies between the segments `k` and `k + 1`.
    """
    (xs, ys), slopes = Curve.breakpoints(call.inputs.offset), slopes_of(call)
    is_x = np.arange(call.inputs.shape[1]) == 0
    needs = _adverse(slopes, gain, _reached(xs, ranges)).any(axis=1, keepdims=True) & is_x
    ranges.seek(needs, needs)
    reached = _reached(xs, ranges)
    adverse = _adverse(slopes, gain, reached)
    needs = adverse.any(axis=1, keepdims=True) & is_x
    ranges.require(needs, needs)

    copies, starts = np.arange(len(reached)), np.append(xs[0], xs)
    first, last = reached.argmax(axis=1), len(xs) - reached[:, ::-1].argmax(axis=1)
    empty, full = np.zeros(reached.shape), np.tile(np.append(np.diff(starts), 0.0), (len(copies), 1))
    # The outer segments run on beyond the range of x, so that their ends never bind.
    least, greatest = widened(ranges.least[:, 0], ranges.greatest[:, 0])
    empty[copies, first], full[copies, last] = least - starts[first], greatest - starts[last]
    copy, segment = np.nonzero(reached)
    origins = Origins.of(call.origin.part("segment", len(slopes)))[reached.ravel()]
    fill = model.variable(origins, empty[reached], full[reached])
    total, each = selector(copy, len(copies)), Origins.of(call.origin)
    model.require(each.part("input"), call.inputs[:, 0] == starts[first] + fill @ total)
    height = np.append(ys[0], ys)[first] + (fill * slopes[segment]) @ total
    model.require(each.part("height"), model.column(call.outputs[:, 0]) == height)

    if adverse.any():
        kinks = Origins.of(call.origin.part("kink", len(xs)))[adverse.ravel()]
        share = (fill - empty[reached]), (full - empty)[reached]
        _keep_order(model, kinks, origins, *share, *_neighbours(adverse, reached), has_sos=has_sos)
    means = "an SOS1 pair" if has_sos else "a binary"
    detail = f"{adverse.sum():,} of the kinks are within reach and not used convexly, and each of those gets {means}."
    return PassRecord("polarity", call.origin.name, "exact", detail, adverse.size, 0 if has_sos else int(adverse.sum()))


def _reached(xs: Floats, ranges: Ranges) -> Mask:
    """The segments that the range of `x` overlaps. There is always one."""
    lengths = np.diff(xs)
    margin = _OVERLAP * np.minimum(np.append(lengths[0], lengths), np.append(lengths, lengths[-1]))
    first = np.searchsorted(xs - margin, ranges.least[:, :1], side="right")
    last = np.maximum(np.searchsorted(xs + margin, ranges.greatest[:, :1]), first)
    segments = np.arange(len(xs) + 1)
    return np.asarray((first <= segments) & (segments <= last))


def _adverse(slopes: Floats, gain: Polarity, reached: Mask) -> Mask:
    bends, noise = np.diff(slopes), _STRAIGHT * abs(slopes[1:])
    return np.asarray((gain.down & (bends < -noise) | gain.up & (bends > noise)) & reached[:, :-1] & reached[:, 1:])


def _neighbours(adverse: Mask, reached: Mask) -> tuple[Ints, Ints]:
    """For each reached segment, the number of the nearest adverse kink before it and after it; -1 for none."""
    passed = np.pad(adverse.cumsum(axis=1), ((0, 0), (1, 0)))
    counts = passed[:, -1:]
    following = counts.cumsum(axis=0) - counts + passed
    return np.where(passed > 0, following - 1, -1)[reached], np.where(passed < counts, following, -1)[reached]


def _keep_order(
    model: Model,
    kinks: Origins,
    segments: Origins,
    filled: Expression,
    lengths: Floats,
    before: Ints,
    after: Ints,
    *,
    has_sos: bool,
) -> None:
    """`length z_after <= filled <= length z_before`, where `z` is 1 at the kinks that `x` has passed.

    With SOS1, `z` is continuous and only tightens the relaxation: either no room is left before a kink, or nothing
    is filled after it.
    """
    passed = model.variable(kinks.part("passed"), 0, 1, integer=not has_sos)
    follows, leads = before >= 0, after >= 0
    model.require(segments[follows].part("waits"), filled[follows] <= passed[before[follows]] * lengths[follows])
    model.require(segments[leads].part("is_full"), filled[leads] >= passed[after[leads]] * lengths[leads])
    if not has_sos:
        return
    pair = []
    for name, picked, kink, amount in (
        ("room", leads, after, lengths[leads] - filled[leads]),
        ("beyond", follows, before, filled[follows]),
    ):
        total = selector(kink[picked], len(kinks))
        pair.append(model.add_columns(kinks.part(name), 0.0, lengths[picked] @ total))
        model.require(kinks.part(f"{name}.sum"), model.column(pair[-1]) == amount @ total)
    model.sos1_pairs.append(np.column_stack(pair).ravel())
