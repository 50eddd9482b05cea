"""Limits that share one risk, in the form that chance methods work on."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from flexwright.compilers._passes import Guarantee, Ledger
from flexwright.dsl._arrays import Floats, Ints, Mask, Shape
from flexwright.dsl._expression import Comparison, Expression, concatenate
from flexwright.dsl._model import Model
from flexwright.dsl._origins import Origins
from flexwright.dsl._random import Distribution


@dataclass(frozen=True, eq=False)
class Limits:
    """`nominal + exposure @ w <= 0` for a random vector `w`: shapes `(limits,)` and `(limits, entries)`."""

    nominal: Expression
    exposure: Expression
    _origins: Origins
    _model: Model
    _ledger: Ledger

    def __len__(self) -> int:
        return len(self.nominal)

    def __getitem__(self, picked: Ints | Mask) -> Limits:
        return Limits(self.nominal[picked], self.exposure[picked], self._origins[picked], self._model, self._ledger)

    def _each(self, name: str, shape: Shape) -> Origins:
        """Arrays with a row for each limit keep its label; any other takes that of the first limit."""
        size = int(np.prod(shape))
        per_limit = bool(shape) and shape[0] == len(self)
        return self._origins[np.arange(size) * len(self) // size if per_limit else np.zeros(size, np.int64)].part(name)

    def variable(
        self, name: str, shape: Shape, lower: Any = -np.inf, upper: Any = np.inf, *, integer: bool = False
    ) -> Expression:
        return self._model.variable(self._each(name, shape), lower, upper, integer=integer).reshape(shape)

    def require(self, name: str, comparison: Comparison) -> None:
        self._model.require(self._each(name, comparison.body.shape), comparison)

    def require_norms(self, vectors: Expression, bounds: Expression) -> None:
        """The norm of each limit's row of `vectors` is at most its entry of `bounds`."""
        self._model.cones.append(self._model.as_cones(self._origins, concatenate([bounds[:, None], vectors], axis=1)))

    def range_of(self, expression: Expression) -> tuple[Floats, Floats]:
        return self._model.range_of(expression)


@dataclass(frozen=True, eq=False)
class Request:
    """Break the limits with probability at most `epsilon`: any of them if `joint`, else each by itself."""

    distribution: Distribution
    epsilon: float
    joint: bool
    limits: int
    seed: int

    @property
    def epsilon_each(self) -> float:
        """The risk for each limit, by Bonferroni's inequality where the request is joint."""
        return self.epsilon / self.limits if self.joint else self.epsilon


class Counterpart(Protocol):
    """What a chance method, a function of a `Request`, returns."""

    @property
    def guarantee(self) -> Guarantee: ...

    @property
    def assumption(self) -> str: ...

    def support(self, directions: Floats) -> Floats:
        """For each row of `directions`, the most that `enforce` can ask of a limit with that exposure."""

    def enforce(self, limits: Limits) -> None:
        """Add the variables and constraints."""
