"""The smallest box around the samples."""

from statistics import NormalDist

import numpy as np

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.region import Region
from flexwright.compilers._chance.samples import sample_box
from flexwright.compilers._passes import Guarantee
from flexwright.dsl._algebra.distributions import Normal
from flexwright.dsl._base.arrays import Floats


class Box(Region):
    def __init__(self, corners: Floats, guarantee: Guarantee, assumption: str) -> None:
        self.reach, self.entries = corners, corners.shape[1]
        self.guarantee, self.assumption = guarantee, assumption

    def worst(self, directions: Floats) -> Floats:
        return np.asarray(np.where(directions > 0, self.reach[1], self.reach[0]))

    def reformulate(self, limits: Limits) -> None:
        """`nominal + Σ_j max(exposure_j low_j, exposure_j high_j) <= 0`, with a variable for each maximum."""
        terms = limits.variable("term", limits.exposure.shape)
        for name, corner in zip(("low", "high"), self.reach, strict=True):
            limits.require(name, terms >= limits.exposure * corner)
        limits.require("worst_case", limits.nominal + terms.sum(-1) <= 0)


def box(request: Request) -> Box:
    if isinstance(normal := request._distribution, Normal):
        # Both tails of every entry get an equal share of the risk.
        radius = -NormalDist().inv_cdf(request.epsilon / (2 * len(normal.mean)))
        half = radius * np.sqrt((normal.factor**2).sum(axis=1))
        return Box(np.array([normal.mean - half, normal.mean + half]), "conservative", "The errors are normal.")
    samples = request.samples()
    return Box(sample_box(samples), "statistical", f"The limits hold in the box around all {len(samples):,} samples.")
