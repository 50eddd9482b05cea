"""The stages of a solve, in order."""

from flexwright._case import Case
from flexwright._diagnosis import diagnose
from flexwright._findings import gather_result
from flexwright._repair import Run
from flexwright._result import Result
from flexwright._training import with_trained_networks
from flexwright._trials import plan_trials
from flexwright._tuning import tune_and_certify
from flexwright.dsl._options import SolveOptions
from flexwright.dsl._progress import Stopwatch


def solve_case(name: str, declared: Case, options: SolveOptions, repairs: bool, watch: Stopwatch) -> Result:
    with watch.stage("compile"):
        case, trials = plan_trials(declared.with_errors(), options.seed)
    case, _ = with_trained_networks(case, options, watch)
    run = Run(case, options, repairs, watch)
    try:
        state = run.repair(run.first(more_follow=bool(trials) or (repairs and case.grid is not None)))
        if trials:
            state = tune_and_certify(run, state, trials)
    except KeyboardInterrupt:
        if run.latest is None:
            raise
        state, run.interrupted = run.latest, True
    if state.attempt.solution.status == "infeasible":
        with watch.stage("verify"):
            state.notes += diagnose(state.attempt.formulated.model, options)
        state.attempt.solution.note = ""
    return gather_result(name, declared.model, run, state)
