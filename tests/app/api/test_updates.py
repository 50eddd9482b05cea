"""An updated problem must give what the same problem gives when it is declared with those values."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import flexwright as fw

PRECOOL = ROOT / "app/examples/precool/spec.yaml"
PRICES = 0.1 + 0.08 * np.sin(np.arange(24) / 2)


@pytest.mark.parametrize("settings", [{}, {"verify.repair": False}, {"feeder.model": "lindistflow"}])
def test_updates_of_a_spec_match_loading_it_with_those_values(settings):
    problem, changed = fw.load(PRECOOL, settings), {}
    problem.solve()
    for change in (
        {"tariff.buy_per_kwh": PRICES.tolist()},
        {"devices.storage.initial_kwh": 900, "devices.offices.comfort_c": [21, 25.5]},
        {"feeder.load_scale": 0.5, "devices.solar.forecast_kw": 300},
        {"tariff.sell_per_kwh": 0.01},
        {"tariff.loss_per_kwh": 0.3},
    ):
        problem.update(change)
        changed |= change
        result, wanted = problem.solve(), fw.load(PRECOOL, settings | changed).solve()
        assert (result.status, result.objective) == (wanted.status, pytest.approx(wanted.objective, rel=3e-5))
        assert result.plain_control["cost"] == pytest.approx(wanted.plain_control["cost"])


def test_new_prices_compile_nothing(caplog):
    problem = fw.load(PRECOOL, {"verify.repair": False})
    problem.solve()
    caplog.clear()
    with caplog.at_level(logging.INFO, "flexwright"):
        problem.update({"tariff.buy_per_kwh": PRICES})
        problem.solve()
        assert "Solving for" not in caplog.text
        problem.solve()
        assert "Solving for" in caplog.text


def test_a_price_that_turns_a_term_concave_gets_its_binary():
    problem = fw.Problem()
    x, price = problem.variable("x", lower=-1, upper=2), problem.parameter("price", 1)
    problem.minimize(price * abs(x))
    assert problem.solve().objective == 0
    for value, wanted in ((0, 0), (-1, -2), (3, 0)):
        problem.update({"price": value})
        assert problem.solve().objective == pytest.approx(wanted)


def test_parameters_stand_wherever_constants_do():
    problem = fw.Problem()
    cap, target, weight = (problem.parameter(*pair) for pair in (("cap", [4, 4]), ("target", [3, 5]), ("weight", 4)))
    x = problem.variable("x", lower=0, upper=cap)
    problem.require("total", (x / weight**0.5).sum() <= fw.maximum(weight, 2))
    problem.minimize((weight * (x - target) ** 2).sum())
    first = problem.solve()
    problem.update({"cap": 1, "weight": 9})
    second = problem.solve()
    assert (first.objective, second.objective) == pytest.approx((4, 9 * (4 + 16)), rel=1e-5)
    assert (first.value(weight * x), second.value(weight * x)) == (pytest.approx([12, 16], 1e-4), pytest.approx([9, 9]))


def test_a_parameter_scales_a_random_term():
    problem = fw.Problem()
    x, spread = problem.variable("x", lower=0), problem.parameter("spread", 1)
    error = problem.random("w", mean=[0], cov=[[1]])[0]
    problem.require("cap", x + (spread * error) * x <= 10, epsilon=0.05, method="gaussian")
    problem.maximize(x + spread * (error + 1))
    for value in (1, 0.5):
        problem.update({"spread": value})
        assert problem.solve().objective == pytest.approx(10 / (1 + 1.644854 * value) + value, rel=1e-5)


def test_constraints_on_a_devices_quantities_follow_its_data():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), tariff=fw.Tariff(sell_per_kwh=-1))
    plant = problem.add("pv", fw.Renewable(forecast_kw=[10, 20]))
    fixed = problem.add("wind", fw.Renewable(forecast_kw=[1, 2], curtailable=False))
    problem.require("waste", plant.curtailed_kw <= fixed.p_kw)
    first = problem.solve()
    problem.update({"pv.forecast_kw": [5, 6], "wind.forecast_kw": 3})
    second = problem.solve()
    assert (first.value(plant.p_kw).tolist(), second.value(plant.p_kw).tolist()) == ([9, 18], [2, 3])
    assert first.value(plant.curtailed_kw * problem.tariff.sell_per_kwh).tolist() == [-1, -2]


def test_values_go_by_label_and_come_before_a_table():
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), tariff=fw.Tariff(sell_per_kwh=1))
    table = pd.DataFrame({"bus": [7, 9], "initial_kwh": [1, 2]})
    storage = problem.add("b", fw.Battery(table=table, capacity_kwh=9, max_kw=9, final_kwh=0))
    limit = problem.parameter("limit", pd.Series({9: 8.0, 7: 8.0}))
    problem.require("limit", -storage.p_kw <= limit)
    problem.update({"b.initial_kwh": {9: 5, 7: 3}, "limit": pd.Series({7: 8.0, 9: 4.0})})
    result = problem.solve()
    assert result.value(storage.p_kw).tolist() == [[-3, -4]]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"storage.inital_kwh": 1}, "Did you mean 'storage.initial_kwh'"),
        ({"storage.final_kwh": 5000}, "more than capacity_kwh"),
        ({"storage.efficiency": 1}, "change which variables"),
        ({"offices.mode": "heating"}, "no number or series"),
        ({"offices.initial_c": {8: 24}}, "Give one for each"),
        ({"tariff.sell_per_kwh": [1, 2]}, "2 values were given for 24 steps"),
    ],
)
def test_a_refused_update_changes_nothing(change, words):
    problem = fw.load(PRECOOL, {"verify.repair": False})
    wanted = problem.solve().objective
    with pytest.raises(fw.InputError, match=words):
        problem.update({"tariff.buy_per_kwh": 1, "offices.cop": 2} | change)
    assert problem.solve().objective == pytest.approx(wanted)


def test_formulas_reach_files_prices_and_the_step():
    Path("day.csv").write_text("need,sun\n1,0\n3,2\n", "utf-8")
    Path("spec.yaml").write_text(
        """
