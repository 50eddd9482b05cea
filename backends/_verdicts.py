"""Confirms a solver's "infeasible" or "unbounded", since either may mean the other, a time limit, or a fault.

Without its cost a program cannot be unbounded, so solving it so asks only whether it has a point:

    no point                                    infeasible
    a point, and an unbounded relaxation        unbounded
    anything else, or no answer in time         no verdict
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flexwright.compilers._program import Feature, Outcome, Program
from flexwright.dsl._base.errors import SolverError

Referee = Callable[[Program, float], Outcome]  # takes the time limit in seconds


def has_cost(program: Program) -> bool:
    return bool(program.cost.any()) or program.quadratic is not None


def confirmed(program: Program, claim: Outcome, referee: Referee, deadline: float) -> Outcome:
    """What is true of a program that a solver left without an optimum. `deadline` is on the monotonic clock."""
    found = _ask(referee, replace(program, cost=np.zeros_like(program.cost), quadratic=None), deadline)
    if found.stop in ("infeasible", "unbounded"):
        return Outcome("infeasible")
    if found.stop != "optimal":
        return Outcome(found.stop)
    relaxed = _ask(referee, program.relaxed(), deadline)
    # Integers do not bound a program that has a point (Meyer, 1974). SOS1 pairs and indicators may.
    is_logical = bool(program.features & {Feature.SOS1, Feature.INDICATORS})
    if relaxed.stop == "unbounded" and (claim.stop == "unbounded" or not is_logical):
        return Outcome("unbounded")
    if relaxed.stop == "optimal" and not is_logical and Feature.INTEGERS not in program.features:
        return replace(relaxed, basis=None)  # the claim was a fault, and this is the answer
    bound = relaxed.bound if relaxed.stop == "optimal" else None
    return Outcome("interrupted" if relaxed.stop == "interrupted" else "limit", found.point, bound)


def _ask(referee: Referee, program: Program, deadline: float) -> Outcome:
    if (seconds := deadline - time.monotonic()) <= 0:
        return Outcome("limit")
    try:
        outcome = referee(program, seconds)
    except SolverError:
        return Outcome("limit")
    is_late = outcome.stop in ("infeasible", "unbounded") and time.monotonic() >= deadline
    return Outcome("limit") if is_late else outcome
