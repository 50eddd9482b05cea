"""Duals, against closed forms and finite differences."""

import json

import numpy as np
import pytest
from support import needing, random_layers, run_cli, save_mlp, write

import flexwright as fw


def slope(build, level, step, **options):
    above, below = (build(level + change).solve(**options).objective for change in (step, -step))
    return (above - below) / (2 * step)


def dispatch(demand=(6, 14)):
    problem = fw.Problem()
    made = problem.variable("made", (2, 2), lower=0, upper=10)
    problem.require("demand", made.sum(1) >= demand)
    problem.minimize((made @ [2, 5]).sum())
    return problem, made


@pytest.mark.parametrize("backend", ["highs", "clarabel", "pulp", "pyomo"])
def test_the_marginal_plant_sets_the_price_on_any_backend(backend):
    result = dispatch()[0].solve(backend)
    assert result.dual("demand") == pytest.approx([2, 5])
    assert result.duals_for == "the problem as declared"


@pytest.mark.parametrize(
    ("formula", "dual"),
    [
        ("x <= 5", 3),
        ("5 >= x", 3),
        ("5 == x", 3),
        ("-x >= -5", -3),
        ("1 <= x <= 5", 3),
        ("x - 5 <= y", 3),
        ("x <= 50", 0),
    ],
)
def test_the_side_with_no_decision_is_the_right_hand_side(formula, dual):
    spec = f"""
        format: 1
        variables: {{x: {{lower: 0, upper: 9}}, y: {{lower: -1, upper: 0}}}}
        constraints: {{cap: {formula}}}
        objective: {{maximize: 3 * x}}
    """
    assert fw.load(write("spec.yaml", spec)).solve().dual("cap") == pytest.approx(dual)


def test_integers_are_held_and_the_result_says_so():
    problem = fw.Problem()
    on, made = problem.variable("on", 3, lower=0, upper=1, integer=True), problem.variable("made", 3, lower=0)
    problem.require("capacity", made <= 10 * on)
    problem.require("demand", made.sum() == 14)
    problem.require("count", on.sum() <= 2)
    problem.minimize(made @ [2, 5, 4] + on @ [1, 1, 50] + 0.01 * made[1] ** 2)
    result = problem.solve(duals=True)
    assert result.dual("demand") == pytest.approx(5.08, abs=1e-5)
    assert result.dual("capacity") == pytest.approx([-3.08, 0, -1.08], abs=1e-5)  # the idle plant's is one-sided
    assert result.dual("count") == 0
    assert "integers at their values" in result.duals_for
    assert any("integers at their values" in note for note in result.notes)


@pytest.mark.parametrize("backend", ["highs", needing("pyscipopt", "scip")])
@pytest.mark.parametrize(
    ("constraint", "gain", "dual"),
    [
        ("implies(on, x <= 5)", "3 * x + 99 * on", 3),
        ("implies(on, 5 >= x)", "3 * x + 99 * on", 3),
        ("implies(on, x <= 5)", "3 * x", 0),
        ("implies(on, x == 5)", "3 * x", 0),
        ("x <= 5", "3 * on * x - on", 3),
        ("on * x <= 5", "3 * x + 99 * on", 3),
        ("x <= 5", "interp(x, [0, 2, 4, 10], [0, 4, 5, 23])", 3),
        ("x <= 5", "max(stack(3 * x, 4 - x, on))", 3),
        ("max(stack(x, on)) <= 5", "3 * x", 3),
    ],
)
def test_logic_and_curves(constraint, gain, dual, backend):
    spec = f"""
        format: 1
        variables: {{x: {{lower: 0, upper: 10}}, "on": {{lower: 0, upper: 1, integer: true}}}}
        constraints: {{cap: "{constraint}"}}
        objective: {{maximize: "{gain}"}}
    """
    assert fw.load(write("spec.yaml", spec)).solve(backend).dual("cap") == pytest.approx(dual, abs=1e-6)


