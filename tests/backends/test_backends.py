"""One conformance suite, run on every pair of interface and solver that is installed."""

import _thread
import importlib.util
import logging
import os
import shutil
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pulp
import pyomo.environ as pyo
import pytest
from support import EXAMPLES, write

import flexwright as fw
from flexwright.backends import _apart
from flexwright.backends._backend import LOGICAL
from flexwright.backends._cbc import find_cbc
from flexwright.backends._highs import Highs
from flexwright.backends._pulp import Pulp
from flexwright.compilers._program import Outcome

MISSING = {
    "glpk": shutil.which("glpsol") is None,
    "gurobi": importlib.util.find_spec("gurobipy") is None,
    "scip": importlib.util.find_spec("pyscipopt") is None,
}
MILP_PAIRS = [(name, name) for name in ("highs", "gurobi", "scip")] + [
    (interface, solver) for interface in ("pulp", "pyomo") for solver in ("highs", "cbc", "glpk", "gurobi", "scip")
]
ALL_PAIRS = [*MILP_PAIRS, ("clarabel", "clarabel")]


def is_installed(backend, solver):
    is_too_old = (backend, solver) == ("pyomo", "scip") and "scip_direct" not in pyo.SolverFactory
    return not MISSING.get(solver) and not is_too_old


def with_solvers(pairs):
    marked = [
        pytest.param(*pair, marks=pytest.mark.skipif(not is_installed(*pair), reason="not installed")) for pair in pairs
    ]
    return pytest.mark.parametrize(("backend", "solver"), marked)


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


@with_solvers(ALL_PAIRS)
def test_optimal_lp(backend, solver):
    result = knapsack(integer=False).solve(backend, solver=solver, time_limit_s=1e30)
    assert (result.status, result.objective, result.bound) == ("optimal", *[pytest.approx(117 + 8 / 3)] * 2)
    assert result.variables["unused"] == pytest.approx(2)


@with_solvers(MILP_PAIRS)
def test_optimal_milp(backend, solver):
    result = knapsack(integer=True).solve(backend, solver=solver, time_limit_s=np.inf)
    assert (result.status, result.objective, result.bound) == ("optimal", 118, pytest.approx(118, rel=1e-5))
    assert result.variables["x"].tolist() == [1, 0, 2]


@with_solvers(ALL_PAIRS)
@pytest.mark.parametrize("integer", [False, True])
@pytest.mark.parametrize("status", ["infeasible", "unbounded"])
def test_no_optimum(backend, solver, integer, status):
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=0, integer=integer and backend != "clarabel")
    problem.require("a", x[0] - x[1] <= 1)
    problem.require("b", x[0] - x[1] >= (2 if status == "infeasible" else 0))
    problem.maximize(x.sum())
    result = problem.solve(backend, solver=solver, time_limit_s=5)
    assert (result.status, result.objective, len(result.schedule)) == (status, None, 0)


@pytest.fixture(scope="module")
def at_the_limit():
    """Every pair on a problem whose points are easy to find, and on one with none in reach. Two at a time."""

    def solve(backend, solver, with_slack):
        return market_split(6, with_slack).solve(backend, solver=solver, time_limit_s=0.6 if with_slack else 0.15)

    cases = [(*pair, with_slack) for pair in MILP_PAIRS if is_installed(*pair) for with_slack in (False, True)]
    with ThreadPoolExecutor(2) as pool:
        return {case: pool.submit(solve, *case) for case in cases}


@with_solvers(MILP_PAIRS)
def test_time_limit_with_a_point(backend, solver, at_the_limit):
    result = at_the_limit[backend, solver, True].result()
    assert result.status == "feasible"
    assert result.objective == pytest.approx(result.variables["slack"].sum() + 7)
    if (backend, solver) != ("pyomo", "cbc"):
        assert result.bound == pytest.approx(7, abs=1e-2)
        assert result.gap > 0


@with_solvers(MILP_PAIRS)
def test_time_limit_without_a_point(backend, solver, at_the_limit):
    result = at_the_limit[backend, solver, False].result()
    assert (result.status, result.objective, result.variables) == ("no_solution", None, {})


def least_above(limit, backend, solver):
    problem = fw.Problem()
    x = problem.variable("x", 2, lower=0, upper=50, integer=backend != "clarabel")
    problem.require("above", x @ [1, 1] >= limit)
    problem.minimize(x @ [2, 3])
    return problem.solve(backend, solver=solver).objective


def process_state():
    return list(warnings.filters), sys.stdout, sys.stderr, os.fstat(1).st_ino, list(logging.getLogger("pyomo").handlers)


