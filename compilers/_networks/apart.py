"""Which networks a solve treats by value, slope and hull, and the model that is left without them."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright.compilers._logic.ranges import pass_bounds_on
from flexwright.compilers._networks.reach import column_bounds
from flexwright.compilers._networks.splitting import output_boxes
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.piecewise import Piecewise
from flexwright.dsl._algebra.terms import Call, interval
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._scheduling.options import SolveOptions

MOST_FREE_INPUTS = 5
FEW_FREE_INPUTS = 3
_DEEP, _UNROLLED, _HUGE = 40, 200, 1000  # neurons over all copies, from which each kind of problem defeats binaries


@dataclass(frozen=True, eq=False)
class Copies:
    """One call. `inputs` and `outputs` are columns, and `boxes` is `(2, copies, inputs)`."""

    call: Call
    network: NeuralNetwork
    inputs: Ints
    outputs: Ints
    boxes: Floats


@dataclass(frozen=True, eq=False)
class Apart:
    """`outer` has a free column for each input and output of the networks, and `whole` ties them together again."""

    outer: Model
    whole: Model
    copies: list[Copies]
    has_hull: bool  # without it, only points are found here, and binaries give the bound
    record: PassRecord

    @property
    def is_smooth(self) -> bool:
        return any(own.network.is_smooth for own in self.copies)


def set_networks_apart(model: Model, options: SolveOptions) -> Apart | None:
    """None where neuron binaries alone are the better way."""
    networks = {
        call: call.predictor
        for call in model.calls
        if isinstance(call.predictor, NeuralNetwork) and call.predictor.hidden and not call.built_in
    }
    neurons = sum(network.neurons * len(call.inputs) for call, network in networks.items())
    is_smooth = any(network.is_smooth for network in networks.values())
    is_deep = neurons >= _DEEP and any(len(network.hidden) > 1 for network in networks.values())
    is_unrolled = neurons >= _UNROLLED and _feeds_an_equation(model, list(networks))
    wants_binaries = "formulation" in options.model_fields_set or not options.passes.pattern_search
    if not is_smooth and (wants_binaries or not (is_deep or is_unrolled)):
        return None
    if (boxes := _boxes(model, list(networks))) is None:
        return None
    free = max(int((box[0] < box[1]).sum(axis=1).max()) for box, _ in boxes)
    has_hull = is_smooth or free <= (MOST_FREE_INPUTS if neurons >= _HUGE else FEW_FREE_INPUTS)
    outer, copies = model.copy(), []
    outer.calls = [call for call in model.calls if call not in networks]
    lower, upper = model.columns().lower.copy(), model.columns().upper.copy()
    for call, (_, ends) in zip(networks, boxes, strict=True):
        lower[call.outputs], upper[call.outputs] = ends
    outer.blocks = [replace(model.columns(), lower=lower, upper=upper)]
    for (call, network), (box, _) in zip(networks.items(), boxes, strict=True):
        origin = call.origin.part("input", network.input_size)
        inputs = outer.add_columns(origin, *box.reshape(2, *origin.shape)).reshape(box.shape[1:])
        outer.require(origin, outer.column(inputs) == call.inputs)
        copies.append(Copies(call, network, inputs, call.outputs, box))
    whole = outer.copy()
    whole.calls = model.calls
    return Apart(outer, whole, copies, has_hull, _record(copies, free, neurons, has_hull, is_smooth))


def _feeds_an_equation(model: Model, calls: list[Call]) -> bool:
    outputs = np.concatenate([call.outputs.ravel() for call in calls])
    return any(np.isin(rows.matrix[rows.lower == rows.upper].indices, outputs).any() for rows in model.rows)


def _boxes(model: Model, calls: list[Call]) -> list[tuple[Floats, Floats]] | None:
    """Those of each call's inputs and outputs; None if an input has no bound that is known yet."""
    (lower, upper), found = column_bounds(model), []
    for call in model.calls:
        box = np.array(interval(call.inputs, lower, upper))
        if isinstance(call.predictor, NeuralNetwork) and np.isfinite(box).all():
            ends = output_boxes(call.predictor, box, most_boxes=1)
            ends += np.multiply.outer([-1e-6, 1e-6], abs(ends).max(axis=0))  # the user's own model rounds otherwise
            lower[call.outputs], upper[call.outputs] = ends
            found += [(box, ends)] * (call in calls)
        elif isinstance(call.predictor, Piecewise):
            pass_bounds_on(model, call, lower, upper)
        elif call in calls:
            return None
    for call in calls:
        call.check_original(lower, upper)
    return found


def _record(copies: list[Copies], free: int, neurons: int, has_hull: bool, is_smooth: bool) -> PassRecord:
    shape = f"A copy has up to {free} free input{'s' * (free != 1)}, and there are {neurons:,} neurons in all"
    if is_smooth:
        way = (
            "Binaries cannot describe a smooth one, so each copy's hull gives the bound, with branching on its inputs."
        )
    elif has_hull:
        way = "So each copy's hull gives the bound, and neuron binaries serve only for the gap that it leaves."
    else:
        way = "So neuron binaries give the bound."
    subject = ", ".join(dict.fromkeys(own.call.origin.name for own in copies))
    detail = f"{shape}. {way} Points come from the networks' values and slopes, on HiGHS."
    return PassRecord("hull" if has_hull else "descent", subject, "exact", detail)
