"""One conformance suite, run on every backend with its real solver."""

import sys

import numpy as np
import pulp
import pyomo.environ as pyo
import pytest
from support import ALL_BACKENDS, EXAMPLES, MILP_BACKENDS, needing, write

import flexwright as fw
from flexwright.backends._highs import Highs
from flexwright.backends._pulp import find_cbc
from flexwright.compilers._program import Outcome

THROUGH_PYOMO = [("pyomo", "cbc"), needing("gurobipy", "pyomo", "gurobi")]


def with_solvers(backends):
    plain = [
        (name, None) if isinstance(name, str) else pytest.param(*name.values, None, marks=name.marks)
        for name in backends
    ]
    return pytest.mark.parametrize(("backend", "solver"), plain + THROUGH_PYOMO)


def knapsack(integer):
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=0, upper=[1, 1, 4], integer=integer)
    problem.variable("unused", lower=2, upper=2)
    problem.require("weight", fw.between(1, x @ [5, 4, 3], 11))
    problem.maximize(x @ [10, 7, 4] + 100)
    return problem


def market_split(rows, with_slack):
    """Cornuéjols and Dawande's instances, which defeat branch and bound."""
    weights = np.random.default_rng(0).integers(100, size=(rows, 10 * (rows - 1)))
    problem = fw.Problem()
    x = problem.variable("x", weights.shape[1], lower=0, upper=1, integer=True)
    slack = problem.variable("slack", (2, rows), lower=0, upper=np.inf if with_slack else 0)
    problem.require("split", weights @ x + slack[0] - slack[1] == weights.sum(axis=1) // 2)
    problem.minimize(slack.sum() + 7)
    return problem


@with_solvers(ALL_BACKENDS)
def test_optimal_lp(backend, solver):
    result = knapsack(integer=False).solve(backend, solver=solver)
    assert (result.status, result.objective, result.bound) == ("optimal", *[pytest.approx(117 + 8 / 3)] * 2)
    assert result.variables["unused"] == pytest.approx(2)


@with_solvers(MILP_BACKENDS)
def test_optimal_milp(backend, solver):
    result = knapsack(integer=True).solve(backend, solver=solver)
    assert (result.status, result.objective, result.bound) == ("optimal", 118, pytest.approx(118, rel=1e-5))
    assert result.variables["x"].tolist() == [1, 0, 2]


@with_solvers(ALL_BACKENDS)
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_no_optimum(backend, solver, integer, status):
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=0, integer=integer and backend != "clarabel")
    problem.require("a", x[0] - x[1] <= 1)
    problem.require("b", x[0] - x[1] >= (2 if status == "infeasible" else 0))
    problem.maximize(x.sum())
    result = problem.solve(backend, solver=solver)
    assert (result.status, result.objective, len(result.schedule)) == (status, None, 0)


@with_solvers(MILP_BACKENDS)
def test_time_limit_with_a_point(backend, solver):
    result = market_split(6, with_slack=True).solve(backend, solver=solver, time_limit_s=2)
    assert result.status == "feasible"
    assert result.objective == pytest.approx(result.variables["slack"].sum() + 7)
    if solver != "cbc":
        assert result.bound == pytest.approx(7, abs=1e-2)
        assert result.gap > 0


@with_solvers(MILP_BACKENDS)
def test_time_limit_without_a_point(backend, solver):
    result = market_split(6, with_slack=False).solve(backend, solver=solver, time_limit_s=0.5)
    assert (result.status, result.objective, result.variables) == ("no_solution", None, {})


def test_clarabel_stopped_early_gives_no_unaudited_point():
    result = fw.load(EXAMPLES / "precool/spec.yaml").solve("clarabel", time_limit_s=1e-3)
    assert result.status == "no_solution"


@pytest.mark.parametrize("backend", ["pulp", "pyomo"])
def test_missing_solver(backend):
    with pytest.raises(fw.SolverError, match="nonesuch"):
        knapsack(True).solve(backend, solver="nonesuch")


def test_missing_package(monkeypatch):
    monkeypatch.setitem(sys.modules, "gurobipy", None)
    with pytest.raises(fw.SolverError, match=r"`gurobi` extra.*highs"):
        knapsack(True).solve("gurobi")


def test_a_cbc_that_cannot_start(monkeypatch):
    broken = write("cbc", "not a program")
    broken.chmod(0o755)
    monkeypatch.setenv("FLEXWRIGHT_CBC", str(broken.resolve()))
    with pytest.raises(fw.SolverError, match=r"could not start.*highs"):
        knapsack(True).solve("pulp")


def test_gurobis_size_limit_is_named():
    pytest.importorskip("gurobipy")
    problem = fw.Problem()
    problem.minimize(problem.variable("x", 3000, lower=1).sum())
    try:
        assert problem.solve("gurobi").objective == pytest.approx(3000)  # under a full licence
    except fw.SolverError as error:
        assert "size-limited licence. Use the highs backend" in str(error)


def test_integers_are_refused_by_name_on_clarabel():
    with pytest.raises(fw.InputError, match=r"x: this needs integer variables.*Use highs"):
        knapsack(True).solve("clarabel")


@pytest.mark.parametrize("point", [[1, 1, 4, 2], [0.5, 0, 0, 2], [0, 0, 0, 0], [np.nan, 0, 0, 2]])
def test_a_broken_point_called_optimal_is_not_returned(monkeypatch, point):
    monkeypatch.setattr(Highs, "solve", lambda *_: Outcome("optimal", np.array(point, float), 0.0))
    result = knapsack(True).solve()
    assert (result.status, result.objective) == ("no_solution", None)
    assert "rejected" in result.notes[0]


def test_the_backend_is_picked_to_fit():
    problem = knapsack(integer=False)
    assert problem.solve().options["backend"] == "highs"
    problem.require("ball", fw.norm(problem.variable("y", 2)) <= 1)
    assert problem.solve().options["backend"] == "clarabel"


def test_native_pyomo_model_can_be_extended():
    model = knapsack(True).compile().to_pyomo()
    model.mine = pyo.Constraint(expr=model.x[2] <= 1)
    pyo.SolverFactory("highs").solve(model)
    assert pyo.value(model.objective) == pytest.approx(117)


def test_native_pulp_model_has_readable_names():
    model = knapsack(True).compile().to_pulp()
    model.solve(pulp.COIN_CMD(path=find_cbc(), msg=False))
    assert pulp.value(model.objective) == pytest.approx(118)
    assert {variable.name: variable.varValue for variable in model.variables()}["x_2"] == 2


def test_native_gurobi_model_has_readable_names():
    pytest.importorskip("gurobipy")
    model = knapsack(True).compile().to_gurobi()
    model.optimize()
    assert (model.ObjVal, model.getVarByName("x_2").X) == (pytest.approx(118), 2)


def test_scip_survives_many_nonlinear_solves():
    pytest.importorskip("pyscipopt")
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=-1, upper=2)
    problem.require("total", x.sum() >= 1)
    problem.minimize(((x - [0.1, 0.2, 0.3]) ** 2).sum())
    assert [problem.solve("scip").objective for _ in range(70)] == pytest.approx([0.4**2 / 3] * 70, rel=1e-4)
