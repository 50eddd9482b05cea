"""A backtest's plant and figures against a simulation by hand; that it cannot see the future; and that it resumes."""

from pathlib import Path

import numpy as np
import pytest
from support import run_cli

import flexwright as fw
from flexwright._rolling import backtest, checkpoint

STEPS = 12
RNG = np.random.default_rng(0)
FORECASTS = {
    "price": RNG.uniform(0.1, 0.4, STEPS),
    "outdoor": RNG.uniform(0, 5, STEPS),
    "sun": RNG.uniform(50, 300, STEPS),
    "load": np.full(STEPS, 0.4),
}
ACTUALS = {name: values * RNG.uniform(0.5, 1.3, STEPS) for name, values in FORECASTS.items()}


def declared(actuals=ACTUALS, on_feeder=False, **sections):
    both = {name: {"forecast": FORECASTS[name], "actual": actuals[name]} for name in FORECASTS}
    feeder = fw.Feeder("ieee33", load_scale=both["load"], voltage_pu=(0.955, 1.05)) if on_feeder else None
    problem = fw.Problem(
        fw.Horizon(steps=STEPS, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=both["price"]), **sections
    )
    thermal = {"capacity_kwh_per_c": 200, "resistance_c_per_kw": 0.03, "cop": 3, "max_kw": 400, "initial_c": 21}
    hall = fw.Building(
        bus=18, mode="heating", comfort_c=(20, 23), discomfort_per_c_h=50, outdoor_c=both["outdoor"], **thermal
    )
    problem.add("hall", hall)
    problem.add("pv", fw.Renewable(bus=17, forecast_kw=both["sun"]))
    return problem


def of(result, device, quantity):
    return result.schedule.query(
        "device == @device and quantity == @quantity and scenario == 'baseline'"
    ).value.to_numpy()


def test_the_realised_cost_is_that_of_a_simulation_on_the_actuals():
    result, decay, temperatures_c = declared().backtest(window=6, every=2), np.exp(-1 / 6), [21.0]
    heating_kw, solar_kw = of(result, "hall", "p_kw"), of(result, "pv", "p_kw")
    for power_kw, outdoor_c in zip(heating_kw, ACTUALS["outdoor"], strict=True):
        temperatures_c.append(decay * temperatures_c[-1] + (1 - decay) * (outdoor_c + 0.09 * power_kw))
    outside_c = abs(temperatures_c - np.clip(temperatures_c, 20, 23)).sum()
    assert of(result, "hall", "temperature_c") == pytest.approx(temperatures_c[1:])
    assert solar_kw + of(result, "pv", "curtailed_kw") == pytest.approx(ACTUALS["sun"])
    assert result.objective == pytest.approx(ACTUALS["price"] @ (heating_kw - solar_kw).clip(0) + 50 * outside_c)
    assert result.backtest["discomfort_c_h"] == pytest.approx(outside_c, abs=0.01)
    assert outside_c > 0.1
    assert result.backtest["perfect_foresight"] < result.objective


@pytest.mark.parametrize("name", FORECASTS)
def test_decisions_never_see_later_actuals(name):
    changed = ACTUALS | {name: ACTUALS[name] * np.where(np.arange(STEPS) < 7, 1, 0.3)}
    first, second = (
        declared(
            one,
            True,
        ).backtest(window=6, every=2, repair=False)
        for one in (ACTUALS, changed)
    )
    before, after = (of(result, "hall", "p_kw") for result in (first, second))
    assert before[:8].tolist() == after[:8].tolist()  # step 7 was planned in step 6
    assert first.objective != second.objective


def test_the_violation_rate_is_that_of_the_ac_voltages():
    errors = {
        "forecast_error": fw.ForecastError(std=np.full(STEPS, 0.2)),
        "risk": fw.Risk(epsilon=0.1, method="gaussian"),
    }
    result = declared(on_feeder=True, **errors).backtest(window=6, every=3)
    rate = (result.voltages_pu.min(axis=1) < 0.955 - 1e-8).mean()
    assert (result.backtest["violation_rate"], result.backtest["epsilon"]) == (pytest.approx(rate), 0.1)
    assert rate > 0
    assert result.verification.secure is False


def test_a_killed_run_goes_on_and_another_problem_does_not(monkeypatch):
    wanted, advanced, planned_at = declared().backtest(window=6), backtest.Planner.advanced, []

    def dying(planner, at, course):
        planned_at.append(at.step)
        if len(planned_at) == 8:
            raise KeyboardInterrupt
        return advanced(planner, at, course)

    monkeypatch.setattr(backtest, "_SAVE_EVERY_S", -1)
    monkeypatch.setattr(backtest.Planner, "advanced", dying)
    with pytest.raises(KeyboardInterrupt):
        declared().backtest("out", window=6)
    saved = Path("out", checkpoint.FILE).read_bytes()
    assert declared().backtest("out", window=6).objective == pytest.approx(wanted.objective)
    assert planned_at[8:] == [*range(7, STEPS)]
    assert not Path("out", checkpoint.FILE).exists()
    assert fw.load_result("out").backtest["plans"] == STEPS
    Path("out", checkpoint.FILE).write_bytes(saved)
    declared(ACTUALS | {"sun": ACTUALS["sun"] / 2}).backtest("out", window=6)
    assert planned_at[-STEPS:] == [*range(STEPS)]


def test_the_command_names_the_step_where_no_plan_exists(capsys):
    Path("spec.yaml").write_text(
        """
format: 1
horizon: {steps: 4, step: 1h}
rolling: {window: 1}
devices:
  room: {type: building, mode: heating, capacity_kwh_per_c: 1, resistance_c_per_kw: 2, cop: 1, max_kw: 6,
         comfort_c: [20, 22], initial_c: 20, outdoor_c: {forecast: 10, actual: [10, -30, 10, 10]}}
""",
        "utf-8",
    )
    ran = run_cli(capsys, "backtest", "spec.yaml", "--out", "out")
    assert ran.code == 3
    assert "In step 2, with no earlier plan" in ran.out
    assert run_cli(capsys, "backtest", "spec.yaml", "--set", "devices.room.discomfort_per_c_h=1").code == 0
