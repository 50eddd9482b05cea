"""What draws can prove of a schedule's violation rate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright._checking.simulation import StepOutcome
from flexwright._checking.verification import Certificate
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._base.binomial import draws_needed, upper_bound

_CLEARLY = 1e-3  # the doubt at which a rate counts as shown to be too high


@dataclass(frozen=True, eq=False)
class Budget:
    """The events whose rates must each stay below `epsilon`: steps, or the whole plan."""

    epsilon: float
    whole_plan: bool

    @staticmethod
    def of(chance: Chance, steps: int, are_paths: bool) -> Budget:
        if chance.risk.scope != "horizon":
            return Budget(chance.risk.epsilon, False)
        # Samples that do not say how the steps go together allow only Bonferroni's split.
        return Budget(chance.risk.epsilon, True) if are_paths else Budget(chance.risk.epsilon / steps, False)

    def events(self, outcomes: dict[int, StepOutcome]) -> list[tuple[list[int], StepOutcome]]:
        if not self.whole_plan:
            return [([step], outcome) for step, outcome in outcomes.items()]
        worst = np.max([outcome.distances for outcome in outcomes.values()], axis=0)
        return [(list(outcomes), StepOutcome(worst, int((worst > 0).sum())))]


def _breach_in_words(scope: str, steps: int) -> str:
    if scope == "individual":
        return "the worst limit and step is broken" if steps > 1 else "the worst limit is broken"
    if scope == "horizon":
        return "the plan breaks a limit"
    return "the worst step breaks a limit" if steps > 1 else "the schedule breaks a limit"


def certify(
    chance: Chance,
    budget: Budget,
    outcomes: dict[int, StepOutcome],
    draws: int,
    doubt: float,
    *,
    held_out: bool,
    under_ac: bool,
) -> Certificate:
    """Bound the violation rate by the `p` with `P(Binomial(draws, p) <= breaches) = doubt` (Clopper and Pearson).

    The largest of the events' bounds covers the largest true rate, so many events cost no confidence.
    """
    risk = chance.risk
    breaches = np.array([max(outcome.breaches for _, outcome in budget.events(outcomes))])
    factor = risk.epsilon / budget.epsilon  # undoes Bonferroni's split, if there was one
    rate = min(1.0, factor * float(breaches[0]) / draws)
    bound = min(1.0, factor * float(upper_bound(breaches, draws, doubt)[0]))
    # Any step could look too high by chance, so here the steps do share the doubt.
    least_rate = 1 - float(upper_bound(draws - breaches, draws, _CLEARLY / len(outcomes))[0])
    exceeded = least_rate > budget.epsilon
    certified = chance.is_enforced and held_out and bound <= risk.epsilon

    is_soft = chance.as_written is not None

    what = _breach_in_words(risk.scope, len(outcomes))
    source = f"{draws:,} held-out draws" if held_out else f"{draws:,} draws"
    if under_ac:
        source += " under AC power flow"
    share = f"at most {100 * rate:.3g} %" if factor > 1 else f"{100 * rate:.3g} %"
    seen = f"{what} in {share} of {source}"
    # A bound that just fails must not print as the risk itself.
    digits = 3 if certified or f"{100 * bound:.3g}" != f"{100 * risk.epsilon:.3g}" else 5
    proven = f"at most {100 * bound:.{digits}g} % with {100 * risk.confidence:g} % confidence"
    needed = draws_needed(budget.epsilon, doubt)
    if not chance.is_enforced:
        summary = f"No risk was set: {seen}."
    elif certified:
        summary = f"Certified at {100 * risk.epsilon:g} %: {seen}, so {proven}."
    elif is_soft:
        summary = f"Not certified, since these limits are soft and their price is paid: {seen}."
    elif not held_out:
        summary = f"Not certified, since these draws were not held out: {seen}. Use `tune: true` for a certificate."
    elif draws < needed:
        summary = f"Not certified: {seen}, and a certificate needs at least {needed:,}."
    else:
        summary = f"Not certified at {100 * risk.epsilon:g} %: {seen}, which shows only {proven}."
    return Certificate(
        name=chance.name,
        summary=summary,
        certified=certified,
        exceeded=exceeded and chance.is_enforced and not is_soft,
        epsilon=risk.epsilon if chance.is_enforced else None,
        scope=risk.scope,
        violation_rate=rate,
        upper_bound=bound if held_out else None,
        confidence=risk.confidence,
        draws=draws,
        held_out=held_out,
        under_ac=under_ac,
        step_rates=[outcome.breaches / draws for outcome in outcomes.values()],
        steps=list(outcomes),
    )
