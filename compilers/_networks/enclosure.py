"""Rows that enclose a network with smooth activations, neuron by neuron, in piecewise-linear bands."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from flexwright.compilers._networks.propagation import Range, weighted_range
from flexwright.compilers._passes import PassRecord
from flexwright.dsl._algebra.activations import RELU, Activation
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Floats, Ints

_CURVED = np.linspace(-20.0, 20.0, 4001)  # beyond it, every activation's slope is monotone
_SAFETY = 1.01  # on the steepest slope of a grid


def write_enclosure(
    model: Model, call: Call, network: NeuralNetwork, inputs: Range, tolerance: float
) -> tuple[Range, PassRecord]:
    """Write a relaxation of the call, and return the range of its outputs.

    A neuron is off by at most e = steepest |weights|ᵀ e_earlier + the width of its widest band, as `(copies, width)`.
    """
    features, box, errors = model.own(call.inputs), inputs, np.zeros(call.inputs.shape)
    first_column = model.width
    for depth, layer in enumerate(network.hidden):
        sums, activation = weighted_range(layer.weights, box), layer.activation
        levels = Range(sums.lower + layer.bias, sums.upper + layer.bias)
        values = Range(*activation.range(levels.lower, levels.upper))
        origin = call.origin.part(f"layer{depth}", layer.width)
        allowed = tolerance * np.maximum(values.upper - values.lower, 1.0)
        neurons = model.variable(origin, values.lower.reshape(origin.shape), values.upper.reshape(origin.shape))
        widths = _write_bands(model, origin, activation, layer(features), neurons, levels, allowed)
        steepest = _SAFETY * abs(activation.slope(_CURVED.clip(levels.lower.min(), levels.upper.max()))).max()
        steepest = max(steepest, _SAFETY * abs(activation.slope(np.append(levels.lower, levels.upper))).max())
        errors = np.hstack([errors, steepest * errors @ abs(layer.weights) + widths])
        features = concatenate([features, neurons.reshape(-1, layer.width)], axis=1)
        box = Range(np.hstack([box.lower, values.lower]), np.hstack([box.upper, values.upper]))
    prediction = model.column(call.outputs) == network.output(features)
    model.require(call.origin.part("prediction", network.output_size), prediction)
    error = (errors @ abs(network.output.weights)).max()
    detail = (
        f"Each neuron lies in a piecewise-linear band, so an output is within {error:.3g} of the network's at the same "
        "inputs. A smaller `cone_tolerance` narrows the bands."
    )
    binaries = int(model.columns().integer[first_column:].sum())
    sums, bias = weighted_range(network.output.weights, box), network.output.bias
    record = PassRecord("enclosure", call.origin.name, "relaxed", detail, binaries, binaries)
    return Range(sums.lower + bias, sums.upper + bias), record


def _pieces(activation: Activation, levels: Range, allowed: Floats) -> tuple[Ints, Floats, Floats]:
    """Halve each neuron's range until its bands are as narrow as `allowed`. Returns each piece's neuron and ends."""
    neuron, lower, upper = np.arange(allowed.size), levels.lower.ravel(), levels.upper.ravel()
    while True:
        if activation is RELU:
            is_cut, cut = (lower < 0) & (upper > 0), np.zeros(len(neuron))
        else:
            is_cut, cut = 2 * activation.band(lower, upper)[2] > allowed.ravel()[neuron], (lower + upper) / 2
        if not is_cut.any():
            order = np.lexsort((lower, neuron))
            return neuron[order], lower[order], upper[order]
        moderate((len(neuron) + int(is_cut.sum()),))
        neuron, lower = np.append(neuron, neuron[is_cut]), np.append(lower, cut[is_cut])
        upper = np.append(np.where(is_cut, cut, upper), upper[is_cut])


def _write_bands(
    model: Model,
    origin: Origin,
    activation: Activation,
    level: Expression,
    value: Expression,
    levels: Range,
    allowed: Floats,
) -> Floats:
    """Choose one piece k for each neuron, and return the width of each neuron's widest band.

    level = Σ middle[k] chosen[k] + shift[k],  |shift[k]| ≤ half[k] chosen[k],  Σ chosen[k] = 1,
    |value - Σ height[k] chosen[k] + slope[k] shift[k]| ≤ Σ radius[k] chosen[k]
    """
    neuron, lower, upper = _pieces(activation, levels, allowed)
    slope, height, radius = activation.band(lower, upper)
    middle, half, count = (lower + upper) / 2, (upper - lower) / 2, len(neuron)
    pieces = Origin(f"{origin.name}.piece", (count,), place=origin.place)
    chosen = model.variable(pieces, 0, 1, integer=True)
    shift = model.variable(pieces.part("shift"), -half, half)
    owners = sparse.csr_array((np.ones(count), (neuron, np.arange(count))), (allowed.size, count))

    def total(terms: Expression) -> Expression:
        return Expression(model, sparse.csr_array(owners @ model.own(terms).matrix), np.zeros(allowed.size))

    model.require(pieces.part("from"), shift >= chosen * -half)
    model.require(pieces.part("to"), shift <= chosen * half)
    model.require(origin.part("one_piece"), total(chosen) == 1)
    model.require(origin.part("level"), total(chosen * middle + shift) == level.reshape(-1))
    model.require(origin.part("above"), value.reshape(-1) >= total(chosen * (height - radius) + shift * slope))
    model.require(origin.part("below"), value.reshape(-1) <= total(chosen * (height + radius) + shift * slope))
    widths = np.zeros(allowed.size)
    np.maximum.at(widths, neuron, 2 * radius)
    return widths.reshape(allowed.shape)
