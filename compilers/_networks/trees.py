"""The mixed-integer formulation of a tree ensemble (Mišić, 2020).

A solver cannot keep `>` strict. So a continuous feature may stand on a threshold from either side, which is a
relaxation; `Splits.nudge` then moves it off. A feature of whole numbers skips to the next one, which is exact.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from flexwright.compilers._splits import Splits
from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._algebra.terms import interval
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, joined, row_maximum, row_of_entry
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble

_WHOLE = 1e-9  # how near a ratio of coefficients must be to a whole number


def write_trees(
    model: Model, scope: Scope, trees: TreeEnsemble, inputs: Expression, lower: Floats, upper: Floats
) -> tuple[Expression, Splits]:
    """The `(copies, outputs)` prediction. `lower` and `upper` bound the model's columns.

    Each tree reaches one leaf, and the leaves under a node's left child sum to at most that split's binary.
    What a copy's bounds cannot reach is left out of that copy.
    """
    nodes = trees.nodes
    inner, leaves = np.flatnonzero(nodes.left >= 0), np.flatnonzero(nodes.left < 0)
    last_left = _at_or_below(nodes.threshold[inner], trees.precision)
    distinct, split_of = np.unique(np.column_stack([nodes.feature[inner], last_left]), axis=0, return_inverse=True)
    split_of, features = split_of.ravel(), model.own(trees.features(model.own(inputs)))
    least, greatest = interval(features, lower, upper)
    with np.errstate(over="ignore"):  # these two are (copies, inner nodes)
        may_left = least.astype(trees.precision)[:, nodes.feature[inner]] <= last_left
        may_right = greatest.astype(trees.precision)[:, nodes.feature[inner]] > last_left
    under = _leaves_under(nodes, leaves)
    on_left, on_right = under[:, nodes.left[inner]], under[:, nodes.right[inner]]
    is_reachable = ~may_left @ on_left.T + ~may_right @ on_right.T == 0
    copy, node = np.nonzero(is_reachable @ under[:, inner])

    met, met_at = np.unique(copy * len(distinct) + split_of[node], return_inverse=True)
    owner, split = np.unravel_index(met, (len(inputs), max(len(distinct), 1)))
    feature = owner * features.shape[1] + distinct[split, 0].astype(int)
    ends = least.ravel(), greatest.ravel()
    splits = _write_sides(model, scope, features.reshape(-1), ends, feature, distinct[split, 1], trees.precision)

    reached = _variables_where(scope, "leaf", is_reachable)
    scope.require("one_leaf", reached @ under[:, trees.roots] == 1)
    is_open = (may_left & may_right)[copy, node]
    if is_open.any():
        forks, below = (copy[is_open], node[is_open]), splits.below[met_at[is_open]]
        scope.require("left", (reached @ on_left)[forks] <= below)
        scope.require("right", (reached @ on_right)[forks] <= 1 - below)
    # Measured from each tree's first leaf, so that a large constant stays out of the coefficients.
    tree_of_leaf = under[:, trees.roots].tocsr().indices
    levels = nodes.value[leaves[np.unique(tree_of_leaf, return_index=True)[1]]]
    return reached @ (nodes.value[leaves] - levels[tree_of_leaf]) + (trees.base + levels.sum(axis=0)), splits


def _variables_where(scope: Scope, name: str, needed: Mask, *, integer: bool = False) -> Expression:
    """An array with a variable between 0 and 1 where one is `needed`, and 0 elsewhere."""
    variables = scope.variable(name, (int(needed.sum()),), 0.0, 1.0, integer=integer)
    return concatenate([as_expression(np.zeros(1)), variables])[np.cumsum(needed).reshape(needed.shape) * needed]


def _at_or_below(thresholds: Floats, precision: type) -> Floats:
    """A split that only sets missing values apart has an infinite threshold, which comes back finite."""
    beyond = np.finfo(np.float32).max / 2
    rounded: Floats = np.clip(thresholds, -beyond, beyond).astype(precision)
    return np.where(rounded > thresholds, np.nextafter(rounded, -np.inf), rounded).astype(float)


def _leaves_under(nodes: Tree, leaves: Ints) -> Sparse:
    """A `(leaves, nodes)` matrix that marks each leaf's path from its root."""
    parent, inner = np.full(len(nodes.left), -1), np.flatnonzero(nodes.left >= 0)
    parent[nodes.left[inner]] = parent[nodes.right[inner]] = inner
    rows, columns = [np.arange(len(leaves))], [leaves]
    while (climbing := parent[columns[-1]] >= 0).any():
        rows.append(rows[-1][climbing])
        columns.append(parent[columns[-1]][climbing])
    row, column = np.concatenate(rows), np.concatenate(columns)
    return sparse.csc_array((np.ones(len(row)), (row, column)), (len(leaves), len(parent)))


