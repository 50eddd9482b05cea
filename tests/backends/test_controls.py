import importlib.util
import itertools
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from support import write

import flexwright as fw
from flexwright.backends._backend import BACKENDS
from flexwright.backends._highs import Highs

RNG = np.random.default_rng(3)
WEIGHTS = RNG.integers(20, 100, size=(4, 16))
VALUES, ROOM = WEIGHTS.sum(axis=0) + RNG.integers(30, size=16), WEIGHTS.sum(axis=1) // 2
PICKS = np.array(list(itertools.product((0, 1), repeat=16)))
BEST = (PICKS @ VALUES)[(PICKS @ WEIGHTS.T <= ROOM).all(axis=1)].max()

EARLY = {
    "highs": [{"mip_rel_gap": 0.5}, {"mip_max_improving_sols": 1}, {"mip_max_nodes": 1}],
    "scip": [{"limits/gap": 0.5}, {"limits/solutions": 1}, {"limits/nodes": 1}],
    "gurobi": [{"mipgap": 0.5}, {"SolutionLimit": 1}, {"NodeLimit": 0}],
    "cbc": [{"ratioGap": 0.5}, {"maxSolutions": 1}, {"maxNodes": 1}],
    "glpk": [{"mipgap": 0.5, "dfs": True}],
}
PAIRS = [(name, name) for name in ("highs", "scip", "gurobi")] + list(itertools.product(("pulp", "pyomo"), EARLY))
SPEC = "format: 1\nvariables: {x: {lower: 1, upper: 2}}\nobjective: {minimize: x}\n"


def knapsack(integer=True):
    problem = fw.Problem()
    x = problem.variable("x", 16, lower=0, upper=1, integer=integer)
    problem.require("room", WEIGHTS @ x <= ROOM)
    problem.maximize(VALUES @ x)
    return problem


def skip_without(solver):
    module = {"scip": "pyscipopt", "gurobi": "gurobipy"}.get(solver, "highspy")
    if not importlib.util.find_spec(module) or (solver == "glpk" and not shutil.which("glpsol")):
        pytest.skip(f"needs {solver}")


@pytest.mark.parametrize(("backend", "solver"), PAIRS)
def test_stopping_early_claims_nothing_false(backend, solver, capfd):
    skip_without(solver)
    threads, statuses = 1 if solver in ("scip", "glpk") else 2, []
    for native in EARLY[solver]:
        result = knapsack().solve(backend, solver=solver, threads=threads, log="run.log", native=native)
        statuses.append(result.status)
        assert result.status in ("optimal", "feasible", "no_solution")
        assert result.status != "optimal" or result.objective == pytest.approx(BEST)
        assert result.bound is None or result.bound >= BEST - 1e-4
        assert [result.options[key] for key in ("threads", "log", "native")] == [threads, "run.log", native]
    assert "feasible" in statuses
    assert solver in Path("run.log").read_text("utf-8").lower()
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("solver", [*EARLY, "clarabel"])
def test_faults_are_named(solver):
    skip_without(solver)
    backend = "pulp" if solver in ("cbc", "glpk") else solver
    known = next(iter(EARLY.get(solver, [{"max_iter": 1}])[0]))
    for name, value in ("no_such", 1), (known, "many"), (known, -5):
        with pytest.raises(fw.InputError, match=name):
            knapsack(False).solve(backend, solver=solver, native={name: value})


@pytest.mark.parametrize(
    ("backend", "options", "message"),
    [
        (None, {"native": {"presolve": "off"}}, "solve.backend"),
        ("highs", {"native": {"solve_relaxation": True}}, "change the problem"),
        ("highs", {"native": {"objective_bound": 0}}, "change the problem"),
        ("highs", {"native": {"write_model_to_file": True}}, "files"),
        ("scip", {"native": {"nlpi/ipopt/hsllib": "mine"}}, "libraries"),
        ("pulp", {"native": {"export": "model"}}, "no option"),
        ("pulp", {"native": {"cuts": "on -export model"}}, "one word"),
        ("pulp", {"solver": "glpk", "threads": 2}, "one thread"),
        ("highs", {"log": "missing/run.log"}, "cannot write"),
    ],
)
def test_refusals(backend, options, message):
    with pytest.raises(fw.InputError, match=message):
        knapsack().solve(backend, **options)


