"""Conditional value at risk: the mean of the worst share of the samples must meet the limit."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from flexwright.compilers._chance.group import Counterpart, Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._chance.samples import COUNT_ROUNDING, furthest, sample_box
from flexwright.compilers._passes import Guarantee
from flexwright.compilers._program import TOLERANCE
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats


def _tail_weights(samples: int, epsilon: float) -> Floats:
    """Of the worst samples, with the one that only partly belongs to the tail last."""
    tail = max(epsilon * samples, 1.0)
    return np.asarray(np.minimum(tail - np.arange(math.ceil(tail - COUNT_ROUNDING)), 1.0) / tail)


class TailMeans(Region):
    """Each limit by itself."""

    guarantee = "statistical"

    def __init__(self, samples: Floats, epsilon: float) -> None:
        self._samples, self.entries = samples, samples.shape[1]
        self._weights = _tail_weights(len(samples), epsilon)
        self.assumption = f"Each limit holds on the mean of its worst {100 * epsilon:g} % of {len(samples):,} samples."

    def worst(self, directions: Floats) -> Floats:
        return np.asarray(self._weights @ self._samples[furthest(self._samples, directions, len(self._weights))])

    def reformulate(self, limits: Limits) -> None:
        """`nominal + level + Σ_n max(exposure @ w_n - level, 0) / max(ε N, 1) <= 0` (Rockafellar and Uryasev, 2000)."""
        level = limits.variable("level", (len(limits),))
        beyond = limits.variable("beyond", (len(limits), len(self._samples)), 0.0)
        limits.require("sample", beyond >= limits.exposure @ self._samples.T - level[:, None])
        limits.require("tail", limits.nominal + level + self._weights[0] * beyond.sum(-1) <= 0)


class _JointTail:
    """The worst limit of each sample, with limits put on one scale by how much the errors can move them."""

    guarantee: Guarantee = "statistical"

    def __init__(self, samples: Floats, epsilon: float) -> None:
        self.samples, self.reach = samples, sample_box(samples)
        self.weights = _tail_weights(len(samples), epsilon)
        self.assumption = (
            f"The worst limit holds on the mean of its worst {100 * epsilon:g} % of {len(samples):,} samples."
        )

    def enforce(self, limits: Limits) -> None:
        largest = abs(np.array(limits.range_of(limits.exposure))).max(axis=0)
        spread = np.where(np.isfinite(largest), largest, 1.0) @ self.samples.std(axis=0)
        scale = np.where(spread > 0, spread, 1.0)
        limits = limits._with(limits.nominal / scale, limits.exposure / scale[:, None])
        if limits._ledger.holds_back and np.isfinite(largest).all():
            limits._add_rarely_binding(
                limits._origins, limits.nominal + limits.exposure @ self.samples.mean(axis=0) <= 0
            )
            limits._ledger.limit_cuts.append(_TailCuts(self, limits))
            return
        level = limits.variable("level", ())
        beyond = limits.variable("beyond", (1, len(self.samples)), 0.0)
        limits.require("sample", limits.nominal[:, None] + limits.exposure @ self.samples.T <= level + beyond)
        limits.require("tail", level + self.weights[0] * beyond.sum() <= 0)


@dataclass(frozen=True, eq=False)
class _TailCuts:
    tail: _JointTail
    limits: Limits

    def broken_at(self, point: Floats, units: Floats) -> Rows | None:
        """The cut `Σ_n weight_n (nominal + exposure @ w_n)[l_n] <= 0`, if `point` breaks it.

        `n` runs over the samples in the tail at `point`, and `l_n` is the worst limit of each.
        """
        limits, samples, weights = self.limits, self.tail.samples, self.tail.weights
        values = limits.nominal.at(point) + samples @ limits.exposure.at(point).T
        worst = np.argsort(-values.max(axis=1))[: len(weights)]
        is_worst_limit = values[worst].argmax(axis=1)[:, None] == np.arange(len(limits))
        shares = weights[:, None] * is_worst_limit  # (tail, limits)
        by_limit = shares.sum(axis=0)
        if (shares * values[worst]).sum() <= TOLERANCE / 2 * (by_limit @ limits._sizes(point, units)):
            return None
        mean = limits.nominal @ by_limit + (limits.exposure * (shares.T @ samples[worst])).sum()
        return limits._model.as_rows(limits._origins[by_limit.argmax(keepdims=True)], mean <= 0)


def cvar(request: Request) -> Counterpart:
    kind = _JointTail if request.joint and request.limits > 1 else TailMeans
    return kind(request.samples(), request.epsilon)
