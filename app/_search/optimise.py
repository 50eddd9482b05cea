"""Finds the best audited point of a compiled program: pattern search first, then the solver's tree search."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from flexwright._search.step_bound import split_by_step
from flexwright.backends._backend import Backend, Settings, load_backend
from flexwright.compilers._bounds import implied_bounds
from flexwright.compilers._networks.patterns import search_patterns
from flexwright.compilers._pipeline import Compiled
from flexwright.compilers._program import Feature, Outcome, Program
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.progress import log
from flexwright.dsl._scheduling.options import SolveOptions

Status = Literal["optimal", "feasible", "infeasible", "unbounded", "no_solution"]

_MOST_CUT_ROUNDS = 500
_STEP_BOUND_SHARE = 0.8  # of the time that is left
_DISCARDED_SHARES = (0.0, 0.1, 0.25, 0.5, 0.75, 1.0, 1.0, 1.0)  # of the budget; by degrees, since the worst change
_CLOCK_SLACK_S = 0.1  # a solver may stop this much before its time limit
_FAST_GAP = 0.01  # for `effort: fast`, where a tree search cannot be avoided


@dataclass(eq=False)
class Solution:
    """`point` is over the model's columns. Costs are minimised, whatever the user's direction."""

    status: Status = "no_solution"
    point: Floats | None = None
    cost: float = np.inf
    bound: float = -np.inf
    note: str = ""
    interrupted: bool = False
    basis: object = None
    first_point_s: float | None = None
    decomposition: dict[str, Any] | None = None

    @property
    def gap(self) -> float:
        distance = self.cost - self.bound
        if not np.isfinite(distance):
            return np.inf
        return 0.0 if distance <= 1e-9 else distance / max(abs(self.cost), 1e-9)


def optimise(
    compiled: Compiled, backend: Backend, options: SolveOptions, deadline: float, earlier: Solution | None = None
) -> Solution:
    """`deadline` is on the monotonic clock. `earlier` solves a looser program, so its bound still holds."""
    search = _Search(compiled, backend, options, deadline, earlier)
    try:
        search.run()
    except KeyboardInterrupt:
        search.best.interrupted = True
    return search.conclude()


class _Search:
    def __init__(
        self, compiled: Compiled, backend: Backend, options: SolveOptions, deadline: float, earlier: Solution | None
    ) -> None:
        self._compiled, self._backend, self._options, self._deadline = compiled, backend, options, deadline
        self._program = compiled.program  # grows as cuts are added
        self._earlier = earlier.point if earlier else None
        self._incumbent: Floats | None = None
        self._started, self._proven = time.monotonic(), False
        self.best = (
            Solution(bound=earlier.bound, basis=earlier.basis, first_point_s=earlier.first_point_s)
            if earlier
            else Solution()
        )

    def run(self) -> None:
        program, is_fast = self._program, self._options.effort == "fast"
        if clash := program.contradiction():
            self.best.status, self.best.note = "infeasible", f"{clash} cannot hold."
        elif not len(program.columns):
            self._conclude_from(Outcome("optimal", np.empty(0), program.offset))
        elif not program.columns.integer.any() and not self._compiled.patterns:
            self._conclude_from(self._solve())
        else:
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
                self._conclude_from(self._solve(start=self._incumbent))

    def conclude(self) -> Solution:
        best = self.best
        if best.point is not None:
            best.bound = min(best.bound, best.cost)
            approximated = self._options.cone_tolerance * max(1.0, abs(best.cost))
            proven = self._proven and (best.cost - best.bound <= approximated or best.bound == -np.inf)
            best.status, best.note = "optimal" if proven or best.gap <= self._options.gap else "feasible", ""
        elif best.status == "no_solution" and best.interrupted:
            best.note = "Stopped by Ctrl-C."
        elif best.status == "no_solution" and time.monotonic() >= self._deadline - _CLOCK_SLACK_S:
            best.note = "No point was found in time. Raise the time limit."
        elif best.status == "no_solution":
            best.note = f"{best.note or 'The solver gave up without a point.'} Try another backend{self._or_std2()}."
        return best

    def _or_std2(self) -> str:
        return ", or `decompose: std2`" if self._compiled.source.chains else ""

    def _call_backend(self, program: Program, start: Floats | None = None) -> Outcome:
        remaining_s = self._deadline - time.monotonic()
        if remaining_s <= 0 or self.best.interrupted:
            return Outcome("limit")
        gap = max(self._options.gap, _FAST_GAP) if self._options.effort == "fast" else self._options.gap
        outcome = self._backend.solve(program, Settings(remaining_s, gap, self._options.seed, start, self.best.basis))
        self.best.basis = outcome.basis or self.best.basis
        self.best.interrupted |= outcome.stop == "interrupted"
        return outcome

    def _solve(
        self, fixed: tuple[Ints, Floats] | None = None, *, relax: bool = False, start: Floats | None = None
    ) -> Outcome:
        """Solve, adding cuts until none is broken."""
        columns = self._program.columns
        lower, upper, integer = columns.lower.copy(), columns.upper.copy(), columns.integer & (not relax)
        if fixed is not None:
            lower[fixed[0]] = upper[fixed[0]] = fixed[1]
            integer[fixed[0]] = False
        for _ in range(_MOST_CUT_ROUNDS):
            began_s = time.monotonic() - self._started
            program = self._program.with_columns(lower=lower, upper=upper, integer=integer)
            if relax:
                program = replace(program, sos1_pairs=program.sos1_pairs[:0], indicators=program.indicators[:0])
            outcome = self._call_backend(program, start)
            if fixed is None and outcome.bound is not None and outcome.stop not in ("infeasible", "unbounded"):
                self.best.bound = max(self.best.bound, outcome.bound)
            if (
                outcome.stop != "optimal"
                or outcome.point is None
                or not len(cuts := self._compiled.cuts(outcome.point))
            ):
                return replace(outcome, first_point_s=outcome.first_point_s and began_s + outcome.first_point_s)
            if self._compiled.ledger.cost_cuts and not relax:
                self._offer(outcome.point)
            self._program = replace(self._program, rows=Rows.join([self._program.rows, cuts], len(columns)))
        return replace(outcome, stop="limit")

    def _solve_with_integers_of(self, solution: Floats) -> Outcome:
        integers = np.flatnonzero(self._program.columns.integer)
        return self._solve((integers, solution[integers].round()))

    def _relax(self) -> Floats | None:
        outcome = self._solve(relax=True)
        if outcome.stop == "infeasible":
            self.best.status = "infeasible"
        return outcome.point

    def _offer(self, solution: Floats | None, found_s: float | None = None) -> bool:
        """Keep a point if it passes the audit and is the best so far. Returns whether it passed."""
        if solution is None:
            return False
        if breach := self._compiled.audit(solution):
            self.best.note = f"The solver's point was rejected, because {breach}."
            return False
        if self.best.first_point_s is None:
            self.best.first_point_s = found_s or time.monotonic() - self._started
        point = self._compiled.settle(solution)
        if (cost := float(self._compiled.source.total_cost().at(point))) < self.best.cost:
            self._incumbent, self.best.point, self.best.cost = solution, point, cost
        return True

    def _solve_pattern(self, active: Mask) -> tuple[Floats, float] | None:
        columns, values = self._compiled.patterns.fixings(active)
        outcome = self._solve((np.searchsorted(self._compiled.kept, columns), values))
        if outcome.point is None:
            return None
        self._offer(outcome.point)
        return self._compiled.settle(outcome.point), self._program.objective(outcome.point)

    def _search_patterns(self) -> None:
        compiled = self._compiled
        log.info("Searching activation patterns of %d neurons", len(compiled.patterns))
        if self._earlier is not None:
            search_patterns(compiled.patterns, self._earlier, self._solve_pattern)
        if self._incumbent is None and (relaxed := self._relax()) is not None:
            search_patterns(compiled.patterns, compiled.settle(relaxed), self._solve_pattern)

    def _discard_greedily(self) -> bool:
        """Give up the worst samples of the last solution, and solve again. Returns whether that found a point."""
        compiled = self._compiled
        point = np.zeros(compiled.width)
        for share in _DISCARDED_SHARES:
            chosen = [discards.worst_at(point, share) for discards in compiled.ledger.discards]
            columns, values = (np.concatenate(parts) for parts in zip(*chosen, strict=True))
            if (solution := self._solve((np.searchsorted(compiled.kept, columns), values)).point) is None:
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
            duals = _duals_with_integers_fixed(program, self._incumbent)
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
                shift = abs(cost) / len(parts) - part.program.objective(start)
                limit_s = (deadline - time.monotonic()) * min(1.0, 1.5 / (len(parts) - done))
                settings = Settings(max(limit_s, 0.05), self._options.gap / 2, self._options.seed, start)
                outcome = self._backend.solve(replace(part.program, offset=shift), settings)
                self.best.interrupted |= outcome.stop == "interrupted"
                if outcome.bound is None or outcome.stop not in ("optimal", "limit"):
                    return
                bound += outcome.bound - shift
                preferred[part.columns] = start if outcome.point is None else outcome.point
            self.best.bound = max(self.best.bound, bound)
            columns = np.searchsorted(
                compiled.kept, compiled.patterns.fixings(np.ones(len(compiled.patterns), bool))[0]
            )
            if (outcome := self._solve((columns, preferred[columns].round()))).point is not None:
                self._offer(outcome.point)
                search_patterns(compiled.patterns, compiled.settle(outcome.point), self._solve_pattern)
            if self.best.cost > cost - 1e-7 * abs(cost):
                return

    def _conclude_from(self, outcome: Outcome) -> None:
        if outcome.stop == "unbounded":
            costless = replace(self._program, cost=np.zeros_like(self._program.cost), quadratic=None)
            check = self._call_backend(costless)
            if check.point is not None:
                self.best = Solution("unbounded", note="The objective can improve without end. Bound the variables.")
            elif check.stop in ("infeasible", "unbounded"):
                self.best.status = "infeasible"
        elif outcome.stop == "infeasible":
            self.best.status = "infeasible"
        elif outcome.point is not None:
            passed = self._offer(outcome.point, outcome.first_point_s)
            if not passed and self._program.columns.integer.any() and np.isfinite(outcome.point).all():
                # A binary at 1e-6 times a large M leaks. Solving again with whole values removes that.
                passed = self._offer(self._solve_with_integers_of(outcome.point).point)
            self._proven = passed and outcome.stop == "optimal" and self._options.effort == "exact"
            self._proven |= passed and outcome.stop == "optimal" and not self._program.columns.integer.any()


def _duals_with_integers_fixed(program: Program, solution: Floats) -> Floats | None:
    """Any prices give a valid bound, so these may come from HiGHS whichever backend searches the trees."""
    columns, whole = program.columns, solution.round()
    lower, upper = (np.where(columns.integer, whole, bounds) for bounds in (columns.lower, columns.upper))
    fixed = program.with_columns(lower=lower, upper=upper, integer=np.zeros(len(columns), bool))
    return load_backend("highs", None).solve(fixed, Settings(time_limit_s=60.0)).row_duals
