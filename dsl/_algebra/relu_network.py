"""The normal form of every piecewise-linear network: affine maps and ReLUs, with skip connections."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats


@dataclass(frozen=True, eq=False)
class Layer:
    """`features @ weights + bias`. The features are the inputs, then every earlier neuron."""

    weights: Floats
    bias: Floats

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

    def __call__(self, features: Any) -> Any:
        return features @ self.weights + self.bias

    def then(self, later: Layer) -> Layer:
        return Layer(self.weights @ later.weights, later(self.bias))

    @staticmethod
    def identity(size: int) -> Layer:
        return Layer(np.eye(size), np.zeros(size))


@dataclass(frozen=True, eq=False)
class ReluNetwork:
    input_size: int
    hidden: tuple[Layer, ...]
    output: Layer

    @property
    def output_size(self) -> int:
        return self.output.width

    @property
    def neurons(self) -> int:
        return self.output.features - self.input_size

    def forward(self, points: Floats) -> list[Floats]:
        """The pre-activations of each hidden layer, then the outputs."""
        features, values = points, []
        for layer in self.hidden:
            values.append(layer(features))
            features = np.hstack([features, np.maximum(values[-1], 0.0)])
        return [*values, self.output(features)]

    def predict(self, points: Floats) -> Floats:
        return self.forward(points)[-1]

    def then(self, later: Layer) -> ReluNetwork:
        return ReluNetwork(self.input_size, self.hidden, self.output.then(later))

    @staticmethod
    def chain(layers: Sequence[Layer]) -> ReluNetwork:
        """A plain feed-forward network, in which each layer reads only the one before."""
        padded, features = [], layers[0].features
        for layer in layers:
            padded.append(Layer(np.pad(layer.weights, ((features - layer.features, 0), (0, 0))), layer.bias))
            features += layer.width
        return ReluNetwork(layers[0].features, tuple(padded[:-1]), padded[-1])
