"""A slice of the cross-check, and the evidence that its oracles are right and that its checks can fail."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pytest
from support import minimum_by_enumeration

import flexwright as fw
from crosscheck.algebra import Algebra
from crosscheck.radial import Radial
from crosscheck.runner import FAMILIES, Case, rotated, run_case, run_cases
from crosscheck.terms import Network
from crosscheck.trial import Trial
from crosscheck.variants import Variant

SEEDS = range(10)  # every backend, and every variant twice


def new_trial(seed, folder):
    return Trial(np.random.default_rng(seed), None, Variant(), folder)


@pytest.mark.parametrize("family", FAMILIES)
def test_every_verdict_is_true(family):
    if not getattr(FAMILIES[family], "IS_AVAILABLE", True):
        pytest.skip("its reference is not installed")
    outcomes = list(run_cases([rotated(family, seed) for seed in SEEDS]))
    faults = [line for outcome in outcomes for line in outcome.lines()]
    assert not faults, "\n".join(faults)
    assert sum(outcome.counts["refused"] + outcome.counts["unproven"] for outcome in outcomes) < 0.8 * len(SEEDS)


@pytest.mark.parametrize(
    ("module", "case"),
    [
        pytest.param("scipy", Case("heating", 77, "default", "shifted"), id="tuning under AC ends with no schedule"),
        pytest.param("scipy", Case("ensembles", 312, "clarabel", "shifted"), id="a constant hides ST-D2's gap"),
        pytest.param("scipy", Case("sites", 487, "clarabel", "shifted"), id="an idle schedule's residue is no breach"),
        pytest.param("scipy", Case("charging", 288, "highs", "loose"), id="losses earn what LinDistFlow leaves out"),
        pytest.param("pulp", Case("rolling", 289, "pulp", "permuted"), id="a plan that is only just feasible"),
        pytest.param("gurobipy", Case("meshes", 321, "gurobi", "units"), id="nodal prices in a large currency"),
        pytest.param("opendssdirect", Case("phases", 396, "clarabel", "units"), id="nodal prices beside capped costs"),
        pytest.param("pyscipopt", Case("rolling", 173, "scip", "loose"), id="a loose bound excuses a breach"),
        pytest.param("pyscipopt", Case("phases", 187, "scip", "shifted"), id="METIS takes the process down"),
    ],
)
def test_rare_problems_get_true_verdicts(module, case):
    pytest.importorskip(module)
    if not getattr(FAMILIES[case.family], "IS_AVAILABLE", True):
        pytest.skip("its reference is not installed")
    outcome = run_case(case)
    assert outcome.lines() == []
    assert not outcome.counts["refused"]


def test_the_sweep_agrees_with_pandapower():
    rng = np.random.default_rng(0)
    feeder = Radial(rng, 1)
    feeder.shunt_kvar[-1], feeder.slack_pu = 80, 1.02
    injection_kva = rng.uniform(-400, 400, (feeder.size, 2)) @ [1, 1j]
    buses, lines = feeder.tables()
    net = pp.create_empty_network()
    at = dict(zip(buses.bus, pp.create_buses(net, len(buses), buses.vn_kv), strict=True))
    pp.create_ext_grid(net, 0, feeder.slack_pu)
    pp.create_loads(net, buses.index, buses.p_kw / 1000, buses.q_kvar / 1000, scaling=feeder.load_scale[0])
    pp.create_sgens(net, buses.index[1:], injection_kva.real / 1000, injection_kva.imag / 1000)
    for bus, kvar in buses.shunt_kvar.items():
        pp.create_shunt(net, bus, -kvar / 1000)
    for line in lines.itertuples():
        pp.create_line_from_parameters(net, at[line.from_bus], at[line.to_bus], 1, line.r_ohm, line.x_ohm, 0, 1)
    pp.runpp(net, numba=False, tolerance_mva=1e-10)

    flow = feeder.ac(injection_kva[None])
    assert np.sqrt(flow.voltage_pu2[0]) == pytest.approx(net.res_bus.vm_pu[1:].to_numpy(), abs=1e-9)
    assert abs(flow.line_kva[0]) == pytest.approx(np.sqrt(3) * 10_000 * net.res_line.i_ka.to_numpy(), abs=1e-5)
    assert flow.substation_kw[0] == pytest.approx(1000 * net.res_ext_grid.p_mw[0], abs=1e-5)
    assert flow.loss_kw[0] == pytest.approx(1000 * net.res_line.pl_mw.sum(), abs=1e-5)


def test_the_oracle_finds_what_enumerating_every_relu_pattern_finds(tmp_path):
    compared = 0
    for seed in range(60):
        problem = Algebra(new_trial(seed, tmp_path))
        network = Network(problem.rng, problem.size, tmp_path / "network.onnx")
        if problem.integer.any() or sum(len(bias) for _, bias in network.layers[:-1]) > 6:
            continue
        problem.cost, compared = [network], compared + 1
        exact = minimum_by_enumeration(network.layers, np.column_stack([problem.lower, problem.upper]), np.ones(1))
        assert problem.best() == pytest.approx(exact, abs=1e-4)
    assert compared >= 3


def no_point(status):
    return lambda result: {"status": status, "objective": None, "bound": None}


def with_verification(**changes):
    return lambda result: {"verification": dataclasses.replace(result.verification, **changes)}


@pytest.mark.parametrize(
    ("family", "kind", "lie"),
    [
        ("piecewise", "false infeasible", no_point("infeasible")),
        ("cones", "false unbounded", no_point("unbounded")),
        ("networks", "wrong objective", lambda result: {"objective": result.objective + 0.1}),
        ("sites", "false bound", lambda result: {"bound": result.objective + 1}),
        ("trees", "broken constraint", lambda result: {"variables": result.variables | {"x0": np.array(9.0)}}),
        ("feeders", "wrong cost in solve", with_verification(cost=0.0)),
        ("meshes", "false infeasible", no_point("infeasible")),
        ("sites", "wrong saving", lambda result: {"plain_control": {"saving": -1e3}}),
        ("sites", "traceback", lambda result: {}["key"]),
    ],
)
def test_a_planted_lie_is_found(monkeypatch, family, kind, lie):
    solve = fw.Problem.solve

    def lying(*arguments, **options):
        result = solve(*arguments, **options)
        return result if result.objective is None else dataclasses.replace(result, **lie(result))

    monkeypatch.setattr(fw.Problem, "solve", lying)
    outcomes = (run_case(Case(family, seed, "default", "plain")) for seed in range(3))
    assert any(found == kind for outcome in outcomes for found, _ in outcome.faults)


@pytest.mark.parametrize(("rate", "is_wrong", "is_false"), [(0.04, 0, False), (0.055, 1, False), (0.1, 1, True)])
def test_a_certificate_is_false_only_beyond_bad_luck(tmp_path, rate, is_wrong, is_false):
    trial = new_trial(0, tmp_path)
    certificate = SimpleNamespace(certified=True, epsilon=0.05, violation_rate=0.037, draws=1000)
    trial.judge_certificates([certificate], (np.arange(40_000) < rate * 40_000)[:, None, None], "joint")
    assert (trial.counts["wrong certificates"], bool(trial.faults)) == (is_wrong, is_false)
