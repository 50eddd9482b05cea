"""PuLP 3 and 4, with CBC unless another solver is named."""

from __future__ import annotations

import os
import re
import shutil
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pulp

from flexwright.backends._backend import LINEAR, Settings
from flexwright.backends._interrupt import child_stopper, run_interruptibly
from flexwright.backends._names import readable_names
from flexwright.backends._sides import finite_or_none, one_sided, terms_by_row
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._base.errors import SolverError, suggestion

_IS_PULP_4 = hasattr(pulp, "LpSolveStats")
# CBC judges feasibility on its scaled model, which lets through points that the audit rejects.
# Its preprocessing and probing cut off optima of big-M models, and call some infeasible.
CBC_OPTIONS = {"scaling": "off", "primalTolerance": "1e-9", "preprocess": "off", "probing": "off"}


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


def find_cbc() -> str:
    bundled = getattr(getattr(pulp, "PULP_CBC_CMD", None), "pulp_cbc_path", None)
    path = os.environ.get("FLEXWRIGHT_CBC") or bundled or pulp.COIN_CMD().path
    if not (found := shutil.which(path)):
        raise SolverError(
            f"there is no CBC at {path}. Install Flexwright with the `cbc` extra, or use the highs backend."
        )
    return str(found)


class Pulp:
    takes = (LINEAR,)

    def __init__(self, solver: str | None = None) -> None:
        self._solver = solver or "cbc"

    def solve(self, program: Program, settings: Settings) -> Outcome:
        # PuLP leaves a constant out of the solver's file, which would make the gap and the bound those of another cost.
        program = program.with_constant_as_column()
        problem, variables = to_pulp(program, readable=False)
        if not len(program.rows):  # CBC crashes on a file with no rows
            problem += variables[-1] <= 1
        warm = settings.start is not None and bool(program.columns.integer.any())
        if warm and settings.start is not None:
            for variable, value in zip(
                variables,
                np.clip(np.append(settings.start, 1.0), program.columns.lower, program.columns.upper),
                strict=True,
            ):
                variable.setInitialValue(float(value))
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
            log = Path(folder) / "log"
            solver = self._command(settings, warm, log)
            solver.tmpDir = folder
            try:
                report, interrupted = run_interruptibly(
                    lambda: problem.solve(solver),
                    child_stopper(self._solver.split("_")[0]),
                    settings.time_limit_s,
                )
            except (pulp.PulpSolverError, OSError) as error:
                if log.exists() and "Welcome to the CBC" in log.read_text(errors="replace"):
                    return Outcome("limit")  # it ran, and was killed for overrunning
                raise SolverError(
                    f"{self._solver} could not start or did not finish ({error}). Use the highs backend."
                ) from None
            text = log.read_text(errors="replace") if log.exists() else ""

        stop, has_point = _verdict(problem, report, text)
        point = np.array([variable.varValue for variable in variables], float) if has_point else None
        bound = None
        if point is not None and stop == "optimal" and not program.columns.integer.any():
            bound = program.objective(point)
        elif found := re.search(r"^Lower bound:\s+(-?[\d.]+(?:e[+-]?\d+)?)", text, re.MULTILINE):
            bound = float(found[1]) - 5e-4  # the log rounds to three decimals
        elif point is not None and stop == "optimal":
            cost = program.objective(point)
            bound = cost if "Optimal solution found\n" in text else cost - settings.gap * abs(cost)
        return Outcome("interrupted" if interrupted else stop, None if point is None else point[:-1], bound)

    def _command(self, settings: Settings, warm: bool, log: Path) -> Any:
        common = {"msg": False, "timeLimit": settings.time_limit_s, "gapRel": settings.gap}
        if self._solver.lower() == "cbc":
            chosen = {"randomCbcSeed": str(settings.seed + 1), "increment": "1e-9", **CBC_OPTIONS}
            options = [f"{name} {value}" for name, value in chosen.items()]
            return pulp.COIN_CMD(path=find_cbc(), warmStart=warm, logPath=str(log), options=options, **common)
        known = {name.lower(): name for name in pulp.listSolvers()}
        if self._solver.lower() not in known:
            raise SolverError(
                f"PuLP has no solver {self._solver!r}. {suggestion(self._solver, ['cbc', *known.values()])}"
            )
        solver = pulp.getSolver(known[self._solver.lower()], **common)
        if not solver.available():
            raise SolverError(f"PuLP cannot find {self._solver}. Install it, or use the highs backend.")
        return solver


def _verdict(problem: Any, report: Any, log: str) -> tuple[Stop, bool]:
    """PuLP 3 calls a run that hit its time limit optimal, so its status alone settles nothing."""
    if _IS_PULP_4:
        status, has_point = str(report.status.name), bool(report.has_solution)
    else:
        has_point = problem.sol_status in (pulp.LpSolutionOptimal, pulp.LpSolutionIntegerFeasible)
        status = "Stopped" if problem.sol_status == pulp.LpSolutionIntegerFeasible else pulp.LpStatus[report]
    if re.search(r"Stopped on (time|iterations|ctrl-c)|User ctrl-c", log):
        return "limit", has_point
    stops: dict[str, Stop] = {
        "Optimal": "optimal",
        "GapLimit": "optimal",
        "Infeasible": "infeasible",
        "Unbounded": "unbounded",
    }
    stop = stops.get(status, "limit")
    if stop == "infeasible" and "infeasible or unbounded" in log:
        stop = "unbounded"
    return stop, has_point and stop in ("optimal", "limit")
