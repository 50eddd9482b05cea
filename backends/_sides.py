"""Rows one at a time, for interfaces that take no matrices."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, Ints, Sparse

Sense = Literal["<", "=", ">"]


def one_sided(rows: Rows) -> tuple[Ints, list[Sense], Floats]:
    """The row, sense and limit of each side. A row with two different limits comes twice."""
    equal = rows.lower == rows.upper
    row, side = np.nonzero(np.column_stack([equal, np.isfinite(rows.lower) & ~equal, np.isfinite(rows.upper) & ~equal]))
    senses: tuple[Sense, ...] = ("=", ">", "<")
    return row, [senses[which] for which in side], np.where(side == 2, rows.upper[row], rows.lower[row])


def terms_by_row(matrix: Sparse, variables: list[Any]) -> Iterator[tuple[list[Any], list[float]]]:
    picked, values, ends = (
        [variables[column] for column in matrix.indices],
        matrix.data.tolist(),
        matrix.indptr.tolist(),
    )
    for row in range(matrix.shape[0]):
        yield picked[ends[row] : ends[row + 1]], values[ends[row] : ends[row + 1]]


def finite_or_none(bounds: Floats) -> list[float | None]:
    return [bound if abs(bound) < np.inf else None for bound in bounds.tolist()]
