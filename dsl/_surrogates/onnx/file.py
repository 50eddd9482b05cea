"""Loads an ONNX file, and reads the shapes and types of its inputs."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper

from flexwright.dsl._base.arrays import Floats, Shape
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import read_bytes
from flexwright.dsl._surrogates.onnx.node import moderate

_FLOATS = {
    onnx.TensorProto.FLOAT16: np.float16,
    onnx.TensorProto.FLOAT: np.float32,
    onnx.TensorProto.DOUBLE: np.float64,
}
_SINGLE_OUTPUT = {  # whatever they are given
    "LinearClassifier",
    "LinearRegressor",
    "Scaler",
    "TreeEnsembleClassifier",
    "TreeEnsembleRegressor",
}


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


@dataclass(frozen=True)
class Signature:
    """A model's inputs, flattened and joined into one vector. An open first dimension is a batch of one."""

    names: list[str]
    shapes: list[Shape]
    types: list[np.dtype]
    has_open_batch: bool

    @staticmethod
    def of(model: Any) -> Signature:
        stored = {tensor.name for tensor in model.graph.initializer}
        inputs = {value.name: value.type.tensor_type for value in model.graph.input if value.name not in stored}
        if not inputs:
            raise InputError("the model has no input.")
        shapes, has_open_batch = [], True
        for name, tensor in inputs.items():
            sizes = [dimension.dim_value for dimension in tensor.shape.dim]
            if not all(size > 0 for size in sizes[1:]) or not tensor.HasField("shape"):
                raise InputError(f"the input {name!r} has no fixed shape. Export it with only the batch open.")
            if tensor.elem_type not in _FLOATS:
                raise InputError(f"the input {name!r} does not take real numbers. Export it with float inputs.")
            shapes.append(moderate(max(size, 1) for size in sizes))
            has_open_batch &= bool(sizes) and sizes[0] <= 0
        types = [np.dtype(_FLOATS[tensor.elem_type]) for tensor in inputs.values()]
        return Signature(list(inputs), shapes, types, has_open_batch)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def labels(self) -> tuple[str, ...]:
        """A name for each entry, if there are several inputs. The name of a single one says nothing of its entries."""
        if len(self.names) == 1:
            return ()
        sizes = zip(self.names, map(math.prod, self.shapes), strict=True)
        return tuple(name if size == 1 else f"{name}[{at}]" for name, size in sizes for at in range(size))

    @property
    def fixed_batch(self) -> int:
        """The first dimension, if all inputs share one that could be the batch of an export's example."""
        firsts = {shape[0] if len(shape) > 1 else 1 for shape in self.shapes}
        return firsts.pop() if len(firsts) == 1 else 1

    def of_one_point(self) -> Signature:
        return replace(self, shapes=[(1, *shape[1:]) for shape in self.shapes]) if self.fixed_batch > 1 else self

    def _spans(self) -> list[slice]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [slice(start, end) for start, end in itertools.pairwise(ends)]

    def split(self, flat: Any) -> dict[str, Any]:
        parts = zip(self.names, self._spans(), self.shapes, strict=True)
        return {name: flat[span].reshape(shape) for name, span, shape in parts}

    def feed(self, points: Floats) -> dict[str, np.ndarray]:
        """The tensors for a batch of points, which are stacked along the first dimension."""
        parts = zip(self.names, self._spans(), self.shapes, self.types, strict=True)
        with np.errstate(over="ignore"):
            return {
                name: points[:, span].reshape((-1, *shape[1:]) if shape else ()).astype(dtype)
                for name, span, shape, dtype in parts
            }


def precision_of(model: Any, signature: Signature, tensor: str | None = None) -> type:
    """The coarsest precision that the inputs pass through on their way to `tensor`, or else to any output."""
    sizes = {name: dtype.itemsize for name, dtype in zip(signature.names, signature.types, strict=True)}
    for node in model.graph.node:
        if found := [sizes[name] for name in node.input if name in sizes]:
            is_cast = node.op_type == "Cast" and attributes_of(node)["to"] == onnx.TensorProto.FLOAT
            if is_cast or node.op_type in _SINGLE_OUTPUT:
                found.append(4)
            sizes |= dict.fromkeys(node.output, min(found))
    return np.dtype(f"f{min(sizes.values()) if tensor is None else sizes[tensor]}").type
