"""Thermal capacities joined by resistances, from one step to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats

_NOISE = 1e-15  # of a matrix's largest entry


@dataclass(frozen=True, eq=False)
class RcNetwork:
    """C dθ/dt = q - G θ, where the heat q is constant within a step, so that θ' = A θ + B q.

    A = exp(-Δt C⁻¹G) and B = ∫ exp(-s C⁻¹G) ds C⁻¹ over the step. Both are `(nodes, nodes, units)`.
    """

    kept: Floats
    c_per_kw: Floats
    time_constants: Floats  # (units,): how many of the shortest one a step has

    @staticmethod
    def of(capacity_kwh_per_c: Floats, conductance_kw_per_c: Floats, step_h: float, *, exact: bool = True) -> RcNetwork:
        """C is `(nodes, units)` and G is `(nodes, nodes, units)`. Unless `exact`, it is Euler's step.

        C^-½ G C^-½ is symmetric, so its eigenvectors give the exponential for all units at once, also without losses.
        """
        root = np.sqrt(capacity_kwh_per_c)
        roots = root[:, None] * root
        rates_per_h, modes = np.linalg.eigh(np.moveaxis(conductance_kw_per_c / roots, -1, 0))
        spans = step_h * rates_per_h

        def matrix_of(eigenvalues: Floats) -> Floats:
            matrix = np.einsum("uik,uk,ujk->iju", modes, eigenvalues, modes)
            return np.where(abs(matrix) < _NOISE * abs(matrix).max(axis=(0, 1)), 0.0, matrix)

        decays, mean_decays = 1 - spans, np.ones(spans.shape)
        if exact:
            decays, mean_decays = np.exp(-spans), np.divide(-np.expm1(-spans), spans, out=mean_decays, where=spans > 0)
        kept = matrix_of(decays) * (root / root[:, None])
        return RcNetwork(kept, step_h * matrix_of(mean_decays) / roots, spans.max(axis=1))

    def after_c(self, before_c: Sequence[Any], heat_kw: Sequence[Any]) -> list[Any]:
        """A θ + B q, for one array or expression a node, whose last axis has the units."""
        nodes = range(len(self.kept))
        terms = [[heat_kw[j] * self.c_per_kw[i, j] + before_c[j] * self.kept[i, j] for j in nodes] for i in nodes]
        return [sum(own[1:], own[0]) for own in terms]
