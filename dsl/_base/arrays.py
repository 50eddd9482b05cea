"""Array types, and the sparse-matrix operations that every layer needs."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Mask: TypeAlias = NDArray[np.bool_]
Shape: TypeAlias = tuple[int, ...]
Sparse: TypeAlias = Any  # scipy.sparse.csr_array, which has no stubs

_SMALL = 10_000


def is_pandas(value: Any) -> bool:
    """Whether this is a Series or a DataFrame, found without importing pandas."""
    return hasattr(type(value), "iloc")


def no_terms(rows: int, width: int) -> Sparse:
    """An empty matrix, which must not be changed. Making one takes longer than most uses of it."""
    return _shared_empty(rows, width) if rows <= _SMALL else sparse.csr_array((rows, width))


@lru_cache(maxsize=256)
def _shared_empty(rows: int, width: int) -> Sparse:
    return sparse.csr_array((rows, width))


def widen(matrix: Sparse, width: int) -> Sparse:
    """The same rows over `width` columns, sharing their memory."""
    if matrix.shape[1] == width:
        return matrix
    if matrix.shape[1] > width and matrix.indices.max(initial=-1) >= width:  # SciPy would read past a vector's end
        raise IndexError(f"the rows use columns beyond the first {width}")
    return sparse.csr_array((matrix.data, matrix.indices, matrix.indptr), shape=(matrix.shape[0], width))


def stack_rows(matrices: Sequence[Sparse], width: int) -> Sparse:
    if not matrices:
        return sparse.csr_array((0, width))
    return sparse.vstack([widen(matrix, width) for matrix in matrices], format="csr")


def with_values(matrix: Sparse, values: Floats) -> Sparse:
    """The same sparsity pattern with other values, less those that are zero."""
    result = sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)
    result.eliminate_zeros()
    return result


def row_of_entry(matrix: Sparse) -> Ints:
    """The row of each stored value."""
    return np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))


def absolute_product(matrix: Sparse, values: Floats) -> Floats:
    """`|matrix| @ values`, without making that matrix. `values` may go on beyond its columns."""
    return np.bincount(row_of_entry(matrix), abs(matrix.data) * values[matrix.indices], matrix.shape[0]).astype(float)


def scale_rows(matrix: Sparse, factors: Floats) -> Sparse:
    return with_values(matrix, matrix.data * np.repeat(factors, np.diff(matrix.indptr)))


def row_maximum(matrix: Sparse, values: Floats) -> Floats:
    """The greatest of each row's `values`, which go with its stored entries. NaN is skipped, and stands for none."""
    greatest, filled = np.full(matrix.shape[0], np.nan), np.diff(matrix.indptr) > 0
    greatest[filled] = np.fmax.reduceat(values, matrix.indptr[:-1][filled])
    return greatest


def touches(matrix: Sparse, columns: Mask) -> Mask:
    """Which rows have a term in any of these columns."""
    return np.bincount(row_of_entry(matrix)[columns[matrix.indices]], minlength=matrix.shape[0]) > 0


def selector(targets: Ints, width: int) -> Sparse:
    """Row `i` has a 1 in column `targets[i]`, or nothing where that is negative."""
    rows = np.flatnonzero(targets >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, targets[rows])), (len(targets), width))


def row_range(matrix: Sparse, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The least and the greatest value of each row over the box `lower <= x <= upper`."""
    lower, upper = lower[: matrix.shape[1]], upper[: matrix.shape[1]]
    rising = with_values(matrix, np.maximum(matrix.data, 0.0))
    falling = with_values(matrix, np.minimum(matrix.data, 0.0))
    return rising @ lower + falling @ upper, rising @ upper + falling @ lower


def spread(value: Any, shape: Shape) -> Floats:
    """`value` broadcast to `shape`, as a flat array of its own."""
    return np.array(np.broadcast_to(value, shape), dtype=float).ravel()


def joined(arrays: Sequence[NDArray[Any]], dtype: type = float) -> NDArray[Any]:
    """Concatenation that also takes no arrays at all."""
    return np.concatenate([np.empty(0, dtype), *arrays])


def padded(point: Floats, width: int) -> Floats:
    """A copy of a point for a model of another width, with zeros in any columns that it lacks."""
    return np.append(point[:width], np.zeros(max(width - len(point), 0)))


def block_diagonal(blocks: Floats) -> Sparse:
    """From `(blocks, rows, columns)`."""
    return sparse.bsr_array((blocks, np.arange(len(blocks)), np.arange(len(blocks) + 1)))
