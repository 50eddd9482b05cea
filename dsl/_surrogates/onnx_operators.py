"""What each supported ONNX operator does to a traced value."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from flexwright.dsl._errors import InputError
from flexwright.dsl._expression import Expression, as_expression
from flexwright.dsl._surrogates.tracer import Tracer


@dataclass(frozen=True)
class Node:
    """One operator's inputs (expressions, constants, or `None` where left out) and attributes."""

    tracer: Tracer
    inputs: list[Any]
    attributes: dict[str, Any]

    def constant(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """A fixed input, which older opsets give as an attribute."""
        value = self.inputs[position] if position < len(self.inputs) else None
        if isinstance(value, Expression):
            raise InputError(f"input {position} must be a constant, but depends on the network's input.")
        return self.attributes.get(attribute, default) if value is None else value


def _product(left: Any, right: Any) -> Any:
    if isinstance(left, Expression) and isinstance(right, Expression):
        raise InputError("it multiplies two values that depend on the input, which is not piecewise linear.")
    return left, right


def _gemm(node: Node) -> Any:
    left, right = _product(*node.inputs[:2])
    left = left.T if node.attributes.get("transA") else left
    right = right.T if node.attributes.get("transB") else right
    product = node.attributes.get("alpha", 1.0) * (as_expression(left) @ right)
    addend = node.inputs[2] if len(node.inputs) > 2 else None
    return product if addend is None else product + node.attributes.get("beta", 1.0) * addend


def _matmul(node: Node) -> Any:
    left, right = _product(*node.inputs)
    if right.ndim > 2 and math.prod(right.shape[:-2]) == 1:
        product = as_expression(left) @ right.reshape(right.shape[-2:])
        return product.reshape((1,) * (right.ndim - max(left.ndim, 2)) + product.shape)
    return as_expression(left) @ right


def _multiply(node: Node) -> Any:
    left, right = _product(*node.inputs)
    return left * right


OPERATORS: dict[str, Callable[[Node], Any]] = {
    "Add": lambda node: node.inputs[0] + node.inputs[1],
    "Div": lambda node: node.inputs[0] / node.constant(1),
    "Gemm": _gemm,
    "Identity": lambda node: node.inputs[0],
    "MatMul": _matmul,
    "Mul": _multiply,
    "Relu": lambda node: node.tracer.relu(node.inputs[0]),
    "Sub": lambda node: node.inputs[0] - node.inputs[1],
}
