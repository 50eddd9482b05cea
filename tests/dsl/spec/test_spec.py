from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, fault_of, save_mlp, write

import flexwright as fw

BATTERY = """
format: 1
horizon: {steps: 3, step: 1h}
tariff: {buy_per_kwh: [1, 2, 3], sell_per_kwh: [1, 2, 3]}
devices:
  cell: {type: battery, capacity_kwh: 10, max_kw: 5}
"""
ALGEBRA = "format: 1\nvariables:\n  x: {size: 3, lower: [1, 2, 3], upper: [1, 2, 3]}\n"


def test_yaml_and_python_build_the_same_problem():
    day = pd.read_csv(EXAMPLES / "precool/day.csv")
    problem = fw.Problem(
        fw.Horizon(steps=24, step="1h"),
        feeder=fw.Feeder("ieee33", load_scale=day.load.to_numpy(), voltage_pu=(0.95, 1.05)),
        tariff=fw.Tariff(buy_per_kwh=list(day.price), sell_per_kwh=0.02),
    )
    thermal = {"capacity_kwh_per_c": 150, "resistance_c_per_kw": 0.04, "cop": 3.6, "max_kw": 150, "initial_c": 25}
    weather = {name: fw.SeriesFile(EXAMPLES / "precool/day.csv", name) for name in ("outdoor_c", "gains_kw")}
    problem.add("offices", fw.Building(bus=[8, 14, 18, 25, 30, 32], comfort_c=(22, 26), **thermal, **weather))
    problem.add("solar", fw.Renewable(bus=[18, 33], forecast_kw=900 * day.sun.to_numpy()))
    problem.add("storage", fw.Battery(bus=17, capacity_kwh=1500, max_kw=500, efficiency=0.95, initial_kwh=500))
    pd.testing.assert_frame_equal(problem.solve().schedule, fw.load(EXAMPLES / "precool/spec.yaml").solve().schedule)


@pytest.mark.parametrize(
    ("formula", "value"),
    [
        ("sum(x) - 2 * x[0] / 4", 5.5),
        ("[1, 0, -1] @ x", -2),
        ("sum([[1, 1, 0], [0, 0, 2]] @ x)", 9),
        ("sum(x[1:] - x[:-1]) + x[-1]", 5),
        ("sum(x[[0, 2]]) + mean(x) + 2**3", 14),
        ("sum(stack(x, 2 * x).T, axis=1)[2]", 9),
        ("sum(abs(x - 2)) + maximum(x[0], 4) + minimum(x[1], 1e1)", 8),
        ("sum(x**2) + norm([3, 4])", 19),
        (" + ".join(["x[0]"] * 300), 300),
    ],
    ids=range(9),
)
def test_formulas(formula, value):
    spec = write("spec.yaml", ALGEBRA + f'objective: {{minimize: "{formula}"}}')
    assert fw.load(spec).solve().objective == pytest.approx(value)


@pytest.mark.parametrize(
    "formula",
    [
        "__import__('pathlib').Path('ran').touch()",
        "open('ran', 'w')",
        "x.__class__",
        "[y for y in x]",
        "(lambda: 1)()",
        "'a'",
        "9**9**9",
    ],
)
def test_formulas_run_nothing(formula):
    assert fault_of(ALGEBRA + f'objective: {{minimize: "{formula}"}}').startswith("spec.yaml:4: objective.minimize: ")
    assert not Path("ran").exists()


def test_formulas_name_devices_and_surrogates():
    save_mlp("wear.onnx", [([[1.0, -1.0]], [0.0, 0.0]), ([[1.0], [1.0]], [0.0])])
    spec = BATTERY + "surrogates: {wear: wear.onnx}\nconstraints: {gentle: '0 <= sum(wear(cell.p_kw)) <= 4'}"
    assert fw.load(write("spec.yaml", spec)).solve().objective == pytest.approx(2 * 1 - 2 * 3)


def test_all_faults_come_at_once_with_their_lines():
    lines = fault_of("""
        format: 1
        horizon: {steps: 48, step: 30min}
        feeder: {source: ieee33, voltage_pu: [0.95, 1.05]}
        tariff:
          buy_per_kwh: {file: prices.csv, column: buy}
        devices:
          cell:
            type: battery
            bus: 40
            capacity_kwhh: 10
            max_kw: 5
          solar: {type: renewable, bus: 3, forecast_kw: [1, 2]}
        constraints:
          fine: cell.p_kw <= 1
          wrong: y <= 1
    """).splitlines()
    assert sorted(int(line.split(":")[1]) for line in lines) == [5, 9, 10, 12, 15]
    assert "spec.yaml:10: devices.cell.capacity_kwhh: unknown key. Did you mean 'capacity_kwh'?" in lines
    assert any("2 values were given for 48 steps" in line for line in lines)


@pytest.mark.parametrize("value", [".nan", ".inf", "true", "cheap"])
def test_a_bad_value_in_a_series_is_named_with_its_position(value):
    message = fault_of(BATTERY.replace("buy_per_kwh: [1, 2, 3]", f"buy_per_kwh: [1, {value}, 3]"))
    assert message.startswith("spec.yaml:3: tariff.buy_per_kwh[1]: expected a")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "begins with `format: 1`"),
        ("horizon: {steps: 1, step: 1h}", "format: this is required"),
        ("format: 2", "reads format 1"),
        ("format: 1\nformat: 1", "spec.yaml:2: format: this key appears twice"),
        ("format: 1\nhorizon: {steps: 1", "not valid YAML"),
        ("format: 1\nhorizon: {steps: 1, step: 60}", "with its unit"),
        ("format: 1\ntariff: {buy_per_kwh: 1}", "need a horizon"),
        ("format: 1\nx: !!python/object/apply:os.getcwd []", "is not allowed"),
        (BATTERY.replace("battery", "batery"), "Did you mean 'battery'?"),
        (BATTERY.replace("10", "-10"), "capacity_kwh: must be above 0"),
        (
            BATTERY + "solve: {backend: hihgs}",
            "spec.yaml:6: solve.backend: unknown backend 'hihgs'. Did you mean 'highs'?",
        ),
    ],
)
def test_faults_name_the_remedy(text, message):
    assert message in fault_of(text)


def test_an_override_does_not_reach_through_an_alias():
    spec = write(
        "spec.yaml", "format: 1\nvariables:\n  x: &same {lower: 1, upper: 9}\n  y: *same\nobjective: {minimize: x + y}"
    )
    assert fw.load(spec, {"variables.x.lower": 5}).solve().objective == pytest.approx(6)


def test_paths_are_relative_to_the_spec():
    Path("case").mkdir()
    write("case/day.csv", "kind,price\na,9\nb,1\nb,2\nb,4\n")
    series = "{file: day.csv, column: price, scale: 2, where: {kind: b}}"
    result = fw.load(write("case/spec.yaml", BATTERY.replace("[1, 2, 3]", series))).solve()
    np.testing.assert_allclose(result.objective, 5 * (2 - 8))
