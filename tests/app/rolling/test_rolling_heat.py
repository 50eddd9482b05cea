import numpy as np
import pytest
from support import quantity

import flexwright as fw

PRICES = [0.31, 0.12, 0.05, 0.43, 0.27, 0.14]
ROOM = {"capacity_kwh_per_c": 1.5, "resistance_c_per_kw": 8, "cop": 3, "max_kw": 2, "initial_c": 21}
ZONE = ROOM | {"comfort_c": (20, 25), "cooling_cop": 2, "discomfort_per_c_h": 1}
SWITCH = {"min_kw": 0.8, "min_on_h": 3, "min_off_h": 2, "initial_on": False, "initial_for_h": 1}


def tank(draw_kw):
    keys = {"volume_l": 300, "max_kw": 0.8, "initial_c": 55, "comfort_c": (45, 70), "discomfort_per_c_h": 1}
    return fw.Tank(**keys, **SWITCH, draw_kw=draw_kw, cop="5 - 0.05 * temperature_c")


def house(gains_kw, **keys):
    nodes = {"attic": ZONE | SWITCH | {"links_c_per_kw": {"main": 4}}}
    return fw.Building(**ZONE | keys, mode="both", outdoor_c=[5, 0, 0, 30, 45, 45], gains_kw=gains_kw, nodes=nodes)


def lagged(gains_kw):
    return fw.Building(
        mode="heating",
        dynamics="0.6 * temperature_c + 0.3 * temperature_c_2 + outdoor_c_1 / 9 + p_kw + p_kw_1 / 2 + gains_kw / 9",
        history={"temperature_c_1": 20.5, "temperature_c_2": 22, "outdoor_c_1": 3, "p_kw_1": 1},
        max_kw=3,
        initial_c=21,
        comfort_c=(20, 25),
        discomfort_per_c_h=1,
        outdoor_c=[5, 0, 2, 8, 4, 1],
        gains_kw=gains_kw,
    )


def site(device):
    problem = fw.Problem(fw.Horizon(steps=6, step="1h"), tariff=fw.Tariff(buy_per_kwh=PRICES))
    problem.add("heat", device)
    return problem


@pytest.mark.parametrize("device", [tank, house, lagged])
@pytest.mark.parametrize("every", [1, 2])
def test_rolling_on_perfect_forecasts_costs_what_one_solve_does(device, every):
    problem = site(device({"forecast": 1.2, "actual": 1.2}))
    result = problem.backtest(every=every)
    assert result.objective == pytest.approx(problem.solve().objective, rel=1e-4)
    assert not result.verification.breaches


@pytest.mark.parametrize("device", [tank, house, lagged])
def test_what_came_about_obeys_the_actual_equations_and_the_least_times(device):
    result = site(device({"forecast": 1.2, "actual": 1.6})).backtest(window=3)
    assert not site(device(1.6)).verify(result.schedule).breaches


def test_a_total_follows_a_part_that_cannot_keep_to_its_plan():
    result = site(house(0, max_kw={"forecast": 2, "actual": 0.1})).backtest()
    total_kw, main_kw, attic_kw = (quantity(result, "heat", name) for name in ("p_kw", "main_p_kw", "attic_p_kw"))
    assert main_kw.max() == pytest.approx(0.1)
    np.testing.assert_allclose(total_kw, main_kw + attic_kw, atol=1e-6)


def test_each_zone_keeps_the_power_that_was_planned_for_it():
    planned = site(house(1.2)).solve()
    result = site(house({"forecast": 1.2, "actual": 4})).backtest(every=6)
    for name in ("heating_kw", "cooling_kw", "attic_heating_kw", "attic_cooling_kw"):
        np.testing.assert_allclose(quantity(result, "heat", name), quantity(planned, "heat", name), atol=1e-5)


def test_a_node_can_be_measured_before_the_first_plan():
    plan = fw.Rolling(site(house(1.2))).next(measured={"heat.attic_temperature_c": 24, "heat.attic_on": 1})
    problem = site(house(1.2))
    problem.update({"heat.nodes.attic.initial_c": 24, "heat.nodes.attic.initial_on": 1})
    assert plan.result.objective == pytest.approx(problem.solve().objective, rel=1e-4)


def test_a_backtest_counts_the_discomfort_of_every_zone():
    result = site(house({"forecast": 0, "actual": 6})).backtest(every=6)
    main_c, attic_c = (quantity(result, "heat", name) for name in ("comfort_breach_c", "attic_comfort_breach_c"))
    assert attic_c.any()
    assert result.backtest["discomfort_c_h"] == pytest.approx((main_c + attic_c).sum(), abs=1e-2)


def test_dynamics_that_look_back_see_the_actuals():
    """With the last step's real weather carried, a plan for one step is exact, and holds the floor at no more cost."""
    actual_c, problem = [9, 1, 7, 0, 8, 2], fw.Problem(fw.Horizon(steps=6, step="1h"), tariff=fw.Tariff(buy_per_kwh=1))
    room = fw.Building(
        mode="heating",
        dynamics="0.8 * temperature_c + outdoor_c_1 / 5 + p_kw",
        history={"outdoor_c_1": 3},
        max_kw=9,
        initial_c=20,
        comfort_c=(20, 25),
        outdoor_c={"forecast": 4, "actual": actual_c},
    )
    problem.add("room", room)
    needed_kw = [4 - before_c / 5 for before_c in [3, *actual_c[:-1]]]
    assert problem.backtest(window=1).objective == pytest.approx(sum(needed_kw))
