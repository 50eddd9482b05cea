"""A status and a bound are about the declared problem, whatever was solved in its place."""

import copy
import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest
from sklearn.neural_network import MLPRegressor
from sklearn.tree import DecisionTreeRegressor
from support import EXAMPLES, MILP_BACKENDS

import flexwright as fw
from flexwright._search.solution import Solution
from flexwright._solving.run import Verified


@pytest.mark.parametrize("backend", MILP_BACKENDS)
@pytest.mark.parametrize("upper", [1000, 10000])
def test_an_integer_under_a_parabola_reaches_its_optimum(backend, upper):
    problem = fw.Problem()
    x, t = problem.variable("x", lower=2, upper=upper, integer=True), problem.variable("t")
    problem.require("epigraph", x**2 <= t)
    problem.minimize(t)
    result = problem.solve(backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(4, abs=1e-5))
    assert result.bound <= 4 + 1e-9


@pytest.mark.parametrize("backend", ["highs", "pulp"])
@pytest.mark.parametrize("lower", [0, [3, 4]])
def test_whole_numbers_on_the_rim_of_a_ball_are_allowed(backend, lower):
    problem = fw.Problem()
    x = problem.variable("x", 2, lower=lower, upper=10, integer=True)
    problem.require("ball", fw.norm(x) <= 5)
    problem.maximize(x.sum())
    result = problem.solve(backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(7))


def test_a_small_objective_is_solved_to_the_same_relative_gap():
    problem = fw.Problem()
    x, z = problem.variable("x", lower=0, upper=1), problem.variable("z", lower=0, upper=1, integer=True)
    problem.minimize(1e-5 * (x - 0.37) ** 2 + 1e-6 * z + 1e-8)
    result = problem.solve()
    assert (result.status, result.variables["x"]) == ("optimal", pytest.approx(0.37, abs=1e-4))


def test_rows_held_back_do_not_make_a_problem_unbounded():
    problem = fw.Problem()
    x, w = problem.variable("x", 3001, lower=0), problem.random("w", mean=[0], cov=[[1]])
    problem.require("cap", x + w <= 10, epsilon=0.05, method="gaussian", scope="individual")
    problem.maximize(x.sum())
    assert problem.solve().objective == pytest.approx(3001 * (10 - 1.6448536))


def test_a_far_minimum_of_a_square_is_not_unbounded():
    problem = fw.Problem()
    x, z = problem.variable("x", lower=0), problem.variable("z", lower=0, upper=1, integer=True)
    problem.minimize(x**2 - 3e6 * x + z)
    assert problem.solve().objective == pytest.approx(-2.25e12)


@pytest.fixture(scope="module")
def wavy():
    points = np.random.default_rng(0).uniform(0, 1, (300, 2))
    heights = np.sin(6 * points[:, 0]) * np.cos(4 * points[:, 1]) + points[:, 0]
    with warnings.catch_warnings(action="ignore"):
        return MLPRegressor(hidden_layer_sizes=(8, 8), solver="lbfgs", max_iter=100, random_state=0).fit(
            points, heights
        )


@pytest.mark.parametrize(("backend", "per_input", "per_output"), [("highs", 1, 1e-6), ("pulp", 1e7, 1e-4)])
def test_a_network_in_other_units_has_the_same_optimum(wavy, backend, per_input, per_output):
    restated = copy.deepcopy(wavy)
    restated.coefs_[0] /= per_input
    restated.coefs_[-1] *= per_output
    restated.intercepts_[-1] *= per_output
    problem = fw.Problem()
    problem.minimize(fw.Surrogate(restated)(problem.variable("x", 2, lower=0, upper=per_input))[0])
    result = problem.solve(backend)
    least = wavy.predict(np.mgrid[0:1:501j, 0:1:501j].reshape(2, -1).T).min()
    assert result.status == "optimal"
    assert least - 0.01 <= result.objective / per_output <= least + 1e-6


@pytest.mark.parametrize("upper", [10, 1e6])
def test_a_generous_bound_hides_no_leaf(upper):
    stages = np.arange(11.0)[:, None]
    problem = fw.Problem()
    tree = fw.Surrogate(DecisionTreeRegressor().fit(stages, (stages[:, 0] - 4) ** 2))
    problem.minimize(tree(problem.variable("x", 1, lower=0, upper=upper))[0])
    result = problem.solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-9))


def test_a_whole_number_on_a_threshold_can_be_reached():
    between = np.array([[0.5], [1.5], [2.5], [3.5]])  # so the thresholds are 1, 2 and 3
    model = DecisionTreeRegressor().fit(between, [5, 0, 3, 4])
    problem = fw.Problem()
    problem.minimize(fw.Surrogate(model)(problem.variable("x", 1, lower=0, upper=4, integer=True))[0])
    result = problem.solve()
    assert result.objective == pytest.approx(model.predict(np.arange(5.0)[:, None]).min())
    assert result.variables["x"] == [2]


def test_a_bound_after_repair_is_below_every_secure_schedule():
    feeder = fw.Feeder("ieee33", model="lindistflow", load_scale=0.3, voltage_pu=(0.9, 1.1))
    tariff = fw.Tariff(buy_per_kwh=[0.01, 0.3], sell_per_kwh=[0.01, 0.3])
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=tariff)
    problem.add("store", fw.Battery(bus=18, capacity_kwh=5000, max_kw=5000))
    result = problem.solve()
    other = problem.verify(pd.DataFrame({"step": [0, 1], "device": "store", "quantity": "p_kw", "value": [943, -943]}))
    assert other.secure and result.verification.secure
    assert result.bound is None or result.bound <= other.cost
    assert "LinDistFlow" in result.optimal_for


