"""Gurobi, through its matrix interface."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright.backends._backend import LOGICAL, Settings, only_solver
from flexwright.backends._controls import with_threads
from flexwright.backends._interrupt import run_interruptibly
from flexwright.backends._names import readable_names
from flexwright.backends._sides import one_sided
from flexwright.compilers._program import Outcome, Program, Stop
from flexwright.dsl._base.errors import SolverError
from flexwright.dsl._base.registry import optional_import

_STOPS: dict[str, Stop] = {
    "OPTIMAL": "optimal",
    "INFEASIBLE": "infeasible",
    "UNBOUNDED": "unbounded",
    "INF_OR_UNBD": "unbounded",
    "TIME_LIMIT": "limit",
    "MEM_LIMIT": "limit",
    "NODE_LIMIT": "limit",
    "SOLUTION_LIMIT": "limit",
    "ITERATION_LIMIT": "limit",
    "WORK_LIMIT": "limit",
    "SUBOPTIMAL": "limit",
    "INTERRUPTED": "interrupted",
}


def to_gurobi(program: Program, *, readable: bool = True, environment: Any = None) -> tuple[Any, Any]:
    """A Gurobi model, and the vector of its variables."""
    gurobipy = optional_import("gurobipy", "gurobi")
    model, columns = gurobipy.Model("flexwright", env=environment), program.columns
    row, senses, limits = one_sided(program.rows)
    kinds = np.where(columns.integer, np.where((columns.lower == 0) & (columns.upper == 1), "B", "I"), "C")
    variables = model.addMVar(len(columns), columns.lower, columns.upper, vtype=kinds)
    constraints = model.addMConstr(program.rows.matrix[row], variables, np.array(senses), limits) if len(row) else None
    for cones in program.cones:
        lower = np.full(cones.offset.shape, -np.inf)
        lower[:, 0] = 0.0
        members = model.addMVar(cones.offset.shape, lower)
        model.addConstr(members.reshape(-1) == cones.matrix @ variables + cones.offset.ravel())
        model.addConstr((members[:, 1:] * members[:, 1:]).sum(axis=1) <= members[:, 0] * members[:, 0])
    scalars = variables.tolist() if len(program.sos1_pairs) or len(program.indicators) else []
    for pair in program.sos1_pairs:
        model.addSOS(gurobipy.GRB.SOS_TYPE1, [scalars[column] for column in pair], [1, 2])
    for binary, *zeros in program.indicators:
        for value, column in enumerate(zeros):
            model.addGenConstrIndicator(scalars[binary], value, scalars[column] <= 0)
    sign = -1 if program.maximize and readable else 1
    quadratic = None if program.quadratic is None else sign * program.quadratic
    model.setMObjective(quadratic, sign * program.cost, sign * program.offset, variables, variables, variables, sign)
    model.update()
    if readable:
        model.setAttr("VarName", variables.tolist(), readable_names(columns.origins))
        if constraints is not None:
            model.setAttr("ConstrName", constraints.tolist(), readable_names(program.rows.origins[row]))
        model.update()
    return model, variables


def _options(settings: Settings) -> dict[str, Any]:
    return {
        "OutputFlag": 0,
        "TimeLimit": settings.time_limit_s,
        "MIPGap": settings.gap,
        "Seed": settings.seed,
        "BarQCPConvTol": 1e-8,
    }


def stop_of(model: Any) -> Stop | None:
    constants = optional_import("gurobipy", "gurobi").GRB
    return next((stop for name, stop in _STOPS.items() if model.Status == getattr(constants, name)), None)


class Gurobi:
    takes = (LOGICAL,)

    def __init__(self, solver: str | None = None) -> None:
        only_solver("gurobi", solver)

    def solve(self, program: Program, settings: Settings) -> Outcome:
        gurobipy = optional_import("gurobipy", "gurobi")
        try:
            with gurobipy.Env(params=_options(settings)) as environment:
                model, variables = to_gurobi(program, readable=False, environment=environment)
                with model:
                    return _optimise(gurobipy.GRB, model, variables, settings)
        except gurobipy.GurobiError as error:
            cause = str(error)
            if error.errno == gurobipy.GRB.Error.SIZE_LIMIT_EXCEEDED:
                size = f"{len(program.columns):,} variables and {len(program.rows):,} rows"
                cause = f"the model, with {size}, is too large for this size-limited licence"
            raise SolverError(f"Gurobi stopped: {cause}. Use the highs backend, which needs no licence.") from None


def _optimise(constants: Any, model: Any, variables: Any, settings: Settings) -> Outcome:
    found_s: list[float] = []

    def note_points(running: Any, where: int) -> None:
        if where == constants.Callback.MIPSOL:
            found_s.append(running.cbGet(constants.Callback.RUNTIME))

    logging = {"LogToConsole": 0, "LogFile": str(settings.log), "OutputFlag": 1} if settings.log else {}
    for option, value in (logging | with_threads("gurobi", settings.threads, settings.native)).items():
        model.setParam(option, value)
    if settings.start is not None and model.IsMIP:
        variables.Start = settings.start
    _, interrupted = run_interruptibly(lambda: model.optimize(note_points), model.terminate)
    stop = stop_of(model)
    if stop is None:
        raise SolverError(f"Gurobi ended with status {model.Status}. Try the highs backend.")
    if stop in ("infeasible", "unbounded"):
        return Outcome(stop)
    bound = model.ObjBound if model.IsMIP else model.ObjVal if stop == "optimal" else None
    point = np.array(variables.X) if model.SolCount else None
    return Outcome("interrupted" if interrupted else stop, point, bound, first_point_s=min(found_s, default=None))
