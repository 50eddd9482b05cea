"""Follows a classifier from its scores to its outputs, so that its margins are those of the decision it really makes.

Past the scores, values are no longer piecewise linear, but each is a known function of something that is. An operator
that has no rule here is refused.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
from onnx import helper

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.decision import Decision
from flexwright.dsl._surrogates.onnx.arithmetic import linear
from flexwright.dsl._surrogates.onnx.layout import CONSTANTS, LAYOUT
from flexwright.dsl._surrogates.onnx.node import Node
from flexwright.dsl._surrogates.onnx.tracer import Tracer

_ABOVE = {"Greater": 1, "GreaterOrEqual": 1, "Less": -1, "LessOrEqual": -1}
DECIDING = {"ArgMax", "ArgMin", "Binarizer", "LinearClassifier", "LogSoftmax", "Sigmoid", "Softmax", "ZipMap", *_ABOVE}
_RESHAPING = {"Flatten", "Identity", "Reshape", "Squeeze", "Unsqueeze"}
_MOVING = {*_RESHAPING, "ArrayFeatureExtractor", "Gather", "Slice", "Split", "Transpose"}
_LAYERS = {"Conv", "Gemm", "LinearClassifier", "LinearRegressor", "MatMul"}
_ON_LABELS: dict[str, Callable[..., Any]] = {
    "Add": operator.add,
    "Equal": operator.eq,
    "Mul": operator.mul,
    "Not": np.logical_not,
    "Sub": operator.sub,
}
_REMEDY = "End the export in its scores, in their Sigmoid or Softmax, or in one threshold or ArgMax of those."


@dataclass(frozen=True, eq=False)
class Scores:
    """Where a classifier stops being piecewise linear. `symbols` stand for `value` from there on."""

    value: Expression
    node: Any  # the one that takes them, or the classifier that makes them
    tensor: str
    symbols: Tracer


@dataclass(frozen=True, eq=False)
class Tail:
    """A value past the scores, as a function of `levels`, which are affine in them.

    It is the levels themselves; the sigmoid of each; a ranking, known only to have their order; or the label of the
    highest. `classes` is the size at which a ranking is whole.
    """

    kind: Literal["levels", "sigmoid", "ranking", "label"]
    levels: Expression
    scores: Scores
    labels: list[Any] = field(default_factory=list)
    classes: int = 0
    by_probability: bool = False

    def per_class(self) -> Expression:
        """A level for each class, or the second class's lead alone."""
        flat = self.levels.reshape(-1)
        is_pair = self.kind == "sigmoid" and flat.size == 2 and _is_zero(flat.sum())  # p beside 1 - p
        return flat * np.array([0.0, 1.0]) if is_pair else flat

    def decision(self, label: str) -> Decision:
        levels = self.scores.symbols.affine(self.per_class())
        return Decision.of(label, levels, self.labels, by_probability=self.by_probability)


