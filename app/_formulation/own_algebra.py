"""Puts the user's own variables, random vectors, constraints and objective into a case."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from flexwright._formulation.case import Case
from flexwright._formulation.declarations import Declarations
from flexwright._formulation.parameters import bind_bounds
from flexwright._formulation.probes import NamedConstraint
from flexwright.compilers._chance.lowering import METHODS
from flexwright.dsl._algebra.expression import Comparison, Expression, as_expression, in_order_of
from flexwright.dsl._algebra.model import Model, plainly
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._algebra.risk import Risk
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._algebra.uncertain import expectation, require_uncertain
from flexwright.dsl._base.arrays import Shape
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._data.bounds import open_labels, without_times
from flexwright.dsl._scheduling.random_vector import Random
from flexwright.dsl._spec.schema import Variable


def _origin(case: Case, section: str, name: str, shape: Shape) -> Origin:
    """An array whose first dimension is as long as the horizon is taken to run over its steps."""
    axes: tuple[Axis, ...] = ()
    if case.market and shape[:1] == (case.market.horizon.steps,):
        axes = (case.market.horizon.axis, *(Axis("", range(size)) for size in shape[1:]))
    return Origin(name, shape, axes, case.model.locate((section, name)))


def add_variable(
    declarations: Declarations, name: str, size: Any, bounds: tuple[Any, Any], integer: bool
) -> Expression:
    if any(isinstance(bound, str) for bound in bounds):
        raise InputError("a bound cannot be text. Give numbers, or what `parameter` returns.")
    case, (lower, upper) = declarations.case, map(_as_far_as_known, bounds, (-np.inf, np.inf))
    declared = Variable(size=size, lower=lower, upper=upper, integer=integer)
    try:
        shape = tuple(declared.size or np.broadcast_shapes(declared.lower.shape, declared.upper.shape))
        moderate((case.model.width + math.prod(shape),))
        for bound in (declared.lower, declared.upper):
            np.broadcast_to(bound, shape)
    except ValueError:
        raise InputError("the bounds do not fit the size. Give one number, or one for each entry.") from None
    horizon = case.market.horizon if case.market else None
    labels = open_labels(shape, horizon)
    least = in_order_of(labels, shape, without_times(lower, horizon), declared.lower)
    most = in_order_of(labels, shape, without_times(upper, horizon), declared.upper)
    if ((least := snapped(least, most=most)) > most).any():
        raise InputError("a lower bound is above its upper bound. Swap them.")
    origin = _origin(case, "variables", name, shape)
    variable = case.model.variable(origin, least, most, integer=integer)._labelled(labels)
    if any(isinstance(bound, Expression) for bound in bounds):
        bind_bounds(declarations, name, variable, *bounds)
    case.variables[name] = variable
    return variable


def _as_far_as_known(bound: Any, infinity: float) -> Any:
    """A bound that rests on parameters is set later."""
    return np.full(bound.shape, infinity) if isinstance(bound, Expression) else bound


def add_random(case: Case, name: str, declared: Random) -> Expression:
    distribution, size, labels = declared._distribution(case.market.horizon if case.market else None)
    return case.model.random(_origin(case, "random", name, (size,)), distribution)._labelled(labels)


def add_constraint(case: Case, name: str, comparisons: Sequence[Comparison], own_risk: Mapping[str, Any]) -> None:
    model = case.model
    if not comparisons or not all(isinstance(comparison, Comparison) for comparison in comparisons):
        raise InputError("a constraint must compare expressions with <=, >= or ==.")
    rows = [model.as_rows(_origin(case, "constraints", name, part.body.shape), part) for part in comparisons]
    if any(model.is_random(part.body) for part in comparisons) or (own_risk and case.has_errors):
        risk = dict(case.risk or {}) | dict(own_risk)
        require_uncertain(model, name, rows, read_risk(risk) if "epsilon" in risk else None)
    elif own_risk:
        raise InputError(f"this constraint has no random term. Remove `{next(iter(own_risk))}`.")
    else:
        model.rows += rows
        case.constraints.update(part.origins.arrays[0] for part in rows)
        model.wordings += [(part.origins.arrays[0], plainly) for part in rows]
    case.named_constraints[name] = NamedConstraint.of(model, comparisons, rows)


def add_objective(model: Model, value: Any, *, maximize: bool) -> None:
    objective = model.own(as_expression(value))
    if objective.size != 1:
        raise InputError(f"the objective has the shape {objective.shape}. Make it one number, with sum().")
    model.add_cost("objective", expectation(model, -objective if maximize else objective))
    model.maximize |= maximize


def read_risk(declared: Any) -> Risk:
    risk = Risk.read(declared)
    with under("method"):
        METHODS.load(risk.method)
    return risk
