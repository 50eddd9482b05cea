"""The backward and the last step for a built-in predictor: its inputs' polarity, and its rows."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._logic.curves import slopes_of, write_curve
from flexwright.compilers._logic.greatest import write_greatest
from flexwright.compilers._logic.ranges import Ranges
from flexwright.compilers._logic.switches import write_product, write_waiver
from flexwright.compilers._passes import Ledger
from flexwright.compilers._polarity import Polarity
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.piecewise import Curve, Greatest, Switched, Waiver
from flexwright.dsl._algebra.terms import Call


def pass_polarity_back(call: Call, polarity: Polarity) -> None:
    """An input that the output rises with has the output's polarity. A binary must be exact."""
    up, down = polarity.up[call.outputs], polarity.down[call.outputs]
    rises, falls = np.ones(call.inputs.shape[1], bool), np.zeros(call.inputs.shape[1], bool)
    if isinstance(call.predictor, Switched):
        falls[0] = True
        rises[1] = not isinstance(call.predictor, Waiver)  # whose rows do not hold the constraint's body
    elif isinstance(call.predictor, Curve):
        rises[0], falls[0] = (slopes_of(call) > 0).any(), (slopes_of(call) < 0).any()
    polarity.add(call.inputs.matrix, (up & rises | down & falls).ravel(), (down & rises | up & falls).ravel())


def write_piecewise(model: Model, call: Call, polarity: Polarity, ranges: Ranges, ledger: Ledger) -> None:
    gain = Polarity(polarity.up[call.outputs], polarity.down[call.outputs])
    if not (gain.up | gain.down).any():  # nothing uses it, so its value is only computed afterwards
        return
    match call.predictor:
        case Greatest():
            record = write_greatest(model, call, gain, ranges)
        case Waiver():
            record = write_waiver(model, call, gain, ranges, has_indicators=ledger.has_logic)
        case Switched():
            record = write_product(model, call, gain, ranges)
        case _:
            record = write_curve(model, call, gain, ranges, has_sos=ledger.has_logic)
    ledger.records.append(record)
