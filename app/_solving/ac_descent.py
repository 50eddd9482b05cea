"""Optimises on the AC power flow itself: each round linearises it, solves, and has the judge evaluate the result."""

from __future__ import annotations

import time
from dataclasses import dataclass, field, replace

import numpy as np

from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.restoration import overall_breach
from flexwright._search.descent import Descent, Iterate, Step, descend
from flexwright._search.duals import marginal_costs
from flexwright._search.open_solvers import solve_convex
from flexwright._solving.attempt import Attempt
from flexwright._solving.run import Run, Verified
from flexwright.compilers._program import CONVEX
from flexwright.compilers._scaling import cost_unit
from flexwright.dsl._base.progress import log
from flexwright.grid._grid import BREACH_TOLERANCE, CURRENT
from flexwright.grid._models.ac import AcFormulation
from flexwright.grid._models.ac_writer import PU_PER_SHARE, Expansion
from flexwright.grid._models.watched import with_worst

_MOST_CHOICES, _ROUNDS_FOR_A_CHOICE = 4, 8  # of the integers
_SHORT, _CUSHION_GROWTH, _MOST_CUSHION_PU = 1e-4, 4.0, 1e-5
_SAME_COST = 1e-9
_NEAR_TIE = 100  # tolerances, by which the curvature may misjudge another choice
_FLOORS_PU = (0.8, 0.95)
_LEAST_TOLERANCE = 1e-4  # of the cost's unit
_CROWDED_CUSHIONS = 5
_GAP, _STD2_GAP, _GAP_IF_CROWDED = 1e-5, 2e-4, 5e-4  # a crowd has only the steepest part of the curvature

Point = Iterate[Verified | None]
Found = Descent[Verified | None]


def optimise_under_ac(run: Run, start: Verified | None = None, *, is_final: bool = True) -> Verified:
    """From `start`, the run's, or idle. Integers are held while it settles, and chosen anew if it `is_final`."""
    expansion = Expansion(run.start.point, suspects=run.start.suspects) if run.start else Expansion()
    adjustments = start.attempt.adjustments if start else Adjustments(expansion=expansion)
    rounds = _Rounds(run, adjustments, start.attempt if start else None)
    first: Point = rounds.evaluated(start) if start else Iterate(None)
    found = descend(rounds.held, first)
    state = found.best.state
    if found.best.breach > 0 and run.start and not start and not run.interrupted:  # no verdict may rest on a hint
        run.start = None
        return optimise_under_ac(run, is_final=is_final)
    if found.ending == "infeasible" and rounds.dead_end and _may_have_relaxed_solution(rounds.dead_end):
        note = "No choice of the integers was found that keeps the limits under AC power flow. There may be one."
        return Verified(replace(rounds.dead_end, solution=rounds.dead_end.solution.without_bound(note)))
    if rounds.dead_end is not None and (found.ending == "infeasible" or state is None):
        return Verified(rounds.dead_end, notes=_closest(state) if found.ending == "infeasible" else [])
    if state is None:  # no schedule that was tried has a power flow
        assert run.latest is not None
        return run.latest
    is_proven = not state.attempt.compiled.program.features - CONVEX
    if not is_proven and is_final and found.ending == "converged" and run.options.effort == "exact":
        found, is_proven = _with_integers_chosen_again(rounds, found)
    state = found.best.state
    assert state is not None
    state = replace(state, is_converged=is_proven and found.ending == "converged" and not rounds.margin_pu)
    if found.ending == "converged" and is_final:
        state.prices_per_kwh = _nodal_prices(state.attempt)
    elif found.best.breach > 0 and not run.interrupted:
        has_time = time.monotonic() < run.deadline - run.spare_s
        remedy = "There may be one. Widen" if has_time else "Raise the time limit, or widen"
        state.notes = [f"No schedule within the AC limits was reached. {remedy} the limits."]
    return state


def _with_integers_chosen_again(rounds: _Rounds, found: Found) -> tuple[Found, bool]:
    """The best of a few choices, and whether the linearisation there shows no better one."""
    at = found.best
    for _ in range(_MOST_CHOICES):
        if (step := rounds.free(at)) is None or step.to.state is None:
            break
        is_complete = step.to.state.attempt.solution.status == "optimal"
        is_at_best, foretold_gain = at is found.best and is_complete, found.best.cost - step.cost
        if foretold_gain <= step.tolerance:
            return found, is_at_best
        other = descend(rounds.held, step.to, _ROUNDS_FOR_A_CHOICE)
        if other.best.breach == 0 and other.best.cost < found.best.cost - step.tolerance:
            found = other
        elif is_at_best and other.best.breach == 0 and foretold_gain <= _NEAR_TIE * step.tolerance:
            return found, True
        if not is_complete:
            break
        at = other.best
    return found, False


