"""What a backend is, and how one is found."""

from __future__ import annotations

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Protocol

from flexwright.backends._controls import Controls
from flexwright.backends._log import relayed
from flexwright.backends._verdicts import challenged, confirmed, has_cost, is_doubtful
from flexwright.compilers._program import CONVEX, Feature, Outcome, Program
from flexwright.compilers._scaling import scale
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.registry import Registry

BACKENDS = Registry(
    "flexwright.backends",
    "backend",
    {
        name: f"flexwright.backends._{name}:{name.title()}"
        for name in ("highs", "clarabel", "pulp", "pyomo", "gurobi", "scip")
    },
)

LINEAR = frozenset({Feature.INTEGERS})
CONIC = LINEAR | {Feature.QUADRATIC_COST, Feature.SECOND_ORDER_CONES}
LOGICAL = CONIC | {Feature.SOS1, Feature.INDICATORS}

_DIRECT = ("highs", "clarabel", "gurobi", "scip")  # their statuses reach us as the solver gave them
_CHALLENGE_S, _CHALLENGE_SHARE = 0.1, 0.05  # the time for a second opinion, and the share of the first added to it
_LONGEST_S = 2e6  # 23 days. GLPK counts milliseconds in 32 bits, and other solvers have limits of their own.


@dataclass(frozen=True, eq=False)
class Settings:
    """What a backend is told besides the program. It may ignore `start` and `basis`.

    Attributes:
        time_limit_s: The time for this solve, in seconds.
        gap: The gap to prove, relative to the objective with its constant term. Default: 1e-6.
        seed: Of the solver. Default: 0.
        start: A point to start from, as `(columns,)`. Default: none.
        threads: How many the solver may use. Default: its own choice.
        log: A file to write the solver's log to, from which it reaches the user. Default: no log.
        native: The solver's own options, which win over all others. Default: none.
    """

    time_limit_s: float
    gap: float = 1e-6
    seed: int = 0
    start: Floats | None = None
    basis: Any = None
    is_trial: bool = False  # the caller states no verdict from this solve, so none is confirmed
    threads: int | None = None
    log: Path | None = None
    native: Mapping[str, Any] = field(default_factory=dict)


class Backend(Protocol):
    """A solver interface. Its class is called with the name of a solver, or `None`."""

    @property
    def takes(self) -> Collection[frozenset[Feature]]:
        """The combinations of features that it solves as they are."""

    def solve(self, program: Program, settings: Settings) -> Outcome:
        """Minimise. Raise `SolverError` if the solver is missing or fails.

        Args:
            program: What to minimise. Its features are within one of the sets in `takes`.
            settings: The time limit, gap, seed and start.
        """


@dataclass(frozen=True, eq=False)
class _Scaled:
    """Stands before every backend, so that none sees the user's units, and none is taken at its word."""

    backend: Backend
    is_direct: bool = True
    is_referee: bool = False
    gives_proofs: bool = False
    controls: Controls = field(default_factory=Controls)  # for the program itself, and never for a referee

    @property
    def takes(self) -> Collection[frozenset[Feature]]:
        return self.backend.takes

    def solve(self, program: Program, settings: Settings) -> Outcome:
        settings = replace(settings, time_limit_s=min(settings.time_limit_s, _LONGEST_S))
        deadline, scaling = time.monotonic() + settings.time_limit_s, scale(program)
        start = None if settings.start is None else (settings.start - scaling.origin) / scaling.columns
        controls = self.controls
        with relayed(controls.log) as log:
            told = replace(settings, start=start, threads=controls.threads, log=log, native=controls.native)
            outcome = self.backend.solve(scaling.program, told)
        if outcome.stop in ("infeasible", "unbounded") and not settings.is_trial and not self.gives_proofs:
            if self.is_direct and not has_cost(program) and not controls.native:  # or this solve would be repeated
                return Outcome("infeasible")
            outcome = confirmed(scaling.program, outcome, self._referee, deadline)
        elif outcome.stop == "optimal" and outcome.point is not None and not settings.is_trial:
            outcome = self._tested(scaling.program, outcome, settings, deadline)
        outcome = scaling.restored(outcome)
        if outcome.stop not in ("infeasible", "unbounded") and not controls.keeps_bounds_true:
            return replace(outcome, bound=-math.inf)
        if outcome.stop == "optimal" and outcome.bound is None and outcome.point is not None:
            if program.columns.integer.any() and not controls.keeps_the_gap:
                return replace(outcome, bound=-math.inf)
            cost, gap = program.objective(outcome.point), settings.gap if program.columns.integer.any() else 0.0
            return replace(outcome, bound=cost - gap * abs(cost))
        return outcome

    def _tested(self, program: Program, claim: Outcome, settings: Settings, deadline: float) -> Outcome:
        """An optimum that may be a solver's tolerance at work gets a short second opinion."""
        is_conic = bool(program.features & CONVEX)
        has_referee = (
            program.features <= LINEAR | CONVEX
            and not (self.is_referee or self.gives_proofs)
            and (is_conic or not self.is_direct)
        )
        if not has_referee or not is_doubtful(program, claim):
            return claim
        now = time.monotonic()
        spent_s = settings.time_limit_s - (deadline - now)
        return challenged(program, claim, _own_solver, settings.gap, now + _CHALLENGE_S + _CHALLENGE_SHARE * spent_s)

    def _referee(self, program: Program, seconds: float) -> Outcome:
        """Behind an interface or a plug-in, HiGHS or Clarabel has the last word on what it can take."""
        if not self.is_direct and (program.features <= LINEAR or program.features <= CONVEX):
            return _own_solver(program, seconds)
        return self.backend.solve(program, Settings(seconds, threads=self.controls.threads))


def _own_solver(program: Program, seconds: float) -> Outcome:
    backend: Backend = BACKENDS.load("highs" if program.features <= LINEAR else "clarabel")(None)
    return backend.solve(program, Settings(seconds))


def load_backend(name: str, solver: str | None, controls: Controls | None = None) -> Backend:
    return _Scaled(
        BACKENDS.load(name)(solver), name in _DIRECT, name in ("highs", "clarabel"), controls=controls or Controls()
    )


def scaled(backend: Backend) -> Backend:
    """For a method of our own, which checks a certificate before it says "infeasible"."""
    return _Scaled(backend, gives_proofs=True)


def default_backend(features: frozenset[Feature], has_cuts: bool) -> str:
    """Clarabel where it spares an approximation, unless rounds of cuts need HiGHS's warm starts."""
    spared = features - {Feature.SECOND_ORDER_CONES} if has_cuts else features
    return "clarabel" if spared and Feature.INTEGERS not in features else "highs"


def only_solver(name: str, solver: str | None) -> None:
    if solver not in (None, name):
        raise InputError(f"the {name} backend cannot run {solver!r}. Use the pyomo or pulp backend to name a solver.")
