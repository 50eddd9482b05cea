"""Reads LightGBM's text. It holds everything in double precision, and goes left if `feature <= threshold`."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.boosters.saved import CATEGORICAL, Saved, require_objective
from flexwright.dsl._surrogates.original import Answers
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble

_REGRESSING = ("regression", "regression_l1", "huber", "fair", "quantile", "mape")
_CLASSIFYING = ("binary", "multiclass", "multiclassova")
_ZERO = float(np.float32(1e-35))  # an input of at most this size is read as 0
_IS_CATEGORICAL, _MISSING, _ZERO_IS_MISSING = 0b0001, 0b1100, 0b0100  # bits of a split's `decision_type`


def parse(text: str) -> Saved:
    """After early stopping, LightGBM saves the best rounds only, which are those it predicts with."""
    body, end, _ = text.partition("end of trees")
    if not end:
        raise InputError("it is cut off before the end of its trees. Save it again with `save_model`.")
    header, *blocks = (_fields(block) for block in re.split(r"(?m)^Tree=\d+$", body))
    objective, *settings = header.get("objective", "custom").split()
    require_objective(objective, _REGRESSING + _CLASSIFYING)
    if "sqrt" in settings:
        raise InputError("`reg_sqrt` squares the sum of the trees, which is not supported. Fit without it.")
    inputs, outputs = int(header["max_feature_idx"]) + 1, np.eye(int(header["num_tree_per_iteration"]))
    rounds = len(blocks) // len(outputs)
    slope = next((float(setting.split(":")[1]) for setting in settings if setting.startswith("sigmoid:")), 1.0)
    outputs *= slope / (rounds if "average_output" in header else 1)
    trees = [_tree(block, outputs[at % len(outputs)], inputs) for at, block in enumerate(blocks)]
    names = given_names(header["feature_names"].split(" "))
    return Saved(TreeEnsemble.of(trees, inputs, np.float64), names, objective in _CLASSIFYING, rounds, outputs[0, 0])


def given_names(names: Any) -> tuple[str, ...]:
    """Without those that LightGBM makes up for an array's columns."""
    return () if all(name == f"Column_{at}" for at, name in enumerate(names)) else tuple(names)


def _fields(block: str) -> dict[str, str]:
    return {key: value for key, _, value in (line.strip().partition("=") for line in block.split("\n"))}


def _tree(fields: dict[str, str], output: Floats, inputs: int) -> Tree:
    """The splits come first, then the leaves. The text counts leaves from -1 downwards."""
    kinds = np.array(fields["decision_type"].split(), int)
    if (kinds & _IS_CATEGORICAL).any():
        raise InputError(CATEGORICAL)
    if (kinds & _MISSING == _ZERO_IS_MISSING).any():
        raise InputError("`zero_as_missing` is not supported. Mark gaps with NaN, and fit without it.")
    if int(fields.get("is_linear", 0)):
        raise InputError("linear trees are not supported. Fit without `linear_tree`.")
    leaves = np.array(fields["leaf_value"].split(), float)

    def children(key: str) -> Ints:
        child = np.array(fields[key].split(), int)
        return np.append(np.where(child < 0, len(kinds) + ~child, child), np.full(len(leaves), -1))

    feature = np.pad(np.array(fields["split_feature"].split(), int), (0, len(leaves)))
    threshold = np.pad(np.array(fields["threshold"].split(), float), (0, len(leaves)))
    beside_zero = np.where(threshold < 0, np.nextafter(-_ZERO, -1), _ZERO)
    threshold = np.where(abs(threshold) <= _ZERO, beside_zero, threshold)
    value = np.outer(np.pad(leaves, (len(kinds), 0)), output)
    return Tree(feature, threshold, children("left_child"), children("right_child"), value).from_root(inputs)


@dataclass(eq=False)
class Library:
    """The same text, run by LightGBM."""

    booster: Any
    saved: Saved
    name: str = "LightGBM"
    eps: float = float(np.finfo(float).eps)

    @staticmethod
    def of(text: str, saved: Saved) -> Library:
        import lightgbm

        # These offsets no longer hold once an editor has touched the text, and LightGBM then aborts the process.
        return Library(lightgbm.Booster(model_str=re.sub(r"(?m)^tree_sizes=.*\n", "", text)), saved)

    def run(self, points: Floats) -> Answers:
        if self.saved.is_classifier:
            return Answers(self.saved.scale * self.booster.predict(points, raw_score=True, num_threads=1))
        return Answers(self.booster.predict(points, num_threads=1))