def _may_have_relaxed_solution(attempt: Attempt) -> bool:
    """A linearisation is far off at other whole numbers, so it cannot rule them out if it allows fractions."""
    program = attempt.compiled.program
    if not attempt.formulated.model.columns().integer.any() or program.contradiction():
        return False
    return solve_convex(program.relaxed()).stop != "infeasible"  # a solve that was cut short rules nothing out


def _settling_gap(earlier: Attempt | None) -> float:
    """To which the rounds can settle the cost. The first only finds a place to start from."""
    if earlier is None or _feeder(earlier).tangent.inputs.are_crowded:
        return _GAP_IF_CROWDED
    return _STD2_GAP if earlier.solution.decomposition else _GAP


def recentred(state: Verified, adjustments: Adjustments) -> Adjustments:
    """For a linearisation at this schedule, which watches the limits that it broke."""
    expansion, check = adjustments.expansion, state.judgement and state.judgement.check
    suspects = with_worst(expansion.suspects, check.excess, check.grid) if check else expansion.suspects
    point = state.attempt.solution.point
    return replace(adjustments, expansion=Expansion(point, cushion_pu=expansion.cushion_pu, suspects=suspects))


def _nodal_prices(attempt: Attempt) -> np.ndarray | None:
    costs = marginal_costs(attempt.compiled, attempt.solution)
    return None if costs is None else _feeder(attempt).nodal_prices(costs)


def _feeder(attempt: Attempt) -> AcFormulation:
    assert isinstance(attempt.formulated.feeder, AcFormulation)
    return attempt.formulated.feeder


def _closest(state: Verified | None) -> list[str]:
    if state is None or state.judgement is None or not (worst := state.judgement.verification().worst_breaches):
        return []
    return [f"Under AC power flow, in the closest schedule that a local search finds, {worst[0]}."]


