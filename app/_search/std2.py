"""ST-D2 (Hassan, Mieth, Chertkov, Deka and Dvorkin): ensembles and the feeder agree on power through prices.

Each ensemble answers the prices with a backward and a forward pass, and each step's power flow problem answers
them with its own view of the ensembles' power. The paper moves prices by plain dual ascent, whose step must be
tuned. Here each power flow problem is pulled towards the ensembles' answer, as stiffly as they resist moving, which
gives a Newton step on the prices. Each step of the horizon then takes as much of it as raises the dual bound.
"""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from flexwright._search.audit import SOURCE_TOLERANCE, audit, costed
from flexwright._search.solution import Solution, Status
from flexwright._search.stepwise import Stepwise
from flexwright.backends._backend import Backend
from flexwright.compilers._pipeline import Compiled
from flexwright.compilers._program import Feature, Outcome, first_breach
from flexwright.dsl._algebra.markov_chain import Chain, Response, respond
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, joined
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.executor import run_all
from flexwright.dsl._base.progress import log
from flexwright.dsl._scheduling.options import SolveOptions

_KEY = ("solve", "decompose")
_LEAST_GAP = 1e-4  # the prices close the last of the gap only slowly
_MOST_ITERATIONS = 100
_MOST_PUSHES = 8  # each twice as hard as the last
_SEARCHES = 12  # evaluations in a line search, each of which asks every ensemble
_LEAST_VARIANCE = 1e-3  # of that between the states, so that a saturated ensemble is not infinitely stiff
_ROOM = 0.01  # of the nominal power
_FIRM = 100.0  # times the stiffness: nearly a projection
_SHORT_STEP = 0.5  # of the Newton step; a shorter one suggests that the sensitivity was understated
_CAUTION_FACTOR = 4  # the most by which an iteration raises the assumed sensitivity, or lowers its floor
_PATIENCE_FACTOR = 5  # settling is dear, so after each try the bound must stall this much more


def _private_columns(model: Model) -> Ints:
    own = [term.outputs for term in model.convex_terms if term.kind == "relative_entropy"]
    return np.concatenate(
        [*own, *(part.ravel() for chain in model.chains for part in (chain.share_columns, chain.flow_columns))]
    )


def without_chains(model: Model) -> Model:
    """The feeder's side: each ensemble is only a power within its range."""
    for chain in model.chains:
        if not (chain.penalty > 0)[chain.defaults > 0].all():
            raise chain.origin.refusal("std2 needs a penalty above 0 on every possible transition.")
    prefixes, feeder = tuple(f"{chain.origin.name}.chain." for chain in model.chains), model.copy()
    feeder.rows = [
        rows for rows in model.rows if not (rows.origins.arrays and rows.origins.arrays[0].name.startswith(prefixes))
    ]
    feeder.convex_terms = [term for term in model.convex_terms if term.kind != "relative_entropy"]
    discomforts = joined([term.outputs for term in model.convex_terms if term.kind == "relative_entropy"])
    feeder.costs = [(name, cost) for name, cost in model.costs if not np.isin(cost.matrix.indices, discomforts).any()]
    return feeder


def _answer(question: tuple[Chain, Floats]) -> Response:
    return respond(*question)


@dataclass(eq=False)
class _Ensembles:
    """All chains side by side: arrays are flat, over each chain's steps and units."""

    chains: list[Chain]

    def split(self, values: Floats) -> list[Floats]:
        parts = np.split(values, np.cumsum([chain.level_columns.size for chain in self.chains])[:-1])
        return [part.reshape(chain.level_columns.shape) for part, chain in zip(parts, self.chains, strict=True)]

    def answer(self, prices: Floats) -> tuple[Floats, list[Response]]:
        responses = run_all(_answer, zip(self.chains, self.split(prices), strict=True))
        return np.concatenate([response.levels.ravel() for response in responses]), responses

    def sensitivity(self, responses: list[Response]) -> Floats:
        """How fast each level falls with its own price: `-d level / d price ≈ Var(level) / penalty`."""
        slopes = []
        for chain, response in zip(self.chains, responses, strict=True):
            variance = np.maximum(response.shares @ chain.levels**2 - response.levels**2, 0.0)
            floor = _LEAST_VARIANCE * chain.levels.var()
            penalty = np.average(chain.penalty, weights=chain.defaults)
            slopes.append((variance + floor).ravel() / penalty)
        return np.concatenate(slopes)

    def best_step(self, prices: Floats, change: Floats, gains: Floats, part: Ints) -> Floats:
        """The share of `change` for each power flow problem, whose own dual value rises by that share of its gain.

        It maximises `discomfort + tried @ levels + gains @ shares` over `0 <= shares <= 1`, where the ensembles answer
        `tried = prices + shares[part] * change`. `gains` has an entry for each problem; the others, for each level.
        """
        from scipy.optimize import minimize

        def loss(shares: Floats) -> tuple[float, Floats]:
            tried = prices + shares[part] * change
            levels, responses = self.answer(tried)
            value = sum(response.discomfort for response in responses) + tried @ levels + gains @ shares
            return -float(value), -gains - np.bincount(part, change * levels, len(gains))

        # In these units every share has a curvature near 1.
        _, responses = self.answer(prices)
        curvature = np.bincount(part, change**2 * self.sensitivity(responses), len(gains))
        scale = np.sqrt(curvature) + 1e-9  # never zero, since it divides

        def scaled(steps: Floats) -> tuple[float, Floats]:
            value, slope = loss(steps / scale)
            return value, slope / scale

        found = minimize(
            scaled, 0 * scale, jac=True, bounds=[(0, most) for most in scale], options={"maxfun": _SEARCHES}
        )
        return np.asarray(found.x / scale)


