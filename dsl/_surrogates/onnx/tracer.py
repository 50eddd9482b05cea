"""Builds a network's normal form by running it on symbols instead of numbers."""

from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.relu_network import Layer, ReluNetwork
from flexwright.dsl._base.errors import InputError

MAX_WEIGHTS = 100_000_000


class Tracer:
    """Affine steps compose in the algebra, so scalers, reshapes and skips fold in by themselves."""

    def __init__(self, input_size: int) -> None:
        self._model = Model()
        self._hidden: list[Layer] = []
        self.inputs = self._model.variable(Origin("inputs", (input_size,)))

    def _layer(self, value: Expression) -> Layer:
        if value.size * self._model.width + sum(layer.weights.size for layer in self._hidden) > MAX_WEIGHTS:
            raise InputError(f"the network unfolds to more than {MAX_WEIGHTS:,} weights. Use a smaller one.")
        return Layer(self._model.own(value).matrix.T.toarray(), value.offset.ravel())

    def relu(self, value: Any) -> Any:
        if not isinstance(value, Expression):
            return np.maximum(value, 0)
        varies = np.diff(value.matrix.indptr) > 0  # padding, or an entry compared with itself, needs no neuron
        flat = value.reshape(-1)
        fixed = as_expression(np.maximum(flat.offset, 0.0) * ~varies)
        if not varies.any():
            return fixed.reshape(value.shape)
        self._hidden.append(self._layer(flat[varies]))
        neurons = self._model.variable(Origin("neurons", (int(varies.sum()),)))
        return (neurons[np.cumsum(varies) - 1] * varies + fixed).reshape(value.shape)

    def maximum(self, first: Any, second: Any) -> Any:
        return self.relu(first - second) + second

    def affine(self, value: Expression) -> Layer:
        if self._hidden:
            raise InputError("only affine steps, such as scalers, can come before trees.")
        return self._layer(value)

    def network(self, outputs: Any) -> ReluNetwork:
        return ReluNetwork(self.inputs.size, tuple(self._hidden), self._layer(as_expression(outputs)))
