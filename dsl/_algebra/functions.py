"""Non-linear functions of expressions that compile exactly."""

from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, aligned, as_expression, concatenate, model_of, stack
from flexwright.dsl._algebra.logic import is_binary
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.piecewise import Greatest
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.errors import InputError

_RELU = NeuralNetwork(1, (Layer(np.ones((1, 1)), np.zeros(1)),), Layer(np.array([[0.0], [1.0]]), np.zeros(1)))


def positive_part(value: Expression, origin: Origin) -> Expression:
    if value.is_constant:
        return as_expression(np.maximum(value.offset, 0.0))._labelled(value._labels)
    return model_of([value]).call(_RELU, value[..., None], origin, built_in=True)[..., 0]._labelled(value._labels)


def greatest(value: Expression, name: str = "max") -> Expression:
    """The greatest entry along the last axis."""
    if not value.shape[-1]:
        raise InputError(f"an empty array has no {name}. Check its indices.")
    if value.is_constant:
        return as_expression(value.offset.max(axis=-1))._labelled(value._labels[:-1])
    predictor, origin = Greatest(value.shape[-1], is_binary(value)), Origin(name, value.shape[:-1])
    return model_of([value]).call(predictor, value, origin, built_in=True)[..., 0]._labelled(value._labels[:-1])


def least(value: Expression) -> Expression:
    """The least entry along the last axis. That of binaries is seen to be a binary."""
    return 1 - greatest(1 - value, "min") if is_binary(value) else -greatest(-value, "min")


def entries_of_maximum(call: Call) -> Expression | None:
    """What the call takes the greatest of, as `(copies, entries)`; None if it is another function."""
    if isinstance(call.predictor, Greatest):
        return call.inputs
    is_relu = call.built_in and isinstance(call.predictor, NeuralNetwork)
    return concatenate([np.zeros(call.inputs.shape), call.inputs], axis=1) if is_relu else None


def _is_nested(value: Expression) -> bool:
    """Whether it holds a built-in function, which `max(a - b, 0) + b` would use in both directions."""
    if value.model is None or not (value.model.calls or value.model.convex_terms):
        return False
    value = value.model.resolved(value)
    model = model_of([value])
    is_built_in = model.term_mask()
    for call in model.calls:
        is_built_in[call.outputs] = call.built_in
    return bool(is_built_in[value.matrix.indices].any())


def maximum(first: Any, second: Any) -> Expression:
    """The larger of two arrays, entry by entry. It takes binaries only where the problem is not convex.

    Args:
        first: An expression, or numbers.
        second: Another in the same unit, which broadcasts with `first`.
    """
    first, second = aligned(first, second)
    if _is_nested(pair := stack([first, second], axis=-1)) or is_binary(pair):
        return greatest(pair, "maximum")
    difference = first - second
    return positive_part(difference, Origin("maximum", difference.shape)) + as_expression(second)


def minimum(first: Any, second: Any) -> Expression:
    """The smaller of two arrays, entry by entry. It takes binaries only where the problem is not convex.

    Args:
        first: An expression, or numbers.
        second: Another in the same unit, which broadcasts with `first`.
    """
    if is_binary(pair := stack([first, second], axis=-1)):
        return least(pair)
    return -maximum(-as_expression(first), -as_expression(second))


def absolute(value: Any) -> Expression:
    """The absolute value, entry by entry. It takes binaries only where the problem is not convex.

    Args:
        value: An expression, or numbers.
    """
    return maximum(value, -as_expression(value))


def norm(value: Any) -> Expression:
    """The Euclidean norm along the last axis. It can be minimised or limited from above.

    Args:
        value: An expression, or numbers, with at least one axis.
    """
    vector = as_expression(value)
    if not vector.ndim:
        raise InputError("norm needs a vector. Use abs for a single value.")
    if vector.is_constant:
        return as_expression(np.linalg.norm(vector.offset, axis=-1))._labelled(vector._labels[:-1])
    return model_of([vector]).convex("norm", vector)._labelled(vector._labels[:-1])
