"""Builds a network's normal form by running it on symbols instead of numbers."""

from dataclasses import replace
from typing import Any

import numpy as np

from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.expression import Expression, as_expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.trees import TreeEnsemble

MAX_WEIGHTS = 100_000_000
_FAR_BELOW = -1e6


class Tracer:
    """Affine steps compose in the algebra, so scalers, reshapes and skips fold in by themselves."""

    def __init__(self, input_size: int) -> None:
        self._model = Model()
        self._hidden: list[Layer] = []
        self._trees: TreeEnsemble | None = None
        self.inputs = self._model.variable(Origin("inputs", (input_size,)))

    def _layer(self, value: Expression) -> Layer:
        if value.size * self._model.width + sum(layer.weights.size for layer in self._hidden) > MAX_WEIGHTS:
            raise InputError(f"the network unfolds to more than {MAX_WEIGHTS:,} weights. Use a smaller one.")
        return Layer(self._model.own(value).matrix.T.toarray(), value.offset.ravel())

    def relu(self, value: Any) -> Any:
        return self.activate("relu", value) if isinstance(value, Expression) else np.maximum(value, 0)

    def activate(self, name: str, value: Any) -> Any:
        activation = ACTIVATIONS[name]
        if not isinstance(value, Expression):
            return activation.value(value)
        varies = np.diff(value.matrix.indptr) > 0  # padding, or an entry compared with itself, needs no neuron
        flat = value.reshape(-1)
        fixed = as_expression(activation.value(flat.offset) * ~varies)
        if not varies.any():
            return fixed.reshape(value.shape)
        if self._trees:
            raise InputError("only affine steps can follow trees. Export the model without it, and use fw.maximum.")
        self._hidden.append(replace(self._layer(flat[varies]), activation=activation))
        neurons = self._model.variable(Origin("neurons", (int(varies.sum()),)))
        return (neurons[np.cumsum(varies) - 1] * varies + fixed).reshape(value.shape)

    def maximum(self, first: Any, second: Any) -> Any:
        if not isinstance(second, Expression) and np.min(second) < _FAR_BELOW:  # adding it back would cost digits
            first, second = second, first
        return self.relu(first - second) + second

    def affine(self, value: Expression) -> Layer:
        if self._hidden or self._trees:
            raise InputError("only affine steps, such as scalers, can come before trees. Export each part by itself.")
        return self._layer(value)

    def trees(self, ensemble: TreeEnsemble) -> Expression:
        """Symbols for the outputs of the model's one ensemble."""
        self._trees = ensemble
        return self._model.variable(Origin("trees", (ensemble.output_size,)))

    def follows_from(self, value: Expression, given: Expression) -> bool:
        """Whether `value` is an affine function of `given`."""
        wanted, basis = self._layer(value).weights, self._layer(given).weights
        rest = wanted - basis @ np.linalg.lstsq(basis, wanted, rcond=None)[0]
        return bool((abs(rest) <= 1e-9 * abs(wanted).max(axis=0)).all())

    def predictor(self, outputs: Expression) -> NeuralNetwork | TreeEnsemble:
        last = self._layer(outputs)
        if not self._trees:
            return NeuralNetwork(self.inputs.size, tuple(self._hidden), last)
        if last.weights[: self.inputs.size].any():
            raise InputError("an output takes the inputs past the trees. Export each part by itself.")
        return self._trees.then(Layer(last.weights[self.inputs.size :], last.bias))
