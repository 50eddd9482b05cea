"""The Gaussian counterpart: a second-order cone for each limit."""

from __future__ import annotations

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._arrays import Floats
from flexwright.dsl._errors import InputError
from flexwright.dsl._random import Normal, Samples, covariance_factor


@dataclass(eq=False)
class Ellipsoid(Region):
    """The points within `radius` standard deviations of the mean."""

    moments: Normal
    radius: float
    guarantee: Guarantee
    assumption: str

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


def moments_of(request: Request) -> Normal:
    distribution = request.distribution
    if isinstance(distribution, Normal):
        return distribution
    assert isinstance(distribution, Samples)
    if len(distribution.values) < 2:
        raise InputError("a covariance needs at least 2 samples. Give more.")
    covariance = np.atleast_2d(np.cov(distribution.values, rowvar=False))
    return Normal(distribution.mean, covariance_factor(covariance, len(covariance)))


def gaussian(request: Request) -> Ellipsoid:
    radius = -NormalDist().inv_cdf(request.epsilon_each)
    split = request.joint and request.limits > 1
    guarantee: Guarantee = "conservative" if split else "exact"
    assumption = "The errors are normal."
    if not isinstance(request.distribution, Normal):
        guarantee, assumption = "statistical", "The errors are normal, with the samples' mean and covariance."
    return Ellipsoid(moments_of(request), radius, guarantee, assumption + split * " The limits share the risk equally.")
