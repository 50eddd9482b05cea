"""Reads an ONNX model into a normal form, and checks the result against the model's own predictions."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from onnx import helper

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.relu_network import ReluNetwork
from flexwright.dsl._base.arrays import Floats, Shape
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.card import read_card
from flexwright.dsl._surrogates.decision import decision_margins, require_same_decisions
from flexwright.dsl._surrogates.imported import Imported, require_agreement, sample_points
from flexwright.dsl._surrogates.onnx.arithmetic import ARITHMETIC, class_scores
from flexwright.dsl._surrogates.onnx.file import Signature, as_array, attributes_of, load_model
from flexwright.dsl._surrogates.onnx.layout import CONSTANTS, LAYOUT
from flexwright.dsl._surrogates.onnx.node import Node
from flexwright.dsl._surrogates.onnx.tracer import Tracer
from flexwright.dsl._surrogates.onnx.windows import WINDOWS
from flexwright.dsl._surrogates.trees import TreeEnsemble, trees_from_onnx

SUPPORTED = ARITHMETIC | LAYOUT | WINDOWS
_DECIDING = {"ArgMax", "LinearClassifier", "LogSoftmax", "Sigmoid", "Softmax"}
_AFTER_DECIDING = {*_DECIDING, *LAYOUT, "Constant", "Greater", "Normalizer", "Round", "Shape", "Sub", "ZipMap"}


def read_onnx(path: Path, decision: str | None) -> Imported:
    model = load_model(path)
    try:
        signature, card = Signature(model), read_card({entry.key: entry.value for entry in model.metadata_props})
        try:
            trace = _checked_trace(model, signature, signature.fixed_batch, decision)
        except InputError:
            if signature.fixed_batch == 1:
                raise
            trace = _checked_trace(model, signature, 1, decision)  # the first dimension is no batch after all
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
    assert trace.predictor is not None
    shape = trace.shapes[0] if len(trace.shapes) == 1 else ()
    return Imported(trace.predictor, shape[1:] if shape[:1] == (1,) else shape, card)


@dataclass(eq=False)
class _Trace:
    shapes: list[Shape]
    predictor: ReluNetwork | TreeEnsemble | None = None
    scores: Expression | None = None
    labels: list[Any] = field(default_factory=list)
    deciding_node: int | None = None


def _checked_trace(model: Any, signature: Signature, batch: int, decision: str | None) -> _Trace:
    shapes = [(1, *shape[1:]) if batch > 1 else shape for shape in signature.shapes]
    trace, tracer = _Trace(shapes), Tracer(signature.size // batch)
    outputs = _run_symbolically(model, signature.split(tracer.inputs, shapes), tracer, trace, decision is not None)
    raw = trace.predictor or tracer.network(outputs)
    trace.predictor = raw
    if decision is not None:
        trace.predictor = raw.then(decision_margins(raw.output_size, trace.labels, decision))

    for points in sample_points(raw, 8 * batch):
        parts = [signature.split(point, shapes) for point in points]
        batches = [parts[first : first + batch] for first in range(0, len(parts), batch)]
        feeds = np.array(
            [np.concatenate([part[name].ravel() for name in rows[0] for part in rows]) for rows in batches]
        )
        require_agreement(
            raw.predict(points), _rows(signature.run(_up_to_scores(model, trace), feeds), batch), "onnxruntime"
        )
        if decision is not None and trace.deciding_node is not None:
            verdicts = [run[0] for run in signature.run(model, feeds)]
            if verdicts[0].dtype.kind in "iOU":
                require_same_decisions(trace.predictor.predict(points), np.ravel(verdicts), decision)
    return trace


def _rows(runs: list[list[Any]], batch: int) -> Floats:
    try:
        return np.vstack([np.hstack([np.reshape(output, (batch, -1)) for output in run]) for run in runs])
    except ValueError:
        raise InputError("its outputs do not have the batch of its inputs.") from None


def _up_to_scores(model: Any, trace: _Trace) -> Any:
    """A copy of a classifier that ends in its raw scores."""
    if trace.deciding_node is None:
        return model
    cut = copy.deepcopy(model)
    node = cut.graph.node[trace.deciding_node]
    if node.op_type == "LinearClassifier":
        for attribute in node.attribute:
            if attribute.name == "post_transform":
                attribute.s = b"NONE"
    del cut.graph.output[:]
    cut.graph.output.append(
        helper.make_empty_tensor_value_info(node.output[1] if node.op_type == "LinearClassifier" else node.input[0])
    )
    return cut


def _run_symbolically(model: Any, values: dict[str, Any], tracer: Tracer, trace: _Trace, is_classifier: bool) -> Any:
    for position, node in enumerate(model.graph.node):
        try:
            if not position:
                values |= {tensor.name: as_array(tensor) for tensor in model.graph.initializer}
            attributes = attributes_of(node)
            if trace.scores is not None or trace.predictor is not None:
                _follow_tail(node, attributes, values, trace)
                continue
            traced = Node(tracer, [values[name] if name else None for name in node.input], attributes, len(node.output))
            if is_classifier and node.op_type in _DECIDING:
                trace.scores, trace.deciding_node = class_scores(traced, node.op_type), position
                _follow_tail(node, attributes, values, trace)
            elif node.op_type == "TreeEnsembleRegressor":
                trace.predictor = replace(
                    trees_from_onnx(attributes, traced.inputs[0].size), features=tracer.affine(traced.inputs[0])
                )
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
    if trace.scores is not None or trace.predictor is not None:
        return trace.scores
    if missing := [value.name for value in model.graph.output if value.name not in values]:
        raise InputError(f"no supported node computes the output {missing[0]!r}. Leave it out of the export.")
    return concatenate([as_expression(values[value.name]).reshape(-1) for value in model.graph.output])


def _operator(op_type: str) -> Any:
    if op_type in SUPPORTED or op_type in CONSTANTS:
        return SUPPORTED.get(op_type) or CONSTANTS[op_type]
    hint = " If the model is a classifier, give `decision`: the class to require." if op_type in _DECIDING else ""
    raise InputError(
        f"this operator is not supported.{hint} Supported: {', '.join(sorted(SUPPORTED))}, TreeEnsembleRegressor."
    )


def _follow_tail(node: Any, attributes: dict[str, Any], values: dict[str, Any], trace: _Trace) -> None:
    """After the scores or the trees, nodes may only relabel and reshape. They name the classes."""
    if node.op_type not in (_AFTER_DECIDING if trace.scores is not None else {"Cast", "Identity", "Reshape"}):
        raise InputError("a Sigmoid, a Softmax or trees come before this node, but can only end a model.")
    named = next((value for name, value in attributes.items() if name.startswith("classlabels")), None)
    if node.op_type == "ArrayFeatureExtractor":
        named = values.get(node.input[0])
    trace.labels = trace.labels if named is None else list(named)
