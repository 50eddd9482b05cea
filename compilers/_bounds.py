"""Bounds on columns that follow from the rows."""

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, row_of_entry

_ROUNDS = 8  # bounds can creep for ever, and those of every round are valid
_SETTLED = 1e-3  # a relative change that is not worth another round
_ROUNDING = 1e-13  # of a row's absolute sum, given away so that cancellation cuts off no solution


def implied_bounds(blocks: list[Rows], lower: Floats, upper: Floats, rounds: int = _ROUNDS) -> tuple[Floats, Floats]:
    """Tighten each column by what each row leaves it once the row's other terms are at their best.

    From `L <= Σ_k a_k x_k <= U` follows `L - max Σ_{k≠j} a_k x_k <= a_j x_j <= U - min Σ_{k≠j} a_k x_k`.
    """
    rows = Rows.join(blocks, len(lower))
    values, columns = rows.matrix.data, rows.matrix.indices
    row = row_of_entry(rows.matrix)
    rising = values > 0
    lower, upper = lower.copy(), upper.copy()

    def others(terms: Floats, infinity: float) -> Floats:
        """For each nonzero of the matrix, the sum of the other terms in its row, rounded towards `infinity`."""
        infinite = np.isinf(terms)
        finite = np.where(infinite, 0.0, terms)
        total = np.bincount(row, finite, len(rows))[row] - finite
        rounding = _ROUNDING * np.bincount(row, abs(finite), len(rows))[row]
        unbounded = np.bincount(row, infinite, len(rows))[row] > infinite
        return np.asarray(np.where(unbounded, infinity, total + np.sign(infinity) * rounding))

    for _ in range(rounds):
        ends = values * lower[columns], values * upper[columns]
        at_most = (rows.upper[row] - others(np.minimum(*ends), -np.inf)) / values
        at_least = (rows.lower[row] - others(np.maximum(*ends), np.inf)) / values
        new_lower, new_upper = lower.copy(), upper.copy()
        np.maximum.at(new_lower, columns, np.where(rising, at_least, at_most))
        np.minimum.at(new_upper, columns, np.where(rising, at_most, at_least))
        # Bounds that cross mean no solution. The rows still say so; the last sound box is kept.
        crossed = new_lower > new_upper
        new_lower[crossed], new_upper[crossed] = lower[crossed], upper[crossed]
        settled = np.allclose(new_lower, lower, rtol=_SETTLED, atol=0) and np.allclose(
            new_upper, upper, rtol=_SETTLED, atol=0
        )
        lower, upper = new_lower, new_upper
        if settled:
            break
    return lower, upper
