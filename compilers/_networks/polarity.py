"""Finds the neurons that the optimiser could gain from overstating. Only those need a binary."""

import numpy as np

from flexwright.compilers._networks.propagation import Range
from flexwright.compilers._polarity import Polarity
from flexwright.dsl._algebra.relu_network import ReluNetwork


def feature_polarity(network: ReluNetwork, ranges: list[Range], outputs: Polarity) -> Polarity:
    """Carry the polarity on the outputs back to every input and neuron, for each copy.

    A ReLU never falls as its input rises, so polarity passes through it unchanged, and a weight's sign says
    whether it turns round. A neuron that is always off passes none.
    """
    shape = (len(outputs.up), network.output.features)
    features = Polarity(np.zeros(shape, bool), np.zeros(shape, bool))
    for layer, bounds in reversed(list(zip((*network.hidden, network.output), ranges, strict=True))):
        if layer is network.output:
            up, down = outputs.up, outputs.down
        else:
            alive = bounds.upper > 0
            up, down = (features.up[:, layer.own_features] & alive, features.down[:, layer.own_features] & alive)
        rising, falling = (layer.weights.T > 0).astype(np.float32), (layer.weights.T < 0).astype(np.float32)
        features.up[:, : layer.features] |= up @ rising + down @ falling > 0
        features.down[:, : layer.features] |= down @ rising + up @ falling > 0
    return features
