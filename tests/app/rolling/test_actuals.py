"""What follows the actuals and the measurements, and what must not, against values worked out by hand."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import run_cli

import flexwright as fw


def site(buy, sell=0, demand_per_kw=0, **sections):
    tariff = fw.Tariff(buy_per_kwh=buy, sell_per_kwh=sell, demand_per_kw=demand_per_kw)
    return fw.Problem(fw.Horizon(steps=len(buy), step="1h"), tariff=tariff, **sections)


def surprised(actual_kw, price=0.0, **sections):
    problem = site([price] * len(actual_kw), **sections)
    problem.add("house", fw.Load(bus=18, p_kw={"forecast": 2, "actual": actual_kw}))
    return problem, problem.substation.p_kw


def of(result, device, quantity="p_kw"):
    return result.schedule.query("device == @device and quantity == @quantity").value.to_numpy()


def start_kwh(plan):
    return of(plan, "storage", "energy_kwh")[0] - of(plan, "storage")[0]


@pytest.mark.parametrize("has_slack", [False, True])
def test_a_nomination_stays_as_it_was_made(has_slack):
    problem, drawn_kw = surprised([1, 5, 2, 7, 0, 3])
    nominated = problem.variable("nominated", 6, lower=0, upper=10)
    if has_slack:
        error = problem.variable("error", 6)
        problem.require("over", error >= drawn_kw - nominated)
        problem.require("under", error >= nominated - drawn_kw)
    problem.minimize((error if has_slack else abs(drawn_kw - nominated)).sum())
    result = problem.backtest(window=3)
    assert result.variables["nominated"] == pytest.approx([2] * 6)
    assert (result.objective, result.backtest["violation_rate"]) == (pytest.approx(12), 0)


def test_a_level_is_decided_once_and_a_peak_follows():
    problem, drawn_kw = surprised([2, 7, 2, 2, 2, 4])
    level, peak = problem.variable("level", lower=0), problem.variable("peak")
    problem.require("peak", drawn_kw <= peak)
    problem.minimize(level + 5 * np.maximum(drawn_kw - level, 0).sum() + peak)
    result = problem.backtest()
    assert result.variables == pytest.approx({"level": 2, "peak": 7})
    assert result.objective == pytest.approx(2 + 5 * (5 + 2) + 7)


@pytest.mark.parametrize("is_equality", [False, True])
def test_a_row_that_either_of_two_variables_could_take_up_is_refused_once_it_moves(is_equality):
    def declared(actual_kw):
        problem, drawn_kw = surprised(actual_kw)
        bought, over = (problem.variable(name, 2, lower=0) for name in ("bought", "over"))
        problem.require("cover", bought + over == drawn_kw if is_equality else bought + over >= drawn_kw)
        problem.minimize((bought + 5 * over).sum())
        return problem

    assert declared([2, 2]).backtest().objective == pytest.approx(4)
    for actual_kw in ([2, 3], [2, 1]):
        with pytest.raises(fw.InputError, match=r"cover.*cannot tell which of .*bought.*over"):
            declared(actual_kw).backtest()


@pytest.mark.parametrize("on_feeder", [False, True])
def test_a_running_total_is_carried_at_the_actuals(on_feeder):
    feeder = fw.Feeder("ieee33", load_scale=0) if on_feeder else None
    problem, drawn_kw = surprised([6, 6, 2, 2, 2, 2], 0.5, feeder=feeder)
    problem.add("engine", fw.Generator(bus=18, p_kw=(0, 10), cost_per_kwh=1, participates=False))
    total = problem.variable("total", 6)
    problem.require("carry", total == total.shift(0) + drawn_kw)
    problem.require("budget", total <= 14)
    result = problem.backtest(window=3)
    assert result.variables["total"] == pytest.approx(result.value(drawn_kw).cumsum())
    assert result.objective == pytest.approx(0.5 * 14 + 6, abs=0.02)


@pytest.mark.parametrize("size", [4, 5])
def test_a_state_follows_and_what_steers_it_stays(size):
    problem, drawn_kw = surprised([6, 1, 2, 3])
    debt, repaid = problem.variable("debt", size), problem.variable("repaid", 4, lower=0, upper=1)
    if size == 5:
        problem.require("first", debt[0] == 0)
    problem.require("carry", debt[-4:] == (debt[:-1] if size == 5 else debt.shift(0)) + drawn_kw - repaid)
    problem.minimize(debt[-1] - repaid.sum())
    found = problem.backtest().variables
    assert (found["repaid"], found["debt"][-4:]) == (pytest.approx([1] * 4), pytest.approx([5, 5, 6, 8]))


def test_a_running_total_takes_measured_powers():
    problem, drawn_kw = surprised([2, 2, 2])
    total = problem.variable("total", 3)
    problem.require("carry", total == total.shift(0) + drawn_kw)
    rolling = fw.Rolling(problem)
    rolling.next()
    assert rolling.next({"house.p_kw": 5}).result.variables["total"] == pytest.approx([7, 9])


@pytest.mark.parametrize(
    ("limit", "rate"),
    [
        (lambda kw: kw[1:] <= 5, 0.5),
        (lambda kw: np.diff(kw) <= 1, 0.5),
        (lambda kw: abs(np.diff(kw)) <= 1, 0.75),
        (lambda kw: kw[1] <= 5, 0.25),
        (lambda kw: fw.stack([kw, kw]) <= 5, 0.5),
    ],
)
def test_a_broken_row_counts_in_its_latest_step(limit, rate):
    problem, drawn_kw = surprised([2, 9, 2, 9])
    problem.require("limit", limit(drawn_kw))
    assert problem.backtest().backtest["violation_rate"] == rate


def test_a_battery_stops_when_it_is_empty_or_full():
    for prices, initial_kwh in (([0.1, 0.4], 0), ([0.4, -0.1], 3)):
        problem, max_kw = site(prices, prices), {"forecast": 3, "actual": [1, 3]}
        problem.add("storage", fw.Battery(capacity_kwh=3, max_kw=max_kw, efficiency=0.9, initial_kwh=initial_kwh))
        result = problem.backtest(every=2)
        assert of(result, "storage") == pytest.approx([-1, 1 / 0.81] if initial_kwh else [1, -0.81])
        assert result.backtest["violation_rate"] == 0


def test_a_unit_is_off_while_it_is_out():
    problem, max_kw = site([0.1, 0.5]), {"forecast": 2, "actual": [0, 2]}
    comfort = {"initial_c": 45, "comfort_c": (45, 90), "discomfort_per_c_h": 0.1}
    problem.add("tank", fw.Tank(volume_l=100, draw_kw=[0, 1], min_kw=2, max_kw=max_kw, **comfort))
    result = problem.backtest()
    assert (of(result, "tank", "on")[0], result.backtest["violation_rate"]) == (0, 0)


def home(**sections):
    problem = site([0.1, 0.3, 0.05, 0.4, 0.35, 0.2], **sections)
    problem.add("storage", fw.Battery(capacity_kwh=6, max_kw=3, initial_kwh=1))
    problem.add("house", fw.Load(p_kw=2))
    return problem


def test_a_measured_state_outlasts_fallbacks():
    rolling, impossible = fw.Rolling(home(connection=fw.Connection(import_kw=5))), {"house.p_kw": 30}
    planned_kw = of(rolling.next(), "storage")
    assert rolling.next({"storage.energy_kwh": 2.5}, impossible).is_fallback
    assert rolling.next(forecasts=impossible).is_fallback
    assert start_kwh(rolling.next()) == pytest.approx(2.5 + planned_kw[1:3].sum())


def test_measured_powers_move_the_state_and_the_peak():
    problem = home(demand_per_kw=1)
    problem.add("roof", fw.Renewable(forecast_kw=0))
    rolling = fw.Rolling(problem)
    rolling.next()
    plan = rolling.next({"storage.p_kw": 3, "house.p_kw": 4, "roof.p_kw": 0.5})
    assert start_kwh(plan) == pytest.approx(4)
    assert "against 6.50 kW so far" in plan.result.notes[0]
    assert start_kwh(rolling.next({"storage.p_kw": 1, "storage.energy_kwh": 2})) == pytest.approx(2)


def test_the_final_energy_is_moved_neither_by_an_earlier_window_nor_by_a_first_measurement():
    rolling = fw.Rolling(home(), window=2)
    assert of(rolling.next({"storage.energy_kwh": 3}), "storage", "energy_kwh")[-1] == pytest.approx(1)
    assert of(rolling.next(forecasts={"storage.final_kwh": 4}), "storage", "energy_kwh")[-1] == pytest.approx(4)
    assert of(rolling.next(), "storage", "energy_kwh")[-1] == pytest.approx(1)


def test_notes_count_steps_from_the_horizons_start():
    problem = site([0.1] * 3, demand_per_kw=1)
    problem.add("house", fw.Load(p_kw=[1, 1, 9]))
    rolling = fw.Rolling(problem)
    assert all("first in step 2" in rolling.next().result.notes[0] for _ in range(3))


def test_the_windows_share_a_risk_over_the_horizon():
    risk = fw.Risk(epsilon=0.05, scope="horizon", method="gaussian")
    sections = {"connection": fw.Connection(export_kw=8), "forecast_error": fw.ForecastError(std=0.2), "risk": risk}
    problem = site([0.1] * 4, 0.1, **sections)
    problem.add("roof", fw.Renewable(forecast_kw=10))
    assert of(problem.backtest(window=2), "roof") == pytest.approx(8 / (1 + 0.2 * norm.isf(0.05 / 4)), rel=1e-4)


def test_a_table_comes_before_forecast_and_actual_alike():
    problem = site([1.0] * 2)
    table = pd.DataFrame({"bus": [7, 18], "p_kw": [30, 40]})
    problem.add("house", fw.Load(table=table, p_kw={"forecast": 5, "actual": 6}))
    limits = {"forecast": 0, "actual": 3}, {"forecast": 9, "actual": 1}
    problem.add("engine", fw.Generator(table=pd.DataFrame({"bus": [7], "p_kw_max": [4]}), p_kw=limits))
    assert problem.backtest().objective == pytest.approx(2 * (70 - 4))


def test_a_load_that_its_file_places_has_actuals():
    Path("forecast.csv").write_text("step,18,7\n0,10,20\n1,10,20\n", "utf-8")
    Path("actual.csv").write_text("step,7,18\n0,21,11\n1,22,12\n", "utf-8")
    problem = site([1.0] * 2, feeder=fw.Feeder("ieee33"))
    problem.add("house", fw.Load(p_kw={side: fw.SeriesFile(f"{side}.csv") for side in ("forecast", "actual")}))
    rows = problem.backtest().schedule.query("quantity == 'p_kw'")
    assert rows[rows.bus.astype(str) == "7"].value.tolist() == [21, 22]


def test_a_parameter_with_actuals_refuses_only_the_injection_that_names_it():
    problem = site([0.0] * 3)
    output = problem.variable("output", 3, lower=0, upper=1)
    price = problem.parameter("price", {"forecast": 3, "actual": [3, 1, 2]})
    problem.add("engine", fw.Injection(p_kw=output))
    problem.minimize(price @ problem.substation.p_kw)
    assert problem.backtest().objective == pytest.approx(-6)
    problem.add("other", fw.Injection(p_kw=price * output))
    with pytest.raises(fw.InputError, match=r"devices\.other.*cannot be simulated"):
        problem.backtest()


def test_a_step_with_no_power_flow_is_named():
    result = surprised([5, 5000, 5], 0.1, feeder=fw.Feeder("ieee33", load_scale=0.4))[0].backtest()
    assert (result.status, result.backtest["violation_rate"]) == ("no_solution", pytest.approx(1 / 3))
    assert "no solution in step 1" in result.notes[0]


def test_check_reads_the_actuals(capsys):
    Path("spec.yaml").write_text(
        """
