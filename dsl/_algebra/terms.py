"""What a model holds that is not linear, until a pass lowers it: calls, convex terms, exclusions and chance."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, row_range
from flexwright.dsl._base.errors import InputError, Key

if TYPE_CHECKING:
    from flexwright.dsl._algebra.distributions import Distribution
    from flexwright.dsl._algebra.predictor import Original, Predictor
    from flexwright.dsl._algebra.risk import Risk

TINY_SHARE = 1e-14  # stands in for zero in a logarithm

ConvexKind = Literal["sum_squares", "norm", "relative_entropy"]


@dataclass(frozen=True, eq=False)
class Call:
    """`outputs[i] = predictor(inputs[i])` for each copy `i`. `origin` has one entry a copy."""

    predictor: Predictor
    inputs: Expression
    outputs: Ints
    origin: Origin
    built_in: bool = False  # a maximum, a switch or a curve, not a user's network
    original: Original | None = None

    def value(self, point: Floats) -> Floats:
        return self.predictor.predict(self.inputs.at(point))

    def check_original(self, lower: Floats, upper: Floats) -> None:
        """Refuse a predictor that is not the user's model while the columns stay within these bounds."""
        if self.original:
            try:
                self.original.check_between(*interval(self.inputs, lower, upper))
            except InputError as error:
                raise self.origin.refusal(str(error)) from None


@dataclass(frozen=True, eq=False)
class ConvexTerm:
    """`outputs[i]` is a convex function of `arguments[i]`."""

    kind: ConvexKind
    arguments: Expression
    outputs: Ints
    origins: Origins

    @property
    def origin(self) -> Origin:
        return self.origins.arrays[0]

    def value(self, point: Floats) -> Floats:
        arguments = self.arguments.at(point)
        if self.kind == "relative_entropy":
            x, y = np.maximum(arguments, TINY_SHARE).T
            return np.asarray(x * np.log(x / y))
        squares = np.asarray((arguments**2).sum(axis=-1))
        return squares if self.kind == "sum_squares" else np.sqrt(squares)


@dataclass(frozen=True, eq=False)
class Exclusion:
    """Of two non-negative, bounded columns at most one is positive. `enforced` pairs get a binary."""

    first: Ints
    second: Ints
    enforced: Mask
    origin: Origin


@dataclass(frozen=True, eq=False)
class RandomVector:
    distribution: Distribution
    columns: Ints
    origin: Origin


@dataclass(frozen=True, eq=False)
class Products:
    """Column `columns[i]` stands for the random column `random[i]` times the decision `decision[i]`."""

    columns: Ints
    random: Ints
    decision: Ints


@dataclass(frozen=True, eq=False)
class Chance:
    """Limits with random terms. Those of one step form a group for the `joint` scope."""

    name: str
    key: Key
    risk: Risk
    rows: Rows
    discs: Cones | None = None  # line ratings: a constant radius, then two flows
    feeder_rows: int = 0  # how many of the last rows are the feeder model's
    is_enforced: bool = True  # with no `risk`, the violation rate is only reported
    is_relaxed: bool = False  # to what any method must ask, for a proof that there is no schedule
    has_parameters: bool = False  # which may take all errors out of it
    as_written: Rows | None = None  # of soft limits, whose `rows` have a priced slack
    scales: dict[int, float] = field(default_factory=dict)  # of each step's margins, from tuning
    fitted: dict[object, Any] = field(default_factory=dict)  # counterparts, kept between solves

    def without_feeder(self) -> Chance:
        return replace(self, rows=self.rows[np.arange(len(self.rows) - self.feeder_rows)], discs=None, feeder_rows=0)


def interval(expression: Expression, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """The range of each entry while the columns stay in a box."""
    least, greatest = row_range(expression.matrix, lower, upper)
    shape = expression.shape
    return least.reshape(shape) + expression.offset, greatest.reshape(shape) + expression.offset
