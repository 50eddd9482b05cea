"""Finds the best audited point of a compiled program: pattern search first, then the solver's tree search."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from flexwright._search.audit import audit, leans_on_the_tolerance
from flexwright._search.open_solvers import solve_convex
from flexwright._search.outer_approximation import OuterApproximation
from flexwright._search.rescaling import (
    is_blurred,
    with_prices_capped,
    with_prices_restored,
    with_squares_refitted,
    zoomed,
)
from flexwright._search.solution import Solution
from flexwright._search.step_bound import split_by_step
from flexwright.backends._backend import Backend, Settings
from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._networks.patterns import search_patterns
from flexwright.compilers._pipeline import Compiled, native_features
from flexwright.compilers._program import Feature, Outcome, Program
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._base.arrays import Floats, Ints, Mask, padded
from flexwright.dsl._base.errors import SolverError
from flexwright.dsl._base.progress import log
from flexwright.dsl._scheduling.options import SolveOptions

_MOST_CUT_ROUNDS = 500
_STEP_BOUND_SHARE, _GUESS_SHARE = 0.8, 0.2  # of the time that is left
_DISCARDED_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.0, 1.0)  # of the budget; by degrees, since the worst change
_GAP_SHARE = 0.99  # of the gap, for the solver; the audited cost differs a little from its own
_CLOCK_SLACK_S = 0.1  # a solver may stop this much before its time limit
_FAST_GAP = 0.01  # for `effort: fast`, where a tree search cannot be avoided

_MOST_NODES = 200  # of our own branching
_MOST_ZOOMS, _MOST_REFITS = 2, 3
_GROSS = 1e-3  # of the terms of a limit
_NOISE = 1e-6  # of a cost


def optimise(
    compiled: Compiled, backend: Backend, options: SolveOptions, deadline: float, earlier: Solution | None = None
) -> Solution:
    """`deadline` is on the monotonic clock. `earlier` solves a looser program, so its bound still holds.

    Units come from ranges, and a solution may lie far inside them. The search is then repeated in finer units.
    """
    if earlier is not None and earlier.is_held:
        compiled = _with_integers_of(compiled, earlier)
    search = _Search(compiled, backend, options, deadline, earlier)
    best = search.run()

    def repeated(changed: Compiled) -> _Search | None:
        if best.interrupted or time.monotonic() > deadline:
            return None
        again = _Search(changed, backend, options, deadline, None)
        try:
            again.run()
        except SolverError:
            return None
        return again

    def is_sound(found: Solution) -> bool:
        return found.point is not None and not leans_on_the_tolerance(compiled, found.point)

    for refits in range(_MOST_REFITS + 1):
        refitted = with_squares_refitted(compiled, search.latest)
        if refitted and refits == _MOST_REFITS and (refitted.units > compiled.units).any():
            best = best.without_bound("The solution grows without end. Bound the variables.")
        elif refitted and refits < _MOST_REFITS and (again := repeated(refitted)):
            if best.point is None or again.best.point is not None:
                compiled, search, best = refitted, again, again.best
                continue
            best = best.without_bound()
        break
    if best.point is not None and (capped := with_prices_capped(compiled, best)) and is_sound(best):
        again = repeated(capped)
        if again and again.best.cost <= best.cost and is_sound(again.best):
            return with_prices_restored(again.best, compiled.program.cost)
        best = replace(best, bound=again.best.bound if again else -np.inf, resolution=0.0)
        return replace(best, status="optimal" if best.gap <= options.gap else "feasible")
    judged = best
    for _ in range(_MOST_ZOOMS):
        is_doubtful = best.point is not None and leans_on_the_tolerance(compiled, best.point)
        if not (is_doubtful or search.is_blurred or (best.status == "optimal" and is_blurred(compiled, best))):
            break
        if (again := repeated(compiled := zoomed(compiled, search.latest))) is None:
            break
        search, finer = again, again.best
        if best.point is None or is_doubtful:
            is_better = finer.status != "no_solution"
        else:
            is_as_good = finer.status == "optimal" and finer.cost <= best.cost + best.resolution
            is_better = is_as_good or finer.cost < best.cost - _NOISE * abs(best.cost) - finer.resolution
        if is_better:
            best = finer
        elif best.point is not None:
            break
    if (
        (is_doubtful or best is not judged)
        and best.point is not None
        and leans_on_the_tolerance(compiled, best.point, _GROSS)
    ):
        return Solution(note="The solver's point was rejected, since it breaks a limit. Tighten very wide bounds.")
    return best


def _with_integers_of(compiled: Compiled, earlier: Solution) -> Compiled:
    """Activation patterns stay free, since the pattern search keeps near them anyway."""
    columns, is_held = compiled.program.columns, compiled.program.columns.integer.copy()
    if earlier.solved is None or earlier.solved[1].point is None or not is_held.any():
        return compiled
    if compiled.patterns:
        is_held[np.searchsorted(compiled.kept, compiled.patterns.on_columns)] = False
    places = columns.origins.places_in(earlier.solved[0].columns.origins)
    values, is_held = earlier.solved[1].point[places].round(), is_held & (places >= 0)
    lower, upper = (
        np.where(is_held, np.clip(values, columns.lower, columns.upper), ends)
        for ends in (columns.lower, columns.upper)
    )
    return replace(
        compiled, program=compiled.program.with_columns(lower=lower, upper=upper, integer=columns.integer & ~is_held)
    )


def _guessed(compiled: Compiled, start: Solution) -> Floats | None:
    """A whole number for each integer that the start knows, and NaN elsewhere. Those of passes go by name."""
    columns, values = compiled.program.columns, np.full(compiled.width, np.nan)
    assert start.guess is not None
    if not columns.integer.any():
        return None
    values[: len(start.guess)] = start.guess
    values = values[compiled.kept]
    if start.solved is not None and start.solved[1].point is not None:
        places = columns.origins.places_in(start.solved[0].columns.origins)
        values = np.where(np.isnan(values) & (places >= 0), start.solved[1].point[places], values)
    return np.where(columns.integer, np.clip(values.round(), columns.lower, columns.upper), np.nan)


class _Search:
    def __init__(
        self, compiled: Compiled, backend: Backend, options: SolveOptions, deadline: float, earlier: Solution | None
    ) -> None:
        self._compiled, self._backend, self._options, self._deadline = compiled, backend, options, deadline
        self._program = compiled.program  # grows as cuts are added
        native = native_features(self._program.features, backend.takes)
        if self._program.features - native:
            self._backend = OuterApproximation(backend, native, self._program, options.cone_tolerance)
        self._earlier = earlier.point if earlier else None
        self._guess = _guessed(compiled, earlier) if earlier and earlier.guess is not None else None
        self._incumbent: Floats | None = None
        self._started, self._nodes = time.monotonic(), 0
        self._gap = max(options.gap, _FAST_GAP) if options.effort == "fast" else options.gap  # for a tree search
        self._last = Outcome("limit")
        self.latest: Floats | None = None  # the incumbent, or else the last point that the audit rejected
        self.is_blurred = False  # whether the solver's optimum failed to be the true one
        self.best = (
            Solution(bound=earlier.bound, basis=earlier.basis, first_point_s=earlier.first_point_s)
            if earlier
            else Solution()
        )

    def run(self) -> Solution:
        try:
            self._search()
        except KeyboardInterrupt:
            self.best.interrupted = True
        return self._conclude()

    def _search(self) -> None:
        program, is_fast = self._program, self._options.effort == "fast"
        if clash := program.contradiction():
            self.best.status, self.best.note = "infeasible", f"{clash} cannot hold."
        elif not len(program.columns):
            self.best.bound = program.offset
            self._offer(np.empty(0))
        elif not program.columns.integer.any() and not self._compiled.patterns:
            self._gap = self._options.gap
            self._solve_whole()
        else:
            self._try_guess()
            if self._compiled.patterns and self._options.passes.pattern_search:
                self._search_patterns()
                if not is_fast and self._options.passes.step_bound:
                    self._bound_by_step()
            elif self._compiled.ledger.discards and self._discard_greedily():
                self._relax()  # for its bound, and for the cuts that the tree search will need
            # With rows held back, a tree search that runs out of time may end on a point that breaks one.
            elif (is_fast or self._compiled.ledger.limit_cuts) and (relaxed := self._relax()) is not None:
                self._offer(self._solve_with_integers_of(relaxed).point)
            if self.best.status == "infeasible" or self.best.gap <= self._options.gap:
                return
            if (not is_fast or self._incumbent is None) and time.monotonic() < self._deadline:
                log.info("Searching the tree, for up to %.0f s", self._deadline - time.monotonic())
                self._solve_whole()

    def _conclude(self) -> Solution:
        best = self.best
        if best.point is not None:
            best.bound = min(best.bound, best.cost)
            if time.monotonic() >= self._deadline - _CLOCK_SLACK_S:  # only a finished search may blame the rounding
                best.resolution = 0.0
            best.status, best.note = "optimal" if best.gap <= self._options.gap else "feasible", ""
        elif best.status == "no_solution" and best.interrupted:
            best.note = "Stopped by Ctrl-C."
        elif best.status == "no_solution" and time.monotonic() >= self._deadline - _CLOCK_SLACK_S:
            best.note = "No point was found in time. Raise the time limit."
        elif best.status == "no_solution":
            best.bound = -np.inf  # from a solver in numerical trouble
            best.note = f"{best.note or 'The solver gave up without a point.'} Try another backend{self._or_std2()}."
        return best

    def _or_std2(self) -> str:
        return ", or `decompose: std2`" if self._compiled.source.chains else ""

    def _call_backend(self, program: Program, start: Floats | None, is_trial: bool) -> Outcome:
        """A solver's gap is relative to its objective, so that is shifted until it is our gap's scale."""
        remaining_s, best = self._deadline - time.monotonic(), self.best
        if remaining_s <= 0 or best.interrupted:
            return Outcome("limit")
        shift = -program.offset if best.point is None else np.copysign(best.scale, best.cost) - best.cost
        settings = Settings(remaining_s, _GAP_SHARE * self._gap, self._options.seed, start, best.basis, is_trial)
        outcome = self._backend.solve(replace(program, offset=program.offset + shift), settings)
        best.basis = outcome.basis or best.basis
        best.interrupted |= outcome.stop == "interrupted"
        return outcome if outcome.bound is None else replace(outcome, bound=outcome.bound - shift)

    def _solve(
        self, columns: Columns, *, relax: bool = False, start: Floats | None = None, is_trial: bool = False
    ) -> Outcome:
        """Solve within these bounds, adding cuts until none is broken."""
        bound = None
        for _ in range(_MOST_CUT_ROUNDS):
            began_s = time.monotonic() - self._started
            program = replace(self._program, columns=columns)
            outcome = self._last = self._call_backend(program.relaxed() if relax else program, start, is_trial)
            bound = outcome.bound if outcome.bound is not None else bound
            if (
                outcome.stop != "optimal"
                or outcome.point is None
                or not self._compiled.ledger.limit_cuts
                or not len(cuts := self._compiled.cuts(outcome.point))
            ):
                first_point_s = outcome.first_point_s and began_s + outcome.first_point_s
                return replace(outcome, bound=bound, first_point_s=first_point_s)
            self._program = replace(self._program, rows=Rows.join([self._program.rows, cuts], len(columns)))
        return replace(outcome, stop="limit")

    def _solve_fixed(self, fixed: Ints, values: Floats) -> Outcome:
        columns = self._program.columns
        lower, upper, integer = columns.lower.copy(), columns.upper.copy(), columns.integer.copy()
        lower[fixed], upper[fixed], integer[fixed] = values, values, False
        return self._solve(replace(columns, lower=lower, upper=upper, integer=integer), is_trial=True)

    def _solve_with_integers_of(self, solution: Floats) -> Outcome:
        integers = np.flatnonzero(self._program.columns.integer)
        return self._solve_fixed(integers, solution[integers].round())

    def _try_guess(self) -> None:
        """The integers that were not guessed are searched for, in a part of the time."""
        if self._guess is not None and (guessed := np.flatnonzero(np.isfinite(self._guess))).size:
            deadline, now = self._deadline, time.monotonic()
            self._deadline = now + _GUESS_SHARE * (deadline - now)
            try:
                self._offer(self._solve_fixed(guessed, self._guess[guessed]).point)
            finally:
                self._deadline = deadline

    def _relax(self) -> Floats | None:
        outcome = self._solve(self._program.columns, relax=True)
        if outcome.stop == "infeasible":
            self.best.status = "infeasible"
        elif outcome.stop != "unbounded" and outcome.bound is not None:
            self.best.bound = max(self.best.bound, outcome.bound)
        return outcome.point

    def _offer(self, solution: Floats | None, found_s: float | None = None) -> None:
        """Keep a point if it passes the audit and is the best so far."""
        if solution is None:
            return
        found, best = audit(self._compiled, solution, self.best.cost), self.best
        if found.point is None:
            best.note, self.latest = found.note, solution if self._incumbent is None else self.latest
            return
        if best.first_point_s is None:
            best.first_point_s = found_s or time.monotonic() - self._started
        if found.cost < best.cost:
            self._incumbent, best.point, best.cost = solution, found.point, found.cost
            self.latest, best.stake, best.resolution = solution, found.stake, found.resolution
            best.solved = self._program, self._last if self._last.point is solution else Outcome("limit", solution)

    def _solve_pattern(self, active: Mask) -> tuple[Floats, float] | None:
        columns, values = self._compiled.patterns.fixings(active)
        outcome = self._solve_fixed(np.searchsorted(self._compiled.kept, columns), values)
        if outcome.point is None:
            return None
        self._offer(outcome.point)
        return self._compiled.settle(outcome.point), self._program.objective(outcome.point)

    def _search_patterns(self) -> None:
        compiled = self._compiled
        log.info("Searching activation patterns of %d neurons", len(compiled.patterns))
        if self._earlier is not None:
            start = padded(self._earlier, compiled.width)
            compiled.source.evaluate_terms(start, len(self._earlier))
            search_patterns(compiled.patterns, start, self._solve_pattern)
        if (self._incumbent is None or self._guess is not None) and (relaxed := self._relax()) is not None:
            search_patterns(compiled.patterns, compiled.settle(relaxed), self._solve_pattern)

    def _discard_greedily(self) -> bool:
        """Give up the worst samples of the last solution, and solve again. Returns whether that found a point."""
        compiled = self._compiled
        point = np.zeros(compiled.width)
        for share in _DISCARDED_SHARES:
            chosen = [discards.worst_at(point, share) for discards in compiled.ledger.discards]
            columns, values = (np.concatenate(parts) for parts in zip(*chosen, strict=True))
            if (solution := self._solve_fixed(np.searchsorted(compiled.kept, columns), values).point) is None:
                break
            self._offer(solution)
            point = compiled.expand(solution)
        return self._incumbent is not None

    def _bound_by_step(self) -> None:
        """Raise the bound with one small tree search a step, and try the patterns that those prefer."""
        if self._program.features != {Feature.INTEGERS} or len(np.unique(self._program.columns.origins.steps())) < 3:
            return
        deadline, compiled = time.monotonic() + _STEP_BOUND_SHARE * (self._deadline - time.monotonic()), self._compiled
        while self._incumbent is not None and self.best.gap > self._options.gap and time.monotonic() < deadline:
            program, cost = self._program, self.best.cost
            duals = solve_convex(program.with_choices_of(self._incumbent)).row_duals  # any prices give a valid bound
            if duals is None:
                return
            parts = split_by_step(
                program, duals, *implied_bounds([program.rows], program.columns.lower, program.columns.upper)
            )
            log.info("Bounding %d steps one by one", len(parts))
            bound, preferred = program.offset, self._incumbent.copy()
            for done, part in enumerate(sorted(parts, key=lambda part: part.program.columns.integer.sum())):
                start = self._incumbent[part.columns]
                # Shifted so that each step's relative gap is its share of the whole program's.
                shift = self.best.scale / len(parts) - part.program.objective(start)
                limit_s = (deadline - time.monotonic()) * min(1.0, 1.5 / (len(parts) - done))
                settings = Settings(max(limit_s, 0.05), self._options.gap / 5, self._options.seed, start, is_trial=True)
                outcome = self._backend.solve(replace(part.program, offset=shift), settings)
                self.best.interrupted |= outcome.stop == "interrupted"
                if outcome.bound is None or outcome.stop not in ("optimal", "limit"):
                    return
                bound += outcome.bound - shift
                preferred[part.columns] = start if outcome.point is None else outcome.point
            self.best.bound = max(self.best.bound, bound)
            columns = np.searchsorted(compiled.kept, compiled.patterns.on_columns)
            if (outcome := self._solve_fixed(columns, preferred[columns].round())).point is not None:
                self._offer(outcome.point)
                search_patterns(compiled.patterns, compiled.settle(outcome.point), self._solve_pattern)
            if self.best.cost > cost - 1e-7 * abs(cost):
                return

    def _solve_whole(self) -> None:
        outcome = self._solve(self._program.columns, start=self._incumbent)
        if outcome.stop == "unbounded":
            self._conclude_unbounded()
            return
        bound = self._close_gap(self._program.columns, outcome)
        if bound == np.inf and self._incumbent is None:
            self.best.status = "infeasible"
        elif bound < np.inf:
            self.best.bound = max(self.best.bound, bound)

    def _close_gap(self, columns: Columns, outcome: Outcome, *, is_repeat: bool = False) -> float:
        """A bound within `columns`, after following up a solver's optimum whose true cost leaves a gap.

        A binary at 1e-6 times a large M leaks. Whole values remove that from the point, and branching on the binary
        removes it from the bound. If nothing leaks, the solver's gap was relative to a constant.
        """
        if outcome.stop == "infeasible":
            return np.inf
        bound = -np.inf if outcome.bound is None or outcome.stop == "unbounded" else outcome.bound
        self._offer(point := outcome.point, outcome.first_point_s)
        if point is None or not np.isfinite(point).all() or self.best.gap_to(bound) <= self._gap:
            return bound
        if columns.integer.any() and (outcome.stop == "optimal" or self._incumbent is not point):
            self._offer(self._solve_with_integers_of(point).point)
        if outcome.stop != "optimal" or self.best.gap_to(bound) <= self._gap:
            return bound
        point, self._nodes = np.clip(point, columns.lower, columns.upper), self._nodes + 1
        leaks = columns.integer * abs(point - point.round())
        if leaks.any() and self._nodes <= _MOST_NODES:
            column, lower, upper = leaks.argmax(), columns.lower.copy(), columns.upper.copy()
            lower[column], upper[column] = np.ceil(point[column]), np.floor(point[column])
            branches = replace(columns, upper=upper), replace(columns, lower=lower)
            return max(bound, min(self._close_gap(branch, self._solve(branch)) for branch in branches))
        if columns.integer.any() and self._incumbent is not None and not is_repeat:
            again = self._solve(columns)
            return bound if again.stop == "infeasible" else max(bound, self._close_gap(columns, again, is_repeat=True))
        self.is_blurred = True
        return bound

    def _conclude_unbounded(self) -> None:
        """The program is, but it may lack cuts. The model is too, if it has a point that passes the audit."""
        self._program = replace(self._program, cost=np.zeros_like(self._program.cost), quadratic=None)
        check = self._solve(self._program.columns)
        if check.point is not None and audit(self._compiled, check.point).point is not None:
            self.best = Solution("unbounded", note="The objective can improve without end. Bound the variables.")
        elif check.stop == "infeasible":
            self.best.status = "infeasible"
