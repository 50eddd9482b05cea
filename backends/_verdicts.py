"""Tests a solver's verdicts: a doubtful optimum, and every "infeasible" or "unbounded".

Either of those may mean the other, a time limit, or a fault. Without its cost a program cannot be unbounded, so solving
it so asks only whether it has a point:

    no point                                    infeasible
    a point, and an unbounded relaxation        unbounded
    a point only within the tolerance           the optimum with that much room
    anything else, or no answer in time         no verdict
"""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from flexwright.compilers._program import CONVEX, Feature, Outcome, Program
from flexwright.dsl._base.arrays import row_maximum
from flexwright.dsl._base.errors import SolverError

Referee = Callable[[Program, float], Outcome]  # takes the time limit in seconds

_ROOM = 1e-7  # of a scaled row: the solvers' tolerance, and within the audit's
_WIDE = 1e4  # a ratio of scaled numbers at which solvers' tolerances begin to decide
_RUNAWAY = 1e12  # units from zero: the solver stopped at its own idea of infinity
_REFUTED = 1e-6  # of the scaled cost, or of its unit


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
    if relaxed.stop == "infeasible":  # the point rests on the tolerance, and was found with no regard to cost
        rows = replace(program.rows, lower=program.rows.lower - _ROOM, upper=program.rows.upper + _ROOM)
        if (widened := _ask(referee, replace(program, rows=rows), deadline)).stop == "optimal":
            return replace(widened, basis=None)
    # Integers do not bound a program that has a point (Meyer, 1974). SOS1 pairs and indicators may.
    is_logical = bool(program.features & {Feature.SOS1, Feature.INDICATORS})
    if relaxed.stop == "unbounded" and (claim.stop == "unbounded" or not is_logical):
        return Outcome("unbounded")
    if relaxed.stop == "optimal" and not is_logical and Feature.INTEGERS not in program.features:
        return replace(relaxed, basis=None)  # the claim was a fault, and this is the answer
    bound = relaxed.bound if relaxed.stop == "optimal" else None
    return Outcome("interrupted" if relaxed.stop == "interrupted" else "limit", found.point, bound)


def is_doubtful(program: Program, claim: Outcome) -> bool:
    """Whether the optimum of a scaled program is of a kind that solvers are known to misjudge."""
    assert claim.point is not None
    columns, matrix = program.columns, program.rows.matrix
    has_ray = np.isinf(np.where(program.cost > 0, columns.lower, columns.upper)[program.cost != 0]).any()
    if program.features & CONVEX:
        return bool(has_ray and abs(claim.point).max() > _WIDE)
    entries, costs = abs(matrix.data), abs(program.cost[program.cost != 0])
    has_big_m = (row_maximum(matrix, entries) > -_WIDE * row_maximum(matrix, -entries)).any()
    has_penalty = costs.max(initial=0.0) > _WIDE * costs.min(initial=np.inf)
    return bool(has_penalty or (columns.integer.any() and (has_big_m or has_ray)))


def challenged(program: Program, claim: Outcome, referee: Referee, gap: float, deadline: float) -> Outcome:
    """The claim of an optimum, unless the referee soon finds a better point, or that there is no end to them."""
    assert claim.point is not None
    found = _ask(referee, program.relaxed() if program.features & CONVEX else program, deadline)
    if found.stop == "unbounded":
        return Outcome("unbounded" if program.features <= CONVEX | {Feature.INTEGERS} else "limit")
    if program.features & CONVEX and abs(claim.point).max() > _RUNAWAY:
        return Outcome("limit", claim.point)
    if found.point is None or (program.features & CONVEX and (program.features - CONVEX or found.stop != "optimal")):
        return claim
    cost = program.objective(claim.point)
    is_refuted = program.objective(found.point) < cost - (gap + _REFUTED) * abs(cost) - _REFUTED
    return replace(found, basis=None) if is_refuted else claim


def _ask(referee: Referee, program: Program, deadline: float) -> Outcome:
    if (seconds := deadline - time.monotonic()) <= 0:
        return Outcome("limit")
    try:
        outcome = referee(program, seconds)
    except SolverError:
        return Outcome("limit")
    is_late = outcome.stop in ("infeasible", "unbounded") and time.monotonic() >= deadline
    return Outcome("limit") if is_late else outcome
