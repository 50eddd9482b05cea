"""Pyomo, with any solver it can find: HiGHS unless another is named."""

from __future__ import annotations

import math
import threading
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.core.expr import LinearExpression
from scipy import sparse

from flexwright.backends._apart import Job, attempt, solve_apart
from flexwright.backends._backend import CONIC, LINEAR, Settings
from flexwright.backends._controls import with_threads
from flexwright.backends._interrupt import run_interruptibly
from flexwright.backends._names import identifier, unique
from flexwright.backends._native import Ending, ending_of, glpk_ending
from flexwright.backends._sides import finite_or_none, terms_by_row
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Ints, Sparse
from flexwright.dsl._base.errors import SolverError

_STOPS: dict[str, Stop] = {
    "optimal": "optimal",
    "globallyOptimal": "optimal",
    "locallyOptimal": "optimal",  # every continuous program here is convex
    "infeasible": "infeasible",
    "unbounded": "unbounded",
    "infeasibleOrUnbounded": "unbounded",
    "maxTimeLimit": "limit",
    "maxIterations": "limit",
    "maxEvaluations": "limit",
    "intermediateNonInteger": "limit",
    "feasible": "limit",
    "userInterrupt": "interrupted",
    "resourceInterrupt": "interrupted",
}
# Each solver's names for the relative gap and the time limit. Pyomo's direct interfaces ignore its own `timelimit`.
_OPTIONS = {
    "highs": ("mip_rel_gap", "time_limit"),
    "cbc": ("ratioGap", "sec"),
    "gurobi": ("MIPGap", "TimeLimit"),
    "scip": ("limits/gap", "limits/time"),
    "glpk": ("mipgap", "tmlim"),
    "cplex": ("mip_tolerances_mipgap", "timelimit"),
}
_CONIC_SOLVERS = ("gurobi", "cplex", "scip", "xpress")
_ONE_AT_A_TIME = threading.Lock()


def to_pyomo(program: Program) -> tuple[Any, list[Any]]:
    """A Pyomo model with one indexed component for each named array, and its variable for each column."""
    model, columns = pyo.ConcreteModel("flexwright"), program.columns
    variables = _components(model, columns.origins, lambda keys, items: pyo.Var(keys))
    for variable, lower, upper, integer in zip(
        variables, finite_or_none(columns.lower), finite_or_none(columns.upper), columns.integer, strict=True
    ):
        variable.bounds = (lower, upper)
        if integer:
            variable.domain = pyo.Binary if (lower, upper) == (0, 1) else pyo.Integers

    def affine(matrix: Sparse) -> list[Any]:
        terms = terms_by_row(matrix, variables)
        return [
            LinearExpression(linear_vars=used or variables[:1], linear_coefs=values or [0.0]) for used, values in terms
        ]

    def constrain(origins: Origins, forms: list[Any]) -> None:
        _components(
            model,
            origins,
            lambda keys, items: pyo.Constraint(
                keys, rule={key: forms[at] for key, at in zip(keys, items, strict=True)}
            ),
        )

    rows = zip(
        finite_or_none(program.rows.lower), affine(program.rows.matrix), finite_or_none(program.rows.upper), strict=True
    )
    constrain(
        program.rows.origins, [body == lower if lower == upper else (lower, body, upper) for lower, body, upper in rows]
    )
    for cones in program.cones:
        each = cones.origins[np.repeat(np.arange(len(cones)), cones.dimension)]
        members = _components(model, each.part("member"), lambda keys, items: pyo.Var(keys))
        links = zip(members, affine(cones.matrix), cones.offset.ravel().tolist(), strict=True)
        constrain(each.part("link"), [member == body + offset for member, body, offset in links])
        vectors = [members[first : first + cones.dimension] for first in range(0, len(members), cones.dimension)]
        for vector in vectors:
            vector[0].setlb(0)
        constrain(cones.origins, [sum(entry**2 for entry in vector[1:]) <= vector[0] ** 2 for vector in vectors])

    cost = affine(sparse.csr_array(program.cost[None]))[0] + program.offset
    if program.quadratic is not None:
        entries = program.quadratic.tocoo()
        cost += pyo.quicksum(
            v * variables[i] * variables[j]
            for i, j, v in zip(entries.row, entries.col, entries.data.tolist(), strict=True)
        )
    model.objective = pyo.Objective(
        expr=-cost if program.maximize else cost, sense=pyo.maximize if program.maximize else pyo.minimize
    )
    return model, variables


def _components(model: Any, origins: Origins, make: Any) -> list[Any]:
    """Add one component for each array, and return the member for each item."""
    members: list[Any] = [None] * len(origins)
    groups = list(origins.groups())
    for name, (origin, items) in zip(unique((identifier(o.name) for o, _ in groups), dir(model)), groups, strict=True):
        keys = _keys(origin, origins.entry[items])
        model.add_component(name, component := make(keys, items))
        for key, item in zip(keys, items, strict=True):
            members[item] = component[key]
    return members


