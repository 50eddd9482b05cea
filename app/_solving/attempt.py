"""One pass through the pipeline: formulate, compile, solve."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass

from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.case import LIMITS, Case, Formulated
from flexwright._search.solution import Solution
from flexwright._search.solve_model import solve_by_std2, solve_model
from flexwright.compilers._pipeline import Compiled
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.terms import Exclusion
from flexwright.dsl._base.errors import InputError, Key
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.options import SolveOptions

_MANY_TRANSITIONS = 20_000  # over all ensembles and steps; each is a cone in one program


@dataclass(frozen=True, eq=False)
class Attempt:
    formulated: Formulated
    compiled: Compiled
    backend: str
    solution: Solution
    adjustments: Adjustments

    def is_binding(self, key: tuple[Key, int]) -> bool:
        """Whether a chance constraint holds the solution back in a step."""
        feeder, tests, point = self.formulated.feeder, self.compiled.ledger.binding, self.solution.point
        assert point is not None
        if key[0] == LIMITS and feeder and feeder.binding_steps and feeder.binding_steps(point)[key[1]]:
            return True
        return key in tests and tests[key](point, self.compiled.units)


def attempt(
    case: Case,
    options: SolveOptions,
    adjustments: Adjustments,
    deadline: float,
    watch: Stopwatch,
    start: Solution | None = None,
    exclusions: list[Exclusion] | None = None,
) -> Attempt:
    with watch.stage("compile"):
        formulated = case.formulate(adjustments)
    model = formulated.model
    model.exclusions = exclusions or model.exclusions
    step_h = case.market.horizon.step_h if model.chains and case.market and len(case.market.scenarios) == 1 else None
    if options.decompose == "std2" and step_h is None:
        raise InputError(
            "std2 decomposes ensembles, without regulation. Set `decompose: none`.", ("solve", "decompose")
        )
    solved = None
    if step_h and options.decompose == "std2":
        solved = solve_by_std2(model, options, deadline, watch, step_h, start)
    elif step_h and options.decompose == "auto" and _is_worth_decomposing(model):
        with contextlib.suppress(InputError):  # such as integers, which one program can take
            solved = solve_by_std2(model, options.changed(decompose="std2"), deadline, watch, step_h, start)
        solved = solved if solved and (solved.solution.status != "no_solution" or solved.solution.interrupted) else None
    solved = solved or solve_model(model, options.changed(decompose="none"), deadline, watch, start)
    return Attempt(formulated, solved.compiled, solved.backend, solved.solution, adjustments)


def _is_worth_decomposing(model: Model) -> bool:
    return sum(len(term.outputs) for term in model.convex_terms if term.kind == "relative_entropy") > _MANY_TRANSITIONS
