"""Squares, norms and relative entropy: in a solver's own terms where it has them, and as tangents where not."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.compilers._polarity import Polarity
from flexwright.compilers._program import Feature
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.model import TINY_SHARE, ConvexTerm, Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask

_WIDEST_LOG_RATIO = 12.0  # keeps a tangent's coefficient exp(log_ratio) within what solvers handle
_EXPORTED_LOG_RATIO = 6.0  # the reach of tangents that cannot be added to later; exp(6) is about 400
_FIRST_LOG_RATIOS = (-2.0, 0.0, 2.0)  # around the defaults, for want of a guess
_FIRST_TANGENTS = 5  # across a square's range; cuts add the rest
_AROUND_GUESS = (0.998, 1.002)  # two close tangents make a kink at the guess, which the next solution keeps to
_LEAST_SHORTFALL = 1e-6  # a cut for less would be lost in the solver's tolerance
# Out to ±1e6, so that a square of something unbounded does not leave the first LP unbounded.
_FAR_TANGENTS = np.outer([-1, 1], 10.0 ** np.arange(0, 7, 2)).ravel()


def lower_convex_constraints(model: Model) -> None:
    """Turn norms, and squares that constraints use, into cones. Terms that only add to the cost stay."""
    if not model.convex_terms:
        return
    constraints, overall = Polarity.of_constraints(model), Polarity.of(model)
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
        bound = model.column(term.outputs)[:, None]
        if term.kind == "norm":
            model.cones.append(model.as_cones(term.origins, concatenate([bound, term.arguments], axis=1)))
        elif constraints.down[term.outputs].any():
            # |x|² <= t is |(t - s, 2 √s x)| <= t + s, for any s > 0.
            scale = _typical_square(model, term)[:, None]
            rotated = [bound + scale, bound - scale, 2 * np.sqrt(scale) * term.arguments]
            model.cones.append(model.as_cones(term.origins, concatenate(rotated, axis=1)))
        else:
            model.convex_terms.append(term)


def _typical_square(model: Model, term: ConvexTerm) -> Floats:
    """The rotated cone is best conditioned, and best approximated, where the square is near this value."""
    _, upper = implied_bounds(model.rows, *model.ranges())
    magnitudes = abs(np.array(model.range_of(term.arguments))).max(axis=0)
    largest = np.minimum(upper[term.outputs], (magnitudes**2).sum(axis=1))
    return np.where(np.isfinite(largest) & (largest > 0), largest, 1.0)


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
            _lower_entropy(model, term, prices[term.outputs], Feature.EXPONENTIAL_CONES in native, tolerance, ledger)
            continue
        weighted = (np.sqrt(prices[term.outputs])[:, None] * term.arguments).reshape(-1)
        model.add_cost(term.origin.name, -prices[term.outputs] * model.column(term.outputs))
        origins = term.origins[np.repeat(np.arange(len(term.outputs)), term.arguments.shape[1])].part("square")
        if Feature.QUADRATIC_COST in native:
            roots += _with_free_roots_as_variables(model, weighted, origins)
        else:
            _approximate_squares(model, weighted, origins, tolerance, ledger)
    return model.own(concatenate(roots))


def _with_free_roots_as_variables(model: Model, roots: Expression, origins: Origins) -> list[Expression]:
    """Multiplied out, the square of an unbounded sum has no linear bound, and SCIP then never proves anything."""
    least, greatest = model.range_of(roots)
    is_sum = np.diff(roots.matrix.indptr) + (roots.offset != 0) > 1
    if not (free := is_sum & ~np.isfinite(greatest - least)).any():
        return [roots]
    variables = model.variable(origins[free])
    model.rows.append(model.as_rows(origins[free].part("root"), variables == roots[free]))
    return [roots[~free], variables]


@dataclass(frozen=True, eq=False)
class _Tangents:
    """`squares >= roots²`, from below: the tangent at `v` is `squares >= 2 v roots - v²`."""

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
        allowed = max(self.tolerance * float(values @ values), _LEAST_SHORTFALL * len(values))
        broken = (shortfall > allowed / len(values)) & (shortfall.sum() > allowed)
        return self.at(broken, values[broken])


def _approximate_squares(model: Model, roots: Expression, origins: Origins, tolerance: float, ledger: Ledger) -> None:
    squares = model.variable(origins, 0.0)
    model.add_cost(origins.arrays[0].name, squares)
    tangents = _Tangents(model, roots, squares, origins.part("tangent"), tolerance)
    least, greatest = model.range_of(roots)
    bounded = np.isfinite(least) & np.isfinite(greatest)
    if ledger.lazy:
        count = _FIRST_TANGENTS
        detail = f"Tangents are added until the squares are understated by at most {100 * tolerance:g} %."
        ledger.cost_cuts.append(tangents)
        if ledger.guess is not None:
            guess = roots.at(ledger.guess)
            model.rows += [tangents.at(np.arange(len(roots)), guess * factor) for factor in _AROUND_GUESS]
        model.rows += [tangents.at(~bounded, np.full((~bounded).sum(), far)) for far in _FAR_TANGENTS]
    elif bounded.all():  # between tangents that lie h apart, the error is at most h² / 4
        count = int(np.ceil(tolerance**-0.5)) + 1
        detail = f"{count} tangents understate each square by at most {100 * tolerance:g} % of its largest value."
    else:
        raise origins.arrays[0].refusal(
            "a square needs bounded variables to be written for a linear solver. Bound them, or use gurobi."
        )
    model.rows += [tangents.at(bounded, values) for values in np.linspace(least[bounded], greatest[bounded], count)]
    ledger.records.append(PassRecord("tangents", origins.arrays[0].name, "relaxed", detail))


@dataclass(frozen=True, eq=False)
class _EntropyTangents:
    """`output >= x log(x / y)`, from below: the plane that touches it along the ray `x = y exp(log_ratio)`."""

    model: Model
    term: ConvexTerm
    prices: Floats
    tolerance: float

    def at(self, entries: Ints | Mask, log_ratio: Floats | float) -> Rows:
        pairs, output = self.term.arguments[entries], self.model.column(self.term.outputs[entries])
        tangent = output >= pairs[:, 0] * (log_ratio + 1) - pairs[:, 1] * np.exp(log_ratio)
        return self.model.as_rows(self.term.origins[entries].part("tangent"), tangent)

    def log_ratios(self, point: Floats) -> Floats:
        x, y = np.maximum(self.term.arguments.at(point), TINY_SHARE).T
        return np.asarray(np.clip(np.log(x / y), -_WIDEST_LOG_RATIO, _WIDEST_LOG_RATIO))

    def broken_at(self, point: Floats) -> Rows:
        x, y = np.maximum(self.term.arguments.at(point), TINY_SHARE).T
        log_ratio = self.log_ratios(point)
        values = x * (log_ratio + 1) - y * np.exp(log_ratio)
        shortfall = values - point[self.term.outputs]
        allowed = self.tolerance * max(float(self.prices @ values), 0.0)
        over_its_share = (self.prices * shortfall > allowed / len(x)) & (shortfall > _LEAST_SHORTFALL)
        broken = over_its_share & (self.prices @ shortfall > allowed)
        return self.at(broken, log_ratio[broken])


def _lower_entropy(
    model: Model, term: ConvexTerm, prices: Floats, is_native: bool, tolerance: float, ledger: Ledger
) -> None:
    if is_native:
        cones = model.as_cones(
            term.origins, concatenate([-model.column(term.outputs)[:, None], term.arguments], axis=1)
        )
        model.cones.append(replace(cones, kind="exponential"))
        return
    tangents = _EntropyTangents(model, term, prices, tolerance)
    if ledger.lazy:
        log_ratios: list[Floats | float]
        if ledger.guess is None:
            log_ratios = list(_FIRST_LOG_RATIOS)
        else:  # a kink at the guess, as for squares
            guess, near = tangents.log_ratios(ledger.guess), np.sqrt(tolerance) / 2
            log_ratios = [guess - near, guess + near]
        detail = f"Tangents are added until the discomfort is understated by at most {100 * tolerance:g} %."
        ledger.cost_cuts.append(tangents)
    else:  # between tangents that lie h apart, the error is at most x h² / 8
        log_ratios = list(np.arange(-_EXPORTED_LOG_RATIO, _EXPORTED_LOG_RATIO, np.sqrt(8 * tolerance)))
        reach = "for probabilities within 400 times their defaults"
        detail = f"Tangents understate a step's discomfort by at most {tolerance:g} times the penalty, {reach}."
    model.rows += [tangents.at(np.arange(len(prices)), log_ratio) for log_ratio in log_ratios]
    ledger.records.append(PassRecord("tangents", term.origin.name, "relaxed", detail))