format: 1
horizon: {steps: 2, step: 30min}
tariff: {buy_per_kwh: [1, 2]}
parameters: {need: {file: day.csv, column: need}, sun: {file: day.csv, column: sun}, most: 3}
devices:
  room: {type: building, mode: heating, max_kw: 9, comfort_c: [20, 30], initial_c: 20, outdoor_c: 0,
         dynamics: temperature_c + step_h * (p_kw + sun - 4)}
variables: {x: {lower: need, upper: 2 * most}}
objective: {minimize: step_h * tariff.buy_per_kwh @ x}
""",
        "utf-8",
    )
    problem = fw.load("spec.yaml")
    assert problem.solve().objective == pytest.approx(0.5 * (1 + 6) + 0.5 * 6)
    problem.update({"sun": [4, 0], "need": 2, "tariff.buy_per_kwh": [3, 2]})
    assert problem.solve().objective == pytest.approx(0.5 * (6 + 4) + 0.5 * 2 * 4)


def test_a_start_is_the_point_that_a_short_search_keeps():
    rng = np.random.default_rng(1)
    weights, planted = rng.integers(0, 100, (6, 50)), rng.integers(0, 2, 50)
    problem = fw.Problem()
    x = problem.variable("x", 50, lower=0, upper=1, integer=True)
    problem.require("split", weights @ x == weights @ planted)
    problem.minimize(0 * x.sum())
    assert problem.solve(start={"x": planted}, time_limit_s=5).variables["x"].tolist() == planted.tolist()
    with pytest.raises(fw.InputError, match="no such variable"):
        problem.solve(start={"y": 1})


def test_a_bad_start_does_no_harm():
    problem = fw.load(PRECOOL)
    result = problem.solve(start={"offices.p_kw": 1e4, "storage.p_kw": -500})
    assert result.objective == pytest.approx(problem.solve().objective, rel=1e-5)


def test_a_random_term_is_kept_while_its_coefficient_is_zero():
    problem = fw.Problem()
    x, reach = problem.variable("x"), problem.parameter("reach", 0)
    problem.require("robust", x + reach * problem.random("w", A=[[1], [-1]], b=[1, 1])[0] <= 5)
    problem.maximize(x + reach * problem.random("v", mean=[10], cov=[[1]])[0])
    for value in (2, 0):
        problem.update({"reach": value})
        assert problem.solve().objective == pytest.approx(5 - value + 10 * value)


def test_a_binary_cannot_outgrow_its_products():
    problem = fw.Problem()
    count = problem.variable("z", lower=0, upper=problem.parameter("most", 1), integer=True)
    problem.maximize(count * problem.variable("x", lower=-2, upper=3))
    with pytest.raises(fw.InputError, match="widest bounds"):
        problem.update({"most": 5})


def test_a_result_lists_only_the_files_in_use():
    Path("day.csv").write_text("price,sun\n1,0\n3,2\n", "utf-8")
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), tariff={"buy_per_kwh": fw.SeriesFile("day.csv", "price")})
    problem.add("pv", fw.Renewable(forecast_kw=fw.SeriesFile("day.csv", "sun")))
    problem.update({"tariff.buy_per_kwh": 2, "pv.capacity_kw": 9})
    assert [reading["columns"] for reading in problem.solve().inputs] == [["sun"]]


def test_duals_do_not_keep_the_binaries_of_a_start():
    problem = fw.Problem()
    x = problem.variable("x", 2, lower=0, upper=9)
    problem.require("cap", x <= problem.parameter("most", [1, 2]))
    problem.maximize(x.max() + x.sum())
    problem.solve()
    problem.update({"most": [5, 3]})
    assert problem.solve().dual("cap") == pytest.approx([2, 1])
