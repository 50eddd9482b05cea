"""PuLP 3 and 4, with CBC unless another solver is named."""

from __future__ import annotations

import functools
import inspect
import math
import re
from pathlib import Path
from typing import Any

import highspy
import numpy as np
import pulp

from flexwright.backends._apart import Job, solve_apart
from flexwright.backends._backend import LINEAR, Settings
from flexwright.backends._cbc import find_cbc
from flexwright.backends._controls import with_threads
from flexwright.backends._names import readable_names
from flexwright.backends._native import Ending, ending_of, glpk_ending
from flexwright.backends._sides import finite_or_none, one_sided, terms_by_row
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._base.errors import SolverError, suggestion

_IS_PULP_4 = hasattr(pulp, "LpSolveStats")
# CBC judges feasibility on its scaled model, which lets through points that the audit rejects.
# Its preprocessing and probing cut off optima of big-M models, and call some infeasible.
CBC_OPTIONS = {"scaling": "off", "primalTolerance": "1e-9", "preprocess": "off", "probing": "off"}
_SHORT_NAMES = {"glpk": "GLPK_CMD", "scip": "SCIP_PY"}


def to_pulp(program: Program, *, readable: bool = True) -> tuple[Any, list[Any]]:
    """A PuLP problem, and its variable for each column."""
    columns, sign = program.columns, -1.0 if program.maximize and readable else 1.0
    row, senses, limits = one_sided(program.rows)
    column_names = readable_names(columns.origins) if readable else [f"x{at}" for at in range(len(columns))]
    row_names = readable_names(program.rows.origins[row]) if readable else [f"r{at}" for at in range(len(row))]
    problem = pulp.LpProblem("flexwright", pulp.LpMaximize if sign < 0 else pulp.LpMinimize)
    affine = pulp.LpAffineExpression.from_list if _IS_PULP_4 else pulp.LpAffineExpression
    add_variable = getattr(problem, "add_variable", pulp.LpVariable)
    kinds = np.where(columns.integer, pulp.LpInteger, pulp.LpContinuous).tolist()
    variables = list(
        map(add_variable, column_names, finite_or_none(columns.lower), finite_or_none(columns.upper), kinds)
    )
    # Zero costs are listed too, or PuLP would leave out the variables that no row uses.
    problem += affine(list(zip(variables, (sign * program.cost).tolist(), strict=True)), sign * program.offset)
    terms = terms_by_row(program.rows.matrix[row], variables)
    for name, (used, values), sense, limit in zip(row_names, terms, senses, limits.tolist(), strict=True):
        body = affine(list(zip(used, values, strict=True)), 0.0)
        problem.addConstraint(body <= limit if sense == "<" else body >= limit if sense == ">" else body == limit, name)
    return problem, variables


class Pulp:
    takes = (LINEAR,)

    def __init__(self, solver: str | None = None) -> None:
        self._solver = solver or "cbc"

    def solve(self, program: Program, settings: Settings) -> Outcome:
        return solve_apart(Job(_solve, self._solver, program, settings))


def _solve(job: Job) -> Outcome:
    # PuLP leaves a constant out of the solver's file, which would make the gap and the bound those of another cost.
    program, start, log = job.program.with_constant_as_column(), job.settings.start, job.settings.log
    log = log or job.folder / "log"
    columns, is_mixed_integer = program.columns, bool(program.columns.integer.any())
    problem, variables = to_pulp(program, readable=False)
    if not len(program.rows):  # CBC crashes on a file with no rows
        problem += variables[-1] <= 1
    is_warm = start is not None and is_mixed_integer and job.solver.lower() == "cbc"
    if is_warm and start is not None:
        for variable, value in zip(variables, np.clip([*start, 1.0], columns.lower, columns.upper), strict=True):
            variable.setInitialValue(float(value))
    solver = _command(job.solver, job.settings_now(), is_warm, log)
    solver.tmpDir = str(job.folder)
    job.native = lambda: getattr(problem, "solverModel", None)
    try:
        report = problem.solve(solver)
    except Exception:  # PuLP trips over some of the ways in which a solver ends without a point
        if (ending := glpk_ending(log)) and not ending.has_point:
            return Outcome(ending.stop)
        if "Welcome to the CBC" in _read(log):
            return Outcome("limit")
        highs = job.native()
        if isinstance(highs, highspy.Highs) and (ending := ending_of(highs, is_mixed_integer)):
            found = np.array(highs.getSolution().col_value)[[variable.index for variable in variables[:-1]]]
            return Outcome(ending.stop, found if ending.has_point else None, ending.bound)
        raise

    ending = glpk_ending(log) if solver.name == "GLPK_CMD" else ending_of(job.native(), is_mixed_integer)
    stop, has_point, bound = ending or _verdict(problem, report, _read(log))
    if ending is None and job.is_overdue and solver.name != "GLPK_CMD" and "Result - Optimal" not in _read(log):
        stop = "limit"
    if not has_point:
        return Outcome(stop)
    point = np.array([variable.varValue for variable in variables], float)
    is_closed = "Optimal solution found\n" in _read(log) or "INTEGER OPTIMAL SOLUTION FOUND" in _read(log)
    is_closed &= "ratioGap" not in job.settings.native  # CBC says the same of a restarted search that met the gap
    return Outcome(stop, point[:-1], program.objective(point) if stop == "optimal" and is_closed else bound)


