"""Trains small ReLU networks with Adam. scikit-learn has neither a pinball loss nor sign constraints."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from threadpoolctl import threadpool_limits

from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._base.arrays import Floats

Gradient: TypeAlias = Callable[[np.ndarray, np.ndarray], np.ndarray]
"""Of a loss, given a batch of `(points, outputs)` predictions and its `(points, draws)` labels."""

_BATCH = 256
_OUTLIER = 0.1  # standard deviations of the labels, beyond which a residual pulls no harder
_LEAST_VARIANCE = 1e-9  # of the largest; an axis with less holds only rounding error
_EPOCHS_DRAWN = 64  # batches are slices of one long weighted draw, which is quicker than a draw for each

# Adam's 1 - β₁, 1 - β₂ and ε.
_MEAN_RATE = 0.1
_SQUARE_RATE = 0.005
_ADAM_EPSILON = 1e-8

_REVIVAL_CHECKS = 10  # evenly spaced over a run
_REVIVAL_UNTIL = 0.6  # of the run; later, the rate is too low to fit a new neuron in
_REVIVAL_POINTS = 4000
_DEAD = 1e-3  # a neuron that moves the next layer by less does nothing
_REVIVED_LEVEL = 0.1  # a revived neuron's least activation at the example that it aims for
_REVIVED_QUANTILE = 0.95  # it is also active on the points above this quantile, so that it gets a gradient
_REVIVED_WEIGHT = 0.02  # onward; small, so as not to upset the fit


def huber(predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The gradient of the Huber loss: clip(ŷ - y, -δ, δ)."""
    return np.asarray(np.clip(predicted - labels, -_OUTLIER, _OUTLIER))


def logistic(predicted: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """The gradient of the cross-entropy: σ(ŷ) - [y > 0], with σ through tanh, which cannot overflow."""
    return np.asarray((1 + np.tanh(predicted / 2)) / 2 - (labels > 0))


def pinball(levels: Sequence[float]) -> Gradient:
    """The gradient of the pinball loss: P(y < ŷ) - τ over the draws. It vanishes where ŷ is the τ-quantile."""
    wanted = np.array(levels, np.float32)
    return lambda predicted, labels: (labels[:, None] < predicted[:, :, None]).mean(axis=2, dtype=np.float32) - wanted


def _principal_axes(points: Floats) -> tuple[Layer, Floats]:
    """The map x → (x - mean) V / √λ_max onto the covariance's eigenvectors V, and each axis's λ / λ_max.

    Injections move together, and Adam does far better along their principal axes. Whitening those as well would
    have it chase noise in the small ones, which an optimiser then exploits.
    """
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(points, rowvar=False)))
    kept = variances > _LEAST_VARIANCE * variances.max()
    largest = variances.max() or 1.0
    weights = axes[:, kept] / np.sqrt(largest)
    return Layer(weights, -points.mean(axis=0) @ weights), variances[kept] / largest


def _zeros_with_views(shapes: list[tuple[int, ...]]) -> tuple[np.ndarray, list[np.ndarray]]:
    """A vector of zeros, and its consecutive parts in these shapes."""
    ends = np.cumsum([np.prod(shape) for shape in shapes])
    flat = np.zeros(ends[-1], np.float32)
    return flat, [part.reshape(shape) for part, shape in zip(np.split(flat, ends[:-1]), shapes, strict=True)]


