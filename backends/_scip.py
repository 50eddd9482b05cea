"""SCIP, which takes integers together with cones."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.backends._backend import LOGICAL, Settings, only_solver
from flexwright.backends._interrupt import run_interruptibly
from flexwright.backends._sides import finite_or_none, terms_by_row
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._base.arrays import Sparse
from flexwright.dsl._base.errors import SolverError
from flexwright.dsl._base.registry import optional_import

STOPS: dict[str, Stop] = {
    "optimal": "optimal",
    "gaplimit": "optimal",
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "inforunbd": "unbounded",
    "timelimit": "limit",
    "memlimit": "limit",
    "nodelimit": "limit",
    "totalnodelimit": "limit",
    "stallnodelimit": "limit",
    "sollimit": "limit",
    "bestsollimit": "limit",
    "restartlimit": "limit",
    "userinterrupt": "interrupted",
}
_IPOPT_FILE = "nlpi/ipopt/optfile"


def _build(scip: Any, program: Program) -> tuple[Any, list[Any]]:
    model, columns = scip.Model("flexwright"), program.columns
    model.hideOutput()
    kinds = np.where(columns.integer, np.where((columns.lower >= 0) & (columns.upper <= 1), "B", "I"), "C")
    # A binary that a pattern has fixed is continuous, but SCIP's indicators need the type.
    kinds[program.indicators[:, 0]] = "B"
    described = zip(
        kinds.tolist(), finite_or_none(columns.lower), finite_or_none(columns.upper), program.cost.tolist(), strict=True
    )
    variables = [model.addVar("", *description) for description in described]
    model.addObjoffset(program.offset)
    terms = [scip.scip.Term(variable) for variable in variables]

    def affine(matrix: Sparse) -> list[Any]:
        return [scip.Expr(dict(zip(*row, strict=True))) for row in terms_by_row(matrix, terms)]

    rows = zip(
        affine(program.rows.matrix), finite_or_none(program.rows.lower), finite_or_none(program.rows.upper), strict=True
    )
    for body, lower, upper in rows:
        model.addCons(scip.ExprCons(body, lower, upper))
    for cones in program.cones:
        members = [model.addVar(lb=None if at % cones.dimension else 0.0) for at in range(cones.offset.size)]
        for member, body, offset in zip(members, affine(cones.matrix), cones.offset.ravel().tolist(), strict=True):
            model.addCons(member - body == offset)
        for first in range(0, len(members), cones.dimension):
            squares = scip.quicksum(member * member for member in members[first + 1 : first + cones.dimension])
            model.addCons(scip.sqrt(squares) <= members[first])
    if program.quadratic is not None:  # SCIP's objective is linear
        entries = program.quadratic.tocoo()
        products = zip(entries.row, entries.col, entries.data.tolist(), strict=True)
        model.addCons(scip.quicksum(v * variables[i] * variables[j] for i, j, v in products) <= model.addVar(obj=1.0))
    for pair in program.sos1_pairs:
        model.addConsSOS1([variables[column] for column in pair])
    for binary, *zeros in program.indicators:
        for value, column in enumerate(zeros):
            model.addConsIndicator(variables[column] <= 0, variables[binary], activeone=bool(value))
    return model, variables


def set_ipopt_options(model: Any) -> None:
    """Unless the user has named a file."""
    with suppress(KeyError):  # a build without Ipopt
        if not model.getParam(_IPOPT_FILE):
            model.setParam(_IPOPT_FILE, str(Path(__file__).with_name("ipopt.opt")))


def _set_options(scip: Any, model: Any, program: Program, settings: Settings) -> None:
    options = {
        "limits/time": settings.time_limit_s,
        "limits/gap": settings.gap,  # SCIP divides by the smaller of the two ends, so this is no looser
        "misc/catchctrlc": False,
        "randomization/randomseedshift": settings.seed,
        # Or SCIP asks its LP solver for tolerances that it cannot keep, and that one says so on standard error.
        "constraints/nonlinear/tightenlpfeastol": False,
        "propagating/obbt/dualfeastol": 1e-7,
    }
    if settings.start is not None and not program.cones and program.quadratic is None:
        # What is left is the proof, and branching is quicker.
        model.setHeuristics(scip.SCIP_PARAMSETTING.OFF)
        model.setSeparating(scip.SCIP_PARAMSETTING.FAST)
        options |= {"separating/maxroundsroot": 3, "separating/maxrounds": 0, "presolving/maxrestarts": 0}
    set_ipopt_options(model)
    model.setParams(options | dict(settings.native))
    if settings.log:
        model.setLogfile(str(settings.log))


def _optimise(model: Any) -> None:
    try:
        model.optimizeNogil()
    except Exception as error:  # PySCIPOpt raises plain exceptions
        raise SolverError(f"SCIP failed ({error}). Try the highs backend.") from None


class Scip:
    takes = (LOGICAL,)

    def __init__(self, solver: str | None = None) -> None:
        only_solver("scip", solver)

    def solve(self, program: Program, settings: Settings) -> Outcome:
        scip = optional_import("pyscipopt", "scip")
        model, variables = _build(scip, program)
        _set_options(scip, model, program, settings)
        if settings.start is not None:
            start = model.createSol() if model.getNVars() == len(variables) else model.createPartialSol()
            for variable, value in zip(variables, settings.start.tolist(), strict=True):
                model.setSolVal(start, variable, value)
            model.addSol(start)
        _, interrupted = run_interruptibly(lambda: _optimise(model), model.interruptSolve)
        if model.getStatus() not in STOPS:
            raise SolverError(f"SCIP ended with the status {model.getStatus()}. Try the highs backend.")
        stop: Stop = "interrupted" if interrupted else STOPS[model.getStatus()]
        if stop in ("infeasible", "unbounded"):
            return Outcome(stop)
        bound = None if model.isInfinity(-model.getDualbound()) else model.getDualbound()
        if not model.getNSols():
            return Outcome(stop, None, bound)
        best, found_s = model.getBestSol(), min(map(model.getSolTime, model.getSols()))
        return Outcome(stop, np.array([best[variable] for variable in variables]), bound, first_point_s=found_s)
