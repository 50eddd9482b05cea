"""Writes a semidefinite quadratic form as a sum of squares."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu, spsolve

from flexwright.dsl._algebra.distributions import covariance_factor
from flexwright.dsl._algebra.expression import Expression, as_expression, model_of
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._base.arrays import Floats, Sparse
from flexwright.dsl._base.errors import InputError

_SHIFT = 1e-13  # on a unit diagonal, so that a singular matrix can be factored
_LEAST_PIVOT = 1e-10  # a smaller one is rounding, and so is a difference of this size
_CANCELLED = 1e-11  # of two terms, what is left of their difference when they are equal

_INDEFINITE = (
    "this quadratic form is indefinite, so it is neither convex nor concave. In x @ Q @ x, make Q a semidefinite "
    "array of numbers, or x binary; use a surrogate for other products."
)


def quadratic_form(left: Expression, right: Expression) -> Expression:
    """`left @ right = z' S z + g' z + c = ±|F z + h|² + (g ∓ 2 F' h)' z + c ∓ |h|²` for two vectors.

    `z` holds the columns that they use, `S = ±F' F` with `F` as `(rank, columns)`, and `h` leaves the least of `g`.
    """
    model = model_of([left, right])
    columns = np.union1d(left.matrix.indices, right.matrix.indices)
    first, second, z = model.own(left).matrix[:, columns], model.own(right).matrix[:, columns], model.column(columns)
    square = sparse.csr_array(first.T @ second + second.T @ first) / 2
    slopes, constant = first.T @ right.offset + second.T @ left.offset, left.offset @ right.offset
    if not square.count_nonzero():
        return as_expression(z @ slopes + constant)
    sign = 1.0 if square.diagonal().max() > 0 else -1.0
    factor = _factor(sign * square)
    centre = np.zeros(factor.shape[0])
    if slopes.any():
        centre = sign * np.atleast_1d(spsolve(sparse.csc_array(factor @ factor.T), factor @ slopes)) / 2
    rest = _difference(slopes, 2 * sign * factor.T @ centre, 2 * abs(factor.T) @ abs(centre))
    squares = model.convex("sum_squares", z @ factor.T + centre)
    return sign * squares + z @ rest + _difference(constant, sign * centre @ centre, centre @ centre)


def _difference(first: Floats, second: Floats, size: Floats) -> Floats:
    return np.where(abs(first - second) > _CANCELLED * size, first - second, 0.0)


def _factor(square: Sparse) -> Sparse:
    """`F` with `F' F = square`. A sparse matrix keeps a sparse factor."""
    diagonal = square.diagonal()
    used = np.flatnonzero(abs(square).sum(axis=1))
    if (diagonal[used] <= 0).any():
        raise InputError(_INDEFINITE)
    scale = np.sqrt(diagonal[used])
    shrink = sparse.diags_array(1 / scale)
    unit = sparse.csc_array(shrink @ square[used][:, used] @ shrink)
    factor = _cholesky(unit)
    if factor is None:
        moderate(unit.shape)
        try:
            factor = covariance_factor(unit.toarray(), len(used)).T
        except InputError:
            raise InputError(_INDEFINITE) from None
    return sparse.csr_array(
        factor @ sparse.csr_array((scale, (np.arange(len(used)), used)), (len(used), len(diagonal)))
    )


def _cholesky(unit: Sparse) -> Sparse | None:
    """With no pivoting, `P' unit P = U' D⁻¹ U`, where `D` is the diagonal of `U`. None if that fails."""
    for shift in (0.0, _SHIFT):
        shifted = sparse.csc_array(unit + shift * sparse.eye_array(unit.shape[0]))
        try:
            parts = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:  # it is exactly singular
            continue
        pivots = parts.U.diagonal()
        kept = np.flatnonzero(pivots > _LEAST_PIVOT)
        factor = sparse.diags_array(pivots[kept] ** -0.5) @ sparse.csr_array(parts.U)[kept][:, parts.perm_c]
        if abs(factor.T @ factor - unit).max() <= _LEAST_PIVOT:
            return factor
    return None
