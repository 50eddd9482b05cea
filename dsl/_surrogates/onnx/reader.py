"""Reads an ONNX model into a normal form, and checks the result against the model's own predictions."""

from __future__ import annotations

import copy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import helper, numpy_helper

from flexwright.dsl._algebra.expression import as_expression, concatenate
from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.card import read_card
from flexwright.dsl._surrogates.decision import Decision
from flexwright.dsl._surrogates.imported import Imported
from flexwright.dsl._surrogates.onnx.arithmetic import ARITHMETIC
from flexwright.dsl._surrogates.onnx.classifier import DECIDING, Classifier, Scores, Tail, deciding_output
from flexwright.dsl._surrogates.onnx.file import Signature, as_array, attributes_of, load_model, precision_of
from flexwright.dsl._surrogates.onnx.fusion import fused_nodes
from flexwright.dsl._surrogates.onnx.layout import CONSTANTS, LAYOUT
from flexwright.dsl._surrogates.onnx.node import Node
from flexwright.dsl._surrogates.onnx.session import Session
from flexwright.dsl._surrogates.onnx.tracer import Tracer
from flexwright.dsl._surrogates.onnx.trees import as_regressor, class_levels, read_trees
from flexwright.dsl._surrogates.onnx.windows import WINDOWS
from flexwright.dsl._surrogates.original import UsersModel

SUPPORTED = ARITHMETIC | LAYOUT | WINDOWS
_POINTS_CHECKED = 16
_SCORES = "flexwright.scores"


def read_onnx(path: Path, decision: str | None) -> Imported:
    return read_model(load_model(path), path.name, decision)


def read_model(model: Any, name: str, decision: str | None) -> Imported:
    try:
        signature, card = Signature.of(model), read_card({entry.key: entry.value for entry in model.metadata_props})
        try:
            one_point = signature.of_one_point()
            original = _checked(model, one_point, signature.fixed_batch, decision)
        except InputError:
            if signature.fixed_batch == 1:
                raise
            one_point = signature  # the first dimension is no batch after all
            original = _checked(model, one_point, 1, decision)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    shape = one_point.shapes[0] if len(one_point.shapes) == 1 else ()
    return Imported(original.predictor(), shape[1:] if shape[:1] == (1,) else shape, card, original, one_point.labels)


def _checked(model: Any, signature: Signature, batch: int, label: str | None) -> UsersModel:
    tracer = Tracer(signature.size)
    outputs = _run_symbolically(model, signature, tracer, is_classifier=label is not None)
    if label is not None and any(isinstance(value, Tail) for value in outputs.values()):
        name, tail = deciding_output(outputs, tracer)
        session = Session(
            _showing(model, tail.scores), signature, batch, [_SCORES], name if tail.kind == "label" else None
        )
        original = UsersModel(session, tracer.predictor(tail.scores.value), tail.decision(label))
    else:
        scores = concatenate([as_expression(value).reshape(-1) for value in outputs.values()])
        session = Session(model, signature, batch, [value.name for value in model.graph.output], None)
        decision = None if label is None else Decision.of(label, Layer.identity(scores.size), [])
        original = UsersModel(session, tracer.predictor(scores), decision)
    try:
        original.check_anywhere(max(_POINTS_CHECKED, batch))
    except InputError:
        if not session.takes_any_batch:
            raise
        session.takes_any_batch = False  # the first dimension is declared open, but the graph is written for one point
        original.check_anywhere(_POINTS_CHECKED)
    return original


def _showing(model: Any, scores: Scores) -> Any:
    """A copy of a classifier that has its raw scores as one more output."""
    shown, node = copy.deepcopy(model), scores.node
    if node.op_type == "LinearClassifier":
        attributes = attributes_of(node) | {"post_transform": "NONE"}
        added = helper.make_node(
            node.op_type, node.input, [f"{_SCORES}.label", _SCORES], domain=node.domain, **attributes
        )
    elif node.op_type == "TreeEnsembleClassifier":
        attributes = {
            name: numpy_helper.from_array(value) if isinstance(value, np.ndarray) else value
            for name, value in as_regressor(attributes_of(node)).items()
            if np.size(value)
        }
        added = helper.make_node("TreeEnsembleRegressor", node.input, [_SCORES], domain=node.domain, **attributes)
    else:
        added = helper.make_node("Identity", [scores.tensor], [_SCORES])
    shown.graph.node.append(added)
    shown.graph.output.append(helper.make_empty_tensor_value_info(_SCORES))
    return shown


def _run_symbolically(model: Any, signature: Signature, tracer: Tracer, *, is_classifier: bool) -> dict[str, Any]:
    """Each output, by its name."""
    values = signature.split(tracer.inputs)
    try:
        values |= {tensor.name: as_array(tensor) for tensor in model.graph.initializer}
        with np.errstate(all="ignore"):
            nodes = fused_nodes(model.graph)
    except (ValueError, TypeError, LookupError, StopIteration) as error:
        raise InputError(f"the graph is malformed ({error}). Export again.") from None
    opset = max((one.version for one in model.opset_import if one.domain in ("", "ai.onnx")), default=1)
    classifier = Classifier(opset, list(nodes.values()))
    for position, node in nodes.items():
        try:
            inputs: list[Any] = [values[name] if name else None for name in node.input]
            traced = Node(tracer, inputs, attributes_of(node), len(node.output))
            if is_classifier and classifier.takes(node, traced):
                result = classifier.apply(node, traced)
            elif node.op_type == "TreeEnsembleRegressor":
                trees = read_trees(traced.attributes, inputs[0].size, precision_of(model, signature, node.input[0]))
                result = tracer.trees(replace(trees, features=tracer.affine(inputs[0])))[None]
            elif node.op_type == "TreeEnsembleClassifier" and is_classifier:
                precision = precision_of(model, signature, node.input[0])
                trees = read_trees(as_regressor(traced.attributes), inputs[0].size, precision)
                scores = tracer.trees(replace(trees, features=tracer.affine(inputs[0])))[None]
                result = classifier.after_trees(node, traced, scores, class_levels(traced.attributes, trees))
            else:
                with np.errstate(all="ignore"):
                    result = _operator(node.op_type)(traced)
            values |= dict(zip(node.output, result if isinstance(result, tuple) else (result,), strict=False))
        except InputError as error:
            raise InputError(f"node {node.name or f'#{position}'} ({node.op_type}): {error}") from None
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
            raise InputError(
                f"node {node.name or f'#{position}'} ({node.op_type}) is malformed ({error}). Export again."
            ) from None
    if missing := [value.name for value in model.graph.output if value.name not in values]:
        raise InputError(f"no supported node computes the output {missing[0]!r}. Leave it out of the export.")
    return {value.name: values[value.name] for value in model.graph.output}


def _operator(op_type: str) -> Any:
    if op_type in SUPPORTED or op_type in CONSTANTS:
        return SUPPORTED.get(op_type) or CONSTANTS[op_type]
    decides = op_type in DECIDING or op_type == "TreeEnsembleClassifier"
    hint = " If the model is a classifier, give `decision`: the class to require." if decides else ""
    raise InputError(
        f"this operator is not supported.{hint} Supported: {', '.join(sorted(SUPPORTED))}, TreeEnsembleRegressor."
    )
