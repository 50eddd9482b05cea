"""Bounds on the pre-activations of every copy of a network."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._expression import Expression
from flexwright.dsl._model import interval
from flexwright.dsl._surrogates.network import Layer, ReluNetwork


@dataclass(frozen=True, eq=False)
class Range:
    """Arrays of shape `(copies, width)`."""

    lower: Floats
    upper: Floats

    @property
    def unstable(self) -> np.ndarray:
        return (self.lower < 0) & (self.upper > 0)


def weighted_range(weights: Floats, values: Range) -> Range:
    rising, falling = np.maximum(weights, 0.0), np.minimum(weights, 0.0)
    return Range(values.lower @ rising + values.upper @ falling, values.upper @ rising + values.lower @ falling)


def _neuron_range(hidden: list[Range], copies: int) -> Range:
    nothing = np.empty((copies, 0))
    lower = np.hstack([nothing, *(layer.lower for layer in hidden)])
    upper = np.hstack([nothing, *(layer.upper for layer in hidden)])
    return Range(np.maximum(lower, 0.0), np.maximum(upper, 0.0))


def interval_ranges(network: ReluNetwork, inputs: Expression, lower: Floats, upper: Floats) -> list[Range]:
    """The hidden layers, then the outputs.

    The inputs' affine map is composed into the weights first, so that inputs which move together, as a
    device's kW and kvar do, are not taken for independent.
    """
    ranges: list[Range] = []
    for layer in (*network.hidden, network.output):
        least, greatest = interval(inputs @ layer.weights[: network.input_size] + layer.bias, lower, upper)
        later = weighted_range(layer.weights[network.input_size :], _neuron_range(ranges, len(inputs)))
        ranges.append(Range(least + later.lower, greatest + later.upper))
    return ranges


def shared_ranges(network: ReluNetwork, inputs: Range) -> list[Range]:
    """OMLT's own bounds: intervals from one box that holds the inputs of all copies."""
    box = Range(*(np.broadcast_to(end, inputs.lower.shape) for end in (inputs.lower.min(0), inputs.upper.max(0))))
    ranges: list[Range] = []
    for layer in (*network.hidden, network.output):
        ranges.append(_layer_range(layer, box, ranges))
    return ranges


def _layer_range(layer: Layer, inputs: Range, hidden: list[Range]) -> Range:
    neurons = _neuron_range(hidden, len(inputs.lower))
    features = Range(np.hstack([inputs.lower, neurons.lower]), np.hstack([inputs.upper, neurons.upper]))
    total = weighted_range(layer.weights, features)
    return Range(total.lower + layer.bias, total.upper + layer.bias)