def _write_sides(
    model: Model,
    scope: Scope,
    features: Expression,
    ends: tuple[Floats, Floats],
    feature: Ints,
    last_left: Floats,
    precision: type,
) -> Splits:
    """One binary `b` for each split, shared by all trees and rising with the threshold along each feature.

    feature <= upper - Σ b (next ceiling - ceiling)        feature >= lower + Σ (1 - b) (floor - last floor)
    """
    first_right = np.nextafter(last_left.astype(precision), np.inf).astype(float)
    least, greatest = (end[feature] for end in ends)
    with np.errstate(over="ignore"):
        always, possible = greatest.astype(precision) <= last_left, least.astype(precision) <= last_left
    below = model.own(_variables_where(scope, "below", possible & ~always, integer=True) + always * 1.0)
    splits = Splits(features, feature, last_left, first_right, below, precision)
    continues = np.flatnonzero(feature[1:] == feature[:-1])
    both_open = continues[possible[continues] & ~always[continues + 1]]
    scope.require("order", below[both_open] <= below[both_open + 1])

    ceiling, floor = (np.clip(end, least, greatest) for end in _ends_of_sides(model, splits))
    ceiling, floor = np.where(always, greatest, ceiling), np.where(possible, floor, least)
    next_ceiling, last_floor = greatest.copy(), least.copy()
    next_ceiling[continues], last_floor[continues + 1] = ceiling[continues + 1], floor[continues]
    of_feature = sparse.csc_array(
        (np.ones(len(feature)), (np.arange(len(feature)), feature)), (len(feature), features.size)
    )
    scope.require("ceiling", features <= ends[1] - (below * (next_ceiling - ceiling)) @ of_feature)
    scope.require("floor", features >= ends[0] + ((1 - below) * (floor - last_floor)) @ of_feature)
    return splits


def _ends_of_sides(model: Model, splits: Splits) -> tuple[Floats, Floats]:
    """The greatest value of the feature on the left of each split, and the least on its right."""
    matrix = splits.features.matrix
    smallest = -row_maximum(matrix, -abs(matrix.data))
    multiples = matrix.data / smallest[row_of_entry(matrix)]
    is_off = ~model.columns().integer[matrix.indices] | (abs(multiples - multiples.round()) > _WHOLE)
    spacing = np.where(row_maximum(matrix, is_off * 1.0) == 0, smallest, np.nan)[splits.feature]
    start = splits.features.offset[splits.feature]
    nearest = start + spacing * np.round((splits.boundary - start) / spacing)
    ceiling = np.where(nearest.astype(splits.precision) <= splits.last_left, nearest, nearest - spacing)
    is_whole = np.isfinite(spacing)
    return np.where(is_whole, ceiling, splits.boundary), np.where(is_whole, ceiling + spacing, splits.boundary)


def order_splits(model: Model, calls: list[Splits]) -> None:
    """Copies and models that split the same variable must agree on its side, also where it stands on the threshold."""
    variable, at, binary, owner, is_rising = [], [], [], [], []
    for position, splits in enumerate(calls):
        matrix = splits.features.matrix
        split = np.flatnonzero(np.diff(matrix.indptr)[splits.feature] == 1)
        entry = splits.feature[split]
        weight = matrix.data[matrix.indptr[entry]]
        variable.append(matrix.indices[matrix.indptr[entry]])
        at.append((splits.boundary[split] - splits.features.offset[entry]) / weight)
        binary.append(model.own(splits.below[split]))
        owner.append(entry * len(calls) + position)
        is_rising.append(weight > 0)
    order = np.lexsort((joined(at), joined(variable)))
    variables, places, owners = (joined(values)[order] for values in (variable, at, owner))
    pairs = np.flatnonzero((variables[1:] == variables[:-1]) & (owners[1:] != owners[:-1]))
    if pairs.size:
        rising = joined(is_rising)[order]
        is_under = concatenate(binary)[order] * (2 * rising - 1) + (1 - rising)
        tied = pairs[places[pairs] == places[pairs + 1]]
        model.require(Origin("trees.order", pairs.shape), is_under[pairs] <= is_under[pairs + 1])
        model.require(Origin("trees.tie", tied.shape), is_under[tied + 1] <= is_under[tied])
