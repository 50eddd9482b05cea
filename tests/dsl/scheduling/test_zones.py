import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm
from support import quantity

import flexwright as fw

PRICES = np.array([0.1, 0.3, 0.05, 0.4, 0.2, 0.3])
OUTDOOR_C = np.array([2, 0, 5, 9, 4, -3.0])
MAIN = {"capacity_kwh_per_c": 1, "resistance_c_per_kw": 8, "cop": 3, "max_kw": 3, "initial_c": 21}
FLOOR = {"capacity_kwh_per_c": 6, "links_c_per_kw": {"main": 0.7}, "initial_c": 22, "heat_share": 0.6}
ATTIC = {
    "capacity_kwh_per_c": 0.5,
    "resistance_c_per_kw": 10,
    "links_c_per_kw": {"main": 4, "floor": 20},
    "initial_c": 19,
    "gains_kw": 0.2,
    "comfort_c": (19, 23),
    "max_kw": 2,
    "cop": 1,
}
NAMES = ("temperature_c", "floor_temperature_c", "attic_temperature_c")


def site(building, prices=PRICES, **sections):
    tariff = fw.Tariff(buy_per_kwh=prices, sell_per_kwh=prices)
    problem = fw.Problem(fw.Horizon(steps=len(prices), step="1h"), tariff=tariff, **sections)
    problem.add("house", building)
    return problem


def house(floor=None, attic=None, **keys):
    nodes = {"floor": fw.Node(**FLOOR | (floor or {})), "attic": ATTIC | (attic or {})}
    return fw.Building(**MAIN | {"mode": "heating", "comfort_c": (20, 24), "outdoor_c": OUTDOOR_C} | keys, nodes=nodes)


def integrated_c(main_kw, attic_kw, outdoor_c=OUTDOOR_C):
    def slopes(_, now_c, heat_kw, own_kw, out_c):
        main, floor, attic = now_c
        return [
            0.4 * heat_kw + (out_c - main) / 8 + (floor - main) / 0.7 + (attic - main) / 4,
            (0.6 * heat_kw + (main - floor) / 0.7 + (attic - floor) / 20) / 6,
            (own_kw + 0.2 + (out_c - attic) / 10 + (main - attic) / 4 + (floor - attic) / 20) / 0.5,
        ]

    ends_c = [[21, 22, 19]]
    for drivers in zip(3 * main_kw, attic_kw, outdoor_c, strict=True):
        ends_c.append(solve_ivp(slopes, (0, 1), ends_c[-1], args=drivers, rtol=1e-10, atol=1e-10).y[:, -1])
    return np.transpose(ends_c[1:])


def read(result, *names):
    return np.array([quantity(result, "house", name)[:, 0] for name in names])


def test_a_network_follows_its_differential_equations():
    problem = site(house())
    result = problem.solve()
    powers_kw = read(result, "main_p_kw", "attic_p_kw")
    assert powers_kw.any(axis=1).all()
    np.testing.assert_allclose(read(result, *NAMES), integrated_c(*powers_kw), atol=1e-7)
    np.testing.assert_allclose(read(result, "p_kw")[0], powers_kw.sum(axis=0), atol=1e-7)
    assert not problem.verify(result.schedule).breaches
    assert result.plain_control["saving"] > 0


def test_thermostats_hold_every_zone_at_its_edge():
    nodes = {"attic": ATTIC | {"links_c_per_kw": {"main": 4}}}
    building = fw.Building(**MAIN | {"initial_c": 20}, mode="heating", comfort_c=(20, 24), outdoor_c=0, nodes=nodes)
    steady_kw = (20 / 8 + 1 / 4) / 3 + 19 / 10 - 1 / 4 - 0.2
    assert site(building).solve().plain_control["cost"] == pytest.approx(steady_kw * PRICES.sum())


def test_errors_spread_through_the_network():
    building = house(outdoor_error_c=fw.ForecastError(std=1.0))
    result = site(building, risk=fw.Risk(epsilon=0.1, scope="individual", method="gaussian")).solve()
    rest = np.zeros((2, 6))
    responses = [integrated_c(*rest, pulse) - integrated_c(*rest, np.zeros(6)) for pulse in np.eye(6)]
    margins_c = norm.ppf(0.9) * np.linalg.norm(responses, axis=0)
    spare_c = (read(result, *NAMES) - margins_c)[[0, 2]] - [[20], [19]]
    assert spare_c.min() == pytest.approx(0, abs=1e-4)


def test_a_node_may_have_a_soft_band():
    result = site(house(attic={"max_kw": 0, "discomfort_per_c_h": 0.01})).solve()
    attic_c, breach_c, p_kw = read(result, "attic_temperature_c", "attic_comfort_breach_c", "p_kw")
    np.testing.assert_allclose(breach_c, 19 - attic_c, atol=1e-4)
    assert result.objective == pytest.approx(PRICES @ p_kw + 0.01 * (19 - attic_c).sum())
    assert any("house.attic leaves its comfort band" in note for note in result.notes)


