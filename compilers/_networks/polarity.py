"""Finds the neurons that the optimiser could gain from overstating. Only those need a binary."""

import numpy as np

from flexwright.compilers._networks.propagation import Range
from flexwright.compilers._polarity import Polarity
from flexwright.dsl._algebra.neural_network import NeuralNetwork


def feature_polarity(network: NeuralNetwork, ranges: list[Range], outputs: Polarity) -> Polarity:
    """The polarity of every input and neuron, `(copies, features)`, from that of the outputs, `(copies, outputs)`.

    A ReLU never falls as its input rises, so it keeps the polarity, whereas a negative weight swaps `up` and `down`.
    A neuron that is always off gives its inputs neither.
    """
    shape = (len(outputs.up), network.output.features)
    features = Polarity(np.zeros(shape, bool), np.zeros(shape, bool))
    for layer, bounds in reversed(list(zip((*network.hidden, network.output), ranges, strict=True))):
        if layer is network.output:
            up, down = outputs.up, outputs.down
        else:
            alive = bounds.upper > 0
            up = features.up[:, layer.own_features] & alive
            down = features.down[:, layer.own_features] & alive
        # As floats, because NumPy multiplies boolean matrices without BLAS.
        rising = (layer.weights.T > 0).astype(np.float32)
        falling = (layer.weights.T < 0).astype(np.float32)
        features.up[:, : layer.features] |= up @ rising + down @ falling > 0
        features.down[:, : layer.features] |= down @ rising + up @ falling > 0
    return features
