"""Limits that share one risk, in the form that chance methods work on."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from flexwright.compilers._passes import Guarantee, Ledger
from flexwright.dsl._algebra.distributions import Normal, Samples
from flexwright.dsl._algebra.expression import Comparison, Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import interval
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Shape


@dataclass(frozen=True, eq=False)
class Limits:
    """The limits `nominal + exposure @ w <= 0`, for a random vector `w`.

    Attributes:
        nominal: Each limit's value at `w = 0`, as an expression of shape `(limits,)`.
        exposure: Its change with each entry of `w`, as an expression of shape `(limits, entries)`.
    """

    nominal: Expression
    exposure: Expression
    _origins: Origins
    _model: Model
    _ledger: Ledger
    _ranges: tuple[Floats, Floats]

    def __len__(self) -> int:
        return len(self.nominal)

    def __getitem__(self, picked: Ints | Mask) -> Limits:
        return replace(
            self, nominal=self.nominal[picked], exposure=self.exposure[picked], _origins=self._origins[picked]
        )

    def _with(self, nominal: Expression, exposure: Expression) -> Limits:
        return replace(self, nominal=nominal, exposure=exposure)

    def _sizes(self, point: Floats, units: Floats) -> Floats:
        """The size of each limit's terms, against which the audit measures a breach."""
        sizes = np.maximum(abs(point), units)
        return np.asarray(abs(self.nominal.matrix) @ sizes[: self.nominal.matrix.shape[1]] + abs(self.nominal.offset))

    def _add_rarely_binding(self, origins: Origins, comparison: Comparison) -> None:
        self._model.rarely_binding.append(self._model.as_rows(origins, comparison))

    def _each(self, name: str, shape: Shape) -> Origins:
        """Arrays with a row for each limit keep its label; any other takes that of the first limit."""
        size = int(np.prod(shape))
        per_limit = bool(shape) and shape[0] == len(self)
        return self._origins[np.arange(size) * len(self) // size if per_limit else np.zeros(size, np.int64)].part(name)

    def variable(
        self, name: str, shape: Shape, lower: Any = -np.inf, upper: Any = np.inf, *, integer: bool = False
    ) -> Expression:
        """Declare an array of decisions.

        Args:
            name: Its name, after that of the limits.
            shape: Its shape, as a tuple.
            lower: Lower bounds: one number, or an array that broadcasts. Default: -inf.
            upper: Upper bounds, likewise. Default: inf.
            integer: Whether the values must be whole numbers. Default: False.
        """
        return self._model.variable(self._each(name, shape), lower, upper, integer=integer).reshape(shape)

    def require(self, name: str, comparison: Comparison) -> None:
        """Add a constraint with no random terms.

        Args:
            name: Its name, after that of the limits.
            comparison: Expressions compared by `<=`, `>=`, `==` or `between`.
        """
        self._model.require(self._each(name, comparison.body.shape), comparison)

    def require_norms(self, vectors: Expression, bounds: Expression) -> None:
        """The norm of each limit's row of `vectors` is at most its entry of `bounds`."""
        self._model.cones.append(self._model.as_cones(self._origins, concatenate([bounds[:, None], vectors], axis=1)))

    def range_of(self, expression: Expression) -> tuple[Floats, Floats]:
        """Bounds on `nominal`, `exposure` or an expression of them."""
        return interval(expression, *self._ranges)


@dataclass(frozen=True, eq=False)
class Request:
    """What a chance method is asked to ensure.

    Attributes:
        epsilon: The highest probability of a breach.
        joint: Whether that is for any limit being broken, rather than for each by itself.
        limits: How many limits share the request.
    """

    _distribution: Normal | Samples
    epsilon: float
    joint: bool
    limits: int
    decisions: int  # an upper bound on the rank of the limits' dependence on the variables
    confidence: float
    seed: int

    def samples(self, draws: int | None = None) -> Floats:
        """The given samples, or draws from a normal, as `(samples, entries)`.

        Args:
            draws: How many to draw from a normal. Default: 50 / epsilon, enough for 50 in the tail.
        """
        if isinstance(self._distribution, Normal):
            return self._distribution.draw(draws or math.ceil(50 / self.epsilon), np.random.default_rng(self.seed))
        return self._distribution.values

    def moments(self) -> tuple[Floats, Floats]:
        """The mean, as `(entries,)`, and the covariance, as `(entries, entries)`."""
        normal = self._distribution.moments()
        return normal.mean, (normal.factor @ normal.factor.T).toarray()

    @property
    def is_normal(self) -> bool:
        return isinstance(self._distribution, Normal)

    @property
    def epsilon_each(self) -> float:
        """The risk for each limit, by Bonferroni's inequality where the request is joint."""
        return self.epsilon / self.limits if self.joint else self.epsilon


class Counterpart(Protocol):
    """What a chance method, a function of a `Request`, returns.

    Attributes:
        guarantee: For the report: "exact", "conservative", "relaxed" or "statistical".
        assumption: For the report: what that guarantee rests on, in words.
    """

    @property
    def guarantee(self) -> Guarantee: ...

    @property
    def assumption(self) -> str: ...

    @property
    def reach(self) -> Floats:
        """The corners of a box, as a `(2, entries)` array. A limit that holds throughout it is left out."""

    def enforce(self, limits: Limits) -> None:
        """Add the variables and constraints that keep the risk.

        Args:
            limits: The limits to keep, which also take the variables and constraints.
        """
