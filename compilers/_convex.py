"""Squares and norms: as a quadratic cost or cones where the solver has them, and as tangents where not."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.compilers._pressure import Pressure
from flexwright.compilers._program import Feature
from flexwright.dsl._arrays import Floats, Ints, Mask
from flexwright.dsl._blocks import Rows
from flexwright.dsl._expression import Expression, as_expression, concatenate
from flexwright.dsl._model import ConvexKind, ConvexTerm, Model
from flexwright.dsl._origins import Origins

_FAR_TANGENTS = np.outer([-1, 1], 10.0 ** np.arange(0, 7, 2)).ravel()


def evaluate(kind: ConvexKind, arguments: Floats) -> Floats:
    squares = np.asarray((arguments**2).sum(axis=-1))
    return squares if kind == "sum_squares" else np.sqrt(squares)


def lower_convex_constraints(model: Model) -> None:
    """Turn norms, and squares that constraints use, into cones. Terms that only add to the cost stay."""
    if not model.convex_terms:
        return
    constraints, overall = Pressure.of_constraints(model), Pressure.of(model)
    terms, model.convex_terms = model.convex_terms, []
    for term in terms:
        if overall.up[term.outputs].any():
            raise term.origin.refusal(
                "a square or a norm is not convex when it is maximised, limited from below, or part of an "
                "equality. Minimise it or limit it from above, or use a surrogate."
            )
        bound = model.column(term.outputs)[:, None]
        if term.kind == "norm":
            model.cones.append(model.as_cones(term.origin, concatenate([bound, term.arguments], axis=1)))
        elif constraints.down[term.outputs].any():
            scale = _typical_square(model, term)[:, None]
            rotated = [bound + scale, bound - scale, 2 * np.sqrt(scale) * term.arguments]
            model.cones.append(model.as_cones(term.origin, concatenate(rotated, axis=1)))
        else:
            model.convex_terms.append(term)


def _typical_square(model: Model, term: ConvexTerm) -> Floats:
    """The rotated cone is best conditioned, and best approximated, where the square is near this value."""
    largest = np.minimum(
        implied_bounds(model.rows, *model.ranges())[1][term.outputs],
        (abs(np.array(model.range_of(term.arguments))).max(axis=0) ** 2).sum(axis=1),
    )
    return np.where(np.isfinite(largest) & (largest > 0), largest, 1.0)


def cost_features(model: Model) -> frozenset[Feature]:
    return frozenset({Feature.QUADRATIC_COST} if model.convex_terms else ())


def lower_convex_costs(model: Model, native: frozenset[Feature], tolerance: float, ledger: Ledger) -> Expression:
    """Returns the expressions whose squares the program adds to its linear cost."""
    terms, model.convex_terms = model.convex_terms, []
    prices = model.total_cost().matrix.toarray()[0]
    roots = [as_expression(np.empty(0))]
    for term in terms:
        weighted = (np.sqrt(prices[term.outputs])[:, None] * term.arguments).reshape(-1)
        model.add_cost(term.origin.name, -prices[term.outputs] * model.column(term.outputs))
        if Feature.QUADRATIC_COST in native:
            roots.append(weighted)
        else:
            origins = Origins.of(term.origin.part("square", term.arguments.shape[1]))
            _approximate_squares(model, weighted, origins, tolerance, ledger)
    return model.own(concatenate(roots))


@dataclass(frozen=True, eq=False)
class _Tangents:
    """`squares >= roots ** 2`, from below."""

    model: Model
    roots: Expression
    squares: Expression
    origins: Origins
    tolerance: float

    def at(self, entries: Ints | Mask, values: Floats) -> Rows:
        tangent = self.squares[entries] >= 2 * values * self.roots[entries] - values**2
        return self.model.as_rows(self.origins[entries], tangent)

    def broken_at(self, point: Floats) -> Rows:
        values = self.roots.at(point)
        shortfall = values**2 - self.squares.at(point)
        allowed = max(self.tolerance * float(values @ values), 1e-6 * len(values))
        broken = (shortfall > allowed / len(values)) & (shortfall.sum() > allowed)
        return self.at(broken, values[broken])


def _approximate_squares(model: Model, roots: Expression, origins: Origins, tolerance: float, ledger: Ledger) -> None:
    squares = model.variable(origins, 0.0)
    model.add_cost(origins.arrays[0].name, squares)
    tangents = _Tangents(model, roots, squares, origins.part("tangent"), tolerance)
    least, greatest = model.range_of(roots)
    bounded = np.isfinite(least) & np.isfinite(greatest)
    if ledger.lazy:
        count, detail = (5, f"Tangents are added until the squares are understated by at most {100 * tolerance:g} %.")
        ledger.cost_cuts.append(tangents)
        model.rows += [tangents.at(~bounded, np.full((~bounded).sum(), far)) for far in _FAR_TANGENTS]
    elif bounded.all():
        count = int(np.ceil(tolerance**-0.5)) + 1
        detail = f"{count} tangents understate each square by at most {100 * tolerance:g} % of its largest value."
    else:
        raise origins.arrays[0].refusal(
            "a square needs bounded variables to be written for a linear solver. Bound them, or use gurobi."
        )
    model.rows += [tangents.at(bounded, values) for values in np.linspace(least[bounded], greatest[bounded], count)]
    ledger.records.append(PassRecord("tangents", origins.arrays[0].name, "relaxed", detail))
