"""The least value of a linear function plus a network over a box, for many copies at once, by splitting the boxes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._base.arrays import Floats, Ints

_BATCH_VALUES = 200_000  # boxes times inputs times neurons at a time


@dataclass(frozen=True, eq=False)
class Lowest:
    """For each copy. `boxes` is `(2, copies, inputs)`, around all points whose value may be below the ceiling."""

    bound: Floats
    value: Floats
    point: Floats
    boxes: Floats


def linear_bounds(
    network: NeuralNetwork, lower: Floats, upper: Floats, per_input: Floats, per_output: Floats
) -> tuple[Floats, Floats, Floats]:
    """Bound g(x) = per_input · x + per_output · f(x) from below on each of the `(boxes, inputs)`.

    Forwards, each feature is centre + slopes · ε ± error for ε in [-1, 1]ⁿ, which bounds the neurons' inputs.
    Backwards, g is written in x and the neurons' bands.
    Returns the bound, g's slopes, and each input's part in the bands' width.
    """
    middle, half, size = (lower + upper) / 2, (upper - lower) / 2, network.input_size
    free, count = np.flatnonzero(half.any(axis=0)), network.output.features
    centres, errors = np.empty((len(lower), count)), np.zeros((len(lower), count))
    slopes, blame = np.zeros((len(free), len(lower), count)), np.zeros(lower.shape)
    centres[:, :size], slopes[np.arange(len(free)), :, free] = middle, half[:, free].T
    bands = []
    for layer in network.hidden:
        read, own = layer.read_features, layer.own_features
        centre, moves = centres[:, read] @ layer.weights[read] + layer.bias, slopes[..., read] @ layer.weights[read]
        error, sizes = errors[:, read] @ abs(layer.weights[read]), abs(moves)
        reach = sizes.sum(axis=0) + error
        slope, centres[:, own], radius = layer.activation.band(centre - reach, centre + reach)
        slopes[..., own], errors[:, own] = moves * slope, error * abs(slope) + radius
        bands.append((slope, radius, sizes / np.maximum(reach, np.finfo(float).tiny)))

    weights = per_output @ network.output.weights.T
    weights[:, :size] += per_input
    bound = (weights * centres).sum(axis=1) + per_output @ network.output.bias
    for layer, (slope, radius, shares) in zip(network.hidden[::-1], bands[::-1], strict=True):
        of_neurons, read = weights[:, layer.own_features], layer.read_features
        bound -= (lost := abs(of_neurons) * radius).sum(axis=1)
        blame[:, free] += np.einsum("ibn,bn->bi", shares, lost)
        weights[:, read] += (of_neurons * slope) @ layer.weights[read].T
    return bound - (abs(weights[:, :size]) * half).sum(axis=1), weights[:, :size], blame


def lowest(
    network: NeuralNetwork,
    boxes: Floats,
    per_input: Floats,
    per_output: Floats,
    tolerance: float,
    most_boxes: int,
    ceiling: Floats | None = None,
) -> Lowest:
    """Split the `(2, copies, inputs)` boxes until each copy's bound is within `tolerance` of its best point.

    A copy stops once it has `most_boxes` open. With a `ceiling`, boxes below it are split instead, to shrink `boxes`.
    """
    copies = boxes.shape[1]
    bound, value, point = np.full(copies, np.inf), np.full(copies, np.inf), boxes[0].copy()
    kept = np.array([np.full(point.shape, np.inf), np.full(point.shape, -np.inf)])
    lower, upper, copy = boxes[0], boxes[1], np.arange(copies)
    while len(copy):
        least, slopes, blame = _in_batches(network, lower, upper, per_input[copy], per_output[copy])
        corner = np.where(slopes > 0, lower, upper)
        found = (corner * per_input[copy]).sum(axis=1) + (network.predict(corner) * per_output[copy]).sum(axis=1)
        np.minimum.at(value, copy, found)
        is_best = found <= value[copy]
        point[copy[is_best]] = corner[is_best]
        is_open = least < value[copy] - tolerance
        if ceiling is not None:
            is_open = (least <= ceiling[copy]) & _sticks_out(kept, lower, upper, copy, corner, found <= ceiling[copy])
            blame = blame + abs(slopes) * (upper - lower) / 2
        is_open &= (np.bincount(copy[is_open], minlength=copies) <= most_boxes)[copy] & blame.any(axis=1)
        np.minimum.at(bound, copy[~is_open], least[~is_open])
        is_kept = ~is_open & (least <= (np.inf if ceiling is None else ceiling[copy]))
        np.minimum.at(kept[0], copy[is_kept], lower[is_kept])
        np.maximum.at(kept[1], copy[is_kept], upper[is_kept])
        lower, upper, copy = _halved(lower[is_open], upper[is_open], copy[is_open], blame[is_open].argmax(axis=1))
    return Lowest(np.minimum(bound, value), value, point, kept)


def _sticks_out(
    kept: Floats, lower: Floats, upper: Floats, copy: Ints, corner: Floats, is_below: np.ndarray
) -> np.ndarray:
    """Which boxes reach well beyond the points that are known to stay. Those points join `kept`."""
    np.minimum.at(kept[0], copy[is_below], corner[is_below])
    np.maximum.at(kept[1], copy[is_below], corner[is_below])
    room = 0.05 * np.maximum(kept[1] - kept[0], 0.0)[copy] + 1e-7 * (abs(lower) + abs(upper))
    return np.asarray(((lower < kept[0][copy] - room) | (upper > kept[1][copy] + room)).any(axis=1))


def _in_batches(network: NeuralNetwork, *arrays: Floats) -> list[Floats]:
    size = max(16, _BATCH_VALUES // (network.input_size * network.output.features))
    firsts = range(0, len(arrays[0]), size)
    parts = [linear_bounds(network, *(array[first : first + size] for array in arrays)) for first in firsts]
    return [np.concatenate(part) for part in zip(*parts, strict=True)]


def _halved(lower: Floats, upper: Floats, copy: Ints, along: Ints) -> tuple[Floats, Floats, Ints]:
    is_cut, middle = np.arange(lower.shape[1]) == along[:, None], (lower + upper) / 2
    lowers, uppers = [lower, np.where(is_cut, middle, lower)], [np.where(is_cut, middle, upper), upper]
    return np.vstack(lowers), np.vstack(uppers), np.tile(copy, 2)


def output_boxes(network: NeuralNetwork, boxes: Floats, most_boxes: int = 16) -> Floats:
    """Bounds on the outputs as `(2, copies, outputs)`."""
    copies, ends = boxes.shape[1], []
    for direction in np.vstack([np.eye(network.output_size), -np.eye(network.output_size)]):
        ends.append(
            lowest(network, boxes, np.zeros(boxes.shape[1:]), np.tile(direction, (copies, 1)), 0.0, most_boxes).bound
        )
    least, negated = np.split(np.array(ends).T, 2, axis=1)
    return np.array([least, -negated])
