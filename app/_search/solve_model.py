"""From a model to its best audited point: compile, search, and compile again if something left out matters."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np

from flexwright._search.network_search import NetworkSearch
from flexwright._search.optimise import optimise
from flexwright._search.solution import Solution
from flexwright._search.std2 import Decomposition, without_chains
from flexwright.backends._arrow import Arrow
from flexwright.backends._backend import BACKENDS, Backend, default_backend, load_backend, scaled
from flexwright.backends._bordered import is_bordered
from flexwright.backends._controls import Controls, checked
from flexwright.compilers._exclusions import enforce_conflicts, one_way_only
from flexwright.compilers._networks.apart import set_networks_apart
from flexwright.compilers._pipeline import Compiled, Lowered, fit, lower
from flexwright.compilers._program import CONVEX, Feature, Program
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.errors import FlexwrightError, InputError, SolverError, under
from flexwright.dsl._base.progress import Stopwatch, log
from flexwright.dsl._scheduling.options import SolveOptions

_HULL = "the search of the networks' hulls on HiGHS"


@dataclass(frozen=True, eq=False)
class Solved:
    compiled: Compiled
    backend: str
    solution: Solution


def controlled(name: str, options: SolveOptions) -> Backend:
    with under("solve", "backend"):
        load_backend(name, options.solver)
    with under("solve"):
        if options.native and not (options.backend or options.solver):
            raise InputError("these are one solver's own options. Name it with `solve.backend`.", ("native",))
        controls = checked(name, options.solver, Controls(options.threads, options.log, options.native))
    return load_backend(name, options.solver, controls)


def _named(options: SolveOptions) -> str | None:
    return options.backend or ("pyomo" if options.solver else None)


def _noting_unused(solved: Solved, options: SolveOptions, method: str) -> Solved:
    """Says so where a method of our own did the work that the user meant for a solver."""
    unused = [f"`solve.{key}`" for key in ("threads", "log", "native") if getattr(options, key)]
    if _named(options) not in (None, solved.backend):
        unused.insert(0, f"the {_named(options)} backend")
    if not unused:
        return solved
    note = f"{solved.solution.note} This result is from {method}, which does not use {' or '.join(unused)}."
    return replace(solved, solution=replace(solved.solution, note=note.strip()))


def fit_backend(lowered: Lowered, options: SolveOptions, *, is_scaled: bool = True) -> tuple[str, Backend, Compiled]:
    if lowered.model.has_dense_rows and not (_named(options) or options.native) and lowered.features <= Arrow.takes[0]:
        compiled = fit(lowered, Arrow.takes, is_scaled=is_scaled)
        if is_bordered(compiled.program.rows.matrix):
            return "arrow", scaled(Arrow()), compiled
    name = _named(options) or default_backend(lowered.features, lowered.needs_cuts)
    backend = controlled(name, options)
    compiled = fit(lowered, backend.takes, is_scaled=is_scaled)
    require_features(compiled.program, [features | CONVEX for features in backend.takes], name)
    return name, backend, compiled


def require_features(program: Program, takes: Collection[frozenset[Feature]], name: str) -> None:
    if not (missing := min((program.features - combination for combination in takes), key=len)):
        return
    able = [other for other in BACKENDS.names() if any(missing <= c for c in load_backend(other, None).takes)]
    culprits = np.concatenate([program.sos1_pairs[:, 0], np.flatnonzero(program.columns.integer), [0]])
    raise program.columns.origins.origin(int(culprits[0])).lack(
        f"{' and '.join(sorted(missing))}, which {name} does not take. Use {', '.join(able)}."
    )


def solve_model(
    model: Model, options: SolveOptions, deadline: float, watch: Stopwatch | None = None, start: Solution | None = None
) -> Solved:
    """`deadline` is on the monotonic clock. `start` solves a looser model, so its bound still holds."""
    watch = watch or Stopwatch()
    while True:
        solved = solve_once(model, options, deadline, watch, start)
        compiled, name, solution = solved.compiled, solved.backend, solved.solution
        if solution.status == "infeasible" and compiled.ledger.splits and not model.allows_rounding:
            model, start = model.copy(), None  # a limit may be one of the library's own float32 predictions
            model.allows_rounding = True
            continue
        stricter = None if solution.point is None else enforce_conflicts(model, solution.point)
        if stricter is None:
            return Solved(compiled, name, solution)
        if solution.interrupted:
            return Solved(compiled, name, Solution(note="Stopped by Ctrl-C.", interrupted=True))
        if name in ("clarabel", "arrow") and (untied := _without_ties(model, solution, options, deadline, watch)):
            return untied
        model, start = (
            stricter,
            replace(solution, basis=None, first_point_s=None, is_held=bool(start and start.is_held)),
        )


def solve_once(
    model: Model, options: SolveOptions, deadline: float, watch: Stopwatch, start: Solution | None
) -> Solved:
    """Networks that are set apart go first. Their binaries then get only the gap, and the inputs, that are left."""
    with watch.stage("compile"):
        apart = set_networks_apart(model, options)
        search = None if apart is None else NetworkSearch(apart, options, deadline)
    if apart is None or search is None:
        return _solve_whole(model, options, deadline, watch, start)
    controlled(_named(options) or "highs", options)  # a fault is one whether or not the backend gets its turn
    with watch.stage("solve"):
        found = search.run(start)
    first = Solved(search.compiled, "highs", found)
    is_enough = found.point is not None and (
        options.effort == "fast" and (apart.has_hull or bool(start and start.is_held))
    )
    is_settled = found.status in ("optimal", "infeasible", "unbounded") or found.interrupted
    if apart.is_smooth or is_enough or is_settled or time.monotonic() > deadline:
        return _noting_unused(first, options, _HULL)
    point = None if found.point is None else found.point[: model.width]
    second = _solve_whole(search.narrowed(model), options, deadline, watch, replace(found, point=point, solved=None))
    second.compiled.ledger.records.append(apart.record)
    if found.point is None or second.solution.cost <= found.cost:
        return second
    found.bound, found.interrupted = (
        min(max(found.bound, second.solution.bound), found.cost),
        second.solution.interrupted,
    )
    found.status = "optimal" if found.gap <= options.gap else "feasible"
    return _noting_unused(first, options, _HULL)


def _solve_whole(
    model: Model, options: SolveOptions, deadline: float, watch: Stopwatch, start: Solution | None
) -> Solved:
    holds_back = True
    while True:
        try:
            with watch.stage("compile"):
                lowered = lower(model, options, lazy=True, holds_back=holds_back)
        except InputError:
            if model.calls and (proof := _infeasible_without_functions(model, options, deadline, watch)):
                return proof
            raise
        with watch.stage("compile"):
            name, backend, compiled = fit_backend(lowered, options)
        columns = compiled.program.columns
        counts = f"{len(columns):,}", f"{columns.integer.sum():,}"
        log.info("Solving for %s variables, %s of them integer, on %s", *counts, name)
        try:
            with watch.stage("solve"):
                solution = optimise(compiled, backend, options, deadline, start)
        except SolverError:
            if name != "arrow":
                raise
            options = options.changed(backend="clarabel")
            continue
        if solution.status != "unbounded" or not compiled.ledger.limit_cuts:
            solved = Solved(compiled, name, solution)
            return _noting_unused(solved, options, "the built-in `arrow` method") if name == "arrow" else solved
        holds_back, start = False, None  # only the whole problem can be unbounded


def _infeasible_without_functions(
    model: Model, options: SolveOptions, deadline: float, watch: Stopwatch
) -> Solved | None:
    """Rows that contradict each other give no bounds to a function's inputs. They do give a verdict."""
    relaxed = model.copy()
    relaxed.calls, relaxed.chances = [], []
    relaxed.drop_costs()
    with contextlib.suppress(FlexwrightError):
        solved = _solve_whole(relaxed, options, deadline, watch, None)
        return solved if solved.solution.status == "infeasible" else None
    return None


