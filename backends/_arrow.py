"""An interior-point method for thousands of small devices that a few hundred dense rows tie together.

General solvers lose that shape: the simplex method needs a dense pivot for each device and step that changes, and a
sparse factorisation fills in. Here each device's block is inverted alone, and only the ties are solved together.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flexwright.backends._backend import Settings
from flexwright.backends._bordered import Bordered
from flexwright.compilers._program import Feature, Outcome, Program
from flexwright.dsl._base.arrays import Floats, Sparse
from flexwright.dsl._base.errors import SolverError

_MOST_ITERATIONS = 80
_TO_THE_BOUNDARY = 0.995
_PRIMAL_TOLERANCE, _CLEARLY = 1e-7, 1e-5  # in the scaled program, whose terms are near 1
_CORRECTORS, _FURTHER, _SPREAD = 2, 0.3, 10.0
_REGULARISATION = 1e-9
_START, _UNBOXED = 32.0, 100.0  # units inside a bound, and how much freer a variable without two is


class Arrow:
    takes = (frozenset({Feature.QUADRATIC_COST}),)

    def solve(self, program: Program, settings: Settings) -> Outcome:
        columns, rows, deadline = program.columns, program.rows, time.monotonic() + settings.time_limit_s
        is_free, is_equal = columns.lower < columns.upper, rows.lower == rows.upper
        point = np.where(is_free, 0.0, columns.lower)
        squares = np.zeros(len(columns)) if program.quadratic is None else 2 * program.quadratic.diagonal()
        slacks, held = -sparse.eye_array(len(rows), format="csc")[:, ~is_equal], rows.matrix @ point
        search = _Search(
            matrix=sparse.hstack([rows.matrix[:, is_free], slacks], format="csr"),
            target=np.where(is_equal, rows.upper, 0.0) - held,
            cost=np.append(program.cost[is_free], np.zeros(slacks.shape[1])),
            squares=np.append(squares[is_free], np.zeros(slacks.shape[1])),
            ends=np.hstack(
                [[columns.lower[is_free], columns.upper[is_free]], [rows.lower[~is_equal], rows.upper[~is_equal]]]
            ),
        )
        for _ in range(_MOST_ITERATIONS):
            point[is_free] = search.x[: is_free.sum()]
            cost = program.objective(point)
            if search.is_feasible() and (doubt := search.doubt()) <= settings.gap * max(abs(cost), 1.0):
                reduced = program.cost + squares * point - rows.matrix.T @ search.y
                return Outcome("optimal", point, cost - doubt, search.y, column_duals=reduced)
            if search.proves_infeasibility():
                return Outcome("infeasible")
            if time.monotonic() > deadline:
                return Outcome("limit", point)
            try:
                search.step()
            except np.linalg.LinAlgError:
                break
        raise SolverError("the interior-point method did not converge. Name a backend, such as highs.")


@dataclass(eq=False)
class _Search:
    """Mehrotra's predictor and corrector for min cᵀx + ½ xᵀ diag(q) x, with A x = b and lower ≤ x ≤ upper.

    `ends`, the distances `s` to them and their multipliers `z` are `(2, columns)`. A missing end has s = 1 and z = 0.
    """

    matrix: Sparse
    target: Floats
    cost: Floats
    squares: Floats
    ends: Floats

    def __post_init__(self) -> None:
        self._has, self._sign = np.isfinite(self.ends), np.array([[1.0], [-1.0]])
        self._normal, self._transposed = Bordered(self.matrix), self.matrix.T.tocsr()
        # The start is nearest the middle of the box among the x with A x = b, and y leaves the least of the cost.
        is_boxed = self._has.all(axis=0)
        room = np.where(is_boxed, np.ptp(np.where(self._has, self.ends, 0.0), axis=0) / 2, _UNBOXED * _START)
        middle = np.clip(0.0, *self.ends)
        middle[is_boxed] = self.ends[:, is_boxed].mean(axis=0)
        solve = self._normal.factorised(weights := 1 / (room**-2.0 + self.squares / _START))
        self.x = middle + weights * (self._transposed @ solve(self.target - self.matrix @ middle))
        self.y = solve(self.matrix @ (weights * (slope := self.cost + self.squares * self.x)))
        reduced = slope - self._transposed @ self.y
        self.s = np.where(self._has, np.maximum(abs(self._distances()), np.minimum(room, _START)), 1.0)
        typical = max(float(np.mean(abs(reduced) * self.s.min(axis=0))), 1.0)
        self.z = self._has * (np.maximum(self._sign * reduced, 0.0) + typical / self.s)

    def _distances(self) -> Floats:
        return np.where(self._has, self._sign * (self.x - self.ends), 1.0)

    @property
    def gap(self) -> float:
        return float((self.s * self.z).sum())

    def _residuals(self) -> tuple[Floats, Floats]:
        dual = self.cost + self.squares * self.x - self._transposed @ self.y - self.z[0] + self.z[1]
        return self.target - self.matrix @ self.x, dual

    def is_feasible(self) -> bool:
        outside = np.append(self._residuals()[0], self._distances() - self.s)
        return bool(abs(outside).max() < _PRIMAL_TOLERANCE)

    def doubt(self) -> float:
        """How much lower the cost may be: the gap, and the dual residual times how far each variable can go."""
        reach = np.where(self._has.all(axis=0), self.s.max(axis=0), abs(self.x) + _START)
        return self.gap + float(abs(self._residuals()[1]) @ reach)

    def proves_infeasibility(self) -> bool:
        """Farkas: no x in the box has yᵀ A x as large as yᵀ b."""
        weights, size = self._transposed @ self.y, abs(self.y).max(initial=0.0)
        moves = abs(weights) > _REGULARISATION * size
        most = weights[moves] @ np.where(weights > 0, self.ends[1], self.ends[0])[moves]
        return bool(most < self.y @ self.target - _CLEARLY * size)

    def step(self) -> None:
        """With D = (q + Σ z / s)⁻¹, each direction solves A D Aᵀ dy = r."""
        s, z, (primal, dual) = self.s, self.z, self._residuals()
        weights = 1 / (self.squares + (z / s).sum(axis=0) + _REGULARISATION)
        solve = self._normal.factorised(weights)

        behind = self._distances() - s

        def direction(products: Floats) -> tuple[Floats, Floats, Floats, Floats]:
            """dx, dy, ds and dz, towards s z = `products`."""
            wanted = self._has * (products / s - z - z / s * behind)
            pull = wanted[0] - wanted[1] - dual
            dy = solve(primal - self.matrix @ (weights * pull))
            dx = weights * (pull + self._transposed @ dy)
            return dx, dy, self._has * (self._sign * dx + behind), wanted - z / s * self._sign * dx

        dx, dy, ds, dz = direction(np.zeros(s.shape))
        shrunk = ((s + _length(s, ds) * ds) * (z + _length(z, dz) * dz)).sum() / self.gap
        target = min(shrunk, 1.0) ** 3 * self.gap / self._has.sum()
        dx, dy, ds, dz = direction(wanted := target - ds * dz * min(_length(s, ds), _length(z, dz)))
        primal_length, dual_length = _length(s, ds), _length(z, dz)
        for _ in range(_CORRECTORS):  # Gondzio's: aim further, and lift the products that would then be far too small
            trial = (s + min(primal_length + _FURTHER, 1.0) * ds) * (z + min(dual_length + _FURTHER, 1.0) * dz)
            wanted = wanted + np.maximum(np.clip(trial, target / _SPREAD, target * _SPREAD) - trial, -target * _SPREAD)
            corrected = direction(wanted)
            lengths = _length(s, corrected[2]), _length(z, corrected[3])
            if sum(lengths) <= primal_length + dual_length:
                break
            (dx, dy, ds, dz), (primal_length, dual_length) = corrected, lengths
        self.x, self.s = self.x + primal_length * dx, s + primal_length * ds
        self.y, self.z = self.y + dual_length * dy, z + dual_length * dz


def _length(values: Floats, change: Floats) -> float:
    """The share of a change, up to all of it, that keeps the values positive."""
    rates = np.divide(-change, values, out=np.zeros(values.shape), where=values > 0)
    return 1 / max(1.0, float(rates.max(initial=0.0)) / _TO_THE_BOUNDARY)
