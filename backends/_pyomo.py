"""Pyomo, with any solver it can find: HiGHS unless another is named."""

from __future__ import annotations

import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.errors import ApplicationError, PyomoException
from pyomo.common.log import LoggingIntercept
from pyomo.core.expr import LinearExpression
from scipy import sparse

from flexwright.backends._backend import CONIC, LINEAR, Settings
from flexwright.backends._interrupt import child_stopper, run_interruptibly
from flexwright.backends._names import identifier, unique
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

    def _find(self) -> Any:
        if self._solver == "cbc":
            from flexwright.backends._pulp import CBC_OPTIONS, find_cbc

            return pyo.SolverFactory("cbc", executable=find_cbc(), options=CBC_OPTIONS)
        for name in (f"{self._solver}_direct", self._solver):  # the Python interface, where pip installed it
            if (name in pyo.SolverFactory or name == self._solver) and (solver := pyo.SolverFactory(name)).available(
                exception_flag=False
            ):
                return solver
        raise SolverError(f"Pyomo cannot find the solver {self._solver!r}. Install it, or use the highs backend.")

    def solve(self, program: Program, settings: Settings) -> Outcome:
        model, variables = to_pyomo(replace(program, maximize=False))
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            solver = self._find()
            limit_s = math.ceil(settings.time_limit_s) if "glpk" in self._solver else settings.time_limit_s
            names = next((names for family, names in _OPTIONS.items() if family in self._solver), ())
            options = dict(zip(names, (settings.gap, limit_s), strict=False))
            arguments = {"load_solutions": False, "timelimit": limit_s, "options": options}
            if settings.start is not None and program.columns.integer.any() and solver.warm_start_capable():
                for variable, value in zip(variables, settings.start.tolist(), strict=True):
                    variable.set_value(round(value) if variable.is_integer() else value, skip_validation=True)
                arguments["warmstart"] = True
            try:
                results, interrupted = run_interruptibly(
                    lambda: solver.solve(model, **arguments), _canceller(solver, self._solver), limit_s
                )
            except (ApplicationError, PyomoException, OSError, RuntimeError, ValueError) as error:
                raise SolverError(f"{self._solver} failed under Pyomo ({error}). Use the highs backend.") from None
            condition = str(results.solver.termination_condition)
            if condition not in _STOPS and not interrupted:
                raise SolverError(f"{self._solver} failed under Pyomo ({condition}). Use the highs backend.")
            stop: Stop = "interrupted" if interrupted else _STOPS[condition]
            if stop in ("infeasible", "unbounded") or not len(results.solution):
                return Outcome(stop)
            model.solutions.load_from(results)

        unused = np.clip(0.0, program.columns.lower, program.columns.upper)  # solvers never see these
        point = np.array(
            [default if v.value is None else v.value for v, default in zip(variables, unused, strict=True)], float
        )
        cost, bound = program.objective(point), results.problem.lower_bound
        if stop == "optimal" and not program.columns.integer.any():
            return Outcome(stop, point, cost)
        # Pyomo takes CBC's bound from its log, where the constant term may be missing.
        trusted = isinstance(bound, int | float) and np.isfinite(bound) and self._solver != "cbc"
        return Outcome(
            stop, point, bound if trusted else cost - settings.gap * abs(cost) if stop == "optimal" else None
        )


def _canceller(solver: Any, name: str) -> Any:
    stop_children = child_stopper(name[:4])

    def cancel() -> None:
        stop_children()
        native = getattr(solver, "_solver_model", None)
        for method in ("cancelSolve", "terminate", "interruptSolve"):  # HiGHS, Gurobi, SCIP
            getattr(native, method, lambda: None)()

    return cancel
