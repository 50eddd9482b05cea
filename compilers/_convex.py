"""Squares, norms and relative entropy: as cones and a quadratic cost, or as tangents in a linear export."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.compilers._polarity import Polarity
from flexwright.compilers._program import Feature
from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import Call, ConvexTerm, interval

_EXPORTED_LOG_RATIO = 6.0  # the reach of tangents that cannot be added to later; exp(6) is about 400


def lower_convex_constraints(model: Model, calls: Sequence[Call]) -> None:
    """Turn norms, and squares that constraints use, into cones. Terms that only add to the cost stay."""
    if not model.convex_terms:
        return
    constraints, overall = Polarity.of_constraints(model, calls), Polarity.of(model, calls)
    terms, model.convex_terms = model.convex_terms, []
    for term in terms:
        if term.kind == "relative_entropy":  # only ensembles make these, and only as costs
            model.convex_terms.append(term)
            continue
        if overall.up[term.outputs].any():
            raise term.origin.refusal(
                "a square or a norm is not convex when it is maximised, limited from below, or part of an "
                "equality. Minimise it or limit it from above, or use a surrogate."
            )
        if term.kind == "sum_squares" and not constraints.down[term.outputs].any():
            model.convex_terms.append(term)
            continue
        cones = model.as_cones(term.origins, concatenate([model.column(term.outputs)[:, None], term.arguments], axis=1))
        model.cones.append(cones if term.kind == "norm" else replace(cones, kind="square"))


def rotate_squares(model: Model) -> None:
    """For an export: squares as second-order cones, which are best approximated near the square's greatest value."""
    for position, cones in enumerate(model.cones):
        if cones.kind == "square":
            members = Expression(model, cones.matrix, cones.offset)
            allowed = interval(members[:, 0], *implied_bounds(model.rows, *model.ranges()))[1]
            magnitudes = abs(np.array(model.range_of(members[:, 1:]))).max(axis=0)
            largest = np.minimum(allowed, (magnitudes**2).sum(axis=1))
            model.cones[position] = cones.as_second_order(np.where(np.isfinite(largest) & (largest > 0), largest, 1.0))


def cost_features(model: Model) -> frozenset[Feature]:
    needs = {"sum_squares": Feature.QUADRATIC_COST, "relative_entropy": Feature.EXPONENTIAL_CONES}
    return frozenset(needs[term.kind] for term in model.convex_terms)


def lower_convex_costs(model: Model, native: frozenset[Feature], tolerance: float, ledger: Ledger) -> Expression:
    """Returns the expressions whose squares the program adds to its linear cost."""
    terms, model.convex_terms = model.convex_terms, []
    prices = model.total_cost().matrix.toarray()[0]
    roots = [as_expression(np.empty(0))]
    for term in terms:
        if term.kind == "relative_entropy":
            _lower_entropy(model, term, Feature.EXPONENTIAL_CONES in native, tolerance, ledger)
            continue
        weighted = (np.sqrt(prices[term.outputs])[:, None] * term.arguments).reshape(-1)
        model.add_cost(term.origin.name, -prices[term.outputs] * model.column(term.outputs))
        origins = term.origins[np.repeat(np.arange(len(term.outputs)), term.arguments.shape[1])].part("square")
        if Feature.QUADRATIC_COST in native:
            roots += _with_roots_as_variables(model, weighted, origins, every=ledger.lazy)
        else:
            _approximate_squares(model, weighted, origins, tolerance, ledger)
    return model.own(concatenate(roots))


def _with_roots_as_variables(model: Model, roots: Expression, origins: Origins, *, every: bool) -> list[Expression]:
    """Give `every` sum that is squared a variable, or else only the unbounded ones.

    Multiplied out, a square cancels against its constant, and that of an unbounded sum has no linear bound.
    """
    terms = np.diff(roots.matrix.indptr)
    least, greatest = model.range_of(roots)
    named = (terms > 0) & (terms + (roots.offset != 0) > 1) & (every | ~np.isfinite(greatest - least))
    if not named.any():
        return [roots]
    variables = model.variable(origins[named])
    model.rows.append(model.as_rows(origins[named].part("root"), variables == roots[named]))
    return [roots[~named], variables]


def _approximate_squares(model: Model, roots: Expression, origins: Origins, tolerance: float, ledger: Ledger) -> None:
    """`squares >= 2 v roots - v²` at values `v` that lie `h` apart, between which the error is at most `h² / 4`."""
    least, greatest = model.range_of(roots)
    if not np.isfinite(greatest - least).all():
        raise origins.arrays[0].refusal(
            "a square needs bounded variables to be written for a linear solver. Bound them, or use gurobi."
        )
    squares = model.variable(origins, 0.0)
    model.add_cost(origins.arrays[0].name, squares)
    count = int(np.ceil(tolerance**-0.5)) + 1
    for values in np.linspace(least, greatest, count):
        model.require(origins.part("tangent"), squares >= 2 * values * roots - values**2)
    detail = f"{count} tangents understate each square by at most {100 * tolerance:g} % of its largest value."
    ledger.records.append(PassRecord("tangents", origins.arrays[0].name, "relaxed", detail))


def _lower_entropy(model: Model, term: ConvexTerm, is_native: bool, tolerance: float, ledger: Ledger) -> None:
    """`output >= x log(x / y)`: as a cone, or as the planes `x (r + 1) - y exp(r)` that touch it at log-ratios `r`."""
    output = model.column(term.outputs)
    if is_native:
        cones = model.as_cones(term.origins, concatenate([-output[:, None], term.arguments], axis=1))
        model.cones.append(replace(cones, kind="exponential"))
        return
    spacing = np.sqrt(8 * tolerance)  # between tangents that lie h apart, the error is at most x h² / 8
    for log_ratio in np.arange(-_EXPORTED_LOG_RATIO, _EXPORTED_LOG_RATIO + spacing, spacing):
        plane = term.arguments[:, 0] * (log_ratio + 1) - term.arguments[:, 1] * np.exp(log_ratio)
        model.require(term.origins.part("tangent"), output >= plane)
    reach = "for probabilities within 400 times their defaults"
    detail = f"Tangents understate a step's discomfort by at most {tolerance:g} times the penalty, {reach}."
    ledger.records.append(PassRecord("tangents", term.origin.name, "relaxed", detail))
