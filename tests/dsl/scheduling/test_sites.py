"""Loads, batteries in detail, the meter and sustained regulation, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import flexwright as fw
from flexwright._solving import run


def hours(steps, **sections):
    return fw.Problem(fw.Horizon(steps=steps, step="1h"), **sections)


def regulated(steps, sustain_steps, **sections):
    return hours(
        steps, regulation=fw.Regulation(up_per_kw_h=1, down_per_kw_h=1, sustain_steps=sustain_steps), **sections
    )


@pytest.mark.parametrize(
    ("initial_kwh", "price", "path_kwh", "words"),
    [(0, 1, [2, 4, 5, 5], "5 kWh below min_kwh"), (17, -1, [14, 11, 10, 10], "7 kWh above capacity_kwh")],
)
def test_a_battery_outside_its_limits_returns_at_full_power(initial_kwh, price, path_kwh, words):
    prices = price * np.array([4, 3, 2, 1])
    problem = hours(4, tariff=fw.Tariff(buy_per_kwh=prices, sell_per_kwh=prices))
    store = problem.add(
        "store", fw.Battery(capacity_kwh=10, min_kwh=5, max_charge_kw=2, max_discharge_kw=3, initial_kwh=7)
    )
    problem.update({"store.initial_kwh": initial_kwh})
    result = problem.solve()
    assert np.asarray(result.value(store.energy_kwh)) == pytest.approx(path_kwh)
    assert words in result.notes[0] and "end of step 2" in result.notes[0]
    assert result.plain_control["saving"] == pytest.approx(0, abs=1e-9)


def test_plain_control_makes_up_for_self_discharge():
    problem = hours(2, tariff=fw.Tariff(buy_per_kwh=1))
    problem.add("store", fw.Battery(capacity_kwh=10, max_kw=10, initial_kwh=8, self_discharge_per_h=0.5))
    result = problem.solve()
    assert (result.objective, result.plain_control["cost"]) == pytest.approx((6, 8))


def test_a_file_with_a_column_for_each_bus_places_a_load(tmp_path):
    (tmp_path / "homes.csv").write_text("step,18,bus_7\n0,10,1\n1,20,2\n")
    problem = hours(2, feeder=fw.Feeder(source="ieee33"))
    problem.add("homes", fw.Load(p_kw=fw.SeriesFile(tmp_path / "homes.csv")))
    rows = problem.solve().schedule.astype({"bus": str})
    assert rows.groupby("bus").value.sum().to_dict() == {"18": 30, "7": 3}


@pytest.mark.parametrize("is_sampled", [False, True])
def test_a_generator_makes_up_for_a_loads_errors(is_sampled):
    samples = pd.DataFrame({"home": np.linspace(-0.2, 0.2, 41)})
    errors = fw.ForecastError(samples=samples) if is_sampled else fw.ForecastError(std=0.1)
    risk = fw.Risk(0.05, scope="individual", method="hull" if is_sampled else "gaussian")
    problem = hours(1, connection=fw.Connection(import_kw=60), risk=risk)
    problem.add("home", fw.Load(p_kw=100, forecast_error=errors))
    problem.add("diesel", fw.Generator(p_kw=(0, 100), cost_per_kwh=1))
    result = problem.solve()
    assert result.objective == pytest.approx(40, abs=1e-4)  # it takes all of the error, so the meter needs no margin
    assert result.schedule.query("quantity == 'participation'").value.item() == pytest.approx(1, abs=1e-4)


def test_the_peak_under_a_risk_has_the_normal_margin():
    problem = hours(2, tariff=fw.Tariff(demand_per_kw=2, peak_so_far_kw=30), risk=fw.Risk(0.05))
    problem.add("home", fw.Load(p_kw=[50, 100], forecast_error=fw.ForecastError(std=0.1)))
    assert problem.solve().costs["demand"] == pytest.approx(2 * (70 + 10 * norm.ppf(0.95)))


def test_a_connection_that_is_too_small_says_by_how_much():
    problem = hours(2, connection=fw.Connection(import_kw=60))
    problem.add("home", fw.Load(p_kw=[50, 100]))
    assert "Raise import_kw by 40 kW" in " ".join(problem.solve().notes)
    problem.update({"connection.import_kw": [50, 100]})
    schedule = problem.solve().schedule
    problem.update({"connection.import_kw": 90})
    assert "connection.import_kw[step 1] is 10 kW over" in problem.verify(schedule).summary


def test_new_prices_reuse_the_program_under_a_demand_charge(monkeypatch):
    problem = hours(2, tariff=fw.Tariff(buy_per_kwh=[1, 2], demand_per_kw=5), connection=fw.Connection(export_kw=0))
    problem.add("home", fw.Load(p_kw=[10, 30]))
    problem.add("store", fw.Battery(capacity_kwh=50, max_kw=50))
    result = problem.solve()
    assert (result.objective, result.plain_control["cost"]) == pytest.approx((160, 220))
    assert "peak draw is 20.00 kW" in result.notes[0]
    with monkeypatch.context() as patch:
        patch.setattr(run, "attempt", None)
        problem.update({"tariff.buy_per_kwh": [1, 9]})
        assert problem.solve().objective == pytest.approx(40 + 5 * 40)
    problem.update({"tariff.peak_so_far_kw": 50})
    assert problem.solve().objective == pytest.approx(40)


@pytest.mark.parametrize("steps", [1, 2, 4, 9])
def test_a_battery_shares_its_energy_among_the_steps_of_a_call(steps):
    problem = regulated(4, steps)
    problem.add("store", fw.Battery(capacity_kwh=12, max_kw=100, initial_kwh=6))
    assert problem.solve().objective == pytest.approx(-12 * 4 / min(steps, 4))


def test_verify_finds_capacity_that_cannot_be_sustained():
    zone = {"capacity_kwh_per_c": 2, "resistance_c_per_kw": 2, "cop": 3, "max_kw": 9, "initial_c": 24, "outdoor_c": 40}
    short, long = regulated(4, 1), regulated(4, 2)
    for problem in (short, long):
        problem.add("zone", fw.Building(**zone, comfort_c=(23, 25)))
    assert "zone.comfort.after_2_called_steps" in long.verify(short.solve().schedule).summary
    assert not long.verify(long.solve().schedule).breaches


def test_a_car_can_still_be_served_after_a_long_call():
    sessions = pd.DataFrame({"arrival": ["2026-01-01 00:00"], "departure": ["2026-01-01 04:00"], "energy_kwh": [20]})
    regulation = fw.Regulation(up_per_kw_h=1, down_per_kw_h=0, sustain_steps=4)
    problem = fw.Problem(fw.Horizon(steps=4, step="1h", start="2026-01-01"), regulation=regulation)
    problem.add("cars", fw.Ev(sessions=sessions, max_kw=10))
    assert problem.solve().objective == pytest.approx(
        0, abs=1e-6
    )  # a call that lasts all its stay can withhold nothing


def test_dynamics_that_are_not_linear_are_refused_by_name():
    keys = {"max_kw": 9, "initial_c": 24, "outdoor_c": 30, "comfort_c": (23, 25)}
    with pytest.raises(fw.InputError, match=r"zone.*sustain_steps to 1"):
        regulated(3, 2).add("zone", fw.Building(**keys, dynamics="maximum(temperature_c, 24) + 1 - p_kw"))


def test_earlier_steps_of_linear_dynamics_follow_the_call():
    problem = regulated(2, 2)
    keys = {"max_kw": 9, "initial_c": 24, "outdoor_c": 30, "comfort_c": (23, 25), "history": {"p_kw_1": 0}}
    problem.add("zone", fw.Building(**keys, dynamics="28 - p_kw - 0.5 * p_kw_1"))
    assert problem.solve().objective == pytest.approx(-3)  # a band of 2 kW leaves 1 kW for the next step


def household(errors=None):
    tariff = fw.Tariff(buy_per_kwh=[1, 4, 2, 6], demand_per_kw=1.5, peak_so_far_kw=5)
    problem = hours(4, tariff=tariff, connection=fw.Connection(import_kw=[40, 40, 18, 40]))
    problem.add("home", fw.Load(p_kw=[10, 30, 10, 20], forecast_error=errors))
    detail = {"min_kwh": 4, "wear_per_kwh": 0.2, "self_discharge_per_h": 0.02, "final_value_per_kwh": 3}
    problem.add("store", fw.Battery(capacity_kwh=30, max_kw=15, efficiency=0.9, initial_kwh=10, **detail))
    return problem


@pytest.mark.parametrize("errors", [None, fw.ForecastError(std=0.1)])
def test_rolling_a_site_costs_the_same_as_one_solve(errors):
    assert household(errors).backtest().objective == pytest.approx(household().solve().objective)


def test_a_measured_state_outside_the_limits_gives_a_plan():
    rolling = fw.Rolling(household())
    rolling.next()
    plan = rolling.next({"store.energy_kwh": 31})
    assert not plan.is_fallback and "1 kWh above capacity_kwh" in plan.result.notes[0]
