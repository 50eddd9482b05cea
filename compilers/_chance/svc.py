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

_BISECTIONS = 40


def _whitening(samples: Floats) -> tuple[Floats, Floats]:
    """Maps to whitened coordinates and back. Directions in which the samples do not vary are left out."""
    variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(samples, rowvar=False, bias=True)))
    kept = variances > 1e-12 * variances.max()
    rotation = axes.T if kept.all() else np.eye(int(kept.sum()))  # the symmetric root, where there is one
    roots, axes = np.sqrt(variances[kept]), axes[:, kept]
    return (axes / roots) @ rotation, rotation.T @ (axes * roots).T


def _support_vectors(points: Floats, epsilon: float) -> tuple[Floats, Floats, float]:
    """The support vectors, their weights α, and γ.

    Only outer points can be support vectors, so the kernel is formed over those alone. Any other point that
    the result leaves outside joins them, which makes this exact.
    """
    from sklearn import config_context
    from sklearn.svm import OneClassSVM

    if not points.size:  # the samples are all alike
        return points[:1], np.ones(1), 0.0
    outliers = epsilon * len(points)
    distances = abs(points - np.median(points, axis=0)).sum(axis=1)
    working = np.argsort(-distances)[: int(2.5 * outliers) + 50]
    while True:
        kernel = np.ptp(points, axis=0).sum() - cdist(points[working], points[working], "cityblock")
        with config_context(assume_finite=True, skip_parameter_validation=True):
            fitted = OneClassSVM(kernel="precomputed", nu=outliers / len(working), tol=1e-6).fit(kernel)
        vectors, weights = points[working[fitted.support_]], fitted.dual_coef_[0] / fitted.dual_coef_.sum()
        distances = cdist(points, vectors, "cityblock") @ weights
        # In one dimension the function is flat across the set, and rounding alone would shrink it to a point.
        radius = (
            float(
                max(
                    distances[working[fitted.support_]].min(),
                    np.quantile(distances, 1 - epsilon, method="inverted_cdf"),
                )
            )
            + 1e-9
        )
        if not (missed := np.setdiff1d(np.flatnonzero(distances > radius + 1e-7), working)).size:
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
        self._knots = np.vstack([knots[0] - self._radius - 1, knots, knots[-1] + self._radius + 1]).T
        self._slopes = 2 * np.cumsum(np.vstack([0 * knots[0], self._weights[order]]), axis=0).T - 1
        first = abs(self._vectors - self._knots[:, 0]).T @ self._weights
        self._values = np.cumsum(np.column_stack([first, self._slopes * np.diff(self._knots)]), axis=1)

    def worst(self, directions: Floats) -> Floats:
        gains = directions @ self._unwhiten.T
        gains /= np.maximum(abs(gains).max(axis=1, keepdims=True, initial=0.0), 1e-300)
        axes = np.arange(gains.shape[1])
        # Shifting each coordinate's slopes apart lets one sorted search serve them all.
        ladder = (self._slopes + 4 * axes[:, None]).ravel()

        def best(price: Floats) -> tuple[Floats, Floats]:
            """Each coordinate moves out for as long as its gain exceeds its slope times the price of γ."""
            knot = np.searchsorted(ladder, gains / price[:, None] + 4 * axes) - axes * self._slopes.shape[1]
            return self._knots[axes, knot], self._values[axes, knot].sum(axis=1)

        cheap, dear = np.full(len(gains), 0.999), np.full(len(gains), 1e12)
        for _ in range(_BISECTIONS):
            price = np.sqrt(cheap * dear)
            fits = best(price)[1] <= self._radius
            cheap, dear = np.where(fits, cheap, price), np.where(fits, price, dear)
        (outer, spent_outer), (inner, spent_inner) = best(cheap), best(dear)
        share = np.clip((self._radius - spent_inner) / np.maximum(spent_outer - spent_inner, 1e-300), 0.0, 1.0)
        return np.asarray(self._mean + (inner + share[:, None] * (outer - inner)) @ self._unwhiten)

    def reformulate(self, limits: Limits) -> None:
        """The paper's dual form, with one distance for each support vector and coordinate."""
        count, size = self._vectors.shape
        copies, distances = sparse.kron(np.ones((count, 1)), sparse.eye_array(size)), sparse.eye_array(count * size)
        total = np.repeat(self._weights, size)[None]
        normals = sparse.block_array([[copies, -distances], [-copies, -distances], [None, total]], format="csr")
        offsets = np.concatenate([self._vectors.ravel(), -self._vectors.ravel(), [self._radius]])
        dualise(
            limits._with(limits.nominal + limits.exposure @ self._mean, limits.exposure @ self._unwhiten.T),
            normals,
            offsets,
        )


def svc(request: Request) -> SupportVectorSet:
    return SupportVectorSet(request.samples(), request.epsilon)
