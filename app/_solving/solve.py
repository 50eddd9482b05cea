"""The stages of a solve, in order."""

from flexwright._checking.validation import plan_validations
from flexwright._formulation.case import Case
from flexwright._results.record import ResultRecord
from flexwright._solving.claims import settle_infeasibility
from flexwright._solving.repair import repair
from flexwright._solving.result_assembly import gather_result
from flexwright._solving.run import Run
from flexwright._solving.training import with_trained_networks
from flexwright._solving.tuning import tune_and_certify
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.options import SolveOptions


def solve_case(name: str, declared: Case, options: SolveOptions, repairs: bool, watch: Stopwatch) -> ResultRecord:
    with watch.stage("compile"):
        case, validations = plan_validations(whole := declared.with_errors(), options.seed)
    case, _ = with_trained_networks(case, options, watch)
    run = Run(case, options, repairs, watch)
    try:
        state = repair(run, run.first(more_follow=bool(validations) or (repairs and case.grid is not None)))
        if validations:
            state = tune_and_certify(run, state, validations)
    except KeyboardInterrupt:
        if run.latest is None:
            raise
        state, run.interrupted = run.latest, True
    if state.attempt.solution.status == "infeasible":
        with watch.stage("verify"):
            settle_infeasibility(run, state, whole.model)
    return gather_result(name, declared, run, state)
