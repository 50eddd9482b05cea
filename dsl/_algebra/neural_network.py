"""The normal form of every network: affine maps and activations, most often ReLUs, with skip connections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flexwright.dsl._algebra.activations import RELU, Activation
from flexwright.dsl._base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Layer:
    """`features @ weights + bias`. The features are the inputs, then every earlier neuron."""

    weights: Floats
    bias: Floats
    activation: Activation = RELU  # of a hidden layer

    @property
    def features(self) -> int:
        return int(self.weights.shape[0])

    @property
    def width(self) -> int:
        return len(self.bias)

    @property
    def own_features(self) -> slice:
        """Where this layer's neurons stand among the features of later layers."""
        return slice(self.features, self.features + self.width)

    @cached_property
    def read_features(self) -> slice:
        """From the first feature that it has a weight for."""
        return slice(int(self.weights.any(axis=1).argmax()), self.features)

    def __call__(self, features: Any) -> Any:
        return features @ self.weights + self.bias

    def then(self, later: Layer) -> Layer:
        return Layer(self.weights @ later.weights, later(self.bias), later.activation)

    @staticmethod
    def identity(size: int) -> Layer:
        return Layer(np.eye(size), np.zeros(size))


@dataclass(frozen=True, eq=False)
class NeuralNetwork:
    input_size: int
    hidden: tuple[Layer, ...]
    output: Layer

    @property
    def output_size(self) -> int:
        return self.output.width

    @property
    def neurons(self) -> int:
        return self.output.features - self.input_size

    @property
    def is_smooth(self) -> bool:
        """Whether any activation is not a ReLU, so that binaries cannot describe it exactly."""
        return any(layer.activation is not RELU for layer in self.hidden)

    def forward(self, points: Floats) -> list[Floats]:
        """The pre-activations of each hidden layer, then the outputs."""
        features, values = np.empty((len(points), self.output.features)), []
        features[:, : self.input_size] = points
        for layer in self.hidden:
            values.append(features[:, layer.read_features] @ layer.weights[layer.read_features] + layer.bias)
            features[:, layer.own_features] = layer.activation.value(values[-1])
        return [*values, self.output(features)]

    def slopes(self, points: Floats) -> Floats:
        """The Jacobian at each point, as `(points, outputs, inputs)`."""
        weights = np.tile(self.output.weights.T, (len(points), 1, 1))
        for layer, level in zip(self.hidden[::-1], self.forward(points)[-2::-1], strict=True):
            own = weights[..., layer.own_features] * layer.activation.slope(level)[:, None]
            weights[..., layer.read_features] += own @ layer.weights[layer.read_features].T
        return weights[..., : self.input_size]

    def predict(self, points: Floats) -> Floats:
        return self.forward(points)[-1]

    def then(self, later: Layer) -> NeuralNetwork:
        return NeuralNetwork(self.input_size, self.hidden, self.output.then(later))

    @staticmethod
    def chain(layers: Sequence[Layer]) -> NeuralNetwork:
        """A plain feed-forward network, in which each layer reads only the one before."""
        padded, features = [], layers[0].features
        for layer in layers:
            padded.append(
                Layer(np.pad(layer.weights, ((features - layer.features, 0), (0, 0))), layer.bias, layer.activation)
            )
            features += layer.width
        return NeuralNetwork(layers[0].features, tuple(padded[:-1]), padded[-1])
