"""Matrix products, and products of two expressions with terms: with data, a random vector or binaries, or squares."""

from __future__ import annotations

import math
import operator
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra import alignment
from flexwright.dsl._algebra.alignment import Operand
from flexwright.dsl._algebra.expression import Expression, aligned, as_expression, concatenate, model_of, stack
from flexwright.dsl._algebra.logic import has_only_binaries, switched
from flexwright.dsl._algebra.quadratic import quadratic_form
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._base.arrays import Floats, Mask, Sparse, row_maximum, scale_rows
from flexwright.dsl._base.errors import InputError

_ROUNDING = 1e-13  # of the terms of two forms that are multiples of each other


def multiply(left: Expression, right: Expression) -> Expression:
    """Entry by entry, for two arrays of one shape."""
    if left._is_data or right._is_data:
        return model_of([left, right]).derived(operator.mul, left, right)._labelled(left._labels)
    if _is_affine(left, right):
        cross_terms = model_of([left, right]).product(left - left.offset, right - right.offset)
        return cross_terms + left._scaled(right.offset) + (right - right.offset)._scaled(left.offset)
    first, second = (side._labelled(()).reshape(-1) for side in (left, right))
    by_first, by_second = _switches(first, second)
    is_square = ~by_first & ~by_second
    parts = [switched(first[by_first], second[by_first]), switched(second[by_second], first[by_second])]
    if is_square.any():
        base, other = first[is_square], second[is_square]
        if (ratios := _ratios(base, other)) is None:
            raise InputError(
                "this product is not linear: only data, a binary or a random vector can multiply a decision. Write "
                "price * (on * x), a square as x**2 and a quadratic form as x @ Q @ x; use a surrogate for the rest."
            )
        parts.append(base**2 * ratios + base * (other.offset - ratios * base.offset))
    order = np.concatenate([np.flatnonzero(mask) for mask in (by_first, by_second, is_square)])
    return concatenate(parts)[np.argsort(order)].reshape(left.shape)._labelled(left._labels)


def matrix_product(left: Expression, other: Any) -> Expression:
    if not sparse.issparse(other):
        other = as_expression(other)
    if not left.ndim or other.ndim not in (1, 2) or left.shape[-1] != other.shape[0]:
        raise InputError(f"the shapes {left.shape} and {other.shape} do not fit in a matrix product (@).")
    right = other._operand if isinstance(other, Expression) else Operand(other.shape, ())
    if not left._labels and not right.labels:
        return _times(left, other)
    labels, left_order, right_order = alignment.contracted(left._operand, right)
    if isinstance(other, Expression):
        other = other._labelled(())._reordered([right_order])
    ordered = left._labelled(())._reordered([*[None] * (left.ndim - 1), left_order])
    return _times(ordered, other)._labelled(labels)


def _times(left: Expression, other: Expression | Sparse) -> Expression:
    if isinstance(other, Expression):
        if left.is_constant and left.ndim <= 2 and not other.is_constant:
            return (other.T @ left.offset.T).T
        if not other.is_constant:
            return _inner(left, other) if other.ndim == 1 else _inner(left[..., None, :], other.T)
        other = other.offset
    weights = sparse.csr_array(other.reshape(other.shape[0], math.prod(other.shape[1:])).T)
    copies = math.prod(left.shape[:-1])
    moderate((max(copies, left.matrix.nnz // max(left.shape[-1], 1)), weights.nnz))
    weights = weights if copies == 1 else sparse.kron(sparse.eye_array(copies), weights, format="csr")
    return left._mapped(weights, left.shape[:-1] + other.shape[1:])


def _inner(left: Expression, right: Expression) -> Expression:
    """The sums of products along the last axis, of two arrays without labels that broadcast."""
    left, right = aligned(left, right)
    if _is_affine(left, right) or (has_only_binaries(left) | has_only_binaries(right)).all():
        return (left * right).sum(-1)
    pairs = zip(left.reshape(-1, left.shape[-1]), right.reshape(-1, left.shape[-1]), strict=True)
    return stack([_form(*pair) for pair in pairs]).reshape(left.shape[:-1])


def _form(left: Expression, right: Expression) -> Expression:
    ratios = _ratios(left, right)
    if ratios is None or ratios.min() < 0 < ratios.max():
        return quadratic_form(left, right)
    squares = model_of([left, right]).convex("sum_squares", left * np.sqrt(abs(ratios)))
    return float(np.sign(ratios.sum())) * squares + left @ (right.offset - ratios * left.offset)


def _is_affine(left: Expression, right: Expression) -> bool:
    """Whether the product stays linear in the decisions, since a factor is data, random or fixed."""
    model = model_of([left, right])
    is_fixed = model.columns().lower == model.columns().upper
    return any(
        side._is_data or model.is_random(side) or (is_fixed[side.matrix.indices].all() and not model.is_deferred(side))
        for side in (left, right)
    )


def _switches(first: Expression, second: Expression) -> tuple[Mask, Mask]:
    """The entries in which each vector switches the other. Where both could, the one with fewer terms does."""
    can_first, can_second = has_only_binaries(first), has_only_binaries(second)
    is_shorter = np.diff(first.matrix.indptr) <= np.diff(second.matrix.indptr)
    by_first = can_first & (is_shorter | ~can_second)
    return by_first, can_second & ~by_first


def _ratios(base: Expression, other: Expression) -> Floats | None:
    """For two vectors: the `k` by which the terms of `other` are `k` times those of `base`, if there is one."""
    model = model_of([base, other])
    first, second = model.own(base).matrix, model.own(other).matrix
    sizes, overlaps = first.multiply(first).sum(axis=1), first.multiply(second).sum(axis=1)
    ratios = np.divide(overlaps, sizes, out=np.zeros(len(base)), where=sizes > 0)
    rest = second - scale_rows(first, ratios)
    is_apart = row_maximum(rest, abs(rest.data)) > _ROUNDING * row_maximum(second, abs(second.data))
    return None if is_apart.any() else np.asarray(ratios)
