import itertools

import numpy as np
import pytest
from support import quantity, write

import flexwright as fw

ROOM = {"capacity_kwh_per_c": 2, "resistance_c_per_kw": 2, "cop": 3, "max_kw": 10, "initial_c": 24, "outdoor_c": 32}


def single_bus(buy, sell=None, **sections):
    tariff = fw.Tariff(buy_per_kwh=buy, sell_per_kwh=buy if sell is None else sell)
    return fw.Problem(fw.Horizon(steps=len(buy), step="1h"), tariff=tariff, **sections)


@pytest.mark.parametrize("minutes", [60, 30, 15])
def test_an_idle_room_warms_the_same_at_any_step(minutes):
    problem = fw.Problem(fw.Horizon(steps=240 // minutes, step=f"{minutes}min"), tariff=fw.Tariff(buy_per_kwh=1))
    problem.add("room", fw.Building(**ROOM, comfort_c=(0, 40)))
    assert quantity(problem.solve(), "room", "temperature_c")[-1, 0] == pytest.approx(32 - 8 / np.e)


@pytest.mark.parametrize(
    ("mode", "outdoor_c", "comfort_c", "p_kw"), [("cooling", 32, (20, 24), 5 / 3), ("heating", 4, (24, 28), 3)]
)
@pytest.mark.parametrize("discretization", ["exact", "euler"])
def test_holding_a_temperature_takes_the_steady_state_power(mode, outdoor_c, comfort_c, p_kw, discretization):
    problem = single_bus([1, 1, 1])
    settings = ROOM | {"outdoor_c": outdoor_c, "mode": mode, "discretization": discretization}
    problem.add("room", fw.Building(**settings, comfort_c=comfort_c, gains_kw=1))
    np.testing.assert_allclose(quantity(problem.solve(), "room"), p_kw)


def test_battery_efficiency_applies_each_way():
    problem = single_bus([1, 10])
    problem.add("cell", fw.Battery(capacity_kwh=9, max_kw=50, efficiency=0.9))
    result = problem.solve()
    np.testing.assert_allclose(quantity(result, "cell")[:, 0], [10, -8.1])
    assert result.size["binaries"] == 0


def test_battery_gets_binaries_only_at_negative_prices():
    problem = single_bus([1, -1, 1])
    problem.add("cell", fw.Battery(capacity_kwh=10, max_kw=100, efficiency=0.5, initial_kwh=10))
    result = problem.solve()
    assert result.size["binaries"] == 1
    assert result.objective == pytest.approx(-5 - 20)


def test_battery_cannot_burn_energy_to_meet_a_limit():
    problem = single_bus([1])
    cell = problem.add("cell", fw.Battery(capacity_kwh=10, max_kw=100, efficiency=0.5, initial_kwh=10))
    problem.require("absorb", cell.p_kw >= 5)
    assert problem.solve().status == "infeasible"


def test_surplus_is_curtailed_at_a_negative_export_price():
    problem = single_bus([0.2, 0.2], sell=[0.05, -0.05])
    problem.add("solar", fw.Renewable(forecast_kw=10))
    np.testing.assert_allclose(quantity(problem.solve(), "solar")[:, 0], [10, 0])


def test_selling_above_the_buying_price_takes_a_binary_in_that_step_only():
    buy, sell = np.array([1.0, 1.0]), np.array([0.5, 3.0])
    problem = single_bus(buy, sell)
    problem.add("cell", fw.Battery(capacity_kwh=4, max_kw=4, initial_kwh=2))
    plans = [np.array(p) for p in itertools.product(range(-4, 5), repeat=2) if abs(p[0]) <= 2 and 0 <= sum(p) <= 2]
    result = problem.solve()
    assert result.objective == pytest.approx(min(p @ np.where(p > 0, buy, sell) for p in plans))
    assert result.size["binaries"] == 1


def test_generator_runs_where_it_is_cheaper_than_the_grid():
    problem = single_bus([0.1, 0.3])
    problem.add("engine", fw.Generator(p_kw=(1, 5), cost_per_kwh=0.2))
    result = problem.solve()
    np.testing.assert_allclose(quantity(result, "engine")[:, 0], [1, 5])
    assert result.objective == pytest.approx(0.1 - 0.5)


def test_regulation_scenarios_start_from_the_baseline_state():
    problem = single_bus([1, 1], regulation=fw.Regulation(up_per_kw_h=0.1, down_per_kw_h=0.1))
    cell = problem.add("cell", fw.Battery(capacity_kwh=10, max_kw=100, initial_kwh=4))
    problem.require("plan", cell.p_kw == [1, -1])
    result = problem.solve()
    np.testing.assert_allclose(quantity(result, "cell", scenario="upper")[:, 0], [6, 5])
    np.testing.assert_allclose(quantity(result, "cell", scenario="lower")[:, 0], [-4, -5])
    assert result.costs["regulation"] == pytest.approx(-2)


def test_substation_power_can_be_limited():
    problem = single_bus([1, 10])
    problem.require("peak", problem.substation.p_kw <= 3)
    problem.add("cell", fw.Battery(capacity_kwh=9, max_kw=50))
    assert problem.solve().objective == pytest.approx(3 - 30)


def test_table_rows_are_matched_by_bus():
    table = write("units.csv", "bus,capacity_kwh\nb,2\na,7\n")
    problem = single_bus([1, 2])
    problem.add("cells", fw.Battery(bus=["a", "b"], table=table, max_kw=50))
    np.testing.assert_allclose(quantity(problem.solve(), "cells")[0], [7, 2])
