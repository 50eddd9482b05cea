"""Normal equations whose matrix is many small blocks with a dense border."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector

_LONG_ROW = 64
_MOST_IN_A_BLOCK, _MOST_IN_THE_BORDER, _MOST_VALUES = 400, 4000, 40_000_000
_MOST_PIECES_A_ROW = 8
_SHIFT = 1e-13  # of each diagonal entry, against rounding
_REFINEMENTS, _NO_RESIDUAL = 2, 1e-8


def _blocks(matrix: Sparse) -> tuple[Mask, Ints]:
    """Which rows are in the border, and the block of each of the others."""
    from scipy.sparse.csgraph import connected_components

    is_border = np.diff(matrix.indptr) > _LONG_ROW
    short = abs(matrix[~is_border])
    _, parts = connected_components(sparse.block_array([[None, short], [short.T, None]]), directed=False)
    return is_border, np.unique(parts[: short.shape[0]], return_inverse=True)[1]


def is_bordered(matrix: Sparse) -> bool:
    is_border, block = _blocks(matrix)
    sizes = np.bincount(block, minlength=1)
    is_small = sizes.max() <= _MOST_IN_A_BLOCK and len(sizes) * sizes.max() ** 2 <= _MOST_VALUES
    if not (is_small and 0 < is_border.sum() <= _MOST_IN_THE_BORDER):
        return False
    # Cars come and go, so a step has another place in each of their blocks, and the pieces multiply.
    coupling = (abs(matrix[is_border]) @ abs(matrix[~is_border]).T).tocoo()
    pieces = np.unique(_places(block)[coupling.col] * coupling.shape[0] + coupling.row)
    return bool(len(pieces) <= _MOST_PIECES_A_ROW * coupling.shape[0])


def _places(block: Ints) -> Ints:
    """Of each row within its block."""
    order, places = np.argsort(block, kind="stable"), np.empty(len(block), np.int64)
    places[order] = np.arange(len(order)) - np.searchsorted(block[order], block[order])
    return places


class Bordered:
    """With the blocks' rows A and the border's B, and K = A D Aᵀ inverted block by block::

        S = B D Bᵀ - C K⁻¹ Cᵀ,    C = B D Aᵀ

    A row of the border belongs to one step, so it meets every block at the same few places. C is therefore kept as
    dense pieces, one for each such row and place, with an entry for each block.
    """

    def __init__(self, matrix: Sparse) -> None:
        self._matrix, (self._is_border, self._block) = matrix, _blocks(matrix)
        self._short, self._long = matrix[~self._is_border], matrix[self._is_border]
        self._place = _places(self._block)
        self._shape = (int(self._block.max(initial=0)) + 1, int(self._place.max(initial=0)) + 1)

    def _inverses(self, weighted: Sparse) -> Floats:
        """K⁻¹ as `(blocks, places, places)`, padded with ones."""
        normal, places = (weighted @ self._short.T).tocoo(), np.arange(self._shape[1])
        blocks = np.zeros((*self._shape, self._shape[1]))
        blocks[self._block[normal.row], self._place[normal.row], self._place[normal.col]] = normal.data
        diagonal = blocks[:, places, places]
        blocks[:, places, places] = np.where(diagonal > 0, diagonal * (1 + _SHIFT), 1.0)
        return np.asarray(np.linalg.inv(blocks))

    def _through_the_blocks(self, coupling: Sparse, inverses: Floats) -> Floats:
        """C K⁻¹ Cᵀ."""
        entries, count = coupling.tocoo(), coupling.shape[0]
        keys = self._place[entries.col] * count + entries.row
        is_present = np.bincount(keys, minlength=1) > 0
        place, row = np.divmod(np.flatnonzero(is_present), count)
        pieces = np.zeros((len(place), self._shape[0]))
        pieces[(np.cumsum(is_present) - 1)[keys], self._block[entries.col]] = entries.data
        products = np.zeros((len(place), len(place)))
        for at in np.unique(place):
            first, last = np.searchsorted(place, [at, at + 1])
            weighted = np.ascontiguousarray(inverses[:, at].T)[place[first:]]
            weighted *= pieces[first:]
            products[first:last, first:] = pieces[first:last] @ weighted.T
        products = np.triu(products) + np.triu(products, 1).T
        into_rows = selector(row, count).T
        return np.asarray(into_rows @ (into_rows @ products).T)

    def factorised(self, weights: Floats) -> Callable[[Floats], Floats]:
        """A function that solves `matrix diag(weights) matrixᵀ y = r`."""
        from scipy.linalg import lu_factor, lu_solve

        short, long = (rows @ sparse.diags_array(weights) for rows in (self._short, self._long))
        inverses, coupling, own = self._inverses(short), long @ self._short.T, (long @ self._long.T).toarray()
        own[np.diag_indices_from(own)] *= 1 + _SHIFT
        factors = lu_factor(own - self._through_the_blocks(coupling, inverses), check_finite=False)

        def in_the_blocks(values: Floats) -> Floats:
            padded = np.zeros((*self._shape, 1))
            padded[self._block, self._place, 0] = values
            return np.asarray((inverses @ padded)[self._block, self._place, 0])

        def solve(given: Floats) -> Floats:
            found, rest = np.zeros(len(given)), given
            for _ in range(1 + _REFINEMENTS):
                if abs(rest).max(initial=0.0) < _NO_RESIDUAL:
                    break
                inner = rest[~self._is_border]
                outer = lu_solve(factors, rest[self._is_border] - coupling @ in_the_blocks(inner), check_finite=False)
                found[self._is_border] += outer
                found[~self._is_border] += in_the_blocks(inner - coupling.T @ outer)
                rest = given - self._matrix @ (weights * (self._matrix.T @ found))
            return found

        return solve