class Decomposition:
    def __init__(
        self, whole: Model, compiled: Compiled, backend: Backend, options: SolveOptions, deadline: float
    ) -> None:
        program = compiled.program
        private = np.searchsorted(compiled.kept, _private_columns(whole))
        if Feature.INTEGERS in program.features or not any(Feature.QUADRATIC_COST in takes for takes in backend.takes):
            raise InputError(
                "std2 needs a continuous problem, and a backend with quadratic costs such as clarabel.", _KEY
            )
        if np.isin(program.rows.matrix.indices, private).any() or program.cost[private].any():
            raise InputError("under std2 the ensembles' states are private. Use only their p_kw and q_kvar.", _KEY)
        self._whole, self._compiled, self._deadline = whole, compiled, deadline
        self.gap = max(options.gap, _LEAST_GAP)
        self._ensembles = _Ensembles(whole.chains)
        self._feeder = Stepwise(compiled, private, backend, deadline)
        self._columns = np.searchsorted(
            compiled.kept, np.concatenate([chain.level_columns.ravel() for chain in whole.chains])
        )
        # A little room past each ensemble's range lets the feeder show its marginal cost at the range's ends too.
        bounds = self._feeder.program.columns
        room = _ROOM * np.isin(np.arange(len(bounds)), self._columns)
        self._feeder.program = self._feeder.program.with_columns(lower=bounds.lower - room, upper=bounds.upper + room)
        self._nominal_kw = np.concatenate(
            [np.broadcast_to(chain.nominal_kw, chain.level_columns.shape).ravel() for chain in whole.chains]
        )
        self._best = Solution()
        self._residuals_kw: list[float] = []
        self._prices = np.zeros(len(self._columns))
        self._nodal_prices, self._marginal_costs = self._prices, np.zeros(len(program.columns))

    def run(self, step_h: float, earlier: dict[str, Any] | None) -> Solution:
        """The account of an `earlier` run gives the first prices."""
        best = self._best
        if earlier:
            per_kwh = np.concatenate([prices.ravel() for prices in earlier["prices_per_kwh"].values()])
            self._prices = per_kwh * self._nominal_kw * step_h
        try:
            if clash := self._compiled.program.contradiction():
                return Solution("infeasible", note=f"{clash} cannot hold.")
            self._iterate()
        except KeyboardInterrupt:
            best.interrupted = True
        if best.point is not None:
            best.status = "optimal" if best.gap <= self.gap else "feasible"
            best.bound = min(best.bound, best.cost)
        elif best.status == "no_solution":
            apart = f", {self._residuals_kw[-1]:.3g} kW apart" if self._residuals_kw else ""
            remedy = "Raise the time limit, or set `decompose: none` to see if there is one."
            best.note = f"ST-D2 did not end on a feasible schedule{apart}. {remedy}"
        prices = self._ensembles.split(self._nodal_prices / (self._nominal_kw * step_h))
        best.decomposition = self._account(prices)
        return best

    def _account(self, prices: list[Floats]) -> dict[str, Any]:
        return {
            "iterations": len(self._residuals_kw),
            "residuals_kw": self._residuals_kw,
            "power_flow_problems": len(np.unique(self._feeder.part[self._columns])),
            "prices_per_kwh": {
                chain.origin.name: own for chain, own in zip(self._ensembles.chains, prices, strict=True)
            },
        }

    def _iterate(self) -> None:
        """Raise the dual bound `min (feeder's cost - prices @ wanted) + min (discomfort + prices @ levels)`.

        `wanted` is the feeder's view of the ensembles' `levels`. A full step adds `stiffness * (levels - wanted)` to
        the prices.
        """
        feeder, ensembles = self._feeder, self._ensembles
        best, columns = self._best, self._columns
        parts, part = np.unique(feeder.part[columns], return_inverse=True)
        levels, responses = ensembles.answer(self._prices)
        if failed := set(feeder.solve(feeder.pulled(columns, self._prices, levels, 0 * levels)).values()):
            verdicts: tuple[Status, ...] = ("infeasible", "unbounded")
            best.status = next((verdict for verdict in verdicts if verdict in failed), "no_solution")
            return
        own_costs = feeder.costs(parts)
        values = own_costs - np.bincount(part, self._prices * feeder.solution[columns])  # each one's share of the bound
        patience = 1.0
        caution = np.zeros(len(columns))  # a floor on the sensitivity, from how far the levels were seen to move
        apart_from_ensembles = feeder.program.objective(feeder.solution) - own_costs.sum()
        for iteration in range(1, _MOST_ITERATIONS + 1):
            stiffness = 1 / np.maximum(ensembles.sensitivity(responses), caution)
            if feeder.solve(feeder.pulled(columns, self._prices, levels, stiffness)):
                return
            wanted, self._marginal_costs = feeder.solution[columns], feeder.column_duals.copy()
            change = stiffness * (levels - wanted)
            self._nodal_prices = self._prices + change
            # `wanted` is the feeder's best answer to the changed prices, so their dual value takes no further solve.
            # It is concave, so part of the way there it is at least as large as the straight line says.
            gains = feeder.costs(parts) - np.bincount(part, (self._prices + change) * wanted) - values
            shares = ensembles.best_step(self._prices, change, gains, part)
            taken = shares[part] * change
            self._prices = self._prices + taken
            values = values + shares * gains
            earlier = levels
            levels, responses = ensembles.answer(self._prices)
            secant = abs(levels - earlier) / (abs(taken) + 1e-12)
            fell_short = shares[part] < _SHORT_STEP
            seen = np.minimum(secant, _CAUTION_FACTOR / stiffness) * fell_short
            caution = np.maximum(caution / _CAUTION_FACTOR, seen)

            bound = apart_from_ensembles + values.sum() + sum(r.discomfort for r in responses) + self._prices @ levels
            rise = bound - best.bound
            best.bound = max(best.bound, float(bound))
            self._residuals_kw.append(float(abs((levels - wanted) * self._nominal_kw).max()))
            log.info("ST-D2 iteration %d: %.3g kW apart, bound %.6g", iteration, self._residuals_kw[-1], best.bound)
            stalled = rise <= patience * self.gap * min(abs(bound), best.stake) / 2
            if best.gap > self.gap and (stalled or iteration == _MOST_ITERATIONS):
                self._settle(self._prices, stiffness)
                patience /= _PATIENCE_FACTOR
            if best.gap <= self.gap or time.monotonic() > self._deadline:
                return

    def _settle(self, prices: Floats, stiffness: Floats) -> None:
        """Hold the feeder to the ensembles' answer. Where it cannot follow, push their prices until it can."""
        feeder, push = self._feeder, np.ones(len(prices))
        for _ in range(_MOST_PUSHES):
            levels, responses = self._ensembles.answer(prices)
            if not (failed := feeder.solve(feeder.pinned(self._columns, levels))):
                self._offer(responses)
                return
            stuck = np.isin(feeder.part, list(failed))
            if feeder.solve(feeder.pulled(self._columns, prices, levels, _FIRM * stiffness), stuck):
                return
            push *= np.where(stuck[self._columns], 2.0, 1.0)
            prices = prices + stuck[self._columns] * push * stiffness * (levels - feeder.solution[self._columns])

    def _offer(self, responses: list[Response]) -> None:
        """Join the ensembles' states to the feeder's solution, and keep it if it is feasible and the best yet."""
        whole, solution = self._whole, self._feeder.solution.copy()
        for chain, response in zip(whole.chains, responses, strict=True):
            for columns, values in ((chain.share_columns, response.shares), (chain.flow_columns, response.flows)):
                solution[np.searchsorted(self._compiled.kept, columns)] = values
        if audit(self._compiled, solution).point is None:
            return
        point = replace(self._compiled, source=whole).settle(solution)
        found = costed(self._compiled, whole.total_cost(), point)
        if found.cost < self._best.cost and not first_breach(
            point, whole.columns(), [*whole.rows], self._compiled.units, SOURCE_TOLERANCE
        ):
            self._best.point, self._best.cost = point, found.cost
            self._best.stake, self._best.resolution = found.stake, found.resolution
            if np.isfinite(self._marginal_costs).all():  # of the last problems in which the ensembles could move
                self._best.solved = self._feeder.program, Outcome("optimal", column_duals=self._marginal_costs)
