"""Columns, rows and cones as plain arrays: what models and programs are both made of."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, joined, stack_rows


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

    def excess(self, point: Floats) -> Floats:
        """How far each row is outside its limits, relative to the size of its terms where they exceed 1."""
        point = point[: self.matrix.shape[1]]
        value = self.matrix @ point
        outside: Floats = np.maximum(self.lower - value, value - self.upper)
        return np.asarray(outside / np.maximum(1.0, abs(self.matrix) @ abs(point)))


@dataclass(frozen=True, eq=False)
class Cones:
    """Each row of `(matrix @ x).reshape(offset.shape) + offset` lies in a cone.

    A `second_order` cone holds `(t, v)` with `|v| <= t`; an `exponential` one `(x, y, z)` with
    `y exp(x / y) <= z`.
    """

    kind: Literal["second_order", "exponential"]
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

    def excess(self, point: Floats) -> Floats:
        """How far each cone is from holding, relative to the size of its terms where they exceed 1."""
        values = (self.matrix @ point[: self.matrix.shape[1]]).reshape(self.offset.shape) + self.offset
        if self.kind == "second_order":
            outside = np.linalg.norm(values[:, 1:], axis=1) - values[:, 0]
        else:
            y, z = np.maximum(values[:, 1:], 1e-12).T
            outside = np.maximum(values[:, 0] - y * np.log(z / y), -values[:, 1:].min(axis=1))
        return np.asarray(outside / np.maximum(1.0, abs(values).max(axis=1)))
