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

_FEW_CONE_ENTRIES = {False: 150, True: 3000}  # in one group: for a linear backend, and for one with cones


class Ellipsoid(Region):
    """The points within `radius` standard deviations of the mean."""

    def __init__(self, moments: Normal, radius: float, guarantee: Guarantee, assumption: str) -> None:
        self.moments, self.radius, self.guarantee, self.assumption = moments, radius, guarantee, assumption
        self.entries = len(moments.mean)
        half = abs(radius) * np.sqrt((moments.factor**2).sum(axis=1))
        self.reach = np.array([moments.mean - half, moments.mean + half])

    def prefers_cuts(self, limits: Limits) -> bool:
        return self.radius > 0 and limits.exposure.size > _FEW_CONE_ENTRIES[limits._ledger.has_cones]

    def worst(self, directions: Floats) -> Floats:
        whitened = directions @ self.moments.factor
        lengths = np.maximum(np.linalg.norm(whitened, axis=1, keepdims=True), 1e-300)
        return np.asarray(self.moments.mean + self.radius * (whitened / lengths) @ self.moments.factor.T)

    def reformulate(self, limits: Limits) -> None:
        if self.radius < 0:
            raise InputError("a risk above 0.5 is not convex where a random term multiplies a decision. Lower it.")
        expected = limits.nominal + limits.exposure @ self.moments.mean
        if self.radius and self.moments.factor.nnz:
            limits.require_norms(self.radius * (limits.exposure @ self.moments.factor), -expected)
        else:
            limits.require("mean", expected <= 0)


def gaussian(request: Request) -> Ellipsoid:
    moments, radius = request._distribution.moments(), -NormalDist().inv_cdf(request.epsilon_each)
    split = request.joint and request.limits > 1
    if split and moments.factor.shape[1]:  # an ellipsoid that holds enough of the errors covers any number of limits
        radius = min(radius, float(np.sqrt(chdtri(moments.factor.shape[1], request.epsilon))))
    if not request.is_normal:
        return Ellipsoid(
            moments, radius, "statistical", "The errors are normal, with the samples' mean and covariance."
        )
    return Ellipsoid(moments, radius, "conservative" if split else "exact", "The errors are normal.")
