"""A binary times an expression, and a constraint that a binary switches on."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._logic.ranges import Ranges, widened
from flexwright.compilers._passes import PassRecord
from flexwright.compilers._polarity import Polarity
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import Call

_VALUE = np.array([False, True])  # of the two inputs


def write_product(model: Model, call: Call, gain: Polarity, ranges: Ranges) -> PassRecord:
    """`y = b x` for `L <= x <= U`, all `(copies,)`, by the sides of McCormick's envelope that `y` is pushed against:

    `y >= L b` and `y >= x - U (1 - b)`; `y <= U b` and `y <= x - L (1 - b)`.
    """
    is_used = (gain.up | gain.down) & _VALUE
    ranges.require(is_used, is_used)
    least, greatest = widened(ranges.least[:, 1], ranges.greatest[:, 1])
    for side, picked, near, far in ((1, gain.down[:, 0], least, greatest), (-1, gain.up[:, 0], greatest, least)):
        (b, x), y = model.own(call.inputs)[picked].T, model.column(call.outputs[picked, 0])
        origins = Origins.of(call.origin)[picked]
        model.require(origins.part("off_floor" if side > 0 else "off_cap"), side * (y - b * near[picked]) >= 0)
        model.require(origins.part("on_floor" if side > 0 else "on_cap"), side * (y - x + (1 - b) * far[picked]) >= 0)
    detail = "A binary times an expression is linear, given the expression's bounds."
    return PassRecord("envelope", call.origin.name, "exact", detail)


def write_waiver(model: Model, call: Call, gain: Polarity, ranges: Ranges, *, has_indicators: bool) -> PassRecord:
    """The waiver `y` of a constraint that is off by `L <= x <= U`: `L b <= y <= U b`, where `b` is 1 if it is waived.

    All are `(copies,)`. A constraint with one side needs only that side's bound, and an indicator needs none.
    """
    inputs, origins = model.own(call.inputs), Origins.of(call.origin)
    is_needed, can_be_waived = ranges.least[:, :1] < 0.5, ranges.greatest[:, :1] > 0.5
    gain = Polarity(gain.up & is_needed, gain.down & is_needed)
    if has_indicators:
        waived = model.add_columns(origins.part("waived"), 0, 1, integer=True)
        model.require(origins.part("condition"), model.column(waived) == inputs[:, 0])
        slack, nothing = model.add_columns(origins.part("slack"), 0.0), model.add_columns(origins.part("zero"), 0, 0)
        model.indicators.append(np.column_stack([waived, slack, nothing]).ravel())
    else:
        is_open = can_be_waived & _VALUE
        ranges.require(gain.down & is_open, gain.up & is_open, ", or use the gurobi or scip backend")
    reach = widened(np.minimum(ranges.least[:, 1], 0.0), np.maximum(ranges.greatest[:, 1], 0.0))
    least, greatest = np.where(can_be_waived[:, 0], reach, 0.0)
    for name, side, picked, ends in (("cap", 1, gain.up[:, 0], greatest), ("floor", -1, gain.down[:, 0], least)):
        allowed = model.column(slack[picked]) if has_indicators else inputs[picked, 0] * abs(ends[picked])
        model.require(origins[picked].part(name), side * model.column(call.outputs[picked, 0]) <= allowed)
    if has_indicators:
        return PassRecord("indicators", call.origin.name, "exact", "The solver switches the constraint itself.")
    return PassRecord("big-M", call.origin.name, "exact", "Each M is just beyond what the bounds let its row reach.")