def test_a_tuned_schedule_claims_no_bound_above_the_true_optimum():
    problem = fw.Problem()
    x, w = problem.variable("x", 2), problem.random("w", samples=np.random.default_rng(0).exponential(size=(1000, 2)))
    problem.require("cover", x >= w, epsilon=0.05)
    problem.minimize(x.sum())
    result = problem.solve()
    assert result.bound is None or result.bound <= -2 * np.log(1 - 0.95**0.5)
    assert "tuned" in result.optimal_for


def test_an_empty_counterpart_does_not_make_the_problem_infeasible():
    problem = fw.Problem()
    x, w = problem.variable("x", lower=0, upper=0.97), problem.random("w", samples=np.linspace(0, 1, 200)[:, None])
    problem.require("cover", x >= w[0], epsilon=0.05, method="box")
    assert problem.solve().status == "no_solution"


def test_saa_takes_an_error_times_a_kink():
    problem = fw.Problem()
    x, w = problem.variable("x", lower=-1, upper=1), problem.random("w", samples=np.linspace(0, 2, 41)[:, None])
    problem.require("cap", w[0] * fw.absolute(x) <= 1, epsilon=0.1, method="saa")
    problem.maximize(x)
    assert problem.solve().objective == pytest.approx(1 / 1.8)


def test_std2_keeps_a_battery_from_wasting_a_surplus():
    problem = fw.Problem(fw.Horizon(steps=3, step="1h"), tariff=fw.Tariff(buy_per_kwh=[0.1, 0.3, 0.2]))
    problem.add("energy", fw.Ensemble(levels=[0, 1], transitions=[[0.5, 0.5]] * 2, penalty=30, nominal_kw=200))
    problem.add("pv", fw.Renewable(forecast_kw=[500, 0, 0]))
    problem.add("store", fw.Battery(capacity_kwh=100, max_kw=200, efficiency=0.9))
    assert problem.solve(decompose="std2").objective == pytest.approx(problem.solve().objective, rel=1e-3)


@pytest.mark.parametrize("backend", [None, "pulp"])
@pytest.mark.parametrize(("price", "upper", "integer"), [(10, 1e7, True), (10, 1e9, False), (1e4, np.inf, True)])
def test_a_generous_bound_on_a_squared_variable_changes_nothing(backend, price, upper, integer):
    problem = fw.Problem()
    x, y = problem.variable("x", lower=0, upper=upper, integer=integer), problem.variable("y")
    problem.require("curve", x**2 <= y)
    problem.minimize(y - price * x)
    result = problem.solve(backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-(price**2) / 4, rel=1e-5))


@pytest.mark.parametrize("backend", ["highs", "pulp", "clarabel"])
def test_a_penalty_that_is_never_paid_changes_nothing(backend):
    def cost(**keys):
        problem = fw.Problem(fw.Horizon(steps=3, step="1h"), tariff=fw.Tariff(buy_per_kwh=[0.1, 0.13, 0.12]))
        keys |= {"capacity_kwh_per_c": 150, "resistance_c_per_kw": 0.04, "cop": 3.6, "max_kw": 300}
        problem.add("office", fw.Building(comfort_c=(22, 26), initial_c=25, outdoor_c=33, gains_kw=100, **keys))
        return problem.solve(backend).objective

    assert cost(discomfort_per_c_h=1e10) == pytest.approx(cost(), rel=1e-5)


def test_a_ball_far_from_the_origin():
    problem = fw.Problem()
    x = problem.variable("x", 2) - 1e7
    problem.require("ball", (x**2).sum() <= 1)
    problem.minimize(x.sum())
    assert problem.solve().objective == pytest.approx(-np.sqrt(2), rel=1e-5)


def test_an_unbounded_relaxation_is_not_infeasible_on_cbc():
    problem = fw.Problem()
    x, z = problem.variable("x", 2), problem.variable("z", lower=0, upper=3, integer=True)
    problem.require("cone", fw.norm(x) <= z, x[0] >= 1)
    problem.minimize(z + abs(x[1]) / 4 + x[1] / 4)
    assert problem.solve("pulp").objective == pytest.approx(1, abs=1e-5)


def test_the_judge_hides_no_breach_by_changing_a_binary():
    problem = fw.Problem(
        fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder("ieee33", load_scale=0.4, model="lindistflow")
    )
    plant = problem.add("plant", fw.Generator(bus=18, p_kw=(0, 3000), cost_per_kwh=0.06))
    is_island = problem.variable("island", lower=0, upper=1, integer=True)
    problem.require("island", fw.implies(is_island, problem.substation.p_kw <= 0))
    problem.maximize(1000 * is_island)
    result = problem.solve()
    assert result.variables["island"] == 1
    assert result.substation_kw.to_numpy().max() <= 0.01
    assert result.objective == pytest.approx(1000 - 0.06 * result.value(plant.p_kw)[0])


def test_a_gap_is_not_widened_by_a_distant_origin_beside_an_unbounded_term():
    from crosscheck.runner import Case, run_case

    pytest.importorskip("cvxpy")
    assert run_case(Case("logic", 122, "highs", "shifted")).faults == []


def test_a_tuned_schedule_outlives_last_ac_rounds_that_find_none(monkeypatch):
    def finding_none(run, state):
        return Verified(dataclasses.replace(state.attempt, solution=Solution("infeasible")))

    monkeypatch.setattr("flexwright._solving.tuning.repair", finding_none)
    problem = fw.load(EXAMPLES / "wind" / "spec.yaml", {"feeder.model": "ac", "risk.method": "auto"})
    result = problem.solve()
    assert result.status == "feasible"
    assert result.verification.certificates[0].certified
    assert problem.verify(result.schedule).cost == pytest.approx(result.objective)
