"""One pass through the pipeline: formulate, compile, solve."""

from __future__ import annotations

import time
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexwright._formulation.case import LIMITS, Case, Formulated
from flexwright._search.optimise import Solution, optimise
from flexwright._search.std2 import Decomposition, without_chains
from flexwright.backends._backend import BACKENDS, Backend, Settings, default_backend, load_backend
from flexwright.compilers._exclusions import enforce_conflicts
from flexwright.compilers._pipeline import Compiled, Lowered, fit, lower
from flexwright.compilers._program import Feature, Program
from flexwright.dsl._algebra.model import Exclusion
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import under
from flexwright.dsl._base.progress import Stopwatch, log
from flexwright.dsl._scheduling.options import SolveOptions
from flexwright.grid._models.formulation import Margins


@dataclass(frozen=True, eq=False)
class Adjustments:
    """What repair and tuning have learned so far."""

    margins: Margins = 0.0
    scales: dict[tuple[str, int], float] = field(default_factory=dict)  # by chance constraint and step
    fitted: dict[object, Any] = field(default_factory=dict)

    def scales_of(self, chance: str) -> dict[int, float]:
        return {step: scale for (name, step), scale in self.scales.items() if name == chance and scale != 1}


@dataclass(frozen=True, eq=False)
class Attempt:
    formulated: Formulated
    compiled: Compiled
    backend: str
    solution: Solution
    adjustments: Adjustments

    def is_binding(self, key: tuple[str, int]) -> bool:
        """Whether a chance constraint holds the solution back in a step."""
        feeder, tests, point = self.formulated.feeder, self.compiled.ledger.binding, self.solution.point
        assert point is not None
        if key[0] == LIMITS and feeder and feeder.binding_steps and feeder.binding_steps(point)[key[1]]:
            return True
        return key in tests and tests[key](point)


def fit_backend(
    lowered: Lowered, options: SolveOptions, deadline: float | None = None
) -> tuple[str, Backend, Compiled]:
    name = options.backend or ("pyomo" if options.solver else default_backend(lowered.features, lowered.needs_cuts))
    with under("solve", "backend"):
        backend = load_backend(name, options.solver)
    if deadline and Feature.EXPONENTIAL_CONES in lowered.features - frozenset().union(*backend.takes):
        lowered.ledger.guess = _relaxed_optimum(lowered, deadline)
    compiled = fit(lowered, backend.takes)
    require_features(compiled.program, backend.takes, name)
    return name, backend, compiled


def _relaxed_optimum(lowered: Lowered, deadline: float) -> Floats | None:
    """Tangents placed blindly take an LP solver minutes to refine. Clarabel finds where they belong in a moment."""
    clarabel = load_backend("clarabel", None)
    relaxed = fit(lowered, clarabel.takes)
    program = relaxed.program.with_columns(integer=np.zeros(len(relaxed.kept), bool))
    if program.contradiction():
        return None
    point = clarabel.solve(program, Settings(max(0.01, (deadline - time.monotonic()) / 3))).point
    return None if point is None or not np.isfinite(point).all() else relaxed.expand(point)


def require_features(program: Program, takes: Collection[frozenset[Feature]], name: str) -> None:
    if not (missing := min((program.features - combination for combination in takes), key=len)):
        return
    able = [other for other in BACKENDS.names() if any(missing <= c for c in load_backend(other, None).takes)]
    culprits = np.concatenate([program.sos1_pairs[:, 0], np.flatnonzero(program.columns.integer), [0]])
    raise program.columns.origins.origin(int(culprits[0])).refusal(
        f"this needs {' and '.join(sorted(missing))}, which {name} does not take. Use {', '.join(able)}."
    )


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
        formulated = case.formulate(adjustments.margins, adjustments.scales_of(LIMITS))
    model = formulated.model
    for position, chance in enumerate(model.chances):
        model.chances[position] = replace(chance, scales=adjustments.scales_of(chance.name), fitted=adjustments.fitted)
    model.exclusions = exclusions or model.exclusions
    if options.decompose == "std2":
        with watch.stage("compile"):
            options = options.changed(backend=options.backend or "clarabel")
            feeder = without_chains(model, bool(case.market and len(case.market.scenarios) > 1))
            name, backend, compiled = fit_backend(lower(feeder, options, lazy=True), options)
        with watch.stage("solve"):
            solution = Decomposition(model, compiled, backend, options, deadline).run(
                case.market.horizon.step_h if case.market else 1.0
            )
        if solution.point is not None and enforce_conflicts(model, solution.point):
            solution = Solution(
                note="A battery would charge and discharge at once, which std2 cannot forbid. Set `decompose: none`."
            )
        return Attempt(formulated, compiled, name, solution, adjustments)
    while True:
        with watch.stage("compile"):
            name, backend, compiled = fit_backend(lower(model, options, lazy=True), options, deadline)
        columns = compiled.program.columns
        log.info(
            "Solving for %s variables, %s of them integer, on %s",
            f"{len(columns):,}",
            f"{columns.integer.sum():,}",
            name,
        )
        with watch.stage("solve"):
            solution = optimise(compiled, backend, options, deadline, start)
        stricter = None if solution.point is None else enforce_conflicts(model, solution.point)
        if stricter is None:
            return Attempt(formulated, compiled, name, solution, adjustments)
        if solution.interrupted:
            return Attempt(
                formulated, compiled, name, Solution(note="Stopped by Ctrl-C.", interrupted=True), adjustments
            )
        model, start = stricter, replace(solution, basis=None, first_point_s=None)