def test_highs_changes_its_threads_between_solves(capfd):
    for threads in (None, 2, 1, None, 3):
        assert knapsack(False).solve("highs", threads=threads, log=True).status == "optimal"
    printed = capfd.readouterr()
    assert (printed.out, "HiGHS" in printed.err) == ("", True)


def test_a_loose_tolerance_proves_nothing(capfd):
    result = knapsack(False).solve("clarabel", threads=1, log=True, native={"tol_feas": 0.1, "tol_gap_rel": 0.1})
    assert result.status in ("feasible", "no_solution")
    assert result.bound is None
    assert "Clarabel" in capfd.readouterr().err


@pytest.mark.parametrize("log", ["../run.log", "notes.txt"])
def test_a_spec_logs_only_beside_itself(log):
    Path("theirs").mkdir()
    spec = write("theirs/spec.yaml", SPEC + f"solve: {{log: {log}}}")
    with pytest.raises(fw.InputError, match="within its folder"):
        fw.load(spec)
    fw.load(spec, {"solve.log": "mine.txt"}).solve()
    fw.load(write("theirs/spec.yaml", SPEC + "solve: {log: run.log}")).solve()
    assert all("HiGHS" in Path(name).read_text("utf-8") for name in ("mine.txt", "theirs/run.log"))


def test_a_native_name_keeps_its_dots():
    options = fw.load(write("spec.yaml", SPEC), {"solve.native.mip.limits/nodes": 3})._options
    assert options.native == {"mip.limits/nodes": 3}


def test_bench_varies_the_controls():
    vary = {"solve.native.presolve": ["off", "never"], "solve.threads": [2], "solve.log": ["bench.log"]}
    table = fw.bench([write("spec.yaml", SPEC)], "out", solvers=["highs"], vary=vary)
    assert list(table.status) == ["optimal", "error"]
    assert "HiGHS" in Path("bench.log").read_text("utf-8")


def test_a_plug_in_is_told_and_its_bare_optimum_proves_no_gap(monkeypatch):
    told = []

    class Mine(Highs):
        def solve(self, program, settings):
            told.append((settings.threads, settings.native, settings.log.exists()))
            return replace(super().solve(program, settings), bound=None)

    load = BACKENDS.load
    monkeypatch.setattr(type(BACKENDS), "load", lambda _, name: Mine if name == "mine" else load(name))
    result = knapsack().solve("mine", threads=1, log="run.log", native={"mip_rel_gap": 0.5})
    assert (result.status, result.bound, told[0]) == ("feasible", None, (1, {"mip_rel_gap": 0.5}, True))


def test_the_hull_says_that_it_did_the_work():
    inputs = np.linspace(-1, 1, 20)[:, None]
    network = pytest.importorskip("sklearn.neural_network").MLPRegressor(
        hidden_layer_sizes=(3,), activation="tanh", solver="lbfgs", tol=1e-2, random_state=0
    )
    problem = fw.Problem()
    surrogate = fw.Surrogate(network.fit(inputs, inputs.ravel()))
    problem.minimize(surrogate(problem.variable("x", 1, lower=-1, upper=1)).sum())
    with pytest.raises(fw.InputError, match="nonesuch"):
        problem.solve("nonesuch", effort="fast")
    result = problem.solve("pulp", effort="fast", native={"cuts": "off"})
    assert result.options["backend"] == "highs"
    assert any("does not use the pulp backend or `solve.native`" in note for note in result.notes)
