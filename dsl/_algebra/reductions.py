"""Sums, means and other functions that take axes of an expression away."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression, aligned, as_expression
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError


def total(a: Any, axis: Any = None, dtype: Any = None, **options: Any) -> Expression:
    value = as_expression(a)
    keepdims, where, initial = _options(dtype=dtype, **options)
    terms = value if where is True else value * _selected(value, where)
    try:
        kept = value.offset.sum(axis, keepdims=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"cannot sum an array of shape {value.shape}: {error}.") from None
    summed = range(value.ndim) if axis is None else normalize_axis_tuple(axis, value.ndim)
    entries = np.moveaxis(value._entries(), tuple(summed), tuple(range(-len(summed), 0))).ravel()
    starts = np.arange(kept.size + 1) * (value.size // max(kept.size, 1))
    adder = sparse.csr_array((np.ones(value.size), entries, starts), (kept.size, value.size))
    sums = terms._mapped(adder, kept.shape if keepdims else np.shape(value.offset.sum(axis)))
    if value._labels and axis is not None:
        labels = [None if at in summed else own for at, own in enumerate(value._labels) if keepdims or at not in summed]
        sums = sums._labelled(tuple(labels))
    return sums if initial is None else sums + as_expression(initial)


def mean(a: Any, axis: Any = None, dtype: Any = None, **options: Any) -> Expression:
    value = as_expression(a)
    keepdims, where, initial = _options(dtype=dtype, **options)
    if initial is not None:
        raise InputError("a mean takes no `initial`. Remove it.")
    sums = value.sum(axis, keepdims=keepdims, where=where)
    if where is True:
        return sums * sums.size / value.size
    return sums / as_expression(_selected(value, where).sum(axis, keepdims=keepdims))


def along_axes(
    function: Callable[[Expression], Expression], a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    """Apply a function of the last axis over these axes."""
    value = as_expression(a)
    axes = normalize_axis_tuple(range(value.ndim) if axis is None else axis, value.ndim)
    kept = [at for at in range(value.ndim) if at not in axes]
    shape = [value.shape[at] for at in kept]
    rows = value.transpose([*kept, *axes]).reshape(*shape, math.prod(value.shape[at] for at in axes))
    result = function(rows._labelled(()))._labelled(tuple(value._labels[at] for at in kept if value._labels))
    return result[tuple(None if at in axes else slice(None) for at in range(value.ndim))] if keepdims else result


def _selected(value: Expression, where: Any) -> Floats:
    """1 for the entries `where`, and 0 for the others."""
    mask = aligned(value, where)[1]
    if not mask.is_constant or mask.shape != value.shape:
        raise InputError(f"`where` must be an array of True and False that fits the shape {value.shape}.")
    return np.asarray(mask.offset != 0, float)


def _options(
    keepdims: bool = False, where: Any = True, initial: Any = None, dtype: Any = None, **others: Any
) -> tuple[bool, Any, Any]:
    refused = [key for key, value in others.items() if key != "out" or value is not None]
    if refused or dtype not in (None, float, np.float64, object):
        raise InputError(f"the sum or mean of an expression takes no `{(refused or ['dtype'])[0]}`. Remove it.")
    return keepdims, where, initial
