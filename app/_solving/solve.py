"""The stages of a solve, in order, and which model of the feeder they use."""

import contextlib
import time
from dataclasses import replace

from flexwright._checking.validation import Validation, plan_validations
from flexwright._formulation.case import Case
from flexwright._formulation.returns import Lagging
from flexwright._results.record import ResultRecord
from flexwright._solving.ac_descent import optimise_under_ac
from flexwright._solving.claims import settle_infeasibility
from flexwright._solving.repair import repair
from flexwright._solving.result_assembly import gather_result
from flexwright._solving.run import Run, Verified
from flexwright._solving.start import Start
from flexwright._solving.training import with_trained_networks
from flexwright._solving.tuning import tune_and_certify
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._base.progress import Stopwatch, log
from flexwright.dsl._scheduling.options import SolveOptions

_LAG_ROOMS = (1e-7, 1e-3)  # of the least lag, so that it can be met a second time


def solve_case(
    name: str, declared: Case, options: SolveOptions, repairs: bool, watch: Stopwatch, start: Start | None = None
) -> tuple[ResultRecord, Start | None]:
    """The result, and where a later solve of the same problem can start."""
    with watch.stage("compile"):
        case, validations = plan_validations(whole := declared.with_errors(), options.seed)
    case, _ = with_trained_networks(case, options, watch)
    run, state = _on_the_feeder(Run(case, options, repairs, watch, start), validations)
    is_unrepaired = repairs and state.judgement is not None and not state.judgement.is_secure
    if (is_unrepaired or state.attempt.solution.status in ("infeasible", "no_solution")) and not run.interrupted:
        slower = _with_a_slower_return(run.for_case(case), validations)
        if slower and (_has_a_schedule(slower[1]) or not is_unrepaired):
            run, state = slower
    if state.attempt.solution.status == "infeasible":
        with watch.stage("verify"):
            settle_infeasibility(run, state, whole.model)
    return gather_result(name, declared, run, state), run.start_for_next(state, declared.model.width)


def _on_the_feeder(run: Run, validations: list[Validation]) -> tuple[Run, Verified]:
    case = run.case
    if case.feeder is None or case.grid is None or case.is_ac:
        return run, _solved(run, validations)
    if run.repairs and not case.feeder.model_fields_set & {"model", "learned"}:
        return _under_ac_if_possible(run, validations)
    state = _solved(run, validations)
    if case.feeder.model == "none" and (case.substation_kw is None or state.attempt.solution.status != "infeasible"):
        return run, state  # only a limit on the substation's power can be kept thanks to the losses
    return _with_a_second_opinion(run, state, validations)


def _with_a_slower_return(run: Run, validations: list[Validation]) -> tuple[Run, Verified] | None:
    """For batteries that start outside their limits. None if there are none, or if slowing them is of no help."""
    if (lagging := Lagging.of(run.case)) is None:
        return None
    log.info("Looking for the fastest way back within the batteries' limits")
    run.start = None
    first, least = _on_the_feeder(run.for_case(lagging.for_the_least()), validations)
    if (point := least.attempt.solution.point) is None:
        return first, least
    if (total_kwh := float(lagging.total_kwh.at(point))) <= _LAG_ROOMS[0]:
        return None
    for room in _LAG_ROOMS:
        lag_kwh = total_kwh * (1 + room)
        second, state = _on_the_feeder(run.for_case(lagging.within(lag_kwh)), validations)
        if state.attempt.solution.point is not None:
            state.lag_kwh = lag_kwh
            state.notes.append("The other limits do not let every battery return to its own at full power.")
            return second, state
    _withdraw(state, "The batteries can return to their limits, but no cheapest way was found. Raise the time limit.")
    return second, state


def _solved(run: Run, validations: list[Validation]) -> Verified:
    try:
        if run.case.is_ac:
            state = optimise_under_ac(run, is_final=not any(one.is_adjusted(run.repairs) for one in validations))
        else:
            state = repair(run, run.first(more_follow=bool(validations) or (run.repairs and run.case.grid is not None)))
        return tune_and_certify(run, state, validations) if validations else state
    except KeyboardInterrupt:
        if run.latest is None:
            raise
        run.interrupted = True
        return run.latest


def _has_a_schedule(state: Verified) -> bool:
    return state.judgement is not None and state.judgement.is_secure


def _under_ac_if_possible(run: Run, validations: list[Validation]) -> tuple[Run, Verified]:
    """LinDistFlow takes over where the linearisations end with neither a secure schedule nor a verdict."""
    under_ac = run.for_case(replace(run.case, is_ac=True), keeps_time_back=True)
    try:
        state = _solved(under_ac, validations)
        if _has_a_schedule(state):
            return _the_cheaper(under_ac, state, run, validations)
        if under_ac.interrupted or state.attempt.solution.status in ("infeasible", "unbounded"):
            return under_ac, state
        reason = state.attempt.solution.note or "It reached no schedule within the limits."
    except FlexwrightError as error:
        reason = str(error)
    log.info("Falling back on LinDistFlow")
    state = _solved(run, validations)
    state.notes.append(f"LinDistFlow was used, since `model: ac` did not get through. {reason}")
    if state.attempt.solution.status == "infeasible":
        _withdraw(state, "LinDistFlow has no schedule, and AC power flow did not confirm that.")
    return run, state


def _the_cheaper(under_ac: Run, state: Verified, run: Run, validations: list[Validation]) -> tuple[Run, Verified]:
    """Where AC's rounds did not settle on the user's integers, LinDistFlow may choose them better."""
    is_open = not state.is_converged and run.options.effort == "exact" and run.case.model.columns().integer.any()
    if is_open and not under_ac.interrupted and not validations and time.monotonic() < run.deadline - run.spare_s:
        with contextlib.suppress(FlexwrightError):
            other = _solved(run, validations)
            if (
                _has_a_schedule(other)
                and other.judgement
                and state.judgement
                and other.judgement.cost < state.judgement.cost
            ):
                other.notes.append("LinDistFlow was used, since it found a cheaper schedule than `model: ac` did.")
                return run, other
    return under_ac, state


def _with_a_second_opinion(run: Run, state: Verified, validations: list[Validation]) -> tuple[Run, Verified]:
    """A model with no secure schedule proves nothing of the feeder. A solve with repair takes AC's, if there is one."""
    assert run.case.feeder is not None
    model, takes_it = run.case.feeder.model, run.repairs and run.case.learned is None
    is_infeasible = state.attempt.solution.status == "infeasible"
    is_unrepaired = takes_it and state.judgement is not None and not state.judgement.is_secure
    if run.interrupted or not (is_infeasible or is_unrepaired):
        return run, state
    log.info("Asking AC power flow whether there is a schedule")
    under_ac = run.for_case(replace(run.case, is_ac=True, learned=None))
    under_ac.options = run.options._for_a_side_question()
    try:
        found = _solved(under_ac, validations if takes_it else [])
    except FlexwrightError:
        found = state
    if _has_a_schedule(found) and takes_it:
        found.notes.append(f"`model: {model}` gave no secure schedule, so this one is from `model: ac`.")
        return under_ac, found
    if not is_infeasible:
        return run, state
    if found is not state and found.attempt.solution.status == "infeasible":
        return under_ac, found
    verdict = "has one. Use `model: ac`." if _has_a_schedule(found) else "did not confirm that. Raise the time limit."
    _withdraw(state, f"`model: {model}` has no schedule, and AC power flow {verdict}")
    return run, state


def _withdraw(state: Verified, note: str) -> None:
    state.attempt = replace(state.attempt, solution=state.attempt.solution.without_bound(note))