@with_solvers(ALL_PAIRS)
def test_threads_get_their_own_answers_and_leave_the_process_alone(backend, solver, capfd):
    least_above(1, backend, solver)  # imports may add filters
    before = process_state()
    with ThreadPoolExecutor(2) as pool:
        futures = [pool.submit(least_above, limit, backend, solver) for limit in range(1, 5)]
        while not all(future.done() for future in futures):
            assert process_state() == before
            time.sleep(0.002)
    assert [future.result() for future in futures] == pytest.approx([2, 4, 6, 8])
    assert capfd.readouterr() == ("", "")


def test_pyomo_on_a_threaded_dask_worker():
    distributed = pytest.importorskip("distributed")
    with distributed.Client(processes=False, n_workers=1, threads_per_worker=2, dashboard_address=None) as client:
        futures = client.map(least_above, range(1, 5), backend="pyomo", solver="highs")
        assert client.gather(futures) == pytest.approx([2, 4, 6, 8])


def interrupted_after(seconds, backend, solver):
    least_above(1, backend, solver)  # so that the interface has started
    timer = threading.Timer(seconds, _thread.interrupt_main)
    timer.start()
    try:
        began = time.monotonic()
        result = market_split(6, with_slack=True).solve(backend, solver=solver, time_limit_s=30)
    finally:
        timer.cancel()
    assert time.monotonic() - began < 10
    return result


@with_solvers([pair for pair in MILP_PAIRS if pair[0] != pair[1] and pair[1] != "glpk"])
def test_ctrl_c_keeps_the_point(backend, solver):
    if solver == "cbc" and os.name != "posix":
        pytest.skip("CBC can only be killed here")
    assert interrupted_after(0.5, backend, solver).status == "feasible"


def test_ctrl_c_leaves_another_threads_solver_running():
    def solve():
        began = time.monotonic()
        return market_split(6, with_slack=True).solve("pulp", time_limit_s=2).status, time.monotonic() - began

    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(solve)
        interrupted_after(0.3, "pulp", "cbc")
    status, seconds = other.result()
    assert status == "feasible"
    assert seconds > 1.7


@pytest.mark.skipif(os.name != "posix", reason="the stand-in is a shell script")
def test_a_solver_that_ignores_its_limit_and_signals_is_killed(monkeypatch):
    deaf = write("cbc", "#!/bin/sh\ntrap '' INT\nsleep 60\n")
    deaf.chmod(0o755)
    monkeypatch.setenv("FLEXWRIGHT_CBC", str(deaf.resolve()))
    monkeypatch.setattr(_apart, "_PATIENCE_S", 0.2)
    monkeypatch.setattr("flexwright.backends._interrupt._GRACE_S", 0.0)
    began = time.monotonic()
    assert knapsack(True).solve("pulp", time_limit_s=0.2).status == "no_solution"
    assert time.monotonic() - began < 10


def claiming(monkeypatch, stop, after_s=0.0):
    """Makes the pulp backend say this of every program."""

    def solve(*_):
        time.sleep(after_s)
        return Outcome(stop)

    monkeypatch.setattr(Pulp, "solve", solve)
    monkeypatch.setattr(Pulp, "takes", (LOGICAL,))


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
def test_a_false_verdict_is_not_stated(monkeypatch, claim):
    claiming(monkeypatch, claim)
    assert knapsack(integer=False).solve("pulp").objective == pytest.approx(117 + 8 / 3)
    assert knapsack(integer=True).solve("pulp").status in ("feasible", "optimal")
    ball = fw.Problem()
    ball.require("ball", fw.norm(x := ball.variable("x", 2)) <= 1)
    ball.maximize(x.sum())
    assert ball.solve("pulp").objective == pytest.approx(2**0.5)


@pytest.mark.parametrize("claim", ["infeasible", "unbounded"])
@pytest.mark.parametrize(("floor", "status"), [(0, "unbounded"), (2, "infeasible")])
def test_a_confused_verdict_on_cones_is_put_right(monkeypatch, claim, floor, status):
    claiming(monkeypatch, claim)
    problem = fw.Problem()
    x = problem.variable("x", 3)
    problem.require("ball", fw.norm(x[:2]) <= 1)
    problem.require("floor", x[0] + x[1] >= floor)
    problem.maximize(x.sum())
    assert problem.solve("pulp").status == status


@pytest.mark.parametrize("after_s", [0.0, 0.25])
def test_a_confirmation_out_of_time_is_no_verdict(monkeypatch, after_s):
    claiming(monkeypatch, "infeasible", after_s)
    assert market_split(6, with_slack=False).solve("pulp", time_limit_s=0.2).status == "no_solution"


def test_a_solver_registered_with_pyomo_is_found():
    pyo.SolverFactory.register("mine")(type("Mine", (pyo.SolverFactory.get_class("highs"),), {"__module__": __name__}))
    try:
        assert knapsack(True).solve("pyomo", solver="mine").objective == 118
    finally:
        pyo.SolverFactory.unregister("mine")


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
