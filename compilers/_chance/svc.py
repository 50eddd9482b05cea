"""The support vector clustering set of Chen, Zhang, Hui and Song.

In whitened coordinates `z` it is `Σ_n α_n |z - z_n|₁ <= γ`: a sum of convex, piecewise-linear functions of single
coordinates. So its worst point in any direction is a continuous knapsack, and needs no LP.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist

from flexwright.compilers._chance.group import Limits, Request
from flexwright.compilers._chance.polyhedron import dualise
from flexwright.compilers._chance.region import Region
from flexwright.dsl._base.arrays import Floats

_FLAT = 1e-12  # of the largest variance; less is rounding
_WORKING_PER_OUTLIER, _WORKING_SPARE = 2.5, 50  # a first guess at the outer points, with room so that few are missed
_RADIUS_ROUNDING = 1e-9  # keeps the points on the boundary inside
_OUTSIDE = 1e-7  # past the radius by more than rounding
_LADDER_GAP = 4  # slopes and gains per price lie within about ±1, so coordinates this far apart never mix
_LEAST_PRICE, _MOST_PRICE = 0.999, 1e12  # at the first, the largest gain beats every slope; at the second, none counts
_BISECTIONS = 40  # of the price's logarithm, which leaves it known to about ten digits


def _whitening(samples: Floats) -> tuple[Floats, Floats]:
    """Maps to whitened coordinates and back. Directions in which the samples do not vary are left out."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(samples, rowvar=False, bias=True)))
    kept = variances > _FLAT * variances.max()
    rotation = axes.T if kept.all() else np.eye(int(kept.sum()))  # the symmetric root, where there is one
    roots, axes = np.sqrt(variances[kept]), axes[:, kept]
    return (axes / roots) @ rotation, rotation.T @ (axes * roots).T


def _support_vectors(points: Floats, epsilon: float) -> tuple[Floats, Floats, float]:
    """The support vectors, their weights α, and γ, for `points` of shape `(N, size)`.

    α maximises `Σ_nm α_n α_m |z_n - z_m|₁` subject to `Σ_n α_n = 1` and `0 <= α_n <= 1 / (N ε)`.
    Only outer points can be support vectors, so the kernel is formed over those alone. Any other point that
    the result leaves outside joins them, which makes this exact.
    """
    from sklearn import config_context
    from sklearn.svm import OneClassSVM

    if not points.size:  # the samples are all alike
        return points[:1], np.ones(1), 0.0
    outliers = epsilon * len(points)
    distances = abs(points - np.median(points, axis=0)).sum(axis=1)
    working = np.argsort(-distances)[: int(_WORKING_PER_OUTLIER * outliers) + _WORKING_SPARE]
    while True:
        kernel = np.ptp(points, axis=0).sum() - cdist(points[working], points[working], "cityblock")
        with config_context(assume_finite=True, skip_parameter_validation=True):
            fitted = OneClassSVM(kernel="precomputed", nu=outliers / len(working), tol=1e-6).fit(kernel)
        support = working[fitted.support_]
        vectors = points[support]
        weights = fitted.dual_coef_[0] / fitted.dual_coef_.sum()
        distances = cdist(points, vectors, "cityblock") @ weights
        # In one dimension the function is flat across the set, and rounding alone would shrink it to a point.
        quantile = np.quantile(distances, 1 - epsilon, method="inverted_cdf")
        radius = float(max(distances[support].min(), quantile)) + _RADIUS_ROUNDING
        if not (missed := np.setdiff1d(np.flatnonzero(distances > radius + _OUTSIDE), working)).size:
            return vectors, weights, radius
        working = np.concatenate([working, missed])


class SupportVectorSet(Region):
    guarantee = "statistical"

    def __init__(self, samples: Floats, epsilon: float) -> None:
        self.entries, self._mean = samples.shape[1], samples.mean(axis=0)
        self.assumption = f"The limits hold in a set with {100 * (1 - epsilon):g} % of the {len(samples):,} samples."
        whiten, self._unwhiten = _whitening(samples)
        points = (samples - self._mean) @ whiten
        self._vectors, self._weights, self._radius = _support_vectors(points, epsilon)
        # For each coordinate: the knots of its function, its values there, and its slope after each knot.
        order = np.argsort(self._vectors, axis=0)
        knots = np.take_along_axis(self._vectors, order, axis=0)
        # The two end knots lie outside the set, so no search runs past them.
        self._knots = np.vstack([knots[0] - self._radius - 1, knots, knots[-1] + self._radius + 1]).T
        self._slopes = 2 * np.cumsum(np.vstack([0 * knots[0], self._weights[order]]), axis=0).T - 1
        first = abs(self._vectors - self._knots[:, 0]).T @ self._weights
        self._values = np.cumsum(np.column_stack([first, self._slopes * np.diff(self._knots)]), axis=1)

    def worst(self, directions: Floats) -> Floats:
        """Maximise `gains @ z` subject to `Σ_d f_d(z_d) <= γ`, where `f_d(t) = Σ_n α_n |t - z_nd|`.

        A price on γ separates the coordinates. Bisection brackets the price at which γ is just spent, and the result
        lies between the two points found there.
        """
        gains = directions @ self._unwhiten.T
        gains /= np.maximum(abs(gains).max(axis=1, keepdims=True, initial=0.0), 1e-300)
        axes = np.arange(gains.shape[1])
        # Shifting each coordinate's slopes apart lets one sorted search serve them all.
        ladder = (self._slopes + _LADDER_GAP * axes[:, None]).ravel()

        def best(price: Floats) -> tuple[Floats, Floats]:
            """Each coordinate moves out for as long as its gain exceeds its slope times the price of γ."""
            knot = np.searchsorted(ladder, gains / price[:, None] + _LADDER_GAP * axes) - axes * self._slopes.shape[1]
            return self._knots[axes, knot], self._values[axes, knot].sum(axis=1)

        cheap, dear = np.full(len(gains), _LEAST_PRICE), np.full(len(gains), _MOST_PRICE)
        for _ in range(_BISECTIONS):
            price = np.sqrt(cheap * dear)
            _, spent = best(price)
            fits = spent <= self._radius
            cheap, dear = np.where(fits, cheap, price), np.where(fits, price, dear)
        outer, spent_outer = best(cheap)
        inner, spent_inner = best(dear)
        share = np.clip((self._radius - spent_inner) / np.maximum(spent_outer - spent_inner, 1e-300), 0.0, 1.0)
        return np.asarray(self._mean + (inner + share[:, None] * (outer - inner)) @ self._unwhiten)

    def reformulate(self, limits: Limits) -> None:
        """The paper's dual form, of the set lifted to `|z_d - z_nd| <= v_nd` and `Σ_nd α_n v_nd <= γ`."""
        count, size = self._vectors.shape
        copies = sparse.kron(np.ones((count, 1)), sparse.eye_array(size))
        distances = sparse.eye_array(count * size)
        total = np.repeat(self._weights, size)[None]
        normals = sparse.block_array([[copies, -distances], [-copies, -distances], [None, total]], format="csr")
        offsets = np.concatenate([self._vectors.ravel(), -self._vectors.ravel(), [self._radius]])
        whitened = limits._with(limits.nominal + limits.exposure @ self._mean, limits.exposure @ self._unwhiten.T)
        dualise(whitened, normals, offsets)


def svc(request: Request) -> SupportVectorSet:
    return SupportVectorSet(request.samples(), request.epsilon)