def _keys(origin: Origin, entries: Ints) -> list[Any]:
    """Labels where the array has them, else positions; and a counter where an entry comes more than once."""
    parts: list[Any] = []
    for position, picked in enumerate(np.unravel_index(entries, origin.shape) if origin.shape else ()):
        labels = list(origin.axes[position].labels) if origin.axes else list(range(origin.shape[position]))
        if labels != [""]:
            parts.append([labels[at] for at in picked] if len(set(labels)) == len(labels) else picked.tolist())
    if not parts or len(np.unique(entries)) < len(entries):
        parts.append(range(len(entries)))
    return list(parts[0] if len(parts) == 1 else zip(*parts, strict=True))


class Pyomo:
    def __init__(self, solver: str | None = None) -> None:
        self._solver = solver or "highs"
        self.takes = (CONIC if self._solver.startswith(_CONIC_SOLVERS) else LINEAR,)

    def solve(self, program: Program, settings: Settings) -> Outcome:
        job, factory = Job(_solve, self._solver, program, settings), pyo.SolverFactory
        if self._solver not in factory or factory.get_class(self._solver).__module__.startswith("pyomo."):
            return solve_apart(job)
        with _ONE_AT_A_TIME:  # a solver that the user has registered exists only in this process
            answer, interrupted = run_interruptibly(lambda: attempt(job), job.cancel, settings.time_limit_s)
        if isinstance(answer, SolverError):
            raise KeyboardInterrupt if interrupted else answer
        return replace(answer, stop="interrupted") if interrupted else answer


def _find(name: str) -> Any:
    if name == "cbc":
        from flexwright.backends._cbc import find_cbc
        from flexwright.backends._pulp import CBC_OPTIONS

        return pyo.SolverFactory("cbc", executable=find_cbc(), options=CBC_OPTIONS | {"timeMode": "elapsed"})
    for own in (f"{name}_direct", name):  # the Python interface, where pip installed it
        if (own in pyo.SolverFactory or own == name) and (solver := pyo.SolverFactory(own)).available(
            exception_flag=False
        ):
            return solver
    raise SolverError(f"Pyomo cannot find the solver {name!r}. Install it, or use the highs backend.")


def _options(name: str, settings: Settings, log: Path) -> dict[str, Any]:
    """The arguments of Pyomo's `solve`. Its `timelimit` kills a solver that is a second late, point and all."""
    limit_s = math.ceil(settings.time_limit_s) if name == "glpk" else settings.time_limit_s
    names = next((names for family, names in _OPTIONS.items() if family in name), ())
    options: dict[str, Any] = dict(zip(names, (settings.gap, limit_s), strict=False))
    if name == "glpk":
        options |= {"log": str(log), "nointopt": ""}  # its presolver can loop for ever
    options |= with_threads(name, settings.threads, settings.native)
    arguments: dict[str, Any] = {"options": options} | ({"tee": True} if settings.log else {})
    return arguments if name in ("cbc", "glpk") else arguments | {"timelimit": limit_s}


def _solve(job: Job) -> Outcome:
    program, start, log = job.program, job.settings.start, job.folder / "log"
    is_mixed_integer = bool(program.columns.integer.any())
    model, variables = to_pyomo(replace(program, maximize=False))
    solver = _find(job.solver)
    arguments = _options(job.solver, job.settings_now(), log)
    if start is not None and is_mixed_integer and solver.warm_start_capable():
        for variable, value in zip(variables, start.tolist(), strict=True):
            variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
        arguments["warmstart"] = True
    job.native = lambda: getattr(solver, "_solver_model", None)
    results = solver.solve(model, load_solutions=False, **arguments)

    ending = glpk_ending(log) if job.solver == "glpk" else ending_of(job.native(), is_mixed_integer)
    stop, has_point, bound = ending or _reported(job, results)
    if not has_point or not len(results.solution):
        return Outcome("limit" if stop == "optimal" else stop)
    results.solver.status = pyo.SolverStatus.ok  # or Pyomo would withhold the point of a solver that was stopped
    model.solutions.load_from(results)
    unused = np.clip(0.0, program.columns.lower, program.columns.upper)  # solvers never see these
    values = [default if v.value is None else v.value for v, default in zip(variables, unused, strict=True)]
    return Outcome(stop, np.array(values, float), bound if is_mixed_integer else None)


def _reported(job: Job, results: Any) -> Ending:
    condition, bound = str(results.solver.termination_condition), results.problem.lower_bound
    if condition not in _STOPS and not job.is_overdue and not len(results.solution):
        raise SolverError(f"{job.solver} failed under Pyomo ({condition}). Use the highs backend.")
    stop = _STOPS.get(condition, "limit")
    # Pyomo takes CBC's bound from its log, where the constant term may be missing.
    is_trusted = isinstance(bound, int | float) and np.isfinite(bound) and job.solver != "cbc"
    return Ending(stop, stop not in ("infeasible", "unbounded"), bound if is_trusted else None)
