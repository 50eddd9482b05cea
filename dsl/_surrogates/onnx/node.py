"""One ONNX node, as the operators see it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.onnx.tracer import Tracer

MAX_TENSOR_VALUES = 20_000_000


@dataclass(frozen=True)
class Node:
    """Inputs are expressions where they depend on the network's input, arrays where not, and `None` if left out."""

    tracer: Tracer
    inputs: list[Any]
    attributes: dict[str, Any]
    outputs: int

    def constant(self, position: int, attribute: str = "", default: Any = None) -> Any:
        """A fixed input, which older opsets give as an attribute."""
        value = self.inputs[position] if position < len(self.inputs) else None
        if isinstance(value, Expression):
            raise InputError(f"its input {position} must be a constant, but depends on the network's input.")
        return self.attributes.get(attribute, default) if value is None else value

    def integers(self, position: int, attribute: str = "") -> tuple[int, ...]:
        return tuple(int(value) for value in np.ravel(self.constant(position, attribute, ())))


Operator: TypeAlias = Callable[[Node], Any]


def rearranged(value: Any, move: Callable[[np.ndarray], Any]) -> Any:
    """Apply a NumPy function that only moves entries about."""
    return value._take(move(value._entries())) if isinstance(value, Expression) else move(np.asarray(value))


def moderate(shape: Any) -> tuple[int, ...]:
    sizes = tuple(int(size) for size in shape)
    if math.prod(sizes) > MAX_TENSOR_VALUES:
        raise InputError(f"it makes a tensor of more than {MAX_TENSOR_VALUES:,} values. Use a smaller network.")
    return sizes
