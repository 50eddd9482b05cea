"""Reads an ONNX model into the normal form, and checks the result against onnxruntime."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from flexwright.dsl._arrays import Floats, Shape
from flexwright.dsl._data.files import read_bytes
from flexwright.dsl._errors import InputError
from flexwright.dsl._expression import as_expression, concatenate
from flexwright.dsl._surrogates.network import ReluNetwork
from flexwright.dsl._surrogates.onnx_operators import OPERATORS, Node
from flexwright.dsl._surrogates.predictor import require_agreement
from flexwright.dsl._surrogates.tracer import Tracer


def read_onnx(path: Path) -> ReluNetwork:
    content = read_bytes(path)
    try:
        model = onnx.load_model_from_string(content)
    except Exception:  # protobuf raises its own types
        raise InputError(f"{path.name} is not an ONNX file. Export the model to ONNX.") from None
    constants = {tensor.name: numpy_helper.to_array(tensor) for tensor in model.graph.initializer}
    inputs = [value for value in model.graph.input if value.name not in constants]
    shapes = [tuple(d.dim_value or 1 for d in value.type.tensor_type.shape.dim) for value in inputs]
    tracer = Tracer(sum(map(math.prod, shapes)))
    values: dict[str, Any] = constants | _split(tracer.inputs, inputs, shapes)
    for position, node in enumerate(model.graph.node):
        if node.op_type not in OPERATORS:
            raise InputError(
                f"{path.name}: node {node.name or position} uses {node.op_type}, which is not supported. "
                f"Use: {', '.join(OPERATORS)}."
            )
        attributes = {item.name: helper.get_attribute_value(item) for item in node.attribute}
        traced = Node(tracer, [values.get(name) for name in node.input], attributes)
        values[node.output[0]] = OPERATORS[node.op_type](traced)
    outputs = [as_expression(values[value.name]).reshape(-1) for value in model.graph.output]
    network = tracer.network(concatenate(outputs))
    points = np.random.default_rng(0).normal(size=(16, network.input_size)).astype(np.float32).astype(float)
    require_agreement(network.predict(points), _run(content, inputs, shapes, points), "onnxruntime")
    return network


def _split(flat: Any, inputs: list[Any], shapes: list[Shape]) -> dict[str, Any]:
    ends = np.cumsum([math.prod(shape) for shape in shapes])
    return {
        value.name: flat[end - math.prod(shape) : end].reshape(shape)
        for value, shape, end in zip(inputs, shapes, ends, strict=True)
    }


def _run(content: bytes, inputs: list[Any], shapes: list[Shape], points: Floats) -> Floats:
    session = onnxruntime.InferenceSession(content, providers=["CPUExecutionProvider"])
    dtype = helper.tensor_dtype_to_np_dtype(inputs[0].type.tensor_type.elem_type)
    runs = [session.run(None, _split(point.astype(dtype), inputs, shapes)) for point in points]
    return np.array([np.concatenate([np.ravel(output) for output in run]) for run in runs])
