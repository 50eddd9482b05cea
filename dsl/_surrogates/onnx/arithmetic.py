"""ONNX operators that are affine, piecewise linear, or smooth activations."""

from __future__ import annotations

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.onnx.node import Node, Operator, moderate, rearranged


def _at_most_one_varies(left: Any, right: Any) -> tuple[Any, Any]:
    if isinstance(left, Expression) and isinstance(right, Expression):
        raise InputError(
            "it multiplies two values that depend on the input, and is no GELU or SiLU. Use a model without gates."
        )
    return left, right


def _matmul(left: Any, right: Any) -> Any:
    _at_most_one_varies(left, right)
    if right.ndim > 2 and math.prod(right.shape[:-2]) == 1:  # a batch of one
        product = left @ right.reshape(right.shape[-2:])
        return product.reshape((1,) * (right.ndim - max(left.ndim, 2)) + product.shape)
    return left @ right


def _gemm(node: Node) -> Any:
    left, right, *addend = node.inputs
    left = left.T if node.attributes.get("transA") else left
    right = right.T if node.attributes.get("transB") else right
    product = node.attributes.get("alpha", 1.0) * _matmul(left, right)
    return product if not addend or addend[0] is None else product + node.attributes.get("beta", 1.0) * addend[0]


def _folded(combine: Callable[[Any, Any], Any]) -> Operator:
    def apply(node: Node) -> Any:
        moderate(np.broadcast_shapes(*(value.shape for value in node.inputs)))
        return functools.reduce(combine, node.inputs)

    return apply


def _divide(left: Any, right: Any) -> Any:
    is_whole = not isinstance(left, Expression) and left.dtype.kind in "iu"
    return np.trunc(left / right).astype(int) if is_whole else left / right


def _batch_norm(node: Node) -> Any:
    if node.attributes.get("training_mode"):
        raise InputError("it was exported in training mode. Call eval() on the model first.")
    value = node.inputs[0]
    scale, bias, mean, variance = (node.constant(at).reshape(-1, *[1] * (value.ndim - 2)) for at in range(1, 5))
    return (value - mean) * (scale / np.sqrt(variance + node.attributes.get("epsilon", 1e-5))) + bias


def _dropout(node: Node) -> Any:
    if node.constant(2, default=False):
        raise InputError("it was exported in training mode. Call eval() on the model first.")
    return node.inputs[0]


def linear(node: Node) -> Any:
    value = node.inputs[0].reshape(-1, node.inputs[0].shape[-1])
    weights = np.reshape(node.attributes["coefficients"], (-1, value.shape[1]))
    return value @ weights.T + np.array(node.attributes.get("intercepts", 0.0))


def _linear_regressor(node: Node) -> Any:
    if node.attributes.get("post_transform", "NONE") != "NONE":
        raise InputError("its post_transform is not linear. Export it with raw scores.")
    return linear(node)


def _leaky(node: Node, slope: Any) -> Any:
    return slope * node.inputs[0] + (1 - slope) * node.tracer.relu(node.inputs[0])


def _clip(node: Node, value: Any, lower: Any, upper: Any) -> Any:
    # Exporters write "no limit" as the largest float.
    floored = node.tracer.maximum(value, lower) if lower is not None and lower > -1e30 else value
    return floored - node.tracer.relu(value - upper) if upper is not None and upper < 1e30 else floored


def _hard_sigmoid(node: Node) -> Any:
    return _clip(node, node.attributes.get("alpha", 0.2) * node.inputs[0] + node.attributes.get("beta", 0.5), 0.0, 1.0)


def _smooth(name: str) -> Operator:
    return lambda node: node.tracer.activate(name, node.inputs[0])


def _elu(node: Node) -> Any:
    value, alpha = node.inputs[0], node.attributes.get("alpha", 1.0)
    elu = node.tracer.activate("elu", value)
    return elu if alpha == 1 else alpha * elu + (1 - alpha) * node.tracer.relu(value)


def _swish(node: Node) -> Any:
    alpha = node.attributes.get("alpha", 1.0)
    return node.tracer.activate("silu", alpha * node.inputs[0]) / alpha


def largest(node: Node, values: Any) -> Any:
    """The maximum along the last axis, as a tournament, which keeps the network shallow."""
    while (count := values.shape[-1]) > 1:
        half = (count + 1) // 2
        values = node.tracer.maximum(values[..., :half], values[..., count - half :])
    return values[..., 0]


def _reduction(reduce: Callable[[Node, Any], Any]) -> Operator:
    def apply(node: Node) -> Any:
        value = node.inputs[0]
        axes = [axis % value.ndim for axis in node.integers(1, "axes")]
        if not axes and node.attributes.get("noop_with_empty_axes"):
            return value
        axes = axes or list(range(value.ndim))
        kept = tuple(size for axis, size in enumerate(value.shape) if axis not in axes)
        reduced = reduce(
            node, rearranged(value, lambda a: np.moveaxis(a, axes, range(-len(axes), 0)).reshape(*kept, -1))
        )
        return rearranged(reduced, lambda a: np.expand_dims(a, axes)) if node.attributes.get("keepdims", 1) else reduced

    return apply


def _extreme(sign: int) -> Operator:
    return lambda node: sign * _folded(node.tracer.maximum)(Node(node.tracer, [sign * v for v in node.inputs], {}, 1))


ARITHMETIC: dict[str, Operator] = {
    "Abs": lambda node: _leaky(node, -1),
    "Add": _folded(operator.add),
    "BatchNormalization": _batch_norm,
    "Clip": lambda node: _clip(node, node.inputs[0], node.constant(1, "min"), node.constant(2, "max")),
    "Div": _folded(_divide),
    "Dropout": _dropout,
    "Elu": _elu,
    "Exp": _smooth("exp"),
    "Gelu": lambda node: _smooth("gelu_tanh" if node.attributes.get("approximate") == "tanh" else "gelu")(node),
    "Gemm": _gemm,
    "HardSigmoid": _hard_sigmoid,
    "LeakyRelu": lambda node: _leaky(node, node.attributes.get("alpha", 0.01)),
    "LinearRegressor": _linear_regressor,
    "MatMul": lambda node: _matmul(*node.inputs),
    "Max": _extreme(1),
    "Mean": lambda node: _folded(operator.add)(node) / len(node.inputs),
    "Min": _extreme(-1),
    "Mul": _folded(lambda left, right: operator.mul(*_at_most_one_varies(left, right))),
    "Neg": lambda node: -node.inputs[0],
    "PRelu": lambda node: _leaky(node, node.constant(1)),
    "ReduceMax": _reduction(largest),
    "ReduceMean": _reduction(lambda node, values: values.mean(-1)),
    "ReduceMin": _reduction(lambda node, values: -largest(node, -values)),
    "ReduceSum": _reduction(lambda node, values: values.sum(-1)),
    "Relu": lambda node: node.tracer.relu(node.inputs[0]),
    "Scaler": lambda node: (
        (node.inputs[0] - np.array(node.attributes.get("offset", 0.0))) * np.array(node.attributes.get("scale", 1.0))
    ),
    "Sigmoid": _smooth("sigmoid"),
    "Softplus": _smooth("softplus"),
    "Sub": _folded(operator.sub),
    "Sum": _folded(operator.add),
    "Swish": _swish,
    "Tanh": _smooth("tanh"),
}