class Classifier:
    def __init__(self, opset: int, nodes: Sequence[Any]) -> None:
        self._hidden: set[str] = set()  # the tensors that a later layer reads, however indirectly
        for proto in reversed(nodes):
            if proto.op_type in _LAYERS or self._hidden.intersection(proto.output):
                self._hidden.update(filter(None, proto.input))
        self._opset = opset
        self._scores: dict[str, Scores] = {}

    def takes(self, proto: Any, node: Node) -> bool:
        is_activation = proto.op_type == "Sigmoid" and proto.output[0] in self._hidden and node.inputs[0].size > 1
        decides = proto.op_type in DECIDING and not is_activation
        varies = any(isinstance(value, Expression) for value in node.inputs)
        return (varies and decides) or any(isinstance(value, Tail) for value in node.inputs)

    def apply(self, proto: Any, node: Node) -> Any:
        if proto.op_type == "LinearClassifier" and isinstance(node.inputs[0], Expression):
            return _label_and_scores(self._start(linear(node), proto, proto.output[1]), node)
        inputs = [
            self._start(value, proto, name) if isinstance(value, Expression) else value
            for name, value in zip(proto.input, node.inputs, strict=True)
        ]
        tails = [value for value in inputs if isinstance(value, Tail)]
        result = None
        if all(tail.scores is tails[0].scores and tail.kind == tails[0].kind for tail in tails):
            rule = _relabelled if tails[0].kind == "label" else self._followed
            result = rule(proto.op_type, replace(node, inputs=inputs), tails[0])
        if result is None:
            raise InputError(
                f"a Sigmoid, a Softmax or a decision can only end a model, but this follows one. {_REMEDY}"
            )
        return result

    def after_trees(self, proto: Any, node: Node, scores: Expression, levels: Layer) -> tuple[Tail, Tail]:
        """The label and the probabilities of a TreeEnsembleClassifier."""
        tail = self._start(scores, proto, proto.output[1])
        label, shown = _label_and_scores(replace(tail, levels=levels(tail.levels)), node)
        if node.attributes.get("post_transform") == "LOGISTIC":  # of two classes, the lead is then the logit
            label = replace(label, levels=shown.per_class())
        return label, shown

    def _start(self, value: Expression, proto: Any, tensor: str) -> Tail:
        scores = self._scores.setdefault(tensor, Scores(value, proto, tensor, Tracer(value.size)))
        return Tail("levels", scores.symbols.inputs.reshape(value.shape), scores)

    def _followed(self, op_type: str, node: Node, tail: Tail) -> Any:
        plain = replace(node, inputs=[value.levels if isinstance(value, Tail) else value for value in node.inputs])
        if op_type == "Shape":
            return CONSTANTS[op_type](plain)
        if op_type in _MOVING or op_type == "Cast":
            moved = LAYOUT[op_type](plain)
            labels = tail.labels if op_type in (*_RESHAPING, "Cast") else []
            parts = moved if isinstance(moved, tuple) else (moved,)
            return tuple(replace(tail, levels=part, labels=labels) for part in parts)
        if op_type in ("ArgMax", "ArgMin"):
            _require_one_choice(tail, tail.levels.shape[node.attributes.get("axis", 0)])
            levels = tail.per_class() * (1 if op_type == "ArgMax" else -1)
            return replace(tail, kind="label", levels=levels, labels=list(range(levels.size)))
        if op_type == "ZipMap" or (op_type == "Normalizer" and node.attributes.get("norm") in ("L1", "L2")):
            levels, classes = tail.per_class().reshape(tail.levels.shape), tail.classes or tail.levels.size
            return replace(
                tail, kind="ranking", levels=levels, labels=_class_labels(node) or tail.labels, classes=classes
            )
        if tail.kind == "ranking":
            return None
        if op_type in _ABOVE:
            higher, lower = node.inputs[:: _ABOVE[op_type]]
            return _above(higher, lower, tail)
        if op_type == "Binarizer":
            return _above(tail, np.array(node.attributes.get("threshold", 0.0)), tail)
        return self._on_levels(op_type, node, tail) if tail.kind == "levels" else _on_sigmoid(op_type, node, tail)

    def _on_levels(self, op_type: str, node: Node, tail: Tail) -> Tail | None:
        if op_type == "Sigmoid":
            return replace(tail, kind="sigmoid", by_probability=True)
        if op_type not in ("Softmax", "LogSoftmax"):
            return None
        shape, flattens = tail.levels.shape, self._opset < 13
        axis = node.attributes.get("axis", 1 if flattens else -1)
        _require_one_choice(tail, math.prod(shape[axis:]) if flattens else shape[axis])
        tail = replace(tail, by_probability=True)
        return _softmax(tail) if op_type == "Softmax" else replace(tail, kind="ranking", classes=tail.levels.size)


def _label_and_scores(tail: Tail, node: Node) -> tuple[Tail, Tail]:
    transform = node.attributes.get("post_transform", "NONE")
    if transform not in ("NONE", "LOGISTIC", "SOFTMAX"):
        raise InputError(f"its post_transform {transform} is not supported. Export it with raw scores.")
    label = replace(tail, kind="label", levels=tail.per_class(), labels=_class_labels(node))
    shown = replace(tail, labels=label.labels, by_probability=transform != "NONE")
    if transform == "LOGISTIC":
        return label, replace(shown, kind="sigmoid")
    return label, _softmax(shown) if transform == "SOFTMAX" else shown


