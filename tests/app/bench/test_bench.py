from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import run_cli, save_mlp, write

import flexwright as fw
from flexwright._bench import campaign, supervisor
from flexwright._bench.comparison import flag_disagreements, standings
from flexwright._bench.families import find_instance


def test_a_missing_solver_is_a_row_and_a_second_run_resumes(capsys, monkeypatch):
    arguments = ["bench", "algebra", "--backend", "highs,pulp", "--backend", "pulp:nonesuch", "--out", "out"]
    assert run_cli(capsys, *arguments).code == 0
    runs = pd.read_csv("out/bench.csv")
    assert (runs.status.tolist(), runs.objective[:2].tolist()) == (["optimal", "optimal", "error"], [1938, 1938])
    assert ((runs.peak_mb > 20).all(), runs.audit[0], runs.disagrees.any()) == (True, "passed", False)
    assert 0 < runs.first_point_s[0] <= runs.solve_s[0]
    assert "Performance profile" in Path("out/bench.html").read_text("utf-8")

    started = []
    monkeypatch.setattr(campaign, "supervise", lambda task: started.append(task) or ({"status": "crashed"}, {}))
    run_cli(capsys, *arguments)
    assert [task.overrides["solve.solver"] for task in started] == ["nonesuch"]
    assert pd.read_csv("out/bench.csv").solve_s[0] == runs.solve_s[0]


def test_surrogates_can_be_varied():
    for name, weight in (("a", 2.0), ("b", 3.0)):
        save_mlp(f"{name}.onnx", [([[weight]], [0.0]), ([[1.0]], [0.0])])
    spec = write(
        "spec.yaml",
        "format: 1\nvariables: {x: {lower: 0, upper: 1}}\nsurrogates: {net: a.onnx}\nobjective: {maximize: net(x)}",
    )
    runs = fw.bench([spec], "out", solvers=["highs"], vary={"surrogates.net": ["a.onnx", "b.onnx"]})
    assert (runs.objective.tolist(), runs.disagrees.any()) == ([2, 3], False)


@pytest.mark.parametrize(("limits", "status"), [((60, 15), "out_of_memory"), ((0.05, 8000), "timed_out")])
def test_limits_end_a_run(limits, status):
    assert supervisor.supervise(supervisor.Task("regulation", {}, *limits))[0]["status"] == status


def test_a_crash_is_a_row(monkeypatch):
    write("sitecustomize.py", "import os; os._exit(11)")
    monkeypatch.setenv("PYTHONPATH", str(Path.cwd()))
    assert fw.bench(["algebra"], "out", solvers=["highs"]).message[0] == "The process ended with code 11."


def row(solver, instance="a", status="optimal", objective=1.0, bound=1.0, seconds=1.0):
    labels = {"instance": instance, "solver": solver, "formulation": "", "method": "", "settings": "", "seed": 0}
    figures = {"objective": objective, "bound": bound, "compile_s": 0, "solve_s": seconds, "approximated": False}
    return labels | figures | {"status": status, "finished": status == "optimal"}


@pytest.mark.parametrize(
    ("other", "disagrees"),
    [
        ({"objective": 1.1, "bound": 1.1}, True),
        ({"status": "feasible", "objective": 1.1, "bound": 0.9}, False),
        ({"status": "infeasible"}, True),
        ({"status": "no_solution"}, False),
    ],
)
def test_disagreement(other, disagrees):
    flag_disagreements(rows := [row("x"), row("y", **other)])
    assert [run["disagrees"] for run in rows] == [disagrees] * 2


def test_shifted_geometric_means_and_ratios():
    rows = [row("x", "a", seconds=1), row("x", "b", seconds=7), row("y", "a", seconds=3), row("y", "b", "no_solution")]
    first, second = standings(rows, time_limit_s=24)
    assert (first.mean_s, second.mean_s, second.ratios.tolist()) == (pytest.approx(3), pytest.approx(9), [3, np.inf])


@pytest.mark.parametrize("family", ["regulation", "wind", "hosting", "ensembles"])
def test_families_grow(family):
    def variables(size):
        spec, overrides = find_instance(f"{family}:{size}")
        return fw.load(spec, overrides())._check()["variables"]

    assert variables(6) > 1.2 * variables(3)
