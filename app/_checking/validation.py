"""Each chance constraint with its draws: those to tune on, and those that judge the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from flexwright._checking.certificate import Budget, certify
from flexwright._checking.draws import Draws, draw, hold_out
from flexwright._checking.simulation import StepOutcome, simulate
from flexwright._checking.verification import Certificate
from flexwright._formulation.case import LIMITS, Case, Formulated
from flexwright.dsl._algebra.distributions import Normal, Polyhedron, Samples
from flexwright.dsl._algebra.model import Chance
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.binomial import draws_needed
from flexwright.dsl._base.errors import InputError
from flexwright.grid._grid import Grid

DOUBT_SHARES = (0.7, 0.2, 0.1)
"""A tuned schedule that fails its test is followed by a safer one. The tests share the doubt, so it stays honest."""

_BUS_FLOWS = 20_000_000  # buses times power flows that one simulation may take by default


@dataclass(frozen=True, eq=False)
class Validation:
    position: int  # among a formulated model's chance constraints
    chance: Chance
    grid: Grid | None
    budget: Budget
    tuning: Draws
    test: Draws
    is_tuned: bool
    held_out: bool

    def play(self, formulated: Formulated, point: Floats, draws: Draws) -> dict[int, StepOutcome]:
        return simulate(formulated, formulated.chances[self.position], self.grid, point, draws)

    def doubt(self, attempt: int) -> float:
        return (1 - self.chance.risk.confidence) * (DOUBT_SHARES[attempt] if self.is_tuned else 1.0)

    def certificate(self, formulated: Formulated, point: Floats, attempt: int = 0) -> Certificate:
        outcomes = self.play(formulated, point, self.test)
        facts = {"held_out": self.held_out, "under_ac": self.grid is not None}
        return certify(self.chance, self.budget, outcomes, len(self.test), self.doubt(attempt), **facts)


def plan_validations(case: Case, seed: int, *, may_tune: bool = True) -> tuple[Case, list[Validation]]:
    """Returns the case with only the samples that fitting may see."""
    if not case.model.random_vectors:
        return case, []
    formulated = case.formulate()
    terms, plans = RandomTerms(formulated.model), []
    for position, chance in enumerate(formulated.chances):
        grid = case.grid if chance.name == LIMITS and chance.key == ("risk",) else None
        groups = terms.by_step(chance)
        matrices = [chance.rows.matrix]
        if grid and formulated.injections:
            matrices += [formulated.injections.error_kw.matrix]
        used = terms.entries(*matrices)
        vectors = [vector for vector in case.model.random_vectors if np.isin(vector.columns, used).any()]
        if (groups or grid) and vectors and not any(isinstance(vector.distribution, Polyhedron) for vector in vectors):
            is_normal = all(isinstance(vector.distribution, Normal) for vector in vectors)
            one_by_one = chance.risk.scope == "individual" or all(len(group[0]) == 1 for group in groups.values())
            is_exact = is_normal and one_by_one and grid is None  # the Gaussian cone then spends the budget exactly
            # A quantile network is always checked at its solution, where there are samples to spare.
            fewest = min(
                (len(v.distribution.values) for v in vectors if isinstance(v.distribution, Samples)), default=np.inf
            )
            checks_a_network = bool(grid and case.learned and fewest >= 40 / chance.risk.epsilon)
            is_tuned = (
                may_tune
                and chance.is_enforced
                and (chance.risk.tune or (chance.risk.method == "auto" and not is_exact) or checks_a_network)
            )
            plans.append(
                (position, chance, grid, len(grid.load_kva) if grid else len(groups), vectors, is_normal, is_tuned)
            )

    rng = np.random.default_rng([seed, 1 + (not may_tune)])  # apart from the draws that methods fit to
    to_split = {
        vector: chance.risk.epsilon for _, chance, *_, vectors, _, is_tuned in plans if is_tuned for vector in vectors
    }
    parts = {
        vector: hold_out(vector, to_split[vector], rng) if vector in to_split else (vector, vector)
        for vector in case.model.random_vectors
    }
    validations = []
    for position, chance, grid, steps, vectors, is_normal, is_tuned in plans:
        count = chance.risk.draws or _default_draws(chance, grid, formulated)
        tuning, test = (draw([parts[vector][side] for vector in vectors], count, rng) for side in (0, 1))
        held_out = is_normal or all(vector in to_split or isinstance(vector.distribution, Normal) for vector in vectors)
        validations.append(
            Validation(
                position, chance, grid, Budget.of(chance, steps, test.are_paths), tuning, test, is_tuned, held_out
            )
        )
        if is_tuned and len(test) < (needed := draws_needed(validations[-1].budget.epsilon, validations[-1].doubt(0))):
            given = min(
                (len(v.distribution.values) for v in vectors if isinstance(v.distribution, Samples)), default=count
            )
            wanted = math.ceil(needed * given / max(len(test), 1))  # the test gets the same share of any number
            raise InputError(
                f"tuning and a certificate at this risk need at least {wanted:,} samples for each step, and there are "
                f"{given:,}. Give more, raise epsilon, or name a method such as hull, which certifies nothing.",
                chance.key,
            )
    model = case.model.copy()
    model.random_vectors = [tuning for tuning, _ in parts.values()]
    return replace(case, model=model), validations


def _default_draws(chance: Chance, grid: Grid | None, formulated: Formulated) -> int:
    """From a normal: enough for 250 breaches at the allowed rate, and fewer where power flows would take long."""
    wanted, least = math.ceil(250 / chance.risk.epsilon), math.ceil(15 / chance.risk.epsilon)
    if grid is None or formulated.injections is None:
        return min(wanted, 200_000)
    return min(wanted, max(least, _BUS_FLOWS // (len(grid.network) * math.prod(formulated.injections.kw.shape[:2]))))
