"""Leaves networks out of a program, with variables for their inputs and outputs, for another tool to fill in."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from flexwright.dsl._algebra.activations import RELU
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._base.arrays import Floats, Ints


@dataclass(eq=False)
class Port:
    """Stands in for one call of a network. Once the model is lowered, each array has a row for each copy."""

    network: NeuralNetwork
    origin: Origin
    inputs: Ints = field(init=False)  # the model's columns
    outputs: Ints = field(init=False)
    lower: Floats = field(init=False)  # of the network's features: its inputs, then its neurons
    upper: Floats = field(init=False)

    @property
    def input_size(self) -> int:
        return self.network.input_size

    @property
    def output_size(self) -> int:
        return self.network.output_size

    def predict(self, points: Floats) -> Floats:
        return self.network.predict(points)

    def formulate(self, scope: Scope, inputs: Expression, lower: Floats, upper: Floats) -> Expression:
        given = scope.variable("block_input", inputs.shape, lower, upper)
        scope.require("block_feed", given == inputs)
        for layer in self.network.hidden:
            least, greatest = layer.activation.range(*_interval(layer, lower, upper))
            lower, upper = np.hstack([lower, least]), np.hstack([upper, greatest])
        shape = (len(lower), self.output_size)
        outputs = scope.variable("block_output", shape, *_interval(self.network.output, lower, upper))
        self.inputs, self.outputs = given.matrix.indices.reshape(given.shape), outputs.matrix.indices.reshape(shape)
        self.lower, self.upper = lower, upper
        return outputs

    def chain(self, copy: int) -> list[Layer]:
        """The network as layers that each read only the one before.

        A feature that skips a layer is carried through it as `relu(feature - lower)`, and `lower` is added back.
        """
        layers, lower = [*self.network.hidden, self.network.output], self.lower[copy]
        held, shift, chain = np.arange(self.input_size), np.zeros(self.input_size), []
        for depth, layer in enumerate(layers):
            skips = np.zeros(len(held), bool)
            for later in layers[depth + 1 :]:
                skips |= later.weights[held].any(axis=1)
            if skips.any() and layer.activation is not RELU:
                raise self.origin.refusal("OMLT cannot pass a value around a smooth layer. Use `solve` for this model.")
            weights = np.hstack([np.eye(len(held))[:, skips], layer.weights[held]])
            bias = shift @ weights + np.append(-lower[held[skips]], layer.bias)
            chain.append(Layer(weights, bias, layer.activation))
            shift = np.append(lower[held[skips]], np.zeros(layer.width))
            held = np.append(held[skips], layer.features + np.arange(layer.width))
        return chain


def with_ports(source: Model) -> tuple[Model, list[Port]]:
    """A copy of the model in which ports stand for the user's networks."""
    model, ports = source.copy(), []
    for position, call in enumerate(model.calls):
        if isinstance(call.predictor, NeuralNetwork) and not call.built_in:
            ports.append(Port(call.predictor, call.origin))
            model.calls[position] = replace(call, predictor=ports[-1])
    return model, ports


def _interval(layer: Layer, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    middle, radius = layer((lower + upper) / 2), (upper - lower) / 2 @ abs(layer.weights)
    return middle - radius, middle + radius