def test_a_node_can_be_updated_and_read_from_a_table():
    pandas = pytest.importorskip("pandas")
    best = site(house(floor={"initial_c": 25, "links_c_per_kw": {"main": 1}})).solve().objective
    changes = {"nodes.floor.initial_c": 25, "nodes.floor.links_c_per_kw.main": 1}
    problem = site(house())
    problem.update({f"house.{key}": value for key, value in changes.items()})
    assert problem.solve().objective == pytest.approx(best)
    assert site(house(table=pandas.DataFrame([changes]))).solve().objective == pytest.approx(best)


SPRING = MAIN | {"comfort_c": (20, 23), "outdoor_c": [0, 5, 45, 50], "max_kw": 1.5}
BOTH = SPRING | {"mode": "both", "cooling_cop": 2, "cooling_max_kw": 2.5}


@pytest.mark.parametrize("prices", [[0.2, 0.1, 0.3, 0.2], [-0.2, -0.1, 0.3, -0.4]])
def test_heating_and_cooling_is_the_best_choice_of_one_for_each_step(prices):
    result = site(fw.Building(**BOTH), np.array(prices)).solve()
    costs = []
    for heats in map(np.array, itertools.product([True, False], repeat=4)):
        problem = fw.Problem()
        p_kw, now_c, decay = problem.variable("p", 4, lower=0, upper=np.where(heats, 1.5, 2.5)), 21, np.exp(-1 / 8)
        for step, cop in enumerate(np.where(heats, 3, -2)):
            now_c = decay * now_c + (1 - decay) * (BOTH["outdoor_c"][step] + 8 * cop * p_kw[step])
            problem.require(f"comfort{step}", fw.between(20, now_c, 23))
        problem.minimize(p_kw @ np.array(prices))
        costs.append(problem.solve().objective)
    assert result.objective == pytest.approx(min(cost for cost in costs if cost is not None))
    powers_kw = read(result, "heating_kw", "cooling_kw")
    assert powers_kw.any(axis=1).all() and powers_kw.min(axis=0).max() < 1e-6
    assert result.plain_control["saving"] >= 0


def test_verify_tells_heating_from_cooling():
    problem = site(fw.Building(**BOTH), np.ones(4))
    schedule = problem.solve().schedule
    assert not problem.verify(schedule).breaches
    swapped = schedule.replace({"quantity": {"heating_kw": "cooling_kw", "cooling_kw": "heating_kw"}})
    assert "house.comfort" in problem.verify(swapped).summary
    wasted = schedule.quantity.map({"heating_kw": 0.2, "cooling_kw": 0.3, "p_kw": 0.5}).fillna(0) * (schedule.step == 1)
    assert "house.heating_or_cooling[step 1" in problem.verify(schedule.assign(value=schedule.value + wasted)).summary
    with pytest.raises(fw.InputError, match=r"no row for house\.heating_kw"):
        problem.verify(schedule.query("quantity == 'p_kw'"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"floor": {"links_c_per_kw": {"mian": 1}}}, "Did you mean 'main'"),
        ({"floor": {"links_c_per_kw": {"attic": 1}}}, "already has this link"),
        ({"floor": {"capacity_kwh_per_c": -1}}, r"nodes\.floor\.capacity_kwh_per_c"),
        ({"floor": {"cop": 2}}, "needs the node's max_kw"),
        ({"attic": {"heat_share": 0.5}}, "more than 1"),
        ({"thermal_kw": "3 * p_kw"}, "a single zone"),
        ({"cooling_cop": 3}, "mode: both"),
        ({"mode": "both"}, "cooling_cop.*required"),
    ],
)
def test_bad_input_is_named(keys, words):
    with pytest.raises(fw.InputError, match=words):
        site(house(**keys))


def test_a_network_that_switches_keeps_comfort_through_a_sustained_call():
    regulation = fw.Regulation(up_per_kw_h=0.4, down_per_kw_h=0.4, sustain_steps=3)
    result = site(house(min_kw=0.3, min_on_h=2), regulation=regulation).solve()
    baseline_kw, spares_c = read(result, "main_p_kw", "attic_p_kw"), []
    for scenario, first in itertools.product(("upper", "lower"), range(6)):
        called_kw = np.array([quantity(result, "house", name, scenario)[:, 0] for name in ("main_p_kw", "attic_p_kw")])
        played_kw = np.hstack([baseline_kw[:, :first], called_kw[:, first:]])
        zones_c = integrated_c(*played_kw)[[0, 2], : first + 3]
        spares_c.append(np.minimum(zones_c - [[20], [19]], [[24], [23]] - zones_c).min())
    assert min(spares_c) == pytest.approx(0, abs=1e-5)
    assert result.objective < site(house(min_kw=0.3, min_on_h=2)).solve().objective
