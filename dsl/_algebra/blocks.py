"""Columns, rows and cones as plain arrays: what models and programs are both made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, absolute_product, joined, scale_rows, stack_rows


@dataclass(frozen=True, eq=False)
class Columns:
    lower: Floats
    upper: Floats
    integer: Mask
    origins: Origins

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, items: Ints | Mask) -> Columns:
        return Columns(self.lower[items], self.upper[items], self.integer[items], self.origins[items])

    @staticmethod
    def join(parts: Sequence[Columns]) -> Columns:
        return Columns(
            joined([part.lower for part in parts]),
            joined([part.upper for part in parts]),
            joined([part.integer for part in parts], bool),
            Origins.join([part.origins for part in parts]),
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """`lower <= matrix @ x <= upper`."""

    matrix: Sparse
    lower: Floats
    upper: Floats
    origins: Origins

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, items: Ints | Mask) -> Rows:
        return Rows(self.matrix[items], self.lower[items], self.upper[items], self.origins[items])

    @staticmethod
    def join(parts: Sequence[Rows], width: int) -> Rows:
        return Rows(
            stack_rows([part.matrix for part in parts], width),
            joined([part.lower for part in parts]),
            joined([part.upper for part in parts]),
            Origins.join([part.origins for part in parts]),
        )

    def outside(self, point: Floats) -> Floats:
        """How far each row is past its nearer limit; negative where it has room."""
        value = self.matrix @ point[: self.matrix.shape[1]]
        return np.asarray(np.maximum(self.lower - value, value - self.upper))

    def excess(self, point: Floats, units: Floats) -> Floats:
        """`outside`, relative to the size of the row's terms. No variable counts as smaller than its unit."""
        return np.asarray(self.outside(point) / term_sizes(self.matrix, np.maximum(abs(point), units)))


def term_sizes(matrix: Sparse, sizes: Floats) -> Floats:
    """`|matrix| @ sizes`, and 1 for a row with no terms, so that it can divide."""
    total = absolute_product(matrix, sizes)
    return np.where(total > 0, total, 1.0)


@dataclass(frozen=True, eq=False)
class Cones:
    """Each row of `(matrix @ x).reshape(offset.shape) + offset` lies in a cone.

    A `second_order` cone holds `(t, v)` with `|v| <= t`; a `square` one `(t, v)` with `|v|² <= t`; an `exponential`
    one `(x, y, z)` with `y exp(x / y) <= z`. Backends get squares as second-order cones.
    """

    kind: Literal["second_order", "square", "exponential"]
    matrix: Sparse
    offset: Floats
    origins: Origins

    def __len__(self) -> int:
        return len(self.offset)

    @property
    def dimension(self) -> int:
        return int(self.offset.shape[1])

    def __getitem__(self, items: Ints | Mask) -> Cones:
        rows = np.arange(self.offset.size).reshape(self.offset.shape)[items].ravel()
        return Cones(self.kind, self.matrix[rows], self.offset[items], self.origins[items])

    @staticmethod
    def join(parts: Sequence[Cones], width: int) -> Cones:
        """Of one kind and dimension."""
        matrix, origins = stack_rows([part.matrix for part in parts], width), [part.origins for part in parts]
        return Cones(parts[0].kind, matrix, np.vstack([part.offset for part in parts]), Origins.join(origins))

    def members(self, point: Floats) -> Floats:
        """The members' values, as `(cones, dimension)`."""
        return np.asarray((self.matrix @ point[: self.matrix.shape[1]]).reshape(self.offset.shape) + self.offset)

    def member_units(self, units: Floats) -> Floats:
        return np.asarray((abs(self.matrix) @ units[: self.matrix.shape[1]]).reshape(self.offset.shape))

    def excess(self, point: Floats, units: Floats) -> Floats:
        """How far each cone is from holding, relative to its members. None counts as smaller than its unit."""
        values = self.members(point)
        sizes = np.maximum(abs(values), self.member_units(units)) + np.finfo(float).tiny
        if self.kind == "square":
            squares = (values[:, 1:] ** 2).sum(axis=1)
            return np.asarray((squares - values[:, 0]) / np.maximum(squares, sizes[:, 0]))
        if self.kind == "second_order":
            outside = np.linalg.norm(values[:, 1:], axis=1) - values[:, 0]
        else:
            y, z = np.maximum(values[:, 1:], 1e-12).T
            outside = np.maximum(values[:, 0] - y * np.log(z / y), -values[:, 1:].min(axis=1))
            sizes = np.maximum(sizes, 1.0)  # the members are shares of a population, and have no unit
        return np.asarray(outside / sizes.max(axis=1))

    def as_second_order(self, typical: Floats) -> Cones:
        """Squares as `|(t - s, 2 √s v)| <= t + s`, which is best conditioned where `t` is near `s = typical`."""
        count, dimension = self.offset.shape
        picked = np.arange(self.offset.size).reshape(count, dimension)[:, [0, *range(dimension)]]
        factors = np.ones(picked.shape)
        factors[:, 2:] = 2 * np.sqrt(typical)[:, None]
        offset = factors * self.offset.ravel()[picked]
        offset[:, :2] += np.outer(typical, [1, -1])
        return Cones("second_order", scale_rows(self.matrix[picked.ravel()], factors.ravel()), offset, self.origins)