def _without_ties(
    model: Model, found: Solution, options: SolveOptions, deadline: float, watch: Stopwatch
) -> Solved | None:
    """An interior point charges and discharges at once wherever that is free. One way alone may then cost no more."""
    assert found.point is not None
    if (one_way := one_way_only(model, found.point)) is None:
        return None
    solved = solve_model(one_way, options, deadline, watch)
    if solved.solution.gap_to(found.bound) > options.gap:
        return None
    solution = replace(solved.solution, bound=min(found.bound, solved.solution.cost))
    return replace(solved, solution=solution)


def solve_by_std2(
    model: Model, options: SolveOptions, deadline: float, watch: Stopwatch, step_h: float, start: Solution | None
) -> Solved:
    """It takes no binaries. So a battery that charges and discharges at once keeps the greater, and the first bound."""
    if options.native:
        controlled(_named(options) or "clarabel", options)
    options, bound = options.changed(backend=options.backend or "clarabel"), None
    while True:
        with watch.stage("compile"):
            name, backend, compiled = fit_backend(lower(without_chains(model), options, lazy=True), options)
        with watch.stage("solve"):
            decomposition = Decomposition(model, compiled, backend, options, deadline)
            solution = decomposition.run(step_h, start.decomposition if start else None)
        if bound is not None and solution.point is None:
            note = "A battery would charge and discharge at once, which std2 cannot forbid. Set `decompose: none`."
            return Solved(compiled, name, Solution(note=note))
        if bound is not None:
            solution.bound = min(bound, solution.cost)
            solution.status = "optimal" if solution.gap <= decomposition.gap else "feasible"
        if solution.point is None or (stricter := one_way_only(model, solution.point)) is None:
            return Solved(compiled, name, solution)
        model, bound = stricter, solution.bound
