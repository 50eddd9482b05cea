"""Each chance constraint with its draws: those to tune on, and those that judge the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from flexwright._checking.certificate import Budget, certify
from flexwright._checking.draws import Draws, draw, hold_out
from flexwright._checking.simulation import StepOutcome, simulate
from flexwright._checking.verification import Certificate
from flexwright._formulation.case import LIMITS, Case
from flexwright.dsl._algebra.distributions import Normal, Polyhedron, Samples
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._algebra.terms import Chance, RandomVector
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.binomial import draws_needed
from flexwright.dsl._base.errors import InputError
from flexwright.grid._grid import Grid

DOUBT_SHARES = (0.7, 0.2, 0.1)
"""A tuned schedule that fails its test is followed by a safer one. The tests share the doubt, so it stays honest."""

_BUS_FLOWS = 20_000_000  # buses times power flows that one simulation may take by default
_BREACHES_TO_SEE = (15, 250)  # at the allowed rate: the fewest, and as many as are wanted
_MOST_DRAWS = 200_000
_TAIL_TO_CHECK_A_NETWORK = 40  # samples beyond the quantile


@dataclass(frozen=True, eq=False)
class Validation:
    case: Case
    chance: Chance
    grid: Grid | None  # where the limits rest on the feeder
    budget: Budget
    tuning: Draws
    test: Draws
    is_tuned: bool
    held_out: bool

    def play(self, point: Floats, draws: Draws) -> dict[int, StepOutcome]:
        return simulate(self.case, self.chance, self.grid, point, draws, is_rough=draws is self.tuning)

    def is_adjusted(self, repairs: bool) -> bool:
        """Whether its margins follow the draws: by tuning, or by repair where AC power flow shows too high a rate.

        A margin that is a cost does not, so that one schedule has one price, whoever made it.
        """
        is_a_limit = self.chance.is_enforced and self.chance.as_written is None
        return self.is_tuned or (repairs and self.grid is not None and is_a_limit)

    def doubt(self, attempt: int) -> float:
        return (1 - self.chance.risk.confidence) * (DOUBT_SHARES[attempt] if self.is_tuned else 1.0)

    def certificate(self, point: Floats, attempt: int = 0) -> Certificate:
        outcomes = self.play(point, self.test)
        facts = {"held_out": self.held_out, "under_ac": self.grid is not None}
        return certify(self.chance, self.budget, outcomes, len(self.test), self.doubt(attempt), **facts)


@dataclass(frozen=True, eq=False)
class _Plan:
    chance: Chance
    grid: Grid | None
    steps: int
    vectors: list[RandomVector]
    is_tuned: bool

    @property
    def samples(self) -> list[Samples]:
        return [vector.distribution for vector in self.vectors if isinstance(vector.distribution, Samples)]


def plan_validations(case: Case, seed: int, *, may_tune: bool = True) -> tuple[Case, list[Validation]]:
    """Returns the case with only the samples that fitting may see."""
    if not case.model.random_vectors:
        return case, []
    terms = RandomTerms(case.model)
    plans = [plan for chance in case.chances() if (plan := _plan(case, terms, chance, may_tune))]
    rng = np.random.default_rng([seed, 1 if may_tune else 2])  # apart from the draws that methods fit to
    epsilons = {vector: plan.chance.risk.epsilon for plan in plans if plan.is_tuned for vector in plan.vectors}
    for plan in plans:  # samples that share a constraint are split alike, so that their rows stay together
        if any(vector in epsilons and isinstance(vector.distribution, Samples) for vector in plan.vectors):
            epsilons = dict.fromkeys(plan.vectors, plan.chance.risk.epsilon) | epsilons
    parts = {vector: (vector, vector) for vector in case.model.random_vectors} | hold_out(epsilons, rng)
    validations = []
    for plan in plans:
        chance, count = plan.chance, plan.chance.risk.draws or _default_draws(case, plan)
        tuning, test = (draw([parts[vector][side] for vector in plan.vectors], count, rng) for side in (0, 1))
        held_out = all(vector in epsilons or isinstance(vector.distribution, Normal) for vector in plan.vectors)
        budget = Budget.of(chance, plan.steps, test.are_paths)
        validations.append(Validation(case, chance, plan.grid, budget, tuning, test, plan.is_tuned, held_out))
        if plan.is_tuned and len(test) < (needed := draws_needed(budget.epsilon, validations[-1].doubt(0))):
            given = min((len(samples.values) for samples in plan.samples), default=count)
            wanted = math.ceil(needed * given / max(len(test), 1))  # the test gets the same share of any number
            raise InputError(
                f"tuning and a certificate at this risk need at least {wanted:,} samples for each step, and there are "
                f"{given:,}. Give more, raise epsilon, or name a method such as hull, which certifies nothing.",
                chance.key,
            )
    model = case.model.copy()
    model.random_vectors = [tuning for tuning, _ in parts.values()]
    return replace(case, model=model), validations


def _plan(case: Case, terms: RandomTerms, chance: Chance, may_tune: bool) -> _Plan | None:
    """None where there is nothing to draw from."""
    risk, groups, matrices = chance.risk, terms.by_step(chance), [chance.rows.matrix]
    errors = [unit.error_kw.matrix for unit in case.fleet if unit.error_kw is not None]
    substation = case.substation_kw
    at_substation = substation is not None and np.isin(chance.rows.matrix.indices, substation.matrix.indices).any()
    grid = case.grid if chance.key == LIMITS or (at_substation and errors) else None
    used = terms.entries(*matrices, *(errors if grid else []))
    vectors = [vector for vector in case.model.random_vectors if np.isin(vector.columns, used).any()]
    if not vectors or any(isinstance(vector.distribution, Polyhedron) for vector in vectors):
        return None
    plan = _Plan(
        chance, grid, len(grid.conditions.load_scale) if grid and chance.key == LIMITS else len(groups), vectors, False
    )
    one_by_one = risk.scope == "individual" or all(len(values) == 1 for values, _, _ in groups.values())
    is_exact = not plan.samples and one_by_one and grid is None  # the Gaussian cone then spends the budget exactly
    # A quantile network is always checked at its solution, where there are samples to spare.
    has_spare = all(len(samples.values) * risk.epsilon >= _TAIL_TO_CHECK_A_NETWORK for samples in plan.samples)
    is_wanted = risk.tune or (risk.method == "auto" and not is_exact) or bool(grid and case.learned and has_spare)
    return replace(plan, is_tuned=may_tune and chance.is_enforced and chance.as_written is None and is_wanted)


def _default_draws(case: Case, plan: _Plan) -> int:
    """From a normal: enough to see the breaches that are wanted, and fewer where power flows would take long."""
    least, wanted = (math.ceil(breaches / plan.chance.risk.epsilon) for breaches in _BREACHES_TO_SEE)
    if plan.grid is None or case.market is None:
        return min(wanted, _MOST_DRAWS)
    return min(wanted, max(least, _BUS_FLOWS // (len(plan.grid.network) * math.prod(case.market.shape))))