def _single_precision(array: Floats) -> Floats:
    return array.astype(np.float32).astype(float)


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
        self._inputs, variance_share = _principal_axes(points)
        self._centre = float(labels.mean())
        self._scale = float(labels.std()) or 1.0

        shapes: list[tuple[int, ...]] = []
        for fan_in, fan_out in itertools.pairwise([len(variance_share), *hidden, outputs]):
            shapes += [(fan_in, fan_out), (fan_out,)]
        # Weights and biases alternate, as views of one vector that Adam updates at once.
        self._flat, self._arrays = _zeros_with_views(shapes)
        self._slope, self._slopes = _zeros_with_views(shapes)
        self._initialise(variance_share)

    def _initialise(self, variance_share: Floats) -> None:
        first, *later = self._arrays[::2]
        first[:] = self._rng.normal(size=first.shape) * np.sqrt(variance_share / variance_share.sum())[:, None]
        for weights in later:
            weights[:] = self._rng.normal(size=weights.shape) * (1 / len(weights))
        first_bias = self._arrays[1]
        first_bias[:] = self._rng.uniform(-1, 1, len(first_bias))
        for weights, sign in self._signed():
            weights[:] = sign * abs(weights)

    def _signed(self) -> list[tuple[np.ndarray, int]]:
        """The weights whose sign is fixed, each with that sign.

        A ReLU network is convex if no weight after the first layer is negative. Negating the last makes it concave.
        """
        later = self._arrays[2::2] if self._curvature else []
        return [(weights, self._curvature if weights is later[-1] else 1) for weights in later]

    def train(
        self, points: Floats, labels: Floats, emphasis: Floats, gradient: Gradient, steps: int, rate: float
    ) -> None:
        """Run projected Adam on `(points, inputs)` and their `(points, draws)` labels.

        With g the gradient on a batch, drawn in proportion to `emphasis`, step t of T is::

            m += (1 - β₁) (g - m)
            s += max(1 - β₂, 1 / t) (g² - s)
            θ -= rate (1 + cos(π t / T)) / 2 · m / (√s + ε)

        The 1 / t takes the place of Adam's bias correction. Weights of the wrong sign are then set to zero.
        """
        inputs = self._inputs(points).astype(np.float32)
        if gradient is logistic:  # only the labels' signs count, and centring would move them
            self._centre, self._scale = 0.0, 1.0
        targets = ((labels - self._centre) / self._scale).astype(np.float32)
        order = self._rng.choice(len(points), _EPOCHS_DRAWN * len(points), p=emphasis / emphasis.sum())
        firsts = self._rng.integers(len(order) - _BATCH, size=steps)
        probe = order[:_REVIVAL_POINTS]
        mean, square = np.zeros_like(self._flat), np.zeros_like(self._flat)
        signed = self._signed()
        with threadpool_limits(1):  # quicker at this size, and the same on every machine
            for step, first in enumerate(firsts, start=1):
                if step % (steps // _REVIVAL_CHECKS) == 0 and step <= _REVIVAL_UNTIL * steps:
                    self._revive(inputs[probe], targets[probe], gradient)
                batch = order[first : first + _BATCH]
                self._backpropagate(inputs[batch], targets[batch], gradient)
                mean += _MEAN_RATE * (self._slope - mean)
                square += max(_SQUARE_RATE, 1 / step) * (self._slope**2 - square)
                annealed_rate = float(rate * (1 + np.cos(np.pi * step / steps)) / 2)
                self._flat -= annealed_rate * mean / (np.sqrt(square) + _ADAM_EPSILON)
                for weights, sign in signed:
                    clip = np.maximum if sign > 0 else np.minimum
                    clip(weights, 0, out=weights)

    def _revive(self, inputs: np.ndarray, targets: np.ndarray, gradient: Gradient) -> None:
        """A neuron that has died never recovers by itself. Point it at examples that are fitted badly."""
        weights, bias, onward = self._arrays[:3]
        usefulness = np.maximum(inputs @ weights + bias, 0).std(axis=0) * abs(onward).max(axis=1)
        error = abs(self._backpropagate(inputs, targets, gradient)).sum(axis=1).astype(float)
        misfit = error**4 + 1e-30  # favours the worst examples, and never sums to zero
        feeds_output = onward is self._arrays[-2]
        onward_sign = self._curvature if feeds_output and self._curvature else 1
        for neuron in np.flatnonzero(usefulness < _DEAD):
            towards = inputs[self._rng.choice(len(inputs), p=misfit / misfit.sum())]
            direction = towards - inputs[self._rng.integers(len(inputs))]
            direction = direction / max(float((inputs @ direction).std()), 1e-9)
            kink = min(float(towards @ direction) - _REVIVED_LEVEL, np.quantile(inputs @ direction, _REVIVED_QUANTILE))
            weights[:, neuron] = direction
            bias[neuron] = -kink
            onward[neuron] = _REVIVED_WEIGHT * onward_sign

    def _backpropagate(self, inputs: np.ndarray, targets: np.ndarray, gradient: Gradient) -> np.ndarray:
        """Set the slopes, and return the gradient at the outputs, `(points, outputs)`.

        With δ the gradient at z = h W + b: ∂W = hᵀ δ and ∂b = Σ δ. The layer before gets δ Wᵀ where h > 0.
        """
        arrays, values = self._arrays, [inputs]
        for at in range(0, len(arrays) - 2, 2):
            values.append(np.maximum(values[-1] @ arrays[at] + arrays[at + 1], 0))
        error = at_outputs = gradient(values[-1] @ arrays[-2] + arrays[-1], targets)
        for at, value in zip(range(len(arrays) - 2, -1, -2), reversed(values), strict=True):
            self._slopes[at][:] = value.T @ error
            self._slopes[at + 1][:] = error.sum(axis=0)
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
        return [Layer(_single_precision(layer.weights), _single_precision(layer.bias)) for layer in layers]

    def predict(self, points: Floats) -> Floats:
        return NeuralNetwork.chain(self.layers()).predict(points)
