"""Activation patterns, and a local search over them that needs only linear programs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Floats, Ints, Mask, joined

_PATIENCE = 2  # rounds without a gain; a flip at a corner may only pay in the next one
_MOST_ROUNDS = 50
_LEAST_GAIN = 1e-7  # of the cost; less is the LP's rounding
_AT_ZERO = 1e-7  # of a neuron's range; the LP meets the border of a piece only this closely


@dataclass(frozen=True, eq=False)
class Switches:
    """The undecided neurons of one layer. Fixing `columns[0]` at `values[0]` turns one off; index 1, on."""

    call: Call
    layer: int
    neurons: Ints  # positions in the flattened (copies, width) array
    columns: Ints  # (2, neurons)
    values: tuple[float, float]
    span: Floats  # of each pre-activation


@dataclass(eq=False)
class Patterns:
    switches: list[Switches] = field(default_factory=list)

    def __len__(self) -> int:
        return sum(len(group.neurons) for group in self.switches)

    @property
    def columns(self) -> Ints:
        return joined([group.columns.ravel() for group in self.switches], np.int64)

    @property
    def on_columns(self) -> Ints:
        """For each neuron, the column that is fixed to turn it on."""
        return joined([group.columns[1] for group in self.switches], np.int64)

    def levels(self, point: Floats) -> Floats:
        """The true pre-activation of each undecided neuron, as a share of its range."""
        passes: dict[Call, list[Floats]] = {}
        for call in {group.call for group in self.switches}:
            assert isinstance(call.predictor, NeuralNetwork)
            passes[call] = call.predictor.forward(call.inputs.at(point))
        return joined([passes[g.call][g.layer].ravel()[g.neurons] / g.span for g in self.switches])

    def fixings(self, active: Mask) -> tuple[Ints, Floats]:
        """The columns to fix for a pattern, and their values."""
        columns = np.hstack([group.columns for group in self.switches])
        values = np.hstack([np.outer(group.values, np.ones(len(group.neurons))) for group in self.switches])
        return np.where(active, columns[1], columns[0]), np.where(active, values[1], values[0])


def search_patterns(
    patterns: Patterns, start: Floats, solve_fixed: Callable[[Mask], tuple[Floats, float] | None]
) -> None:
    """Have `solve_fixed` optimise within one linear piece after another, beginning with the piece around `start`.

    A neuron that sits at zero lies on the border of two pieces, so flipping it keeps the point feasible
    and the next optimum cannot be worse.
    """
    active = patterns.levels(start) > 0
    seen, best, idle = set[bytes](), np.inf, 0
    while len(seen) < _MOST_ROUNDS and idle < _PATIENCE and active.tobytes() not in seen:
        seen.add(active.tobytes())
        found = solve_fixed(active)
        if found is None:
            return
        point, cost = found
        idle = 0 if cost < best - _LEAST_GAIN * abs(cost) else idle + 1
        best = min(best, cost)
        levels = patterns.levels(point)
        active = np.where(abs(levels) < _AT_ZERO, ~active, levels > 0)
