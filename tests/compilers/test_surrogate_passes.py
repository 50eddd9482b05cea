import itertools

import numpy as np
import pytest
from onnx.helper import make_node as node
from support import EXAMPLES, needing, quantity, random_layers, save_mlp, save_onnx, write

import flexwright as fw
from flexwright.backends._highs import Highs
from flexwright.compilers._program import Outcome
from flexwright.dsl._scheduling.options import Passes


def random_graph(rng, path):
    """Layers that read any two earlier values, through any activation."""
    nodes, constants, values = [], {"low": -0.5, "high": 1.0}, ["x"]
    for depth in range(rng.integers(1, 4)):
        constants |= {f"w{depth}": rng.normal(size=(4, 2)), f"b{depth}": rng.normal(size=2) / 2}
        op, extra = [("Relu", []), ("LeakyRelu", []), ("Abs", []), ("Clip", ["low", "high"]), ("Max", [values[-1]])][
            rng.integers(5)
        ]
        nodes += [
            node("Concat", [values[-1], str(rng.choice(values))], [f"c{depth}"], axis=1),
            node("Gemm", [f"c{depth}", f"w{depth}", f"b{depth}"], [f"z{depth}"]),
            node(op, [f"z{depth}", *extra], [f"h{depth}"]),
        ]
        values.append(f"h{depth}")
    nodes.append(node("Add", [values[-1], str(rng.choice(values))], ["y"]))
    return fw.Surrogate(save_onnx(path, nodes, constants, {"x": ["n", 2]}))


def random_problem(seed):
    """Copies over time, coupled by a state, with one network feeding another and limits in both directions."""
    rng = np.random.default_rng(seed)
    first, second = random_graph(rng, "first.onnx"), random_graph(rng, "second.onnx")
    problem = fw.Problem(fw.Horizon(steps=3, step="1h"))
    x = problem.variable("x", (3, 2), lower=rng.uniform(-2, 0, (3, 2)), upper=rng.uniform(0, 2, (3, 2)))
    problem.require("local", x.sum(1) <= 1)
    problem.require("ramp", fw.between(-0.7, x[1:, 0] - x[:-1, 0], 0.7))
    y, at_zero = first(x), first.predict([0, 0])[0]
    problem.require("limit", rng.choice([-1, 1]) * (y[:, 0] - at_zero[0]) <= 0.3)
    problem.minimize((rng.normal(size=(3, 2)) * (second(y) if seed % 2 else y)).sum() + 0.1 * x.sum())
    return problem


@pytest.mark.parametrize("seed", range(24))
def test_no_pass_changes_the_optimum_of_a_random_graph(seed):
    problem, names = random_problem(seed), list(Passes.model_fields)
    plain = problem.solve(passes=False)
    some = dict(zip(names, map(bool, np.random.default_rng(seed).integers(2, size=len(names))), strict=True))
    for passes in (True, some, {names[seed % len(names)]: False}):
        result = problem.solve(passes=passes)
        assert (result.status, result.objective) == ("optimal", pytest.approx(plain.objective, abs=2e-5))


@pytest.mark.parametrize(
    ("backend", "formulation"),
    [("highs", "partition"), ("pulp", "partition")]
    + [
        needing(*names, form)
        for names in (("gurobipy", "gurobi"), ("pyscipopt", "scip"))
        for form in ("sos1", "indicator")
    ],
)
@pytest.mark.parametrize("search", [True, False])
def test_every_formulation_has_the_same_optimum(backend, formulation, search):
    for seed in range(4):
        problem = random_problem(seed)
        result = problem.solve(
            backend, formulation=formulation, partitions=2 + seed % 2, passes={"pattern_search": search}
        )
        assert result.objective == pytest.approx(problem.solve().objective, abs=2e-5)


def test_a_formulation_that_the_backend_lacks_is_refused():
    with pytest.raises(
        fw.InputError, match=r"first.*needs SOS1 constraints, which highs does not take. Use gurobi, scip"
    ):
        random_problem(0).solve(formulation="sos1")


def test_each_bounding_pass_removes_binaries_from_a_deep_network():
    problem = fw.Problem()
    net = fw.Surrogate(save_mlp("net.onnx", random_layers(np.random.default_rng(0), [2, 20, 20, 20, 1])))
    problem.minimize(net(problem.variable("x", 2, lower=-1, upper=1)))
    records = {record.name: record for record in problem.compile().passes}
    for name in ("interval bounds", "back-substitution", "LP tightening", "polarity"):
        assert records[name].binaries_after < records[name].binaries_before


def test_bounds_that_only_hold_jointly_are_found():
    problem = fw.Problem()
    x = problem.variable("x", 2)
    problem.require("diamond", np.array(list(itertools.product([1, -1], repeat=2))) @ x <= 1)
    problem.maximize(fw.Surrogate(save_mlp("net.onnx", [([[3.0], [1.0]], [0.0]), ([[1.0]], [0.0])]))(x))
    assert problem.solve().objective == pytest.approx(3)


