"""Margins that hold for every distribution with the given mean and covariance."""

import math

from flexwright.compilers._chance.gaussian import Ellipsoid
from flexwright.compilers._chance.group import Request
from flexwright.dsl._algebra.distributions import Normal


def cantelli_radius(epsilon: float) -> float:
    """The `k` at which Cantelli's bound, `P(X - μ >= k σ) <= 1 / (1 + k²)`, equals `epsilon`."""
    return math.sqrt((1 - epsilon) / epsilon)


def distribution_free(request: Request, moments: Normal, radius: float) -> Ellipsoid:
    if request.is_normal:
        return Ellipsoid(moments, radius, "conservative", "Holds for any distribution with this mean and covariance.")
    return Ellipsoid(
        moments, radius, "statistical", "Holds for any distribution with the samples' mean and covariance."
    )


def moment(request: Request) -> Ellipsoid:
    moments, radius = request._distribution.moments(), cantelli_radius(request.epsilon_each)
    if request.joint:  # Chebyshev's ellipsoid covers any number of limits at once
        radius = min(radius, math.sqrt(moments.factor.shape[1] / request.epsilon))
    return distribution_free(request, moments, radius)