@dataclass(eq=False)
class _Rounds:
    run: Run
    adjustments: Adjustments
    earlier: Attempt | None
    dead_end: Attempt | None = None  # the last linearisation with no solution
    count: int = 0
    broken_costs: list[float] = field(default_factory=list)  # of the whole-number choices that broke a limit
    margin_pu: float = 0.0  # kept from each limit once such a choice comes round again; then nothing is proved

    def evaluated(self, state: Verified) -> Point:
        judgement, feeder, point = state.judgement, _feeder(state.attempt), state.attempt.solution.point
        assert judgement is not None and judgement.check is not None and point is not None
        if not judgement.check.flows.converged.all() or not np.isfinite(judgement.cost):
            return Iterate(state)
        excess = np.where(judgement.check.excess > BREACH_TOLERANCE, judgement.check.excess, 0.0).max(axis=-1)
        excess[..., CURRENT] *= PU_PER_SHARE
        breach_pu = excess.max(axis=-1)
        if judgement.breaches:  # of the user's limits on the power flow, which the model's own figures kept
            missed_pu = feeder.missed_pu(point, judgement.check.flows)
            breach_pu = np.maximum(breach_pu, np.maximum(missed_pu, BREACH_TOLERANCE))
        if feeder.give_pu is not None:  # limits under a risk are known only to the model
            give_pu = feeder.give_pu.at(point).max(axis=0)
            breach_pu = np.maximum(breach_pu, give_pu * (give_pu > _MOST_CUSHION_PU))
        return Iterate(state, judgement.cost, overall_breach(breach_pu))

    def held(self, here: Point, radius: float) -> Step[Verified | None] | None:
        return self._step(here, radius, is_held=True)

    def free(self, here: Point) -> Step[Verified | None] | None:
        log.info("Choosing the integers again")
        return self._step(here, np.inf, is_held=False)

    def _solve(self, *, is_held: bool, effort: str, **changes: float | bool) -> Attempt:
        adjustments, run = self.adjustments, self.run
        adjustments = replace(adjustments, expansion=replace(adjustments.expansion, **changes))  # type: ignore[arg-type]
        options = run.options.changed(effort=effort, gap=max(run.options.gap, _settling_gap(self.earlier)) / 2)
        if adjustments.expansion.is_elastic:
            options = options.changed(decompose="none")
        earlier = self.earlier
        return run.attempt(adjustments, earlier, run.spare_s if effort == "exact" else 0.0, options, is_held)

    def _step(self, here: Point, radius: float, *, is_held: bool) -> Step[Verified | None] | None:
        if self.run.interrupted:
            return None
        if here.state is not None:
            self.adjustments, self.earlier = recentred(here.state, self.adjustments), here.state.attempt
        elif self.count and (latest := self.run.latest) and _feeder(latest.attempt).tangent.is_lightened:
            if self.count > len(_FLOORS_PU):  # the idle feeder collapses too, so no short step will do
                return None
            expansion, radius = Expansion(floor_pu=_FLOORS_PU[self.count - 1]), np.inf
            self.adjustments = replace(self.adjustments, expansion=expansion)
        self.count += 1
        log.info("AC round %d%s", self.count, f": cost {here.cost:,.6g}" * bool(np.isfinite(here.cost)))
        effort, radius = "fast" if is_held else "exact", np.inf if self.margin_pu else radius
        tried = self._solve(is_held=is_held, effort=effort, radius=radius)
        if tried.solution.status == "unbounded" and radius == np.inf:  # a linear model may be so where AC is not
            tried = self._solve(is_held=is_held, effort=effort, radius=(radius := 1.0))
        has_choices = is_held and self.earlier is not None and bool(tried.compiled.program.features - CONVEX)
        if tried.solution.point is None and has_choices:
            tried = self._solve(is_held=False, effort=effort, radius=radius)
        if tried.solution.point is None and self.margin_pu:
            return None
        is_cornered = False
        if tried.solution.status == "infeasible":
            self.dead_end = tried if radius == np.inf else self._solve(is_held=False, effort=effort)
            is_cornered = self.dead_end.solution.status == "infeasible"
            tried = self._solve(is_held=False, effort="exact", radius=radius, is_elastic=True)
            if self.adjustments.expansion.floor_pu:  # which is not the user's
                self.dead_end, is_cornered = None, False
            if tried.solution.point is None and radius == np.inf and tried.solution.status == "infeasible":
                return None  # the devices' own limits clash
        if (point := tried.solution.point) is None:
            self.dead_end = replace(tried, solution=tried.solution.without_bound()) if radius < np.inf else tried
            return None
        return self._assessed(tried, point, is_cornered)

    def _assessed(self, tried: Attempt, point: np.ndarray, is_cornered: bool) -> Step[Verified | None]:
        feeder, solution, expansion = _feeder(tried), tried.solution, self.adjustments.expansion
        if feeder.give_pu is not None:  # the costs were left out, and with them the ensembles' discomfort
            self.run.case.model.evaluate_terms(point)
        state = self.run.checked(tried, 0)
        to, length, cushion_pu = self.evaluated(state), feeder.length(point), expansion.cushion_pu
        supersedes = bool(feeder.uncertain_rows or feeder.uncertain_discs)
        if feeder.give_pu is not None:
            breach = overall_breach(feeder.give_pu.at(point).max(axis=0))
            cushion_pu /= _CUSHION_GROWTH if breach < _MOST_CUSHION_PU else 1.0
            step = Step(to, length, breach=breach, is_cornered=is_cornered, supersedes=supersedes)
        else:
            if to.breach > 0 and length < _SHORT:  # what is left is the solver's rounding
                cushion_pu = min(cushion_pu * _CUSHION_GROWTH, _MOST_CUSHION_PU)
            gap = max(self.run.options.gap, _settling_gap(tried))
            least = _LEAST_TOLERANCE * cost_unit(tried.compiled.program, tried.compiled.units[tried.compiled.kept])
            step = Step(to, length, solution.cost, max(gap * solution.scale, least), supersedes=supersedes)
        if feeder.tangent.inputs.are_crowded and feeder.give_pu is None:  # a round costs more than the room
            cushion_pu = _MOST_CUSHION_PU * _CROWDED_CUSHIONS
        is_unforeseen = feeder.give_pu is None and 0 < to.breach < np.inf
        if is_unforeseen and tried.formulated.model.columns().integer.any():
            if length > _SHORT and np.isclose(to.cost, self.broken_costs, rtol=_SAME_COST, atol=0).any():
                self.margin_pu, self.dead_end = _CUSHION_GROWTH * max(self.margin_pu, to.breach), None
            self.broken_costs.append(to.cost)
        cushion_pu = max(cushion_pu, self.margin_pu)
        suspects = recentred(state, self.adjustments).expansion.suspects
        self.adjustments = replace(
            self.adjustments, expansion=replace(expansion, cushion_pu=cushion_pu, suspects=suspects)
        )
        return step
