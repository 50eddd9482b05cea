"""Unrolled and smooth networks, against dynamic programming and enumeration."""

import numpy as np
import pytest
from support import EXAMPLES, minimum_by_enumeration, random_layers, save_mlp

import flexwright as fw
from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork


def network(sizes, activation="relu", seed=0):
    layers = random_layers(np.random.default_rng(seed), sizes)
    return NeuralNetwork.chain([Layer(w / np.sqrt(len(w)), b / 2, ACTIVATIONS[activation]) for w, b in layers])


@pytest.mark.parametrize("activation", ["relu", "tanh"])
def test_an_unrolled_network_brackets_dynamic_programming(activation):
    net, prices = network([2, 12, 12, 1], activation), 1 + np.sin(np.arange(12))
    states, controls = np.linspace(-1, 1, 401), np.linspace(0, 1, 201)
    grid = np.stack(np.meshgrid(states, controls, indexing="ij"), axis=-1)
    after = grid[..., 0] + 0.5 * grid[..., 1] - 0.3 + 0.1 * net.predict(grid.reshape(-1, 2)).reshape(grid.shape[:2])
    to_go = np.zeros(len(states))
    for price in prices[::-1]:
        to_go = np.where(abs(after) <= 1, price * controls + np.interp(after, states, to_go), 1e3).min(axis=1)

    problem = fw.Problem()
    state, control = problem.variable("state", 12, lower=-1, upper=1), problem.variable("control", 12, lower=0, upper=1)
    before = fw.concatenate([[0.0], state[:-1]])
    drift = fw.Surrogate(net)(fw.stack([before, control], axis=-1))[:, 0]
    problem.require("dynamics", state == before + 0.5 * control - 0.3 + 0.1 * drift)
    problem.minimize(prices @ control)
    result = problem.solve(gap=2e-3)
    assert (result.status, result.objective) == ("optimal", pytest.approx(to_go[200], rel=0.02))  # the grid is coarse
    assert result.bound <= to_go[200] + 1e-3


def test_the_hull_and_the_binaries_agree_with_enumeration():
    layers = random_layers(np.random.default_rng(3), [2, 3, 3, 1])
    problem = fw.Problem()
    problem.minimize(fw.Surrogate(save_mlp("net.onnx", layers))(problem.variable("x", (8, 2), lower=-1, upper=1)).sum())
    best = 8 * minimum_by_enumeration(layers, [(-1, 1)] * 2, np.ones(1))
    by_hull, by_binaries = problem.solve(), problem.solve(formulation="big_m")
    assert [by_hull.objective, by_binaries.objective] == pytest.approx([best, best])
    assert "hull" in {record.name for record in by_hull.passes} - {record.name for record in by_binaries.passes}
    assert "A copy has up to 2 free inputs" in problem.compile().explain()


def test_a_smooth_limit_that_no_input_meets_is_infeasible():
    net, problem = network([2, 8, 1], "sigmoid"), fw.Problem()
    least = net.predict(np.mgrid[-1:1:201j, -1:1:201j].reshape(2, -1).T).min()
    problem.require("limit", fw.Surrogate(net)(problem.variable("x", 2, lower=-1, upper=1)) <= least - 1e-3)
    assert problem.solve().status == "infeasible"


def test_a_deep_network_beats_sampling():
    net, problem = network([8, 40, 40, 40, 40, 1]), fw.Problem()
    problem.minimize(fw.Surrogate(net)(problem.variable("x", 8, lower=-1, upper=1)))
    sampled = net.predict(np.random.default_rng(1).uniform(-1, 1, (50_000, 8))).min()
    assert problem.solve(effort="fast", tightening_s=0).objective < sampled


def test_learned_dynamics_on_a_feeder_under_ac():
    changes = {"feeder": {"source": "ieee13", "load_scale": 0.2}, "devices.house.bus": 680}
    result = fw.load(EXAMPLES / "heatpump/spec.yaml", changes).solve()
    assert result.verification.secure and result.plain_control["saving"] > 3


@pytest.mark.parametrize(("file", "reference"), [("warming.onnx", 15.6707), ("warming_tanh.onnx", 15.6474)])
def test_heatpump96(shared, file, reference):
    result = fw.load(shared / "cases/heatpump96/spec.yaml", {"surrogates.warming": file}).solve(effort="fast")
    assert result.objective == pytest.approx(reference, rel=1e-3)
    assert result.bound <= reference and result.gap <= 0.005


def test_an_offset_on_the_output_excuses_no_breach():
    net, problem = network([2, 24, 24, 1]), fw.Problem()
    limit = np.quantile(net.predict(np.random.default_rng(0).uniform(-1, 1, (1000, 2))), 0.1)
    x = problem.variable("x", 2, lower=-1, upper=1)
    problem.require("limit", fw.Surrogate(net.then(Layer(np.eye(1), np.array([1e5]))))(x) <= limit + 1e5)
    problem.minimize((x**2).sum())
    assert net.predict(problem.solve(gap=1e-3).variables["x"][None]) <= limit + 2e-3


def test_a_steep_exponential_hides_no_gap():
    steep = NeuralNetwork.chain(
        [Layer(np.array([[12.0], [-6.0]]), np.zeros(1), ACTIVATIONS["exp"]), Layer(1e3 * np.eye(1), np.zeros(1))]
    )
    problem, least = fw.Problem(), 1e3 * np.exp(-0.6 * np.hypot(12, 6))
    x = problem.variable("x", 2, lower=-1, upper=1)
    problem.require("disc", fw.norm(x) <= 0.6)
    problem.minimize(fw.Surrogate(steep)(x))
    result = problem.solve(time_limit_s=2)
    assert result.bound <= least
    assert result.status == "feasible" or result.objective == pytest.approx(least, rel=1e-4)


def test_a_limit_at_a_float32_prediction_can_be_met():
    points = np.random.default_rng(0).uniform(0, 1, (60, 2))
    model = (
        pytest.importorskip("xgboost").XGBRegressor(n_estimators=8, max_depth=2).fit(points, np.sin(4 * points).sum(1))
    )
    for level in model.predict(points[:3]):
        problem = fw.Problem()
        problem.require("level", fw.Surrogate(model)(problem.variable("x", 2, lower=0, upper=1)) == float(level))
        assert problem.solve().status == "optimal"
