import itertools

import numpy as np
import pytest
from support import quantity

import flexwright as fw

PRICES = np.array([0.3, 0.1, -0.05, 0.4, 0.35, 0.1, 0.2, 0.5])
DRAW_L_PER_H = np.array([0, 40, 10, 60, 80, 0, 30, 70.0])
WATER = 4.186 / 3600
TANK = {
    "volume_l": 300,
    "max_kw": 1.5,
    "comfort_c": (45, 68),
    "initial_c": 52,
    "draw_l_per_h": DRAW_L_PER_H,
    "tap_c": 42,
    "loss_kw_per_c": 0.004,
}
COPS = {
    "number": (2.5, lambda c: 2.5),
    "formula": ("5 - 0.05 * temperature_c", lambda c: 5 - 0.05 * c),
    "curve": (lambda temperature_c: curve(temperature_c), lambda c: curve(c)),
}


def curve(temperature_c):
    return np.interp(temperature_c, [30, 50, 58, 75], [3.6, 2.8, 1.9, 1.6])


def heater(prices=PRICES, sections=None, **keys):
    tariff = fw.Tariff(buy_per_kwh=prices, sell_per_kwh=prices)
    problem = fw.Problem(fw.Horizon(steps=len(prices), step="1h"), tariff=tariff, **sections or {})
    problem.add("tank", fw.Tank(**TANK | keys))
    return problem


def after_c(before_c, step, heat_kw):
    steady_c = 20 + (heat_kw - WATER * DRAW_L_PER_H[step] * 32) / 0.004
    return steady_c + (before_c - steady_c) * np.exp(-0.004 / (300 * WATER))


def least_cost(cop, min_on=1, min_off=1, was_on=0, held=9, price=None):
    """Dynamic programming over the states that can be reached, with no grid."""
    costs = {(52.0, was_on, held): 0.0}
    for step, buy in enumerate(PRICES):
        reached = {}
        for ((before_c, last, run), cost), on in itertools.product(costs.items(), (0, 1)):
            now_c = after_c(before_c, step, 1.5 * on * cop(before_c))
            outside_c = abs(now_c - np.clip(now_c, 45, 68))
            if (on == last or run >= (min_on if last else min_off)) and (price or not outside_c):
                state = (now_c, on, run + 1 if on == last else 1)
                reached[state] = min(reached.get(state, np.inf), cost + 1.5 * on * buy + (price or 0) * outside_c)
        costs = reached
    return min(costs.values(), default=None)


def test_the_temperature_follows_a_fine_simulation():
    result = heater(cop=2.5, draw_kw=0.2, final_c=55).solve()
    now_c, ends_c = 52.0, []
    for p_kw, litres in zip(quantity(result, "tank")[:, 0], DRAW_L_PER_H, strict=True):
        for _ in range(3600):
            now_c += (2.5 * p_kw - 0.2 - WATER * litres * 32 - 0.004 * (now_c - 20)) / (300 * WATER) / 3600
        ends_c.append(now_c)
    np.testing.assert_allclose(quantity(result, "tank", "temperature_c")[:, 0], ends_c, atol=1e-3)
    assert ends_c[-1] == pytest.approx(55, abs=1e-3)
    assert result.size["binaries"] == 0


def test_an_element_without_losses_buys_just_the_heat_that_is_drawn():
    result = heater(np.ones(8), loss_kw_per_c=0, max_kw=9, final_c=52).solve()
    assert result.objective == pytest.approx(WATER * 32 * DRAW_L_PER_H.sum())


@pytest.mark.parametrize("cop", COPS)
@pytest.mark.parametrize("price", [None, 0.01])
@pytest.mark.parametrize("times", [(1, 1, 0, 9), (2, 3, 0, 2), (3, 2, 1, 1), (1.5, 1, 1, 0.25), (6, 4, 0, 0)])
def test_a_fixed_power_agrees_with_dynamic_programming(cop, price, times):
    keys = dict(zip(("min_on_h", "min_off_h", "initial_on", "initial_for_h"), times, strict=True))
    result = heater(cop=COPS[cop][0], min_kw=1.5, discomfort_per_c_h=price, **keys).solve()
    if (best := least_cost(COPS[cop][1], *times, price)) is None:
        assert result.status == "infeasible"
    else:
        assert result.objective == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize("cop", COPS)
