"""Side questions of a search, on HiGHS or Clarabel. They are always there and give duals, whatever was named."""

from __future__ import annotations

import time
from dataclasses import replace

from flexwright._search.outer_approximation import OuterApproximation
from flexwright.backends._backend import LINEAR, Backend, Settings, load_backend
from flexwright.compilers._program import CONVEX, Outcome, Program
from flexwright.dsl._base.errors import SolverError

_MOST_S = 60.0
_INTEGER_GAP, _INTEGER_SHARE = 1e-3, 0.1


def solve_convex(program: Program) -> Outcome:
    """On a clock of its own, since duals are also asked for after the deadline. Ctrl-C is only the outcome's `stop`."""
    backend = load_backend("clarabel" if program.features & CONVEX else "highs", None)
    return _tried(backend, program, Settings(_MOST_S, is_trial=True))


def solve_open(program: Program, deadline: float, basis: object = None, *, is_trial: bool = False) -> Outcome:
    """Also for a program with integers, which gets a share of the time and a loose gap. Ctrl-C is raised."""
    if (seconds := deadline - time.monotonic()) <= 0:
        return Outcome("limit")
    is_convex, is_curved = program.features <= CONVEX, bool(program.features & CONVEX)
    backend = load_backend("clarabel" if is_convex and is_curved else "highs", None)
    if is_curved and not is_convex:
        backend = OuterApproximation(backend, LINEAR, program, _INTEGER_GAP)
    settings = Settings(seconds, basis=basis) if is_convex else Settings(_INTEGER_SHARE * seconds, _INTEGER_GAP)
    outcome = _tried(backend, program, replace(settings, is_trial=is_trial))
    if outcome.stop == "interrupted":
        raise KeyboardInterrupt
    return outcome


def _tried(backend: Backend, program: Program, settings: Settings) -> Outcome:
    try:
        return backend.solve(program, settings)
    except SolverError:
        return Outcome("limit")
