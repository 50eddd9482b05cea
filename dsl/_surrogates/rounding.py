"""How far rounding can move a model's outputs, from the magnitudes in its forward pass.

A sum of n terms in a precision with spacing eps is off by up to `sqrt(n) * eps * sum(|terms|)`, but for a negligible
chance (the probabilistic bound of Higham and Mary). Errors that come in with the terms add in squares:

    error_out² = error_in² @ weights² + n * (eps * (|features| @ |weights| + |bias|))²

The worst case, with `error_in @ |weights|`, would grow with each layer until it excused real differences.
"""

import numpy as np

from flexwright.dsl._algebra.activations import RELU
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._surrogates.trees import TreeEnsemble

_STEPS_FOLDED = 4  # roundings beside the sum's own: of the input, a scaler's two steps, and the bias


def rounding_error(predictor: NeuralNetwork | TreeEnsemble, points: Floats, eps: float) -> Floats:
    """As `(points, outputs)`, in the outputs' units. For trees it holds only if the same leaves are reached."""
    if isinstance(predictor, TreeEnsemble):
        magnitude = abs(predictor.nodes.value[predictor.leaves(predictor.features(points))]).sum(axis=1)
        return np.asarray(np.sqrt(len(predictor.roots) + _STEPS_FOLDED) * eps * (magnitude + abs(predictor.base)))
    features, errors = points, np.zeros(points.shape)
    for layer in predictor.hidden:
        level, error = layer(features), _layer_error(layer, features, errors, eps)
        value = layer.activation.value(level)
        if layer.activation is RELU:
            error = np.where(level > -error, error, 0.0)  # a neuron that is surely off is exact
        else:  # libraries approximate these to a few roundings of 1, or of the value
            error = abs(layer.activation.slope(level)) * error + _STEPS_FOLDED * eps * np.maximum(abs(value), 1.0)
        features, errors = np.hstack([features, value]), np.hstack([errors, error])
    return _layer_error(predictor.output, features, errors, eps)


def on_a_split(trees: TreeEnsemble, points: Floats, eps: float) -> Mask:
    """The points at which rounding decides which leaf is reached."""
    values, error = trees.features(points), _layer_error(trees.features, points, np.zeros(points.shape), eps)
    return np.asarray((trees.leaves(values - error) != trees.leaves(values + error)).any(axis=1))


def _layer_error(layer: Layer, features: Floats, errors: Floats, eps: float) -> Floats:
    terms = np.count_nonzero(layer.weights, axis=0) + _STEPS_FOLDED
    magnitude = abs(features) @ abs(layer.weights) + abs(layer.bias)
    return np.asarray(np.sqrt(errors**2 @ layer.weights**2 + terms * (eps * magnitude) ** 2))