def _softmax(tail: Tail) -> Tail:
    if tail.levels.size != 2:
        return replace(tail, kind="ranking", classes=tail.levels.size)
    flat = tail.levels.reshape(-1)  # of two classes, each has the sigmoid of its lead
    return replace(tail, kind="sigmoid", levels=(flat - flat[::-1]).reshape(tail.levels.shape))


def _on_sigmoid(op_type: str, node: Node, tail: Tail) -> Tail | None:
    if op_type == "Round":
        return _above(tail, np.array(0.5), tail)
    if op_type == "Concat" and all(isinstance(value, Tail) for value in node.inputs):
        return replace(tail, levels=concatenate([value.levels for value in node.inputs], node.attributes["axis"]))
    if op_type == "Sub" and isinstance(first := node.inputs[0], np.ndarray) and (first == 1).all():
        return replace(tail, levels=np.zeros(first.shape) - tail.levels)
    return None


def _above(higher: Any, lower: Any, tail: Tail) -> Tail:
    """The decision `higher > lower`, where a constant beside a sigmoid counts as its logit."""

    def level(value: Any) -> Any:
        if isinstance(value, Tail):
            return value.levels
        if tail.kind == "sigmoid" and not ((value > 0) & (value < 1)).all():
            raise InputError("its threshold on a probability is not between 0 and 1. Correct the threshold.")
        return np.log(value / (1 - value)) if tail.kind == "sigmoid" else value

    lead = (level(higher) - level(lower)).reshape(-1)
    if lead.size > 1:
        raise InputError(f"it makes {lead.size} decisions at once. Export a model for each.")
    return replace(tail, kind="label", levels=lead, labels=[False, True])


def _relabelled(op_type: str, node: Node, tail: Tail) -> Tail | None:
    """An operator on a decision only gives its classes other labels."""
    if op_type in _RESHAPING:
        return tail
    labels = np.array(tail.labels)
    inputs = [labels if isinstance(value, Tail) else np.ravel(value) for value in node.inputs]
    if op_type == "Cast":
        labels = labels.astype(helper.tensor_dtype_to_np_dtype(node.attributes["to"]))
    elif op_type in ("ArrayFeatureExtractor", "Gather") and np.ndim(node.inputs[0]) == 1:
        labels = inputs[0][labels]
    elif op_type in _ON_LABELS and all(value is tail or np.size(value) == 1 for value in node.inputs):
        if any(isinstance(value, Tail) and value is not tail for value in node.inputs):
            return None
        labels = _ON_LABELS[op_type](*inputs)
    else:
        return None
    return replace(tail, labels=list(labels))


def _class_labels(node: Node) -> list[Any]:
    return next((list(value) for name, value in node.attributes.items() if name.startswith("classlabels")), [])


def _require_one_choice(tail: Tail, size_of_axis: int) -> None:
    if not 1 < size_of_axis == tail.levels.size:
        raise InputError("it does not choose among all of one point's scores. Export it with the classes' axis.")


def _is_zero(value: Expression) -> bool:
    return not value.matrix.data.any() and not value.offset.any()


def deciding_output(outputs: dict[str, Any], tracer: Tracer) -> tuple[str, Tail]:
    """The output that holds the decision. The others may only repeat it, or show the scores behind it."""
    tails = {name: value for name, value in outputs.items() if isinstance(value, Tail)}
    deciding = {name: tail for name, tail in tails.items() if tail.kind == "label"} or tails
    name, chosen = next(iter(deciding.items()))
    if chosen.kind == "ranking" and chosen.levels.size != chosen.classes:
        raise InputError(f"the output {name!r} holds only some of the classes. {_REMEDY}")
    for other, value in outputs.items():
        if other in deciding:
            is_same = value.scores is chosen.scores and value.labels == chosen.labels
            is_same = is_same and value.levels.size == chosen.levels.size
            is_shown = is_same and _is_zero(value.per_class() - chosen.per_class())
        else:
            shown = value.scores.value if other in tails else as_expression(value)
            is_shown = tracer.follows_from(shown, chosen.scores.value)
        if not is_shown:
            raise InputError(f"the output {other!r} is no part of the decision {name!r}. Export a model for each.")
    return name, chosen
