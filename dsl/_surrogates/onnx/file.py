"""Loads an ONNX file, and runs it as its exporter meant."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import helper, numpy_helper

from flexwright.dsl._base.arrays import Floats, Shape
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import read_bytes
from flexwright.dsl._surrogates.onnx.node import moderate


def load_model(path: Path) -> Any:
    content = read_bytes(path)
    try:
        model = onnx.load_model_from_string(content)
    except Exception:  # protobuf raises its own types
        model = None
    if model is None or not model.graph.output:
        raise InputError(f"{path.name} is not an ONNX model. Export it to ONNX; pickled models are never opened.")
    if model.functions:
        from onnx import inliner

        model = inliner.inline_local_functions(model)
    in_nodes = (attribute.t for node in model.graph.node for attribute in node.attribute if attribute.HasField("t"))
    for tensor in (*model.graph.initializer, *in_nodes):
        if tensor.data_location == onnx.TensorProto.EXTERNAL:
            _load_external(tensor, path)
    return model


def _load_external(tensor: Any, model_path: Path) -> None:
    entries, folder = {entry.key: entry.value for entry in tensor.external_data}, model_path.parent.resolve()
    source = (folder / entries.get("location", "")).resolve()
    if not source.is_relative_to(folder):
        raise InputError(f"{model_path.name} keeps weights outside its own folder. Save them beside the model.")
    start = int(entries.get("offset", 0))
    tensor.raw_data = read_bytes(source)[start : start + int(entries["length"]) if "length" in entries else None]
    tensor.data_location = onnx.TensorProto.DEFAULT
    del tensor.external_data[:]


def as_array(tensor: Any) -> np.ndarray:
    array = numpy_helper.to_array(tensor)
    return array.astype(float) if array.dtype.kind == "f" else array


def attributes_of(node: Any) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, list):
            return [plain(item) for item in value]
        return (
            as_array(value)
            if isinstance(value, onnx.TensorProto)
            else value.decode()
            if isinstance(value, bytes)
            else value
        )

    return {attribute.name: plain(helper.get_attribute_value(attribute)) for attribute in node.attribute}


class Signature:
    """A model's inputs, flattened and joined into one vector. An open first dimension is a batch of one."""

    def __init__(self, model: Any) -> None:
        stored = {tensor.name for tensor in model.graph.initializer}
        self._inputs = [value for value in model.graph.input if value.name not in stored]
        self.shapes: list[Shape] = []
        for value in self._inputs:
            sizes = [dimension.dim_value for dimension in value.type.tensor_type.shape.dim]
            if not all(size > 0 for size in sizes[1:]) or not value.type.tensor_type.HasField("shape"):
                raise InputError(f"the input {value.name!r} has no fixed shape. Export it with only the batch open.")
            self.shapes.append(moderate(max(size, 1) for size in sizes))
        if not self._inputs:
            raise InputError("the model has no input.")

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def fixed_batch(self) -> int:
        """The first dimension, if all inputs share one that could be the batch of an export's example."""
        firsts = {shape[0] if len(shape) > 1 else 1 for shape in self.shapes}
        return firsts.pop() if len(firsts) == 1 else 1

    def split(self, flat: Any, shapes: list[Shape] | None = None) -> dict[str, Any]:
        shapes = shapes or self.shapes
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        return {
            value.name: flat[end - math.prod(shape) : end].reshape(shape)
            for value, shape, end in zip(self._inputs, shapes, ends, strict=True)
        }

    def run(self, model: Any, points: Floats) -> list[list[Any]]:
        """Each point's outputs: from onnxruntime, or from ONNX's own evaluator where it lacks a kernel."""
        types = {
            value.name: helper.tensor_dtype_to_np_dtype(value.type.tensor_type.elem_type) for value in self._inputs
        }
        feeds = [{name: part.astype(types[name]) for name, part in self.split(point).items()} for point in points]
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        try:
            try:
                session = onnxruntime.InferenceSession(model.SerializeToString(), options, ["CPUExecutionProvider"])
            except Exception:
                from onnx.reference import ReferenceEvaluator

                session = ReferenceEvaluator(model)
            return [session.run(None, feed) for feed in feeds]
        except Exception as error:  # both raise their own types
            raise InputError(f"the model does not run ({str(error)[:200]}). Export it again.") from None
