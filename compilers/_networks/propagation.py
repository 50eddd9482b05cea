"""Bounds on the pre-activations of every copy of a network."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.terms import interval
from flexwright.dsl._base.arrays import Floats, block_diagonal

_CHUNK_VALUES = 4_000_000  # 32 MB of floats: copies are taken in chunks to cap the memory


@dataclass(frozen=True, eq=False)
class Range:
    """Arrays of shape `(copies, width)`."""

    lower: Floats
    upper: Floats

    def __getitem__(self, copies: slice) -> Range:
        return Range(self.lower[copies], self.upper[copies])

    def __and__(self, other: Range) -> Range:
        upper = np.minimum(self.upper, other.upper)
        return Range(np.minimum(np.maximum(self.lower, other.lower), upper), upper)

    @property
    def unstable(self) -> np.ndarray:
        return (self.lower < 0) & (self.upper > 0)


def weighted_range(weights: Floats, values: Range) -> Range:
    """The range of `values @ W`: `[lower @ W⁺ + upper @ W⁻, upper @ W⁺ + lower @ W⁻]`.

    `W` is `(features, width)`, with positive part `W⁺` and negative part `W⁻`. `values` is `(copies, features)`.
    """
    rising, falling = np.maximum(weights, 0.0), np.minimum(weights, 0.0)
    return Range(values.lower @ rising + values.upper @ falling, values.upper @ rising + values.lower @ falling)


def _neuron_range(hidden: list[Range], copies: int) -> Range:
    nothing = np.empty((copies, 0))
    lower = np.hstack([nothing, *(layer.lower for layer in hidden)])
    upper = np.hstack([nothing, *(layer.upper for layer in hidden)])
    return Range(np.maximum(lower, 0.0), np.maximum(upper, 0.0))


def interval_ranges(network: NeuralNetwork, inputs: Expression, lower: Floats, upper: Floats) -> list[Range]:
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


def substituted_ranges(
    network: NeuralNetwork, inputs: Expression, lower: Floats, upper: Floats, known: list[Range]
) -> list[Range]:
    """Narrow `known` by substituting linear bounds of each ReLU back to the decisions (CROWN; Zhang et al., 2018)."""
    ranges = known[:1]
    for layer, old in zip((*network.hidden, network.output)[1:], known[1:], strict=True):
        size = max(1, _CHUNK_VALUES // (2 * layer.weights.size))
        chunks = [slice(first, first + size) for first in range(0, len(inputs), size)]
        found = []
        for chunk in chunks:
            hidden = [earlier[chunk] for earlier in ranges]
            found.append(_tops(network, layer, inputs[chunk], lower, upper, hidden))
        tops = np.vstack(found)
        ranges.append(old & Range(-tops[:, layer.width :], tops[:, : layer.width]))
    return ranges


def upper_line(bounds: Range) -> tuple[Floats, Floats]:
    """The slope and intercept of the least line above a ReLU over `[l, u]`.

    That is `max(z, 0) <= u (z - l) / (u - l)` where `l < 0 < u`, and the ReLU itself elsewhere.
    """
    span = np.where(bounds.unstable, bounds.upper - bounds.lower, 1.0)
    slope = np.where(bounds.unstable, bounds.upper / span, bounds.lower >= 0)
    return slope, -slope * np.minimum(bounds.lower, 0.0)


def _tops(
    network: NeuralNetwork, layer: Layer, inputs: Expression, lower: Floats, upper: Floats, hidden: list[Range]
) -> Floats:
    """Upper bounds on the layer's values, then on their negatives: `(copies, 2 * width)`.

    From the last hidden layer to the first, each term `w max(z, 0)` is replaced by a line in `z` above it: by way of
    `upper_line` where `w > 0`, and of `max(z, 0) >= z` or `>= 0` where `w < 0`. What remains is affine in the inputs.
    """
    copies, size = inputs.shape
    weights = np.repeat(np.vstack([layer.weights.T, -layer.weights.T])[None], copies, axis=0)
    constant = np.tile(np.concatenate([layer.bias, -layer.bias]), (copies, 1))
    for earlier, bounds in reversed(list(zip(network.hidden, hidden, strict=False))):
        own = weights[..., earlier.own_features]
        slope, intercept = upper_line(bounds)
        lower_slope = bounds.upper > -bounds.lower  # 1 or 0, whichever leaves less area under the ReLU
        rising = np.maximum(own, 0.0)
        through = rising * slope[:, None] + (own - rising) * lower_slope[:, None]
        constant += (rising * intercept[:, None]).sum(axis=-1) + through @ earlier.bias
        weights[..., : earlier.features] += through @ earlier.weights.T
    blocks = block_diagonal(weights[..., :size])
    return np.asarray(constant + interval(inputs._mapped(blocks, constant.shape), lower, upper)[1])


def shared_ranges(network: NeuralNetwork, inputs: Range) -> list[Range]:
    """OMLT's own bounds: intervals from one box that holds the inputs of all copies."""
    shape = inputs.lower.shape
    box = Range(np.broadcast_to(inputs.lower.min(0), shape), np.broadcast_to(inputs.upper.max(0), shape))
    ranges: list[Range] = []
    for layer in (*network.hidden, network.output):
        ranges.append(_layer_range(layer, box, ranges))
    return ranges


def _layer_range(layer: Layer, inputs: Range, hidden: list[Range]) -> Range:
    neurons = _neuron_range(hidden, len(inputs.lower))
    features = Range(np.hstack([inputs.lower, neurons.lower]), np.hstack([inputs.upper, neurons.upper]))
    total = weighted_range(layer.weights, features)
    return Range(total.lower + layer.bias, total.upper + layer.bias)