format: 1
horizon: {steps: 4, step: 1h}
devices:
  short: {type: load, p_kw: {forecast: 1, actual: [1, 2]}}
  lost: {type: load, p_kw: {forecast: 1, actual: {file: missing.csv, column: x}}}
""",
        "utf-8",
    )
    ran = run_cli(capsys, "check", "spec.yaml")
    assert ran.code == 2
    assert "2 values were given for 4 steps" in ran.err
    assert "missing.csv" in ran.err


def test_a_unit_that_heats_and_cools_is_off_while_it_is_out_and_needs_more_than_its_total_measured():
    problem, max_kw = site([0.1] * 3), {"forecast": 6, "actual": [0, 6, 6]}
    thermal = {"capacity_kwh_per_c": 1, "resistance_c_per_kw": 2, "cop": 1, "cooling_cop": 1, "outdoor_c": 10}
    comfort = {"initial_c": 20, "comfort_c": (20, 22), "discomfort_per_c_h": 1}
    problem.add("room", fw.Building(mode="both", min_kw=1, max_kw=max_kw, **thermal, **comfort))
    result, rolling = problem.backtest(), fw.Rolling(problem)
    assert (of(result, "room", "on").tolist(), result.backtest["violation_rate"]) == ([0, 1, 1], 0)
    rolling.next()
    with pytest.raises(fw.InputError, match=r"Measure that too, or .*heating_kw"):
        rolling.next({"room.p_kw": 0})
    plan = rolling.next({"room.heating_kw": 0})
    assert of(plan, "room", "temperature_c") == pytest.approx(of(result, "room", "temperature_c")[1:])
