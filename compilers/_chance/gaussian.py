"""The Gaussian counterpart: a second-order cone for each limit."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np
from scipy.special import chdtri

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._algebra.distributions import Normal
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError

# The exposures in one group above which cuts are preferred. Fewer without cones, which then become many rows.
_FEW_ENTRIES_WITH_CONES, _FEW_ENTRIES_WITHOUT_CONES = 3000, 150


class Ellipsoid(Region):
    """The points `mean + F z` with `|z| <= radius`, where `F Fᵀ` is the covariance and `F` is `moments.factor`."""

    def __init__(self, moments: Normal, radius: float, guarantee: Guarantee, assumption: str) -> None:
        self.moments, self.radius = moments, radius
        self.guarantee, self.assumption = guarantee, assumption
        self.entries = len(moments.mean)
        half = abs(radius) * np.sqrt((moments.factor**2).sum(axis=1))
        self.reach = np.array([moments.mean - half, moments.mean + half])

    def prefers_cuts(self, limits: Limits) -> bool:
        few = _FEW_ENTRIES_WITH_CONES if limits._ledger.has_cones else _FEW_ENTRIES_WITHOUT_CONES
        return self.radius > 0 and limits.exposure.size > few

    def worst(self, directions: Floats) -> Floats:
        """`mean + radius F Fᵀ d / |Fᵀ d|` for each row `d`, or the mean where `Fᵀ d` is zero."""
        whitened = directions @ self.moments.factor
        lengths = np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-300)
        return np.asarray(self.moments.mean + self.radius * (whitened / lengths) @ self.moments.factor.T)

    def reformulate(self, limits: Limits) -> None:
        """`nominal + exposure @ mean + radius |exposure @ F| <= 0`."""
        if self.radius < 0:
            raise InputError("a risk above 0.5 is not convex where a random term multiplies a decision. Lower it.")
        expected = limits.nominal + limits.exposure @ self.moments.mean
        if self.radius and self.moments.factor.nnz:
            limits.require_norms(self.radius * (limits.exposure @ self.moments.factor), -expected)
        else:
            limits.require("mean", expected <= 0)


def gaussian(request: Request) -> Ellipsoid:
    """The radius is `Φ⁻¹(1 - epsilon_each)`, or for joint limits the root of χ²'s `1 - ε` quantile if that is less."""
    moments = request._distribution.moments()
    radius = -NormalDist().inv_cdf(request.epsilon_each)
    split = request.joint and request.limits > 1
    if split and moments.factor.shape[1]:  # an ellipsoid that holds enough of the errors covers any number of limits
        radius = min(radius, float(np.sqrt(chdtri(moments.factor.shape[1], request.epsilon))))
    if not request.is_normal:
        return Ellipsoid(
            moments, radius, "statistical", "The errors are normal, with the samples' mean and covariance."
        )
    return Ellipsoid(moments, radius, "conservative" if split else "exact", "The errors are normal.")
