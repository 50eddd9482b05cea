"""What may be said of the user's problem, given what was solved in its place.

A point comes from anywhere, and the judge decides on it. A bound and "infeasible" come only from a relaxation.
"""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from flexwright._search.solution import Solution
from flexwright._search.solve_model import solve_model
from flexwright._solving.diagnosis import diagnose
from flexwright._solving.run import Run, Verified
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._scheduling.market import Market


@dataclass(frozen=True, eq=False)
class Claim:
    """`solution` has the status, the cost and a bound that holds, or none."""

    solution: Solution
    costs: dict[str, float]
    optimal_for: str
    notes: list[str]


def claim(run: Run, state: Verified) -> Claim:
    attempt, judgement = state.attempt, state.judgement
    solution, feeder, adjustments = replace(attempt.solution), attempt.formulated.feeder, attempt.adjustments
    stand_ins, notes = attempt.compiled.ledger.stand_ins, []
    if not all(stand_in.keeps_bound for stand_in in stand_ins):
        solution.bound = -np.inf
    if run.case.is_ac:
        solution.bound = -np.inf
    if solution.point is None:
        return Claim(solution, {}, "", [])
    if run.case.is_ac:
        return _local_claim(solution, state)

    is_loose = feeder is not None and feeder.is_loose(solution.point)
    # A relaxation's own cost is not that of its schedule. With repair off, the user asked for the model's.
    is_priced_otherwise = run.repairs and (is_loose or adjustments.has_lossless_band)
    solution.point = state.true_point if run.repairs else solution.point
    parts = _model_costs(attempt.formulated.model, solution.point)
    if is_priced_otherwise and judgement is not None and np.isfinite(judgement.cost):
        parts = judgement.costs
    solution.cost = sum(cost for _, cost in parts)

    words = [feeder.stands_for] if feeder and feeder.stands_for else []
    if is_loose and not is_priced_otherwise:
        words.append("the SOCP relaxation, which is not tight")
    words += [stand_in.words for stand_in in stand_ins]
    if adjustments.tightens:
        words.append("limits moved by repair" if np.any(adjustments.margins < 0) else "limits tightened by repair")
    if np.any(adjustments.unseen_loss_kw):
        words.append("losses held at their last values")
    is_adjusted = adjustments.tightens or np.any(adjustments.unseen_loss_kw) or adjustments.has_lossless_band
    if is_adjusted and np.isfinite(solution.bound):
        holds = feeder is not None and feeder.bounds_the_truth and not np.any(adjustments.unseen_loss_kw)
        solution.bound = run.first_bound if holds else -np.inf
    if run.repairs and run.case.grid and feeder and not feeder.bounds_the_truth and _rewards_losses(run.case.market):
        solution.bound = -np.inf  # the losses that the model leaves out earn money
    if is_priced_otherwise:
        is_secure = judgement is not None and judgement.is_secure
        solution.status = "optimal" if is_secure and solution.gap <= run.options.gap else "feasible"
    elif is_adjusted and solution.status == "optimal" and solution.gap > run.options.gap:
        solution.bound = -np.inf  # it would be read as the gap of what `optimal` is for
    solution.bound = min(solution.bound, solution.cost)

    optimal_for = _in_words(words)
    if solution.status == "optimal" and (adjustments.tightens or adjustments.scales):
        notes.append(f"This is optimal for {optimal_for}. A cheaper schedule may also keep the limits.")
    return Claim(solution, by_name(parts), optimal_for, notes)


def _rewards_losses(market: Market | None) -> bool:
    return market is not None and bool(market.price_is_negative.any())


def _local_claim(solution: Solution, state: Verified) -> Claim:
    """Under `model: ac` the objective is the judge's, and no linearisation bounds it."""
    attempt, judgement = state.attempt, state.judgement
    assert attempt.formulated.feeder is not None
    solution.point = state.true_point
    is_judged = judgement is not None and np.isfinite(judgement.cost)
    parts = judgement.costs if judgement and is_judged else _model_costs(attempt.formulated.model, solution.point)
    solution.cost, solution.status = sum(cost for _, cost in parts), "optimal" if state.is_converged else "feasible"
    words = [attempt.formulated.feeder.stands_for, *(one.words for one in attempt.compiled.ledger.stand_ins)]
    return Claim(solution, by_name(parts), _in_words(words), [])


def _in_words(stand_ins: list[str]) -> str:
    return ", with ".join(filter(None, [*stand_ins[:1], " and ".join(dict.fromkeys(stand_ins[1:]))]))


def by_name(parts: list[tuple[str, float]]) -> dict[str, float]:
    costs: dict[str, float] = {}
    for name, cost in parts:
        costs[name] = costs.get(name, 0.0) + cost
    return costs


def _model_costs(model: Model, point: Floats) -> list[tuple[str, float]]:
    return [(name, float(cost.at(point))) for name, cost in model.costs]


def settle_infeasibility(run: Run, state: Verified, declared: Model) -> None:
    """Explain it. If only a restriction has no point, the status is `no_solution`."""
    solution, model = state.attempt.solution, state.attempt.formulated.model
    solution.note = ""
    if stand_ins := state.attempt.compiled.ledger.stand_ins:
        relaxed = model.copy()
        relaxed.chances = [replace(chance, is_relaxed=True, scales={}) for chance in model.chances]
        relaxed.random_vectors = declared.random_vectors  # with the samples that were held out
        relaxed.drop_costs()
        options = run.options._for_a_side_question(effort="fast", decompose="none")
        proof = solve_model(relaxed, options, run.judge.deadline)
        is_proved = proof.solution.status == "infeasible" and not proof.compiled.ledger.stand_ins
        if not is_proved and not all(stand_in.keeps_bound for stand_in in stand_ins):
            solution.status = "no_solution"
            solution.note = f"There is no schedule for {stand_ins[0].words}. Your problem itself may still have one."
    if solution.status == "infeasible" and run.case.learned and run.case.grid is None and not _fails_alone(run):
        solution.status = "no_solution"
        solution.note = "The learned networks allow no schedule. The feeder itself may still have one."
    state.notes += diagnose(model, run.options)


def _fails_alone(run: Run) -> bool:
    """Whether the devices and the user's own constraints have no point, whatever the feeder."""
    alone = run.case.model.copy()
    alone.chances = []
    alone.drop_costs()
    options = run.options._for_a_side_question(effort="fast", decompose="none")
    with contextlib.suppress(FlexwrightError):  # such as a function of the substation's power, which now has no bound
        return solve_model(alone, options, run.judge.deadline).solution.status == "infeasible"
    return False
