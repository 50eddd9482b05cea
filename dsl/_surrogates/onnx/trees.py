"""Reads ONNX's TreeEnsembleRegressor and TreeEnsembleClassifier."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._base.arrays import Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble, last_below

_MODES = ("LEAF", "BRANCH_LEQ", "BRANCH_LT", "BRANCH_GT", "BRANCH_GTE")


def read_trees(attributes: dict[str, Any], inputs: int, precision: type) -> TreeEnsemble:
    """From the node's attributes. `precision` is that of its input."""

    def array(name: str) -> np.ndarray:
        return np.asarray(attributes.get(name, attributes.get(f"{name}_as_tensor", ())))

    modes, threshold = array("nodes_modes"), array("nodes_values")
    is_sum = attributes.get("aggregate_function", "SUM") == "SUM" and attributes.get("post_transform", "NONE") == "NONE"
    if not is_sum or not np.isin(modes, _MODES).all():
        raise InputError(
            "only sums of trees that split at thresholds, and have no post_transform, are supported. "
            "Export the raw scores."
        )
    threshold = np.where(np.isin(modes, ["BRANCH_LT", "BRANCH_GTE"]), last_below(threshold, precision), threshold)
    tree_ids = array("nodes_treeids")
    position = {key: at for at, key in enumerate(zip(tree_ids, array("nodes_nodeids"), strict=True))}

    def positions(trees: np.ndarray, ids: np.ndarray) -> Ints:
        return np.array([position.get(key, -1) for key in zip(trees, ids, strict=True)])

    value = np.zeros((len(modes), attributes["n_targets"]))
    targets = positions(array("target_treeids"), array("target_nodeids")), array("target_ids")
    np.add.at(value, targets, array("target_weights"))
    left = np.where(modes == "LEAF", -1, positions(tree_ids, array("nodes_truenodeids")))
    right = np.where(modes == "LEAF", -1, positions(tree_ids, array("nodes_falsenodeids")))
    is_mirrored = np.isin(modes, ["BRANCH_GT", "BRANCH_GTE"])
    left, right = np.where(is_mirrored, right, left), np.where(is_mirrored, left, right)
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


def as_regressor(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of the regressor that sums a classifier's raw scores. Two classes may share one score."""
    classes = len(attributes.get("classlabels_strings") or attributes["classlabels_int64s"])
    kept = {
        name.replace("class_", "target_"): value
        for name, value in attributes.items()
        if name.startswith(("nodes_", "class_", "base_values"))
    }
    if classes != 2 or len(set(kept["target_ids"])) > 1:
        return kept | {"n_targets": classes}
    if "base_values" in kept:
        kept["base_values"] = kept["base_values"][-1:]
    return kept | {"n_targets": 1, "target_ids": [0] * len(kept["target_ids"])}


def class_levels(attributes: dict[str, Any], trees: TreeEnsemble) -> Layer:
    """From a classifier's raw scores to a level for each class, of which the highest is onnxruntime's label.

    Between two classes it looks at the last score alone: whether it is above 0, or above 1/2 if it is the only one
    and no leaf is negative.
    """
    values = np.vstack([trees.nodes.value, trees.base])
    transform = attributes.get("post_transform", "NONE")
    if trees.output_size > 2:
        return Layer.identity(trees.output_size)
    if trees.output_size == 2 and not values.sum(axis=1).any():  # a score beside its negative, as CatBoost has it
        return Layer(np.array([[0.0, 0.0], [-1.0, 1.0]]), np.zeros(2))
    if trees.output_size == 2 and not values[:, 0].any():
        return Layer.identity(2)
    if trees.output_size == 1 and transform != "SOFTMAX":
        if np.min(attributes.get("class_weights") or attributes["class_weights_as_tensor"]) < 0:
            return Layer(np.array([[-1.0, 1.0]]), np.zeros(2))
        if transform == "NONE":
            return Layer(np.array([[-1.0, 1.0]]), np.array([1.0, 0.0]))
    raise InputError(
        "onnxruntime does not give these two classes the label of the higher score. Give the fitted model itself."
    )
