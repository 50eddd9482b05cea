"""Finds the activations that exporters write as several nodes, and puts one node in their place.

Exporters order the factors of GELU and SiLU in many ways. So no pattern of nodes is matched: a group that works entry
by entry on one tensor is run on a grid, and is known by its values. Its operators are analytic, so it hides no kink.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from onnx import helper
from scipy import special

from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._surrogates.onnx.file import as_array, attributes_of

_GRID = np.concatenate([np.linspace(-8.0, 8.0, 161), np.geomspace(10.0, 1e9, 17), -np.geomspace(10.0, 1e9, 17)])
_TOLERANCE = 1e-6  # constants are stored in single precision
_STRAIGHT_FROM = 15.0  # softplus(x) is x from here on, in single precision
_ENTRYWISE: dict[str, Callable[..., Any]] = {
    "Add": np.add,
    "Div": np.divide,
    "Erf": special.erf,
    "Mul": np.multiply,
    "Neg": np.negative,
    "Pow": np.power,
    "Sigmoid": special.expit,
    "Sub": np.subtract,
    "Tanh": np.tanh,
}
_ON_SCALARS: dict[str, Callable[..., Any]] = {
    **_ENTRYWISE,
    "CastLike": float,
    "Identity": lambda value: value,
    "Sqrt": np.sqrt,
}
_FUSED: dict[str, tuple[str, dict[str, Any]]] = {
    "gelu": ("Gelu", {}),
    "gelu_tanh": ("Gelu", {"approximate": "tanh"}),
    "silu": ("Swish", {}),
}


def fused_nodes(graph: Any) -> dict[int, Any]:
    """The nodes that the outputs need, by their position in the graph."""
    scalars = _scalars(graph)
    curves: dict[str, dict[str, Floats]] = {}  # each tensor on the grid, for each tensor that alone decides it
    nodes = dict(enumerate(graph.node))
    makers = {name: node for node in graph.node for name in node.output}
    for position, node in enumerate(graph.node):
        if _is_guarded_softplus(node, makers, scalars):
            nodes[position] = helper.make_node("Softplus", node.input[1:2], node.output, node.name)
        varying = {name: {name: _GRID} | curves.get(name, {}) for name in node.input if name not in scalars}
        if node.op_type not in _ENTRYWISE or not varying:
            continue
        curves[node.output[0]] = {}
        for source in sorted(set.intersection(*map(set, varying.values()))):
            inputs = [scalars[name] if name in scalars else varying[name][source] for name in node.input]
            curve = curves[node.output[0]][source] = _ENTRYWISE[node.op_type](*inputs)
            for name, (op_type, attributes) in _FUSED.items():
                if np.allclose(curve, ACTIVATIONS[name].value(_GRID), rtol=_TOLERANCE, atol=_TOLERANCE):
                    nodes[position] = helper.make_node(op_type, [source], node.output, node.name, **attributes)
    needed = {value.name for value in graph.output}
    for position, node in reversed(list(nodes.items())):
        if needed.intersection(node.output):
            needed.update(filter(None, node.input))
        else:
            del nodes[position]
    return nodes


def _is_guarded_softplus(node: Any, makers: dict[str, Any], scalars: dict[str, float]) -> bool:
    """PyTorch writes `Where(x > 20, x, Softplus(x))`. A choice could hide from a grid, so this goes by its nodes."""
    if node.op_type != "Where":
        return False
    test, curve = makers.get(node.input[0]), makers.get(node.input[2])
    if test is None or curve is None or (test.op_type, curve.op_type) != ("Greater", "Softplus"):
        return False
    return bool(test.input[0] == curve.input[0] == node.input[1] and scalars.get(test.input[1], 0) >= _STRAIGHT_FROM)


def _scalars(graph: Any) -> dict[str, float]:
    """The constants that are one number."""
    found = {tensor.name: as_array(tensor).item() for tensor in graph.initializer if np.prod(tensor.dims) == 1}
    for node in graph.node:
        inputs = node.input[:1] if node.op_type == "CastLike" else node.input
        if node.op_type == "Constant" and np.size(value := next(iter(attributes_of(node).values()))) == 1:
            found[node.output[0]] = np.asarray(value).item()
        elif node.op_type == "Cast" and inputs[0] in found:
            target = helper.tensor_dtype_to_np_dtype(attributes_of(node)["to"])
            found[node.output[0]] = np.asarray(found[inputs[0]]).astype(target).item()
        elif node.op_type in _ON_SCALARS and all(name in found for name in inputs):
            found[node.output[0]] = _ON_SCALARS[node.op_type](*(found[name] for name in inputs))
    return found
