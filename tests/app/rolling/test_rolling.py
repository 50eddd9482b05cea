"""Rolling against one solve, closed forms and simulations by hand."""

import numpy as np
import pandas as pd
import pytest
from support import ROOT

import flexwright as fw

PRICES = [0.3, 0.1, 0.4, 0.2, 0.5, 0.1]


def storing(**sections):
    tariff = fw.Tariff(buy_per_kwh=PRICES, sell_per_kwh=PRICES)
    problem = fw.Problem(
        fw.Horizon(steps=6, step="1h", start="2026-03-29T00:00", timezone="Europe/Berlin"), tariff=tariff, **sections
    )
    return problem, problem.add(
        "storage", fw.Battery(capacity_kwh=10, max_kw=4, efficiency=0.9, initial_kwh=5, final_kwh=5)
    )


def values(plan, quantity, device="storage"):
    return plan.schedule.query(
        "quantity == @quantity and device == @device and scenario == 'baseline'"
    ).value.to_numpy()


def test_states_are_carried_as_planned_or_as_measured():
    rolling = fw.Rolling(storing()[0], window=4, every=2)
    first = rolling.next({"storage.energy_kwh": 9})
    assert 9 + values(first, "p_kw")[0] / 0.9 == pytest.approx(values(first, "energy_kwh")[0])
    second = rolling.next()
    assert (second.step, second.schedule.time[0]) == (2, "2026-03-29T03:00:00+02:00")
    assert values(first, "energy_kwh")[1] + values(second, "p_kw")[0] / 0.9 == pytest.approx(
        values(second, "energy_kwh")[0]
    )
    third = rolling.next({"storage.energy_kwh": 0})
    assert values(third, "p_kw") == pytest.approx([5 / 0.9 - 4, 4])
    with pytest.raises(fw.InputError, match="longer horizon"):
        rolling.next()


def test_fresh_forecasts_go_by_time_and_a_refused_call_changes_nothing():
    rolling = fw.Rolling(storing()[0], window=2)
    rolling.next()
    with pytest.raises(fw.InputError, match="3 values were given for 2 steps"):
        rolling.next(forecasts={"tariff.buy_per_kwh": [1, 2, 3]})
    prices = pd.Series([0, 9, 0.01, 0], pd.date_range("2026-03-28T23:00Z", periods=4, freq="1h"))
    plan = rolling.next({"storage.energy_kwh": 5}, {"tariff.buy_per_kwh": prices, "tariff.sell_per_kwh": prices})
    assert (plan.step, *values(plan, "p_kw")) == (1, pytest.approx(-4 * 0.81), pytest.approx(4))


def test_a_failed_solve_falls_back_on_the_rest_of_the_last_plan():
    problem, _ = storing(connection=fw.Connection(import_kw=20))
    problem.add("office", fw.Load(p_kw=1))
    rolling = fw.Rolling(problem, window=3)
    first, impossible = rolling.next(), {"office.p_kw": 100}
    second = rolling.next(forecasts=impossible)
    assert (second.is_fallback, second.result.status) == (True, "infeasible")
    assert "plan of step 0 goes on" in second.note
    assert values(second, "p_kw").tolist() == values(first, "p_kw")[1:].tolist()
    assert rolling.next(forecasts=impossible).is_fallback
    assert rolling.next(forecasts=impossible).schedule.empty
    assert not rolling.next().note


@pytest.mark.parametrize("settings", [{}, {"verify.repair": False}])
def test_perfect_forecasts_to_the_horizons_end_cost_what_one_solve_does(settings):
    problem = fw.load(ROOT / "app/examples/precool/spec.yaml", settings)
    result, whole = problem.backtest(every=6), problem.solve()
    assert result.objective == pytest.approx(whole.verification.cost, rel=1e-4 if settings else 3e-5)
    assert result.verification.secure == whole.verification.secure
    assert result.plain_control["cost"] == pytest.approx(whole.plain_control["cost"])


def test_the_users_own_algebra_sees_the_steps_before_a_window():
    problem, storage = storing()
    is_on = problem.variable("on", 6, lower=0, upper=problem.parameter("may", [1, 1, 1, 0, 1, 1]), integer=True)
    peak_kw = problem.variable("peak_kw", lower=0)
    problem.require("ramp", abs(np.diff(storage.p_kw)) <= 3)
    problem.require("peak", problem.substation.p_kw <= peak_kw)
    problem.require("stay", is_on[1:-1] - is_on[:-2] <= is_on[2:])
    problem.add("engine", fw.Injection(p_kw=2 * is_on))
    problem.minimize(0.3 * peak_kw + (0.7 * is_on).sum() + 0.1 * (problem.tariff.buy_per_kwh * storage.p_kw).sum())
    result = problem.backtest()
    assert (result.objective, result.verification.secure) == (pytest.approx(problem.solve().objective), None)
    assert abs(np.diff(problem.backtest(window=3).value(storage.p_kw))).max() <= 3 + 1e-6
    problem.require("budget", is_on.sum() <= 2)
    with pytest.raises(fw.InputError, match="ties 6 steps together"):
        fw.Rolling(problem, window=3)


def test_a_device_that_cannot_be_carried_is_refused():
    with pytest.raises(fw.InputError, match=r"devices\.homes.*cannot carry"):
        fw.Rolling(fw.load(ROOT / "app/examples/ensembles/spec.yaml"))


def test_the_peak_so_far_is_carried_and_may_be_measured():
    tariff = fw.Tariff(buy_per_kwh=[1, 1, 0.1, 0.3], demand_per_kw=5)
    problem = fw.Problem(fw.Horizon(steps=4, step="1h"), tariff=tariff)
    problem.add("storage", fw.Battery(capacity_kwh=10, max_kw=10, final_kwh=8))
    for peak_kw, wanted in ((None, [2, 2]), (7, [4, 0])):
        rolling = fw.Rolling(problem, every=2)
        rolling.next()
        plan = rolling.next({"storage.energy_kwh": 4} | ({"substation.p_kw": peak_kw} if peak_kw else {}))
        assert values(plan, "p_kw") == pytest.approx(wanted)


def test_the_depot_costs_its_reference_when_rolled(shared):
    assert fw.load(shared / "cases/depot/spec.yaml").backtest(every=13).objective == pytest.approx(188.6843, rel=1e-4)
