import numpy as np
import pandas as pd
import pytest
from onnx.reference import ReferenceEvaluator
from support import EXAMPLES, fault_of, quantity, save_mlp, write

import flexwright as fw

SPEC = """
    format: 1
    horizon: {steps: 4, step: 1h}
    tariff: {buy_per_kwh: [1, 5, 1, 3]}
    surrogates: {net: net.onnx}
    devices:
      room:
        type: building
        bus: [1, 2]
        mode: heating
        max_kw: 8
        comfort_c: [20, 23]
        initial_c: 20.5
        outdoor_c: [0, 2, 4, 1]
        dynamics: temperature_c + net(temperature_c_1, p_kw, p_kw_2, outdoor_c_1)
        history: {temperature_c_1: 21, p_kw_1: {2: 3, 1: 1}, p_kw_2: 0.5, outdoor_c_1: -1}
"""


@pytest.fixture
def net():
    save_mlp("net.onnx", [([[-0.1, 0], [0.3, 1], [0.1, 0], [0.05, 0]], [10, -4]), ([[1], [-0.1]], [-9])])


def next_c(temperatures_c, powers_kw, step, p_kw):
    """By hand. The temperatures begin one step before the horizon, and the powers two."""
    outdoor_c = [-1, 0, 2, 4][step]
    heat_c = 0.3 * p_kw - 0.1 * np.maximum(p_kw - 4, 0) + 0.1 * powers_kw[step]
    return temperatures_c[step + 1] + 1 - 0.1 * temperatures_c[step] + heat_c + 0.05 * outdoor_c


@pytest.mark.parametrize(
    "more",
    [{}, {"devices.room.discomfort_per_c_h": 50}, {"regulation": {"up_per_kw_h": 0.4, "down_per_kw_h": 0.4}}],
)
def test_earlier_steps_are_the_history_and_then_the_baseline(net, more):
    problem = fw.load(write("spec.yaml", SPEC), more)
    result = problem.solve()
    temperatures_c = np.vstack([[21, 21], [20.5, 20.5], quantity(result, "room", "temperature_c")])
    powers_kw = np.vstack([[0.5, 0.5], [1, 3], quantity(result, "room")])
    assert result.status == "optimal"
    for scenario in result.schedule.scenario.unique():
        p_kw, found_c = (quantity(result, "room", name, scenario) for name in ("p_kw", "temperature_c"))
        expected_c = [next_c(temperatures_c, powers_kw, step, p_kw[step]) for step in range(4)]
        np.testing.assert_allclose(found_c, expected_c, atol=1e-5)
    powers = result.schedule.query("quantity == 'p_kw'")
    assert problem.verify(powers).secure is not False
    assert "devices.room.discomfort_per_c_h" in more or problem.verify(powers.assign(value=0.0)).secure is False


def test_plain_control_is_a_thermostat_on_the_learned_model(net):
    cost, tried_kw = 0.0, np.linspace(0, 8, 801)
    for last_kw in (1, 3):
        temperatures_c, powers_kw = [21, 20.5], [0.5, last_kw]
        for step, price in enumerate([1, 5, 1, 3]):
            powers_kw.append(np.interp(20, next_c(temperatures_c, powers_kw, step, tried_kw), tried_kw))
            temperatures_c.append(next_c(temperatures_c, powers_kw, step, powers_kw[-1]))
            cost += price * powers_kw[-1]
    result = fw.load(write("spec.yaml", SPEC)).solve()
    assert result.plain_control["cost"] == pytest.approx(cost, rel=1e-5)
    assert result.plain_control["saving"] == pytest.approx(cost - result.objective, rel=1e-4)


def test_a_function_may_look_back_further_than_the_horizon():
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), tariff=fw.Tariff(buy_per_kwh=1))
    room = fw.Building(
        max_kw=9,
        comfort_c=(20, 24),
        initial_c=24,
        outdoor_c=30,
        dynamics=lambda temperature_c, p_kw, p_kw_2: temperature_c + 5 - p_kw - p_kw_2,
        history={"p_kw_1": 1, "p_kw_2": 2},
    )
    problem.add("room", room)
    result = problem.solve()
    assert (result.objective, result.plain_control["cost"]) == pytest.approx((3, 3))


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ("p_kw_1: {2: 3, 1: 1}, ", "", "looks back before the horizon, on p_kw_1"),
        ("history:", "# history:", "history: {outdoor_c_1: ...}"),
        ("p_kw_2: 0.5", "power_2: 0.5", "'power_2' is not an earlier step"),
        ("{2: 3, 1: 1}", "{2: 3}", "one for each of the buses"),
        ("dynamics:", "dynamics: temperature_c #", "names no earlier step"),
    ],
)
def test_the_past_is_never_guessed(net, old, new, words):
    assert words in fault_of(SPEC.replace(old, new))


def test_the_heat_pump_example_follows_its_network_and_beats_the_thermostat():
    folder = EXAMPLES / "heatpump"
    result, day = fw.load(folder / "spec.yaml").solve(), pd.read_csv(folder / "day.csv")
    network, temperatures_c = ReferenceEvaluator(str(folder / "warming.onnx")), [21.0]
    for drivers in zip(quantity(result, "house")[:, 0], day.outdoor_c, day.gains_kw, strict=True):
        inputs = {network.input_names[0]: np.array([[temperatures_c[-1], *drivers]], np.float32)}
        temperatures_c.append(temperatures_c[-1] + network.run(None, inputs)[0].item())
    np.testing.assert_allclose(quantity(result, "house", "temperature_c")[:, 0], temperatures_c[1:], atol=1e-3)
    assert 20 - 1e-3 <= min(temperatures_c) <= max(temperatures_c) <= 23 + 1e-3
    assert result.plain_control["saving"] > 0