def test_the_tree_search_starts_from_the_pattern_point_and_cannot_lose_it(monkeypatch):
    problem, starts, solve = random_problem(1), [], Highs.solve
    fast = problem.solve(effort="fast")

    def lose_everything(self, program, settings):
        if not program.columns.integer.any():
            return solve(self, program, settings)
        starts.append(program.rows.outside(settings.start).max())
        return Outcome("limit")

    monkeypatch.setattr(Highs, "solve", lose_everything)
    result = problem.solve(passes={"step_bound": False})
    assert (result.status, starts) == ("feasible", [pytest.approx(0, abs=1e-6)])
    assert result.objective == pytest.approx(fast.objective)


@pytest.mark.parametrize(("shape", "best"), [("box", 2.0), ("hull", 1.0)])
def test_a_domain_keeps_the_optimiser_where_the_data_was(shape, best):
    save_mlp("net.onnx", [([[1.0], [1.0]], [0.0]), ([[1.0]], [0.0])])
    write("train.csv", "b,a,target\n0,0,9\n1,0,9\n0,1,9\n0.2,0.2,9\n")
    spec = f"""
        format: 1
        variables: {{x: {{size: 2}}}}
        surrogates: {{net: {{file: net.onnx, domain: {{samples: train.csv, columns: [a, b], shape: {shape}}}}}}}
        objective: {{maximize: "net(x)[0]"}}
    """
    assert fw.load(write("spec.yaml", spec)).solve().objective == pytest.approx(best)


@pytest.mark.parametrize(
    "learned",
    ["cop: cop(outdoor_c)", "thermal_kw: cop(outdoor_c) * p_kw", "dynamics: 'step(temperature_c, p_kw, outdoor_c)'"],
)
def test_a_building_with_exactly_learned_parts_matches_the_plain_one(learned):
    save_mlp("cop.onnx", [([[1.0]], [-20.0]), ([[-0.1]], [4.2])])
    save_mlp("step.onnx", [([[0.75, 0], [-1.5, 0], [0.25, 1]], [-25.0, 0]), ([[1.0], [0.0]], [25.0])])
    spec = """
        format: 1
        horizon: {steps: 3, step: 1h}
        tariff: {buy_per_kwh: [1, 5, 1]}
        surrogates: {cop: cop.onnx, step: step.onnx}
        devices:
          room:
            {type: building, bus: [a, b], capacity_kwh_per_c: 2, resistance_c_per_kw: 2, max_kw: 10, initial_c: 26,
             outdoor_c: 32, comfort_c: [25.5, 27], discretization: euler,
             PART}
    """
    plain, result = (fw.load(write("spec.yaml", spec.replace("PART", part))).solve() for part in ("cop: 3", learned))
    np.testing.assert_allclose(quantity(result, "room"), quantity(plain, "room"), atol=1e-6)


def test_python_functions_and_surrogates_serve_as_device_parameters():
    cop = fw.Surrogate(save_mlp("cop.onnx", [([[1.0]], [-20.0]), ([[-0.1]], [4.2])]))
    room = {
        "capacity_kwh_per_c": 2,
        "resistance_c_per_kw": 2,
        "max_kw": 9,
        "initial_c": 26,
        "outdoor_c": 32,
        "comfort_c": (20, 26),
    }
    for part in ({"cop": cop}, {"thermal_kw": lambda p_kw: fw.minimum(3 * p_kw, 2 + p_kw)}):
        problem = fw.Problem(fw.Horizon(steps=2, step="1h"), tariff=fw.Tariff(buy_per_kwh=1))
        problem.add("room", fw.Building(**room, **part))
        assert problem.solve().objective == pytest.approx(2)


def test_without_network_limits_the_check_still_finds_the_breaches():
    result = fw.load(EXAMPLES / "regulation/spec.yaml", {"feeder.model": "none"}).solve()
    assert (result.size["binaries"], result.verification.secure) == (0, False)
    assert "no limits to tighten" in result.notes[0]


def test_socp_is_exact_where_losses_cost_and_warns_where_they_pay():
    tight = fw.load(EXAMPLES / "precool/spec.yaml", {"feeder.model": "socp"}).solve(repair=False)
    assert (tight.objective, tight.notes) == (pytest.approx(tight.verification.cost, rel=1e-5), [])
    assert tight.verification.min_voltage_pu == pytest.approx(0.95, abs=1e-5)
    paid = {
        "feeder.model": "socp",
        "feeder.max_current_ka": 0.3,
        "regulation": {"up_per_kw_h": 0.01, "down_per_kw_h": 0.01},
    }
    assert "not tight" in fw.load(EXAMPLES / "precool/spec.yaml", paid).solve(repair=False).notes[0]


def test_a_classifier_can_be_the_feeders_limit():
    nodes = [node("Gemm", ["x", "w", "b"], ["logit"]), node("Sigmoid", ["logit"], ["y"])]
    save_onnx("safe.onnx", nodes, {"w": [[-0.01], [0.0]], "b": [7.0]}, {"x": ["n", 2]})
    spec = """
        format: 1
        horizon: {steps: 1, step: 1h}
        feeder:
          {source: ieee33, load_scale: 0, model: learned,
           learned: {buses: [18], safe_distance: {file: safe.onnx, decision: 1}}}
        tariff: {buy_per_kwh: 1, sell_per_kwh: 1}
        devices: {solar: {type: renewable, bus: 18, forecast_kw: 2000}}
    """
    assert quantity(fw.load(write("spec.yaml", spec)).solve(), "solar").item() == pytest.approx(700)
