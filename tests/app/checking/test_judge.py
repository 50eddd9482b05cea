"""`solve` and `verify` judge a schedule on the user's own constraints and costs."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import pandapower_feeder

import flexwright as fw


def schedule_of(device, kw):
    return pd.DataFrame({"step": range(len(kw)), "device": device, "quantity": "p_kw", "value": kw})


def drawn_kw(load_scale, bus, injected_kw):
    net = pandapower_feeder("ieee33")
    net.load["scaling"] = load_scale
    net.sgen.loc[net.bus.name == str(bus), "p_mw"] = injected_kw / 1000
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    return 1000 * net.res_ext_grid.p_mw[0]


def with_a_battery(**feeder):
    feeder = fw.Feeder("ieee33", load_scale=0.3, voltage_pu=(0.9, 1.1), **feeder)
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=[0.1, 0.3]))
    return problem, problem.add("store", fw.Battery(bus=2, capacity_kwh=1000, max_kw=800))


def test_verify_holds_the_substations_true_power_against_a_limit():
    problem, _ = with_a_battery()
    problem.require("contract", problem.substation.p_kw <= 1200)
    verdict = problem.verify(schedule_of("store", [800, -800]))
    assert verdict.secure is False
    assert f"contract[step 0] is {drawn_kw(0.3, 2, -800) - 1200:.0f}" in verdict.worst_breaches[0]


@pytest.mark.parametrize("model", ["lindistflow", "socp"])
def test_a_limit_on_the_substation_holds_with_the_losses(model):
    problem, store = with_a_battery(model=model)
    problem.require("contract", problem.substation.p_kw <= 1200)
    result = problem.solve()
    assert 1199 <= drawn_kw(0.3, 2, -result.value(store.p_kw)[0]) <= 1200.01


def test_verify_prices_a_peak_that_follows_the_substation():
    problem, _ = with_a_battery()
    peak = problem.variable("peak", lower=0)
    problem.require("top", problem.substation.p_kw <= peak)
    problem.minimize(10 * peak)
    first, second = drawn_kw(0.3, 2, -100), drawn_kw(0.3, 2, 100)
    assert problem.verify(schedule_of("store", [100, -100])).cost == pytest.approx(10.1 * first + 0.3 * second)


def test_a_breach_is_named_with_its_step_and_size():
    problem, store = with_a_battery()
    problem.require("connection", store.p_kw <= 20)
    assert "connection[step 0] is 80 kW over" in problem.verify(schedule_of("store", [100, -100])).summary


def test_the_saving_counts_a_demand_charge():
    problem = fw.Problem(fw.Horizon(steps=3, step="1h"), tariff=fw.Tariff(buy_per_kwh=0.2))
    problem.add("house", fw.Generator(p_kw=([-2, -9, -2], [-2, -9, -2])))
    problem.add("store", fw.Battery(capacity_kwh=10, max_kw=5))
    peak = problem.variable("peak", lower=6)
    problem.require("top", problem.substation.p_kw <= peak)
    problem.minimize(4 * (peak - 6))
    result = problem.solve()
    assert result.plain_control["saving"] == pytest.approx(4 * (9 - 6))
    assert result.value(problem.substation.p_kw).max() == pytest.approx(6)


@pytest.mark.parametrize("model", ["socp", "lindistflow"])
def test_regulation_sells_only_what_the_devices_can_move(model):
    feeder = fw.Feeder("ieee33", model=model, load_scale=0.3, voltage_pu=(0.95, 1.05))
    regulation = fw.Regulation(up_per_kw_h=0.02, down_per_kw_h=0.02)
    problem = fw.Problem(
        fw.Horizon(steps=1, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=0.1), regulation=regulation
    )
    problem.add("store", fw.Battery(bus=18, capacity_kwh=100, max_kw=50, initial_kwh=50))
    result = problem.solve()
    band_kw = drawn_kw(0.3, 18, -50) - drawn_kw(0.3, 18, 50)
    assert result.verification.cost == pytest.approx(0.1 * drawn_kw(0.3, 18, 0) - 0.02 * band_kw, abs=1e-3)
    assert np.any(["one step" in note for note in result.notes])


def test_a_generous_capacity_does_not_excuse_an_overdrawn_battery():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"))
    problem.add("store", fw.Battery(capacity_kwh=1e9, max_kw=1e9, efficiency=0.9))
    assert "2.111 kWh under" in problem.verify(schedule_of("store", [10, -10])).summary