def test_a_bound_derived_from_the_constraint_takes_none_of_its_dual():
    problem = fw.Problem()
    x = problem.variable("x")
    problem.require("range", fw.between(-1, x, 4))
    problem.maximize(3 * abs(x))
    assert problem.solve().dual("range") == pytest.approx(3)


@pytest.mark.parametrize("method", ["gaussian", "moment", "box", "scenario", "cvar", "saa", "hull"])
def test_a_chance_constraint(method):
    samples = np.random.default_rng(0).normal(0, 0.2, (40 if method == "saa" else 300, 2))
    source = {"mean": [0, 0], "cov": 0.04 * np.eye(2)} if method in ("gaussian", "scenario") else {"samples": samples}

    def build(level):
        problem = fw.Problem()
        x, w = problem.variable("x", 2, lower=0, upper=20), problem.random("w", **source)
        problem.require("cap", (1 + w) @ x <= level, epsilon=0.1, method=method)
        problem.maximize(x @ [1, 1.1])
        return problem

    assert build(10).solve().dual("cap") == pytest.approx(slope(build, 10, 0.01), rel=2e-3)


@pytest.mark.parametrize(("seed", "hidden"), [(0, [6]), (1, [6, 6]), (2, [24, 24])])
def test_a_relu_network(tmp_path, seed, hidden):
    save_mlp(tmp_path / "net.onnx", random_layers(np.random.default_rng(seed), [2, *hidden, 1]))
    network = fw.Surrogate(tmp_path / "net.onnx")

    def build(level):
        problem = fw.Problem()
        x = problem.variable("x", 2, lower=-2, upper=2)
        problem.require("sum", x.sum() == level)
        problem.minimize(network(x).sum())
        return problem

    assert build(0.3).solve().dual("sum") == pytest.approx(slope(build, 0.3, 1e-3), rel=5e-3, abs=1e-3)


def test_a_smooth_network_and_trees():
    ensemble, neural = pytest.importorskip("sklearn.ensemble"), pytest.importorskip("sklearn.neural_network")
    points = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    values = (points**2).sum(axis=1)
    smooth = neural.MLPRegressor(hidden_layer_sizes=(4,), activation="tanh", solver="lbfgs", tol=1e-2, random_state=0)
    smooth.fit(points, values)
    trees = ensemble.GradientBoostingRegressor(n_estimators=4, max_depth=2, random_state=0).fit(points, values)
    for model, words in ((smooth, "tangents"), (trees, "binaries")):

        def build(level, model=model):
            problem = fw.Problem()
            x = problem.variable("x", 2, lower=-2, upper=2)
            problem.require("sum", x.sum() == level)
            problem.minimize(fw.Surrogate(model)(x).sum() + 0.2 * x[0] + 0.3 * x[1])
            return problem

        result = build(1.0).solve()
        assert result.dual("sum") == pytest.approx(slope(build, 1.0, 0.01), rel=0.02)
        assert words in result.duals_for


@pytest.mark.parametrize("model", ["ac", "lindistflow", "socp"])
def test_a_limit_on_the_substation(model):
    def build(level):
        feeder = fw.Feeder(source="ieee33", model=model, voltage_pu=(0.9, 1.1))
        problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=[0.1, 0.2]))
        problem.add("diesel", fw.Generator(bus=18, p_kw=(0, 1500), cost_per_kwh=0.5))
        problem.require("import", problem.substation.p_kw <= [level, 5000])
        return problem

    repair = model != "lindistflow"  # whose losses a repair would move, and the duals hold
    result = build(3300).solve(repair=repair)
    assert result.dual("import") == pytest.approx([slope(build, 3300, 20, repair=repair), 0], rel=0.02, abs=1e-6)
    assert result.duals_for == (result.optimal_for or "the problem as declared")


