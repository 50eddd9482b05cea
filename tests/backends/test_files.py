import re
import subprocess

import highspy
import numpy as np
import pytest
from support import EXAMPLES, needing, run_cli

import flexwright as fw
from flexwright.backends._cbc import find_cbc


def by_highs(path):
    highs = highspy.Highs()
    highs.silent()
    highs.readModel(path)
    highs.run()
    return highs.getObjectiveValue()


def by_cbc(path):
    subprocess.run([find_cbc(), path, "-solve", "-solution", "cbc.txt"], capture_output=True, check=True)
    with open("cbc.txt") as solution:  # noqa: PTH123
        return float(re.fullmatch(r"Optimal - objective value (\S+)\n", solution.readline())[1])


def by_scip(path):
    import pyscipopt

    model = pyscipopt.Model()
    model.hideOutput()
    model.readProblem(path)
    model.optimize()
    return model.getObjVal()


def by_gurobi(path):
    import gurobipy

    model = gurobipy.read(path)
    model.optimize()
    return model.ObjVal


@pytest.mark.parametrize("read", [by_highs, by_cbc, needing("pyscipopt", by_scip), needing("gurobipy", by_gurobi)])
@pytest.mark.parametrize("suffix", ["mps", "lp"])
@pytest.mark.parametrize("maximize", [False, True])
def test_every_reader_finds_the_same_optimum(read, suffix, maximize):
    problem = fw.Problem()
    whole = problem.variable("e1", 3, lower=[-np.inf, 0, -4], upper=[np.inf, np.inf, -1], integer=True)
    free, _ = problem.variable("free\nEND"), problem.variable("free END", lower=1)
    problem.require("bounds", fw.between(-7.5, whole + free / 3, 9.25), free == 1.5)
    (problem.maximize if maximize else problem.minimize)(whole @ [1, -2, 3] + fw.absolute(whole[0] - 2) - 1000.125)
    problem.compile().write(f"model.{suffix}")
    sign = -1 if maximize and suffix == "mps" else 1
    assert sign * read(f"model.{suffix}") == pytest.approx(problem.solve().objective, abs=1e-6)


@pytest.mark.parametrize(("name", "settings"), [("precool", []), ("wind", ["--set", "risk.method=hull"])])
def test_the_compile_command_writes_the_complete_model(capsys, name, settings):
    assert run_cli(capsys, "compile", EXAMPLES / name / "spec.yaml", "-o", "model.mps", *settings).code == 0
    solved = fw.load(EXAMPLES / name / "spec.yaml", {"risk.method": "hull"} if settings else {}).solve(repair=False)
    assert by_highs("model.mps") == pytest.approx(solved.objective, rel=1e-5)
    assert run_cli(capsys, "compile", EXAMPLES / "algebra/spec.yaml", "-o", "model.txt").code == 2
