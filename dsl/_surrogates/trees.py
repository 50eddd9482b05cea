"""Decision trees, forests and boosted trees, in one form."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError


def last_below(threshold: Floats, precision: type) -> Floats:
    """The greatest number of this precision below each threshold, so that `<` becomes `<=`."""
    nearest: Floats = threshold.astype(precision)
    return np.where(nearest < threshold, nearest, np.nextafter(nearest, precision(-np.inf))).astype(float)


@dataclass(frozen=True, eq=False)
class Tree:
    """Arrays over the nodes, root first. A point goes left if `point[feature] <= threshold`; a leaf's `left` is -1."""

    feature: Ints
    threshold: Floats
    left: Ints
    right: Ints
    value: Floats  # (nodes, outputs)

    def from_root(self, inputs: int) -> Tree:
        """Without the nodes that pruning has cut off. Refuses arrays that are no tree over `inputs` features."""
        count, kept = len(self.left), [0]
        for node in kept:
            if self.left[node] >= 0 and len(kept) <= count:
                kept += [self.left[node], self.right[node]]
        inner = self.left[kept] >= 0
        is_tree = (
            len(set(kept)) == len(kept) and min(kept) >= 0 and {len(part) for part in vars(self).values()} == {count}
        )
        if not is_tree or not np.isin(self.feature[kept][inner], range(inputs)).all():
            raise InputError("its nodes do not form trees over its inputs. Save the model again.")
        if np.isnan(self.threshold[kept]).any() or not np.isfinite(self.value[kept]).all():
            raise InputError("a threshold or a leaf is not a number. Fit the model again.")
        left = np.where(inner, 2 * np.cumsum(inner) - 1, -1)
        return Tree(self.feature[kept], self.threshold[kept], left, left + 1, self.value[kept])


@dataclass(frozen=True, eq=False)
class TreeEnsemble:
    """The sum of `base` and the trees, which split on `features(inputs)`."""

    nodes: Tree  # of all trees, joined
    roots: Ints
    base: Floats
    features: Layer
    precision: type = np.float32  # in which the source compares a feature with a threshold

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
