"""Decision trees, forests and boosted trees: one form, and its mixed-integer formulation (Mišić, 2020)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.relu_network import Layer
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._base.arrays import Floats, Ints, Sparse

_CLEARANCE = 1e-5  # from a threshold, as a share of the feature's size, since solvers cannot keep `>` strict


@dataclass(frozen=True, eq=False)
class Tree:
    """Arrays over the nodes, root first. A point goes left if `point[feature] <= threshold`; a leaf's `left` is -1."""

    feature: Ints
    threshold: Floats
    left: Ints
    right: Ints
    value: Floats  # (nodes, outputs)


@dataclass(frozen=True, eq=False)
class TreeEnsemble:
    """The sum of `base` and the trees, which split on `features(inputs)`."""

    nodes: Tree  # of all trees, joined
    roots: Ints
    base: Floats
    features: Layer
    precision: type = np.float32  # in which the source compares a feature with a threshold
    approximation = f"Inputs keep {_CLEARANCE:g} of their size away from each threshold."

    @staticmethod
    def of(trees: Sequence[Tree], inputs: int, precision: type = np.float32) -> TreeEnsemble:
        roots = np.cumsum([0, *(len(tree.left) for tree in trees[:-1])])
        shifted = [
            replace(t, left=np.where(t.left < 0, -1, t.left + at), right=t.right + at)
            for t, at in zip(trees, roots, strict=True)
        ]
        nodes = Tree(
            *(np.concatenate(arrays) for arrays in zip(*(vars(tree).values() for tree in shifted), strict=True))
        )
        return TreeEnsemble(nodes, roots, np.zeros(nodes.value.shape[1]), Layer.identity(inputs), precision)

    @property
    def input_size(self) -> int:
        return self.features.features

    @property
    def output_size(self) -> int:
        return len(self.base)

    def then(self, later: Layer) -> TreeEnsemble:
        return replace(self, nodes=replace(self.nodes, value=self.nodes.value @ later.weights), base=later(self.base))

    def predict(self, points: Floats) -> Floats:
        return np.asarray(self.nodes.value[self.leaves(self.features(points))].sum(axis=1) + self.base)

    def leaves(self, features: Floats) -> Ints:
        """The leaf that each row of features reaches in each tree, as `(points, trees)`."""
        nodes = self.nodes
        values: Floats = features.astype(self.precision)
        at = np.tile(self.roots, (len(values), 1))
        while (inner := nodes.left[at] >= 0).any():
            goes_left = np.take_along_axis(values, nodes.feature[at] * inner, axis=1) <= nodes.threshold[at]
            at = np.where(inner, np.where(goes_left, nodes.left[at], nodes.right[at]), at)
        return at

    def points_near_splits(self, count: int, rng: np.random.Generator) -> Floats:
        values = rng.normal(size=(count, self.features.width))
        # A split that only sets missing values apart has a threshold beyond every number.
        splits = (self.nodes.left >= 0) & (abs(self.nodes.threshold) < np.finfo(np.float32).max)
        for feature in np.unique(self.nodes.feature[splits]):
            thresholds = self.nodes.threshold[(self.nodes.feature == feature) & splits]
            spread = thresholds.std() or abs(thresholds[0]) or 1.0
            values[:, feature] = rng.choice(thresholds, count) + spread * values[:, feature]
        return np.asarray((values - self.features.bias) @ np.linalg.pinv(self.features.weights))

    def _leaves_under(self, leaves: Ints) -> Sparse:
        """A `(leaves, nodes)` matrix that marks each leaf's path from its root."""
        nodes, parent = self.nodes, np.full(len(self.nodes.left), -1)
        inner = np.flatnonzero(nodes.left >= 0)
        parent[nodes.left[inner]] = parent[nodes.right[inner]] = inner
        rows, columns = [np.arange(len(leaves))], [leaves]
        while (climbing := parent[columns[-1]] >= 0).any():
            rows, columns = [*rows, rows[-1][climbing]], [*columns, parent[columns[-1]][climbing]]
        row, column = np.concatenate(rows), np.concatenate(columns)
        return sparse.csc_array((np.ones(len(row)), (row, column)), (len(leaves), len(parent)))

    def formulate(self, scope: Scope, inputs: Expression, lower: Floats, upper: Floats) -> Expression:
        nodes, copies, weights = self.nodes, len(inputs), self.features.weights
        inner, leaves = np.flatnonzero(nodes.left >= 0), np.flatnonzero(nodes.left < 0)
        splits, split_of = np.unique(
            np.column_stack([nodes.feature, nodes.threshold])[inner], axis=0, return_inverse=True
        )
        centre, radius = self.features((lower + upper) / 2), (upper - lower) / 2 @ abs(weights)
        below = self._sides(scope, self.features(inputs), centre - radius, centre + radius, splits)[:, split_of.ravel()]

        reached, under = scope.variable("leaf", (copies, len(leaves)), 0.0, 1.0), self._leaves_under(leaves)
        scope.require("one_leaf", reached @ under[:, self.roots] == 1)
        scope.require("left", reached @ under[:, nodes.left[inner]] <= below)
        scope.require("right", reached @ under[:, nodes.right[inner]] <= 1 - below)
        return reached @ nodes.value[leaves] + self.base

    def _sides(self, scope: Scope, values: Expression, lower: Floats, upper: Floats, splits: Floats) -> Expression:
        """One binary for each distinct split, shared by all trees: 1 if the feature is at or below it."""
        feature, threshold = splits[:, 0].astype(int), splits[:, 1]
        least, greatest = lower[:, feature], upper[:, feature]
        always, possible = greatest.astype(self.precision) <= threshold, least.astype(self.precision) <= threshold
        below = scope.variable("below", least.shape, always, possible, integer=True)
        continues = np.flatnonzero(feature[1:] == feature[:-1])
        scope.require("order", below[:, continues] <= below[:, continues + 1])

        clearance = _CLEARANCE * np.maximum(abs(least), abs(greatest))
        ceiling = np.where(always, greatest, np.clip(threshold - clearance, least, greatest))
        floor = np.where(possible, np.clip(threshold + clearance, least, greatest), least)
        next_ceiling, last_floor = greatest.copy(), least.copy()
        next_ceiling[:, continues], last_floor[:, continues + 1] = ceiling[:, continues + 1], floor[:, continues]
        of_feature = feature[:, None] == np.arange(values.shape[1])
        scope.require("ceiling", values <= upper - (below * (next_ceiling - ceiling)) @ of_feature)
        scope.require("floor", values >= lower + ((1 - below) * (floor - last_floor)) @ of_feature)
        return below
