"""ONNX operators that move values about, and those that exporters use to compute shapes and constants."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import helper

from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.onnx.node import Node, Operator, moderate, rearranged


def _moving(move: Callable[[Node, np.ndarray], Any]) -> Operator:
    return lambda node: rearranged(node.inputs[0], lambda array: move(node, array))


def _cast(node: Node) -> Any:
    value, target = node.inputs[0], helper.tensor_dtype_to_np_dtype(node.attributes["to"])
    if not isinstance(value, Expression):
        return value.astype(target).astype(float if target.kind == "f" else target)
    if target not in (np.float32, np.float64):
        raise InputError(f"a cast to {target} rounds, which is not piecewise linear. Export the model without it.")
    return value


def _cast_like(node: Node) -> Any:
    value, like = node.inputs
    if isinstance(like, Expression) or like.dtype.kind == "f":
        return value
    return _cast(Node(node.tracer, [value], {"to": helper.np_dtype_to_tensor_dtype(like.dtype)}, 1))


def _reshape(node: Node, array: np.ndarray) -> np.ndarray:
    return array.reshape([size or array.shape[axis] for axis, size in enumerate(node.integers(1, "shape"))])


def _slice(node: Node, array: np.ndarray) -> np.ndarray:
    starts, ends = node.integers(1, "starts"), node.integers(2, "ends")
    axes, steps = node.integers(3, "axes") or range(len(starts)), node.integers(4) or [1] * len(starts)
    index = [slice(None)] * array.ndim
    for axis, *span in zip(axes, starts, ends, steps, strict=True):
        index[axis] = slice(*span)
    return array[tuple(index)]


def _split(node: Node) -> tuple[Any, ...]:
    value, axis = node.inputs[0], node.attributes.get("axis", 0)
    sizes = node.integers(1, "split") or [math.ceil(value.shape[axis] / node.outputs)] * node.outputs
    parts = np.split(np.arange(value.shape[axis]), np.cumsum(sizes)[:-1])
    return tuple(value[(slice(None),) * (axis % value.ndim) + (part,)] for part in parts)


def _concat(node: Node) -> Any:
    varies = any(isinstance(value, Expression) for value in node.inputs)
    return (concatenate if varies else np.concatenate)(node.inputs, node.attributes["axis"])


def _pad(node: Node) -> Any:
    value, pads, mode = node.inputs[0], node.integers(1, "pads"), node.attributes.get("mode", "constant")
    widths = np.zeros((value.ndim, 2), int)
    widths[list(node.integers(3) or range(value.ndim))] = np.reshape(pads, (2, -1)).T
    moderate(value.shape + widths.sum(axis=1))
    if mode != "constant":
        return rearranged(value, lambda array: np.pad(array, widths, mode))
    inside = np.pad(np.ones(value.shape), widths)
    return rearranged(value, lambda array: np.pad(array, widths)) * inside + node.constant(2, "value", 0.0) * (
        1 - inside
    )


def _constant(node: Node) -> Any:
    return np.asarray(next(iter(node.attributes.values())))


def _on_constants(function: Callable[..., Any]) -> Operator:
    def apply(node: Node) -> Any:
        if any(isinstance(value, Expression) for value in node.inputs):
            raise InputError("it is only read on constants. Export the model without it, or write a surrogate plug-in.")
        moderate(np.broadcast_shapes(*(value.shape for value in node.inputs)))
        return np.asarray(function(*node.inputs))

    return apply


LAYOUT: dict[str, Operator] = {
    "ArrayFeatureExtractor": _moving(lambda node, array: np.atleast_2d(array[..., list(node.integers(1))])),
    "Cast": _cast,
    "CastLike": _cast_like,
    "Concat": _concat,
    "Expand": _moving(lambda n, a: np.broadcast_to(a, moderate(np.broadcast_shapes(a.shape, n.integers(1))))),
    "Flatten": _moving(lambda node, array: array.reshape(math.prod(array.shape[: node.attributes.get("axis", 1)]), -1)),
    "Gather": _moving(lambda node, array: np.take(array, node.constant(1), node.attributes.get("axis", 0))),
    "Identity": lambda node: node.inputs[0],
    "Pad": _pad,
    "Reshape": _moving(_reshape),
    "Slice": _moving(_slice),
    "Split": _split,
    "Squeeze": _moving(lambda node, array: np.squeeze(array, node.integers(1, "axes") or None)),
    "Transpose": _moving(lambda node, array: array.transpose(node.attributes.get("perm"))),
    "Unsqueeze": _moving(lambda node, array: np.expand_dims(array, node.integers(1, "axes"))),
}

CONSTANTS: dict[str, Operator] = {
    "Constant": _constant,
    "ConstantOfShape": lambda node: np.full(moderate(node.integers(0)), np.ravel(node.attributes.get("value", 0.0))[0]),
    "Equal": _on_constants(np.equal),
    "Pow": _on_constants(np.power),
    "Reciprocal": _on_constants(np.reciprocal),
    "ReduceProd": lambda node: np.prod(node.constant(0), keepdims=bool(node.attributes.get("keepdims", 1))),
    "Shape": lambda node: np.array(node.inputs[0].shape)[node.attributes.get("start") : node.attributes.get("end")],
    "Size": lambda node: np.array(node.inputs[0].size),
    "Sqrt": _on_constants(np.sqrt),
    "Where": _on_constants(np.where),
}
