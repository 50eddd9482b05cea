"""Trains small ReLU networks with Adam. scikit-learn has neither a pinball loss nor sign constraints."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from flexwright.dsl._algebra.relu_network import Layer, ReluNetwork
from flexwright.dsl._base.arrays import Floats

Gradient: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Of a loss, given a batch of `(points, outputs)` predictions and its `(points, draws)` labels."""

_BATCH = 256
_OUTLIER = 0.1  # standard deviations of the labels, beyond which a residual pulls no harder


def huber(predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.asarray(np.clip(predicted - labels, -_OUTLIER, _OUTLIER))


def logistic(predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    return np.asarray((1 + np.tanh(predicted / 2)) / 2 - (labels > 0))


def pinball(levels: Sequence[float]) -> Gradient:
    """Each output is the quantile of the labels at its own level."""
    wanted = np.array(levels, np.float32)
    return lambda predicted, labels: (labels[:, None] < predicted[:, :, None]).mean(axis=2, dtype=np.float32) - wanted


class Fit:
    """A network in training. `curvature` is 1 to keep it convex, -1 concave, and 0 to leave it free."""

    def __init__(
        self,
        points: Floats,
        labels: Floats,
        hidden: Sequence[int],
        outputs: int,
        curvature: int,
        rng: np.random.Generator,
    ) -> None:
        self._rng, self._curvature = rng, curvature
        # Injections move together, and Adam does far better along their principal axes. Whitening those as well
        # would have it chase noise in the small ones, which an optimiser then exploits.
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points, rowvar=False)))
        kept = variances > 1e-9 * variances.max()
        share = variances[kept] / (variances.max() or 1.0)
        weights = axes[:, kept] / np.sqrt(variances.max() or 1.0)
        self._inputs = Layer(weights, -points.mean(axis=0) @ weights)
        self._centre, self._scale = float(labels.mean()), float(labels.std()) or 1.0

        sizes = [int(kept.sum()), *hidden, outputs]
        shapes = [shape for pair in itertools.pairwise(sizes) for shape in (pair, pair[1:])]
        self._flat, self._slope = (np.zeros(sum(map(np.prod, shapes)), np.float32) for _ in range(2))
        ends = np.cumsum([np.prod(shape) for shape in shapes])[:-1]
        self._arrays, self._slopes = (
            [part.reshape(shape) for part, shape in zip(np.split(flat, ends), shapes, strict=True)]
            for flat in (self._flat, self._slope)
        )
        for depth, weights in enumerate(self._arrays[::2]):
            weights[:] = rng.normal(size=weights.shape) * (
                np.sqrt(share / share.sum())[:, None] if depth == 0 else 1 / len(weights)
            )
        self._arrays[1][:] = rng.uniform(-1, 1, hidden[0])
        for weights, sign in self._signed():
            weights[:] = sign * abs(weights)

    def _signed(self) -> list[tuple[np.ndarray, int]]:
        later = self._arrays[2::2] if self._curvature else []
        return [(weights, self._curvature if weights is later[-1] else 1) for weights in later]

    def train(
        self, points: Floats, labels: Floats, emphasis: Floats, gradient: Gradient, steps: int, rate: float
    ) -> None:
        """Batches are drawn in proportion to `emphasis`, and the rate falls to zero along a cosine."""
        inputs = self._inputs(points).astype(np.float32)
        targets = (labels if gradient is logistic else (labels - self._centre) / self._scale).astype(np.float32)
        if gradient is logistic:
            self._centre, self._scale = 0.0, 1.0
        order = self._rng.choice(len(points), 64 * len(points), p=emphasis / emphasis.sum())
        firsts = self._rng.integers(len(order) - _BATCH, size=steps)
        mean, square, signed = np.zeros_like(self._flat), np.zeros_like(self._flat), self._signed()
        with threadpool_limits(1):  # quicker at this size, and the same on every machine
            for step, first in enumerate(firsts, start=1):
                if step % (steps // 10) == 0 and step <= 0.6 * steps:
                    self._revive(inputs[order[:4000]], targets[order[:4000]], gradient)
                batch = order[first : first + _BATCH]
                self._backpropagate(inputs[batch], targets[batch], gradient)
                mean += 0.1 * (self._slope - mean)
                square += max(0.005, 1 / step) * (self._slope**2 - square)
                self._flat -= float(rate * (1 + np.cos(np.pi * step / steps)) / 2) * mean / (np.sqrt(square) + 1e-8)
                for weights, sign in signed:
                    (np.maximum if sign > 0 else np.minimum)(weights, 0, out=weights)

    def _revive(self, inputs: np.ndarray, targets: np.ndarray, gradient: Gradient) -> None:
        """A neuron that has died never recovers by itself. Point it at examples that are fitted badly."""
        weights, bias, onward = self._arrays[:3]
        usefulness = np.maximum(inputs @ weights + bias, 0).std(axis=0) * abs(onward).max(axis=1)
        misfit = abs(self._backpropagate(inputs, targets, gradient)).sum(axis=1).astype(float) ** 4 + 1e-30
        for neuron in np.flatnonzero(usefulness < 1e-3):
            towards = inputs[self._rng.choice(len(inputs), p=misfit / misfit.sum())]
            direction = towards - inputs[self._rng.integers(len(inputs))]
            levels = inputs @ (direction := direction / max(float((inputs @ direction).std()), 1e-9))
            weights[:, neuron], bias[neuron] = (
                direction,
                -min(float(towards @ direction) - 0.1, np.quantile(levels, 0.95)),
            )
            onward[neuron] = 0.02 * ((self._curvature or 1) if onward is self._arrays[-2] else 1)

    def _backpropagate(self, inputs: np.ndarray, targets: np.ndarray, gradient: Gradient) -> np.ndarray:
        """Sets the slopes, and returns the gradient at the outputs."""
        arrays, values = self._arrays, [inputs]
        for at in range(0, len(arrays) - 2, 2):
            values.append(np.maximum(values[-1] @ arrays[at] + arrays[at + 1], 0))
        error = at_outputs = gradient(values[-1] @ arrays[-2] + arrays[-1], targets)
        for at, value in zip(range(len(arrays) - 2, -1, -2), reversed(values), strict=True):
            self._slopes[at][:], self._slopes[at + 1][:] = value.T @ error, error.sum(axis=0)
            if at:
                error = (error @ arrays[at].T) * (value > 0)
        return at_outputs

    def layers(self) -> list[Layer]:
        """In the data's own units, rounded to single precision as the ONNX file will be."""
        layers = [
            Layer(w.astype(float), b.astype(float)) for w, b in zip(self._arrays[::2], self._arrays[1::2], strict=True)
        ]
        layers[0] = self._inputs.then(layers[0])
        layers[-1] = Layer(layers[-1].weights * self._scale, layers[-1].bias * self._scale + self._centre)
        return [
            Layer(*(array.astype(np.float32).astype(float) for array in (layer.weights, layer.bias)))
            for layer in layers
        ]

    def predict(self, points: Floats) -> Floats:
        return ReluNetwork.chain(self.layers()).predict(points)
