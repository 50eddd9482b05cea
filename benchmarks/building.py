"""Building a large LP.

A fleet of 1,750 batteries over 96 steps, with a limit on each feeder's power: just over 1,000,000 nonzeros. Each tool
declares the model and produces what a solver takes: sparse matrices, or for Pyomo and PuLP only their own model
objects, which favours them. Each runs in its own process, after its imports; the time is the best of two. A small
instance is solved in every tool to show that the models agree. Before a solve, Flexwright also chooses a unit for
each variable, which the other tools leave to the solver; the second row includes that.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from benchmarks.common import isolated, table, timed

STEPS, UNITS, FEEDER = 96, 1750, 25
PRICES = 1 + np.sin(np.arange(STEPS) / 8)


def flexwright(units: int, is_scaled: bool = False) -> Any:
    import flexwright as fw
    from flexwright._search.solve_model import fit_backend
    from flexwright.compilers._pipeline import lower

    problem = fw.Problem()
    charge, discharge, energy = (
        problem.variable(name, (STEPS, units), lower=0, upper=most) for name, most in (("c", 5), ("d", 5), ("e", 20))
    )
    problem.require(
        "store", energy == fw.concatenate([np.zeros((1, units)), energy[:-1]]) + 0.9 * charge - 1.1 * discharge
    )
    problem.require("feeder", (charge - discharge).reshape(STEPS, -1, FEEDER).sum(-1) <= 60)
    problem.minimize(PRICES @ (charge - discharge).sum(1))
    if is_scaled:
        fit_backend(lower(problem._case.bound().model, problem._options, lazy=True), problem._options)
    else:
        assert problem.compile().size["nonzeros"] == units * (6 * STEPS - 1)
    return lambda: problem.solve().objective


def linopy(units: int) -> Any:
    import linopy
    import pandas as pd
    import xarray as xr

    model, index = (
        linopy.Model(),
        [pd.RangeIndex(size, name=name) for name, size in (("t", STEPS), ("f", units // FEEDER), ("u", FEEDER))],
    )
    charge, discharge, energy = (model.add_variables(0, most, coords=index) for most in (5, 5, 20))
    model.add_constraints(energy - energy.shift(t=1).fillna(0) - 0.9 * charge + 1.1 * discharge == 0)
    model.add_constraints((charge - discharge).sum("u") <= 60)
    model.add_objective((xr.DataArray(PRICES, index[:1]) * (charge - discharge)).sum())
    assert model.matrices.A.nnz and model.matrices.c.size
    return lambda: model.solve("highs", io_api="direct", output_flag=False) and model.objective.value


def cvxpy(units: int) -> Any:
    import cvxpy as cp

    charge, discharge, energy = (cp.Variable((STEPS, units), bounds=[0, most]) for most in (5, 5, 20))
    store = energy == cp.vstack([np.zeros((1, units)), energy[:-1]]) + 0.9 * charge - 1.1 * discharge
    feeder = cp.sum(cp.reshape(charge - discharge, (-1, FEEDER), order="C"), axis=1) <= 60
    problem = cp.Problem(cp.Minimize(PRICES @ cp.sum(charge - discharge, axis=1)), [store, feeder])
    problem.get_problem_data("HIGHS")
    return lambda: problem.solve("HIGHS")


def scalar_rows(units: int, charge: Any, discharge: Any, energy: Any, total: Any) -> Iterator[Any]:
    for t in range(STEPS):
        for u in range(units):
            yield energy[t, u] == (energy[t - 1, u] if t else 0) + 0.9 * charge[t, u] - 1.1 * discharge[t, u]
        for first in range(0, units, FEEDER):
            yield total(charge[t, u] - discharge[t, u] for u in range(first, first + FEEDER)) <= 60


def pyomo(units: int) -> Any:
    import pyomo.environ as pyo

    model = pyo.ConcreteModel()
    model.c, model.d, model.e = (pyo.Var(range(STEPS), range(units), bounds=(0, most)) for most in (5, 5, 20))
    model.rows = pyo.ConstraintList()
    for row in scalar_rows(units, model.c, model.d, model.e, pyo.quicksum):
        model.rows.add(row)
    prices = PRICES.tolist()
    model.cost = pyo.Objective(expr=pyo.quicksum(prices[t] * (model.c[t, u] - model.d[t, u]) for t, u in model.c))
    return lambda: pyo.SolverFactory("highs").solve(model) and pyo.value(model.cost)


def pulp(units: int) -> Any:
    import pulp

    problem, prices = pulp.LpProblem(), PRICES.tolist()
    charge, discharge, energy = (
        {(t, u): problem.add_variable(f"{name}{t}_{u}", 0, most) for t in range(STEPS) for u in range(units)}
        for name, most in (("c", 5), ("d", 5), ("e", 20))
    )
    for row in scalar_rows(units, charge, discharge, energy, pulp.lpSum):
        problem += row
    problem += pulp.lpSum(prices[t] * (charge[t, u] - discharge[t, u]) for t, u in charge)
    return lambda: problem.solve(pulp.HiGHS(msg=False)) and pulp.value(problem.objective)


def measure(build: Any) -> tuple[float, float]:
    optimum = build(FEEDER)()
    return min(timed(build, UNITS)[1] for _ in range(2)), optimum


def run() -> Iterator[str]:
    tools = {
        "Flexwright": flexwright,
        "Flexwright, with units": partial(flexwright, is_scaled=True),
        "linopy": linopy,
        "CVXPY": cvxpy,
        "Pyomo": pyomo,
        "PuLP": pulp,
    }
    found = {name: isolated(measure, build) for name, build in tools.items()}
    ours_s = found["Flexwright"][0][0]
    rows = (
        [name, seconds, seconds / ours_s, round(peak_mb), float(optimum)]
        for name, ((seconds, optimum), peak_mb) in found.items()
    )
    yield table(["Tool", "Seconds", "Ratio", "Peak MB", "Small optimum"], rows)
