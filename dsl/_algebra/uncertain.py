"""Constraints and costs with random terms."""

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.distributions import Polyhedron
from flexwright.dsl._algebra.expression import Expression, model_of
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.risk import Risk
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._base.errors import InputError


def set_columns(model: Model) -> np.ndarray:
    """Which columns involve a vector that has a set and no distribution."""
    mask = np.zeros(model.width, bool)
    for vector in model.random_vectors:
        mask[vector.columns] = isinstance(vector.distribution, Polyhedron)
    for products in model.products:
        mask[products.columns] = mask[products.random]
    return model.with_dependants(mask)


def require_uncertain(model: Model, name: str, parts: list[Rows], risk: Risk | None) -> None:
    """Add a chance constraint, or a robust one where the random vectors are given as sets.

    Rows with no random term are kept too, since forecast errors may yet move them.
    """
    rows = Rows.join(parts, model.width)
    if model.random_rows(rows.matrix[rows.lower == rows.upper]).any():
        raise InputError(
            "a random term in an equality cannot hold for every outcome: something must absorb the error. "
            "Use an inequality, with a variable times the random term if a device is to respond."
        )
    if risk is None and not set_columns(model)[rows.matrix.indices].any():
        raise InputError("this constraint has a random term. Give it an `epsilon`, or add a `risk` section.")
    model.chances.append(Chance(name, ("constraints", name), risk or Risk(epsilon=0.5), rows))


def expectation(model: Model, value: Expression) -> Expression:
    if not model.is_random(value):
        return value
    if set_columns(model)[value.matrix.indices].any():
        raise InputError("a set has no mean. Minimise a new variable, and require the cost to stay below it.")
    if model.is_deferred(value):
        return model.derived(lambda today: expectation(model_of([today]), today), value)
    mean = np.zeros(model.width)
    for vector in model.random_vectors:
        if not isinstance(vector.distribution, Polyhedron):
            mean[vector.columns] = vector.distribution.mean
    target, weight = np.arange(model.width), 1.0 - model.random_mask()
    for products in model.products:
        target[products.columns], weight[products.columns] = products.decision, mean[products.random]
    averaged = sparse.csr_array((weight, (np.arange(model.width), target)), (model.width, model.width))
    matrix = model.own(value).matrix
    return Expression(model, matrix @ averaged, value.offset + (matrix @ mean).reshape(value.shape))