def test_a_limit_on_voltages():
    def build(level):
        problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder("ieee33", load_scale=0.4))
        size_kw = problem.variable("size_kw")
        problem.add("plant", fw.Injection(bus=18, p_kw=size_kw))
        problem.require("rise", problem.feeder.voltage_pu <= level)
        problem.maximize(size_kw)
        return problem

    result = build(1.03).solve()
    assert result.value('feeder.voltage_pu[0, "18"]') == pytest.approx(1.03, abs=1e-5)
    duals = result.dual("rise", labelled=True)
    assert duals.loc[0, "18"] == pytest.approx(slope(build, 1.03, 1e-3), rel=5e-3)
    assert not duals.drop(columns="18").to_numpy().any()


def test_a_limit_that_forecast_errors_move():
    def build(level):
        errors = fw.ForecastError(std=0.1)
        risk = fw.Risk(epsilon=0.05, method="gaussian")
        tariff = fw.Tariff(buy_per_kwh=0.3, sell_per_kwh=0.3)
        problem = fw.Problem(fw.Horizon(steps=1, step="1h"), tariff=tariff, forecast_error=errors, risk=risk)
        plant = problem.add("wind", fw.Renewable(forecast_kw=100))
        problem.require("export", plant.p_kw <= level)
        return problem

    assert build(60).solve().dual("export") == pytest.approx([slope(build, 60, 1)], rel=1e-3)


def test_a_battery_that_would_waste_energy():
    def build(level):
        problem = fw.Problem(fw.Horizon(steps=3, step="1h"), tariff=fw.Tariff(buy_per_kwh=-1, sell_per_kwh=-1))
        battery = problem.add("store", fw.Battery(capacity_kwh=20, max_kw=10, efficiency=0.9, initial_kwh=5))
        problem.require("room", battery.energy_kwh <= level)
        return problem

    assert build(8).solve().dual("room").sum() == pytest.approx(slope(build, 8, 0.01), rel=1e-4)


def test_later_declarations_do_not_change_them():
    problem, made = dispatch()
    result = problem.solve()
    problem.require("later", made[0, 0] <= 1)
    problem.minimize(100 * made.sum())
    assert result.dual("demand") == pytest.approx([2, 5])
    with pytest.raises(fw.InputError, match="no constraint 'later'"):
        result.dual("later")


def test_a_parameter_is_a_right_hand_side_and_keeps_the_value_that_was_solved():
    problem = fw.Problem()
    x, cap = problem.variable("x", lower=0), problem.parameter("cap", 2)
    problem.require("cap", cap >= x)
    problem.maximize(10 * x - x**2)
    first = problem.solve()
    problem.update({"cap": 3})
    assert (problem.solve().dual("cap"), first.dual("cap")) == pytest.approx((4, 6), abs=1e-5)
    assert first.value("cap * x") == pytest.approx(4)


def test_they_are_stored_on_request(tmp_path, capsys):
    spec = """
        format: 1
        variables: {x: {size: 2, lower: 0}}
        constraints: {cap: "x <= [1, 2]"}
        objective: {maximize: "x @ [3, 4]"}
    """
    run_cli(capsys, "solve", write("spec.yaml", spec), "--out", tmp_path / "with", "--set", "solve.duals=true")
    run_cli(capsys, "solve", "spec.yaml", "--out", tmp_path / "without")
    assert json.loads((tmp_path / "with/result.json").read_text())["duals"] == {"cap": [3, 4]}
    assert fw.load_result(tmp_path / "with").dual("cap", labelled=True).to_dict() == {0: 3, 1: 4}
    assert "duals" not in json.loads((tmp_path / "without/result.json").read_text())
    with pytest.raises(fw.InputError, match=r"solve\.duals: true"):
        fw.load_result(tmp_path / "without").dual("cap")


def test_what_has_no_dual_says_why():
    with pytest.raises(fw.InputError, match=r"infeasible.*no duals"):
        dispatch((6, 99))[0].solve(duals=True).dual("demand")
    problem, made = dispatch()
    problem.require("mixed", made <= 10, made.sum() <= 99)
    with pytest.raises(fw.InputError, match="differ in shape"):
        problem.solve().dual("mixed")
