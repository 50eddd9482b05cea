"""The functions that neurons apply, each with two parallel lines that enclose it over an interval."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats

Function = Callable[[Floats], Floats]

_GRID = np.linspace(-20.0, 20.0, 40_001)  # no activation turns beyond it
_STEP = 1e-4  # of the differences that give derivatives
_SAFETY, _ROUNDING = 1.01, 1e-7  # on a second derivative from differences


@dataclass(frozen=True, eq=False)
class Activation:
    """One with a continuous first derivative. Look it up in `ACTIVATIONS`, by its name."""

    name: str
    value: Function

    def __reduce__(self) -> tuple[Callable[[str], Activation], tuple[str]]:
        return _named, (self.name,)

    def slope(self, at: Floats) -> Floats:
        return (self.value(at + _STEP) - self.value(at - _STEP)) / (2 * _STEP)

    def _bend(self, at: Floats) -> Floats:
        return (self.value(at + _STEP * 10) - 2 * self.value(at) + self.value(at - _STEP * 10)) / (_STEP * 10) ** 2

    @cached_property
    def _turns(self) -> tuple[Floats, Floats]:
        """Where the value has a local extreme, and where the second derivative has one."""
        found = []
        for values in (self.value(_GRID), self._bend(_GRID)):
            change = np.diff(values)
            moves = np.flatnonzero(abs(change) > _ROUNDING / 10)
            found.append(_GRID[moves[1:][change[moves[1:]] * change[moves[:-1]] < 0]])
        return found[0], found[1]

    def _extremes(self, function: Function, turns: Floats, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        ends = function(lower), function(upper)
        least, greatest = np.minimum(*ends), np.maximum(*ends)
        for turn, value in zip(turns, function(turns), strict=True):
            is_near = (lower <= turn + 20 * _STEP) & (turn - 20 * _STEP <= upper)
            least = np.where(is_near, np.minimum(least, value - 10 * _ROUNDING), least)
            greatest = np.where(is_near, np.maximum(greatest, value + 10 * _ROUNDING), greatest)
        return least, greatest

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return self._extremes(self.value, self._turns[0], lower, upper)

    def band(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        """`(slope, level, radius)`, with |f(z) - level - slope (z - middle)| ≤ radius on each interval.

        The chord is off by -f'' (z - lower) (upper - z) / 2 for some f'' in the interval. Where that is more than the
        function's whole range, the band is flat.
        """
        width, ends = upper - lower, (self.value(lower), self.value(upper))
        least, greatest = self._extremes(self._bend, self._turns[1], lower, upper)
        below, above = ((_SAFETY * np.maximum(bend, 0.0) + _ROUNDING) * width**2 / 8 for bend in (greatest, -least))
        slope = np.divide(ends[1] - ends[0], width, out=np.zeros(width.shape), where=width > 0)
        lowest, highest = self.range(lower, upper)
        is_flat = highest - lowest < below + above
        level = np.where(is_flat, lowest + highest, ends[0] + ends[1] + above - below) / 2
        return slope * ~is_flat, level, np.minimum(highest - lowest, below + above) / 2


class _Relu(Activation):
    def slope(self, at: Floats) -> Floats:
        return (at > 0).astype(float)

    def range(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        return self.value(lower), self.value(upper)

    def band(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats, Floats]:
        under, over = np.maximum(-lower, 0.0), np.maximum(upper, 0.0)
        slope = over / np.maximum(under + over, np.finfo(float).tiny)
        radius = slope * under / 2
        return slope, slope * (lower + upper) / 2 + radius, radius


def _sigmoid(z: Floats) -> Floats:
    return np.asarray((1 + np.tanh(z / 2)) / 2)


def _gelu(z: Floats) -> Floats:
    from scipy.special import ndtr

    return np.asarray(z * ndtr(z))


RELU = _Relu("relu", lambda z: np.maximum(z, 0.0))
_SMOOTH: dict[str, Function] = {
    "tanh": np.tanh,
    "sigmoid": _sigmoid,
    "softplus": lambda z: np.logaddexp(0.0, z),
    "gelu": _gelu,
    "gelu_tanh": lambda z: z * (1 + np.tanh(np.sqrt(2 / np.pi) * (z + 0.044715 * z**3))) / 2,
    "silu": lambda z: z * _sigmoid(z),
    "elu": lambda z: np.where(z > 0, z, np.expm1(np.minimum(z, 0.0))),
    "exp": lambda z: np.exp(np.minimum(z, 300.0)),  # far beyond any bound that a solver takes, and still finite
}
ACTIVATIONS = {RELU.name: RELU} | {name: Activation(name, value) for name, value in _SMOOTH.items()}


def _named(name: str) -> Activation:
    return ACTIVATIONS[name]