def _command(name: str, settings: Settings, is_warm: bool, log: Path) -> Any:
    """PuLP's solver, with all of its options."""
    options: dict[str, Any] = {"msg": False, "timeLimit": settings.time_limit_s, "gapRel": settings.gap}
    native = with_threads(name, settings.threads, settings.native)
    if name.lower() == "cbc":
        options["gapRel"] = native.pop("ratioGap", settings.gap)
        chosen = {"randomCbcSeed": str(settings.seed + 1), "increment": "1e-9", **CBC_OPTIONS, **native}
        words = [f"{option} {value}" for option, value in chosen.items()]
        return pulp.COIN_CMD(path=find_cbc(), warmStart=is_warm, logPath=str(log), options=words, **options)
    known = {own.lower(): own for own in pulp.listSolvers()} | _SHORT_NAMES
    if name.lower() not in known:
        raise SolverError(f"PuLP has no solver {name!r}. {suggestion(name, ['cbc', *known.values()])}")
    own = known[name.lower()]
    if own == "GLPK_CMD":
        words = ["--mipgap", str(settings.gap), "--log", str(log), "--nointopt"]  # its presolver can loop for ever
        limit_s = native.pop("tmlim", math.ceil(settings.time_limit_s))
        words += [word for option, value in native.items() for word in (f"--{option}", str(value)) if word]
        options = {"msg": False, "timeLimit": limit_s, "options": words}
    elif "gapRel" not in inspect.signature(getattr(pulp, own)).parameters:
        del options["gapRel"]
    options["msg"] = settings.log is not None and own != "GLPK_CMD"
    if not (solver := pulp.getSolver(own, **options)).available():
        raise SolverError(f"PuLP cannot find {name}. Install it, or use the highs backend.")
    if own == "HiGHS":
        solver.callSolver = _run_highs
    if native and own != "GLPK_CMD":
        solver.callSolver = functools.partial(_run_with, native, solver.callSolver)
    return solver


def _run_with(native: dict[str, Any], run: Any, problem: Any, **arguments: Any) -> Any:
    """Set on the solver's own model, after PuLP has set its options."""
    model = problem.solverModel
    for option, value in native.items():
        (model.setOptionValue if isinstance(model, highspy.Highs) else model.setParam)(option, value)
    return run(problem, **arguments)


def _run_highs(problem: Any, **_: Any) -> None:
    highs: highspy.Highs = problem.solverModel
    highs.HandleUserInterrupt = True  # or it would not listen for a stop
    highs.run()


def _read(log: Path) -> str:
    return log.read_text(errors="replace") if log.exists() else ""


def _verdict(problem: Any, report: Any, log: str) -> Ending:
    """PuLP 3 calls a run that hit its time limit optimal, so its status alone settles nothing."""
    if _IS_PULP_4:
        status, has_point = str(report.status.name), bool(report.has_solution)
    else:
        has_point = problem.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible)
        status = "Stopped" if problem.sol_status == pulp.LpSolutionIntegerFeasible else pulp.LpStatus[report]
    found = re.search(r"^Lower bound:\s+(-?[\d.]+(?:e[+-]?\d+)?)", log, re.MULTILINE)
    bound = float(found[1]) - 5e-4 if found else None  # CBC's log rounds to three decimals
    if re.search(r"Stopped on (time|iterations|ctrl-c|node|solution)|User ctrl-c", log):
        return Ending("limit", has_point, bound)
    stops: dict[str, Stop] = {
        "Optimal": "optimal",
        "GapLimit": "optimal",
        "Infeasible": "infeasible",
        "Unbounded": "unbounded",
    }
    stop = stops.get(status, "limit")
    return Ending(stop, has_point and stop in ("optimal", "limit"), bound)
