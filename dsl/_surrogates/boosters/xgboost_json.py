"""Reads XGBoost's JSON. It holds everything in single precision, and goes left if `feature < threshold`."""

from __future__ import annotations

import json
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import logit

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.boosters.saved import CATEGORICAL, Saved, require_objective
from flexwright.dsl._surrogates.original import Answers
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble, last_below

_REGRESSING = (
    "reg:squarederror",
    "reg:squaredlogerror",
    "reg:pseudohubererror",
    "reg:absoluteerror",
    "reg:quantileerror",
)
_CLASSIFYING = ("binary:logistic", "multi:softprob", "multi:softmax")


def parse(text: str, *, is_wrapped: bool = False) -> Saved:
    """After early stopping, a scikit-learn wrapper predicts with its best rounds, and a Booster with all."""
    document = json.loads(text)
    if not isinstance(document, dict) or "learner" not in document:
        raise InputError("it is not a model that XGBoost saved. Write it with `save_model`, not with `dump_model`.")
    learner = document["learner"]
    booster, sizes, objective = (
        learner["gradient_booster"],
        learner["learner_model_param"],
        learner["objective"]["name"],
    )
    require_objective(objective, _REGRESSING + _CLASSIFYING)
    if booster["name"] not in ("gbtree", "dart"):
        raise InputError(f"the booster {booster['name']!r} is not supported. Fit with booster='gbtree'.")
    targets, inputs = int(sizes.get("num_target", 1)), int(sizes["num_feature"])
    if objective in _CLASSIFYING and targets > 1:
        raise InputError("it gives several labels at once. Fit a classifier for each.")
    outputs, model = np.eye(max(int(sizes["num_class"]), targets)), booster.get("gbtree", booster)["model"]
    weights = booster.get("weight_drop", np.ones(len(model["trees"])))
    trees = [
        _tree(tree, weight * outputs[output], inputs)
        for tree, weight, output in zip(model["trees"], weights, model["tree_info"], strict=True)
    ]
    per_round = len(outputs) * int(model["gbtree_model_param"].get("num_parallel_tree", 1))
    ends, notes = model.get("iteration_indptr", range(0, len(trees) + 1, per_round)), learner["attributes"]
    stops_early = "best_iteration" in notes and (is_wrapped or "scikit_learn" in notes)
    rounds = int(notes["best_iteration"]) + 1 if stops_early else len(ends) - 1
    base = np.broadcast_to(_singles(json.loads(sizes["base_score"])), len(outputs))
    scores = TreeEnsemble.of(trees[: ends[rounds]], inputs)
    scores = replace(scores, base=logit(base) if objective == "binary:logistic" else base)
    return Saved(scores, tuple(learner.get("feature_names", ())), objective in _CLASSIFYING, rounds)


def _singles(numbers: Any) -> Floats:
    return np.array(numbers, np.float32).astype(float)


def _tree(tree: dict[str, Any], output: Floats, inputs: int) -> Tree:
    if any(tree.get("split_type", ())):
        raise InputError(CATEGORICAL)
    if int(tree["tree_param"]["size_leaf_vector"]) > 1:
        raise InputError("leaves that hold vectors are not supported. Fit with multi_strategy='one_output_per_tree'.")
    feature, left, right = (np.array(tree[key], int) for key in ("split_indices", "left_children", "right_children"))
    numbers = _singles(tree["split_conditions"])  # a split's threshold, or a leaf's value
    value = np.outer(np.where(left < 0, numbers, 0.0), output)
    return Tree(feature, last_below(numbers, np.float32), left, right, value).from_root(inputs)


@dataclass(eq=False)
class Library:
    """The same text, run by XGBoost."""

    booster: Any
    rounds: int
    name: str = "XGBoost"
    eps: float = float(np.finfo(np.float32).eps)

    @staticmethod
    def of(text: str, saved: Saved) -> Library:
        import xgboost

        return Library(xgboost.Booster({"nthread": 1}, model_file=bytearray(text.strip().encode())), saved.rounds)

    def run(self, points: Floats) -> Answers:
        rounds = (0, self.rounds)
        return Answers(
            self.booster.inplace_predict(points, iteration_range=rounds, predict_type="margin", validate_features=False)
        )
