"""ONNX operators over sliding windows: convolution and pooling, in any number of dimensions."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._base.arrays import Ints, Mask
from flexwright.dsl._surrogates.onnx.arithmetic import largest
from flexwright.dsl._surrogates.onnx.node import Node, Operator, moderate


def _positions(node: Node, axis: int, size: int, kernel: tuple[int, ...]) -> tuple[Ints, Mask]:
    """Along one axis: the `(windows, kernel)` positions, and whether each lies within the padded input."""
    attributes, count = node.attributes, len(kernel)
    stride, dilation = (attributes.get(name, [1] * count)[axis] for name in ("strides", "dilations"))
    reach, padding = dilation * (kernel[axis] - 1) + 1, attributes.get("auto_pad", "NOTSET")
    before, after = attributes.get("pads", [0] * 2 * count)[axis::count]
    if padding.startswith("SAME"):
        total = max(0, (math.ceil(size / stride) - 1) * stride + reach - size)
        before = total // 2 if padding == "SAME_UPPER" else total - total // 2
        after = total - before
    last = (math.ceil if attributes.get("ceil_mode") else math.floor)((size + before + after - reach) / stride)
    last = min(last, (size + before - 1) // stride) if attributes.get("ceil_mode") else last
    moderate((last + 1, kernel[axis]))
    positions = stride * np.arange(last + 1)[:, None] + dilation * np.arange(kernel[axis]) - before
    return positions, positions < size + after


def _windows(node: Node, kernel: tuple[int, ...]) -> tuple[Expression, Mask, Mask]:
    """Values `(batch, channels, *windows, kernel)`, which of them are real, and which real or padding.

    A position outside the input repeats a real value of its own window, which leaves a maximum unchanged.
    """
    value = as_expression(node.inputs[0])
    flat: Ints = np.zeros((), np.int64)
    real: Mask = np.ones((), bool)
    padded = real
    for axis, size in enumerate(value.shape[2:]):
        positions, within = _positions(node, axis, size, kernel)
        shape = np.ones((2, len(kernel)), int)
        shape[:, axis] = positions.shape
        moderate((*value.shape[:2], flat.size, positions.size))
        positions, within = positions.reshape(shape.ravel()), within.reshape(shape.ravel())
        flat = flat * size + positions
        real = real & (positions >= 0) & (positions < size)
        padded = padded & within
    windows = (*flat.shape[: len(kernel)], -1)
    flat, real, padded = flat.reshape(windows), real.reshape(windows), padded.reshape(windows)
    stand_in = np.take_along_axis(flat * real, real.argmax(axis=-1)[..., None], axis=-1)
    return value.reshape(*value.shape[:2], -1)[:, :, np.where(real, flat, stand_in)], real, padded


def _convolution(node: Node) -> Any:
    weights, groups = node.constant(1), node.attributes.get("group", 1)
    values, real, _ = _windows(node, weights.shape[2:])
    patches = (values * real).transpose(0, *range(2, values.ndim - 1), 1, values.ndim - 1)
    patches = patches.reshape(*patches.shape[:-2], groups, -1)
    filters = weights.reshape(groups, len(weights) // groups, -1)
    output = concatenate([patches[..., group, :] @ filters[group].T for group in range(groups)], axis=-1)
    return (output + node.constant(2, default=0.0)).transpose(0, output.ndim - 1, *range(1, output.ndim - 1))


def _average_pool(node: Node) -> Any:
    values, real, padded = _windows(node, tuple(node.attributes["kernel_shape"]))
    return (values * real).sum(-1) / (padded if node.attributes.get("count_include_pad") else real).sum(axis=-1)


def _whole_image(node: Node) -> Any:
    value = node.inputs[0]
    return value.reshape(*value.shape[:2], *[1] * (value.ndim - 2), -1)


WINDOWS: dict[str, Operator] = {
    "AveragePool": _average_pool,
    "Conv": _convolution,
    "GlobalAveragePool": lambda node: _whole_image(node).mean(-1),
    "GlobalMaxPool": lambda node: largest(node, _whole_image(node)),
    "MaxPool": lambda node: largest(node, _windows(node, tuple(node.attributes["kernel_shape"]))[0]),
}
