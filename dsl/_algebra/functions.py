"""Non-linear functions of expressions that compile exactly."""

from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, aligned, as_expression, model_of
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.errors import InputError

_RELU = NeuralNetwork(1, (Layer(np.ones((1, 1)), np.zeros(1)),), Layer(np.array([[0.0], [1.0]]), np.zeros(1)))


def positive_part(value: Expression, origin: Origin) -> Expression:
    if value.is_constant:
        return as_expression(np.maximum(value.offset, 0.0))._labelled(value._labels)
    return model_of([value]).call(_RELU, value[..., None], origin, built_in=True)[..., 0]._labelled(value._labels)


def maximum(first: Any, second: Any) -> Expression:
    """The larger of two arrays, entry by entry. It takes binaries only where the problem is not convex.

    Args:
        first: An expression, or numbers.
        second: Another in the same unit, which broadcasts with `first`.
    """
    first, second = aligned(first, second)
    difference = first - second
    return positive_part(difference, Origin("maximum", difference.shape)) + as_expression(second)


def minimum(first: Any, second: Any) -> Expression:
    """The smaller of two arrays, entry by entry. It takes binaries only where the problem is not convex.

    Args:
        first: An expression, or numbers.
        second: Another in the same unit, which broadcasts with `first`.
    """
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