def test_plain_control_is_a_thermostat_that_keeps_the_least_times(cop):
    now_c, last, run, cost = 52.0, 0, 9, 0.0
    for step, buy in enumerate(PRICES):
        on = last if run < 2 else int(after_c(now_c, step, 0) < 52)
        now_c = after_c(now_c, step, 1.5 * on * COPS[cop][1](now_c))
        last, run, cost = on, run + 1 if on == last else 1, cost + 1.5 * on * buy
    result = heater(cop=COPS[cop][0], min_kw=1.5, min_on_h=2, min_off_h=2).solve()
    assert result.plain_control["cost"] == pytest.approx(cost)


@pytest.mark.parametrize("rows", [["p_kw", "on"], ["p_kw"]])
def test_verify_finds_a_run_that_is_too_short(rows):
    schedule = heater(cop=2.5, min_kw=1).solve().schedule
    schedule = schedule[schedule.quantity.isin(rows)]
    assert not heater(cop=2.5, min_kw=1).verify(schedule).breaches
    found = heater(cop=2.5, min_kw=1, min_on_h=4).verify(schedule)
    assert found.secure is False
    assert "tank.min_on" in found.summary or "on" not in rows
    assert "tank.least_power" in heater(cop=2.5, min_kw=1.5).verify(schedule).summary


def test_verify_follows_a_cop_that_depends_on_the_temperature():
    problem = heater(cop=COPS["curve"][0], min_kw=1.5)
    schedule = problem.solve().schedule
    assert not problem.verify(schedule).breaches
    assert "tank.comfort" in heater(cop="3 - 0.04 * temperature_c", min_kw=1.5).verify(schedule).summary


def test_regulation_modulates_but_never_switches():
    regulation = fw.Regulation(up_per_kw_h=0.3, down_per_kw_h=0.3)
    result = heater(sections={"regulation": regulation}, cop=2.5, min_kw=0.5).solve()
    on, upper_kw, lower_kw = (quantity(result, "tank", *key) for key in (["on"], ["p_kw", "upper"], ["p_kw", "lower"]))
    assert (upper_kw - lower_kw).max() == pytest.approx(1)
    assert (lower_kw >= 0.5 * on - 1e-6).all() and (upper_kw <= 1.5 * on + 1e-6).all()


def test_the_switch_can_be_updated():
    problem = heater(cop=2.5, min_kw=1.5, min_on_h=1)
    problem.solve()
    problem.update({"tank.min_on_h": 3, "tank.initial_on": 1, "tank.initial_for_h": 1})
    assert problem.solve().objective == pytest.approx(least_cost(lambda c: 2.5, 3, 1, 1, 1))


def test_units_have_their_own_least_times():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"min_on_h": [1, 3], "min_off_h": [3, 2], "initial_on": [0, 1]})
    best = least_cost(lambda c: 2.5, 1, 3) + least_cost(lambda c: 2.5, 3, 2, 1)
    assert heater(cop=2.5, min_kw=1.5, table=table).solve().objective == pytest.approx(best)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"cop": "5 - 0.05 * temperature_c"}, "only a fixed power"),
        ({"min_on_h": 2}, "min_on_h.*Add min_kw"),
        ({"min_kw": 2}, "min_kw.*more than max_kw"),
        ({"tap_c": None}, "tap_c.*required"),
        ({"cop": 2, "thermal_kw": "2 * p_kw"}, "replaces this"),
        ({"min_kw": 1, "initial_on": "yes"}, "true or false"),
    ],
)
def test_bad_input_is_named(keys, words):
    with pytest.raises(fw.InputError, match=words):
        heater(**keys)


def test_a_sustained_call_keeps_the_band():
    sections = {"regulation": fw.Regulation(up_per_kw_h=0.3, down_per_kw_h=0.3, sustain_steps=3)}
    result, ends_c = heater(sections=sections, cop=2.5, min_kw=0.2, min_on_h=2).solve(), []
    starts_c = [52, *quantity(result, "tank", "temperature_c")[:-1, 0]]
    for scenario, (first, now_c) in itertools.product(("upper", "lower"), enumerate(starts_c)):
        for step in range(first, min(first + 3, 8)):
            ends_c.append(now_c := after_c(now_c, step, 2.5 * quantity(result, "tank", "p_kw", scenario)[step, 0]))
    assert (min(ends_c), max(ends_c)) == pytest.approx((45, 68))
    with pytest.raises(fw.InputError, match="sustain_steps to 1"):
        heater(sections=sections, cop=COPS["formula"][0], min_kw=1.5)


def test_a_run_that_cannot_go_on_is_named():
    keys = {"min_kw": 1.5, "min_on_h": 2, "initial_on": True, "initial_for_h": 1}
    notes = heater(cop=2.5, max_kw=[0] + [1.5] * 7, **keys).solve().notes
    assert any("tank.min_on[step 0] must stay on" in note for note in notes)
