"""A program as plain data, which is all that a backend sees."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import StrEnum
from typing import Any, Literal

import numpy as np

from flexwright.dsl._algebra.blocks import Columns, Cones, Rows
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Sparse, widen

TOLERANCE = 1e-6
"""How far an audited row or bound may be off, relative to the size of its terms."""

INTEGER_TOLERANCE = 1e-5


class Feature(StrEnum):
    """What a program may have beyond linear rows.

    Attributes:
        INTEGERS: Columns that must be whole numbers.
        QUADRATIC_COST: A term `x @ quadratic @ x` in the cost.
        SECOND_ORDER_CONES: Vectors `(t, v)` with `|v| <= t`.
        EXPONENTIAL_CONES: Vectors `(x, y, z)` with `y exp(x / y) <= z`.
        SOS1: Pairs of columns of which at most one is nonzero.
        INDICATORS: Binaries that hold one column at zero if they are 0, and another if they are 1.
    """

    INTEGERS = "integer variables"
    QUADRATIC_COST = "a quadratic cost"
    SECOND_ORDER_CONES = "second-order cones"
    EXPONENTIAL_CONES = "exponential cones"
    SOS1 = "SOS1 constraints"
    INDICATORS = "indicator constraints"


CONVEX = frozenset({Feature.QUADRATIC_COST, Feature.SECOND_ORDER_CONES, Feature.EXPONENTIAL_CONES})


@dataclass(frozen=True, eq=False)
class Program:
    """Minimise `x @ quadratic @ x + cost @ x + offset` subject to the columns, rows and cones.

    With `maximize`, the user's objective is the negative of this; only native models and files show it so.

    Attributes:
        columns: The variables' `lower` and `upper` bounds and `integer` flags, each `(columns,)`.
        rows: The constraints `lower <= matrix @ x <= upper`, with a sparse `(rows, columns)` matrix.
        cost: The linear cost, as `(columns,)`.
        offset: The constant cost. Default: 0.
        quadratic: The quadratic cost, as a sparse `(columns, columns)` matrix. Default: none.
        cones: Blocks of one `kind`, each row of `(matrix @ x).reshape(offset.shape) + offset` a cone. Default: none.
    """

    columns: Columns
    rows: Rows
    cost: Floats
    offset: float = 0.0
    quadratic: Sparse | None = None
    cones: tuple[Cones, ...] = field(default=())
    sos1_pairs: Ints = field(default_factory=lambda: np.empty((0, 2), np.int64))  # at most one is nonzero
    indicators: Ints = field(default_factory=lambda: np.empty((0, 3), np.int64))  # a binary; zero if it is 0; if 1
    maximize: bool = False
    units: Floats | None = None  # of each column, for scaling
    centre: Floats | None = None  # a point near the optimum, for scaling; it may lack the last columns

    @property
    def features(self) -> frozenset[Feature]:
        present = {
            Feature.INTEGERS: self.columns.integer.any(),
            Feature.SOS1: len(self.sos1_pairs) > 0,
            Feature.INDICATORS: len(self.indicators) > 0,
            Feature.QUADRATIC_COST: self.quadratic is not None,
            Feature.SECOND_ORDER_CONES: any(cones.kind != "exponential" for cones in self.cones),
            Feature.EXPONENTIAL_CONES: any(cones.kind == "exponential" for cones in self.cones),
        }
        return frozenset(feature for feature, found in present.items() if found)

    def with_columns(self, **arrays: Any) -> Program:
        return replace(self, columns=replace(self.columns, **arrays))

    def with_choices_of(self, point: Floats) -> Program:
        """The convex program that is left with the integers, and the zero of each SOS1 pair and indicator, held."""
        columns, pairs, (binary, *zeros) = self.columns, self.sos1_pairs, self.indicators.T
        lower, upper = (np.where(columns.integer, point.round(), ends) for ends in (columns.lower, columns.upper))
        upper[pairs[np.arange(len(pairs)), point[pairs].argmin(axis=1)]] = 0.0
        upper[np.where(point[binary] > 0.5, zeros[1], zeros[0])] = 0.0
        return self.with_columns(lower=lower, upper=upper).relaxed()

    def relaxed(self) -> Program:
        continuous = self.with_columns(integer=np.zeros(len(self.columns), bool))
        return replace(continuous, sos1_pairs=self.sos1_pairs[:0], indicators=self.indicators[:0])

    def units_of(self, columns: Ints) -> Floats | None:
        return None if self.units is None else self.units[columns]

    def with_constant_as_column(self) -> Program:
        """The same linear program with one more column, fixed at 1, that carries the offset."""
        one = Columns(np.ones(1), np.ones(1), np.zeros(1, bool), Origins.of(Origin("objective constant", ())))
        rows = replace(self.rows, matrix=widen(self.rows.matrix, len(self.columns) + 1))
        return Program(
            Columns.join([self.columns, one]), rows, np.append(self.cost, self.offset), maximize=self.maximize
        )

    def objective(self, point: Floats) -> float:
        square = 0.0 if self.quadratic is None else point @ (self.quadratic @ point)
        return float(square + self.cost @ point + self.offset)

    def contradiction(self) -> str | None:
        """A bound or row that no point can meet on its own. Solvers differ on these, so they get none."""
        for block in (self.columns, self.rows):
            crossed = (block.lower > block.upper) | (block.lower == np.inf) | (block.upper == -np.inf)
            if isinstance(block, Rows):
                crossed |= (np.diff(block.matrix.indptr) == 0) & ((block.lower > 0) | (block.upper < 0))
            if crossed.any():
                return block.origins.label(int(crossed.argmax()))
        for cones in self.cones:
            is_constant, zeros = np.diff(cones.matrix.indptr[:: cones.dimension]) == 0, np.zeros(len(self.columns))
            if (crossed := is_constant & (cones.excess(zeros, zeros) > TOLERANCE)).any():
                return cones.origins.label(int(crossed.argmax()))
        return None


def first_breach(
    point: Floats, columns: Columns, constraints: list[Rows | Cones], units: Floats, tolerance: float = TOLERANCE
) -> str | None:
    """Describe something that `point` breaks, if it breaks anything."""
    values = point[: len(columns)]
    if not np.isfinite(values).all():
        return f"{columns.origins.label(int(np.isfinite(values).argmin()))} has no value"
    outside = np.maximum(columns.lower - values, values - columns.upper) / np.maximum(units[: len(values)], abs(values))
    checks = [
        (columns.origins, outside, tolerance, "is outside its bounds"),
        (columns.origins, columns.integer * abs(values - values.round()), INTEGER_TOLERANCE, "is not whole"),
        *((block.origins, block.excess(point, units), tolerance, "is broken") for block in constraints),
    ]
    for origins, excess, allowed, verdict in checks:
        if (excess > allowed).any():
            return f"{origins.label(int(excess.argmax()))} {verdict} (by {excess.max():.2g})"
    return None


Stop = Literal["optimal", "infeasible", "unbounded", "limit", "interrupted"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Why a solver stopped, and, as a separate matter, whether it has a point.

    Args:
        stop: "optimal", "infeasible", "unbounded", "limit" or "interrupted". "unbounded" may also mean "unbounded
            or infeasible": Flexwright settles which.
        point: The best values of the variables, as `(columns,)`. Default: none was found.
        bound: A proven lower bound on the objective, with its offset. Default: none.
    """

    stop: Stop
    point: Floats | None = None
    bound: float | None = None
    row_duals: Floats | None = None  # the change in cost for each unit that a row's limit rises
    basis: Any = None  # whatever lets the same backend start warm on a similar program
    first_point_s: float | None = None
    column_duals: Floats | None = None  # the same for a column's bound


def size_of(program: Program) -> dict[str, int]:
    columns = program.columns
    binary = columns.integer & (columns.lower >= 0) & (columns.upper <= 1)
    return {
        "variables": len(columns),
        "binaries": int(binary.sum()),
        "integers": int((columns.integer & ~binary).sum()),
        "rows": len(program.rows),
        "cones": sum(map(len, program.cones)),
        "nonzeros": int(program.rows.matrix.nnz),
    }
