"""What every method and scope asks at the least: that each limit by itself is broken no more often than allowed."""

from statistics import NormalDist

import numpy as np

from flexwright.compilers._chance.gaussian import Ellipsoid
from flexwright.compilers._chance.group import Limits
from flexwright.compilers._chance.quantile import Quantiles
from flexwright.compilers._chance.samples import allowed_breaches
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._algebra.distributions import Normal, Samples


class NecessaryLimits:
    """A relaxation, to prove with it that there is no schedule. Limits with no convex form are left out."""

    guarantee: Guarantee = "relaxed"
    assumption = "Each limit by itself keeps the risk."

    def __init__(self, distribution: Normal | Samples, epsilon: float) -> None:
        self._region: Ellipsoid | Quantiles
        if isinstance(distribution, Normal):
            self._region = Ellipsoid(distribution, -NormalDist().inv_cdf(epsilon), "relaxed", "")
            self._is_convex = epsilon <= 0.5
        else:
            self._region = Quantiles(distribution.values, allowed_breaches(epsilon, len(distribution.values)))
            self._is_convex = epsilon < 0.5 and self._region.entries == 1
        self.reach = self._region.reach

    def enforce(self, limits: Limits) -> None:
        is_decided = np.diff(limits.exposure.matrix.indptr).reshape(limits.exposure.shape).any(axis=1)
        self._region.enforce(limits if self._is_convex else limits[~is_decided])
