"""Reads ONNX's TreeEnsembleRegressor."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.dsl._algebra.relu_network import Layer
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble


def read_trees(attributes: dict[str, Any], inputs: int, precision: type) -> TreeEnsemble:
    """From the node's attributes. `precision` is that of its input."""

    def array(name: str) -> np.ndarray:
        return np.asarray(attributes.get(name, attributes.get(f"{name}_as_tensor", ())))

    modes, threshold = array("nodes_modes"), array("nodes_values")
    is_sum = attributes.get("aggregate_function", "SUM") == "SUM" and attributes.get("post_transform", "NONE") == "NONE"
    if not is_sum or not np.isin(modes, ["LEAF", "BRANCH_LEQ", "BRANCH_LT"]).all():
        raise InputError(
            "only sums of trees that split with <= or <, and have no post_transform, are supported. "
            "Export the raw scores."
        )
    threshold = np.where(modes == "BRANCH_LT", _last_below(threshold, precision), threshold)
    tree_ids = array("nodes_treeids")
    position = {key: at for at, key in enumerate(zip(tree_ids, array("nodes_nodeids"), strict=True))}

    def positions(trees: np.ndarray, ids: np.ndarray) -> Ints:
        return np.array([position.get(key, -1) for key in zip(trees, ids, strict=True)])

    value = np.zeros((len(modes), attributes["n_targets"]))
    targets = positions(array("target_treeids"), array("target_nodeids")), array("target_ids")
    np.add.at(value, targets, array("target_weights"))
    left = np.where(modes == "LEAF", -1, positions(tree_ids, array("nodes_truenodeids")))
    right = np.where(modes == "LEAF", -1, positions(tree_ids, array("nodes_falsenodeids")))
    roots, inner = np.unique(tree_ids, return_index=True)[1], modes != "LEAF"
    reached = np.sort(np.concatenate([roots, left[inner], right[inner]]))
    if (
        not np.array_equal(reached, np.arange(len(modes)))
        or not np.isin(array("nodes_featureids")[inner], range(inputs)).all()
    ):
        raise InputError("its nodes do not form trees over its inputs. Export the model again.")
    base = array("base_values") if array("base_values").size else np.zeros(value.shape[1])
    return TreeEnsemble(
        Tree(array("nodes_featureids"), threshold, left, right, value), roots, base, Layer.identity(inputs), precision
    )


def _last_below(threshold: Floats, precision: type) -> Floats:
    """The greatest number of this precision below each threshold, so that `<` becomes `<=`."""
    nearest: Floats = threshold.astype(precision)
    return np.where(nearest < threshold, nearest, np.nextafter(nearest, precision(-np.inf)))
