import numpy as np
import pytest
from scipy import stats
from support import EXAMPLES, fault_of, quantity, save_mlp, write

import flexwright as fw
from flexwright._bench.families import find_instance
from flexwright.grid._models.lindistflow import PER_SQUARED_PU, Linearised
from flexwright.grid._readers.source import read_network

SPEC = EXAMPLES / "ensembles/spec.yaml"
CYCLE = np.where(np.roll(np.eye(8), 1, axis=1), 1, 10).tolist()
QUICK = {"verify.repair": False, "risk.draws": 100}
DEFAULTS = np.array([[0.6, 0.4, 0.0], [0.2, 0.3, 0.5], [0.0, 0.7, 0.3]])
LEVELS, START = np.array([0.0, 1.0, 3.0]), np.array([0.5, 0.5, 0.0])


def small(prices=(1.0, -0.5, 2.0), **fields):
    problem = fw.Problem(
        fw.Horizon(steps=len(prices), step="1h"), tariff=fw.Tariff(buy_per_kwh=prices, sell_per_kwh=prices)
    )
    settings = {"levels": LEVELS, "initial": START, "transitions": DEFAULTS, "penalty": 2, "nominal_kw": 1} | fields
    return problem, problem.add("homes", fw.Ensemble(**settings))


@pytest.mark.parametrize("backend", ["pulp", "pyomo"])
def test_cbc_meets_the_audit_on_badly_scaled_tangents(backend):
    spec, overrides = find_instance("ensembles:1")
    problem = fw.load(spec, overrides() | QUICK)
    assert problem.solve(backend=backend, solver="cbc").objective == pytest.approx(problem.solve().objective, rel=1e-5)


@pytest.mark.parametrize("options", [{}, {"decompose": "std2"}, {"backend": "highs"}, {"backend": "pulp"}])
def test_the_optimum_is_the_log_partition_function(options):
    defaults = np.array([DEFAULTS, DEFAULTS[::-1], DEFAULTS])
    weights = np.linalg.multi_dot(
        [step * np.exp(-price * LEVELS / 2) for step, price in zip(defaults, (1, -0.5, 2), strict=True)]
    )
    result = small(transitions=defaults)[0].solve(**options)
    assert (result.status, result.objective) == (
        "optimal",
        pytest.approx(-2 * START @ np.log(weights.sum(axis=1)), rel=2e-4),
    )


def test_the_policy_moves_the_shares_and_keeps_zeros():
    result = small(population=200_000)[0].solve()
    policy = np.array(
        [
            [quantity(result, "homes", f"policy_{i}_{j}")[:, 0] if DEFAULTS[i, j] else [0] * 3 for j in range(3)]
            for i in range(3)
        ]
    )
    shares = np.hstack([quantity(result, "homes", f"state_{state}") for state in range(3)])
    np.testing.assert_allclose(np.einsum("ti,ijt->tj", [START, *shares[:-1]], policy), shares, atol=1e-6)
    assert "policy_0_2" not in set(result.schedule.quantity)
    np.testing.assert_allclose(quantity(result, "homes", "simulated_p_kw"), quantity(result, "homes"), atol=0.01)


def test_transitions_are_counted_from_a_record():
    record = [0.1, 0.9, 1.1, 0.0, 2.8, 1.0, 0.0, 0.0]
    counted = np.array([[1, 1, 1], [2, 1, 0], [0, 3, 0]]) / 3
    assert small(transitions=None, record=record)[0].solve().objective == pytest.approx(
        small(transitions=counted)[0].solve().objective
    )
    with pytest.raises(fw.InputError, match="never leaves state 2"):
        small(transitions=None, record=[0, 1, 0, 3])


def test_a_row_that_does_not_sum_to_one_is_named():
    text = (
        SPEC.read_text("utf-8")
        .replace("[0.1, 0.02, 0.2, 0.5,", "[0.2, 0.02, 0.2, 0.5,")
        .replace("day.csv", str(SPEC.parent / "day.csv"))
    )
    assert fault_of(text).startswith("spec.yaml:23: devices.homes.transitions[2]: the row from state 2 sums to 1.1.")


def test_an_ensemble_shares_a_model_with_a_network():
    problem, homes = small()
    peak = fw.Surrogate(save_mlp("net.onnx", [([[1.0, 1.0]], [-0.5, -1.0]), ([[1.0], [-0.5]], [0.0])]))
    problem.require("peak", peak(homes.p_kw) <= 0.3)
    result, (plain, same) = problem.solve(), small()
    plain.require("peak", same.p_kw <= 0.8)
    assert result.size["binaries"] > 0
    assert result.objective == pytest.approx(plain.solve().objective, rel=1e-3)


@pytest.mark.parametrize(("penalty", "reference"), [(5, 4836.524), (CYCLE, 4813.305)], ids=["uniform", "cycle"])
def test_ensembles33(penalty, reference):
    problem = fw.load(SPEC, QUICK | {"devices.homes.penalty": penalty})
    assert problem.solve().objective == pytest.approx(reference, rel=1e-6)
    decomposed = problem.solve(decompose="std2")
    assert decomposed.bound - 1e-3 <= reference <= decomposed.objective + 1e-3 <= reference * 1.0005
    assert decomposed.decomposition["power_flow_problems"] == 24


def test_monte_carlo_confirms_the_gaussian_margins():
    result, network = fw.load(SPEC, QUICK).solve(), read_network("ieee33")
    errors = np.random.default_rng(0).normal(0, 0.3, (20_000, 7)) * 150 * (1 + 0.33j)
    injection = np.tile(-network.load_kva, (20_000, 1))
    injection[:, network.index(["17", "20", "23", "26"])] = -(
        quantity(result, "homes") + 1j * quantity(result, "homes", "q_kvar")
    )[18]
    injection[:, network.index(["2", "3", "6", "18", "21", "25", "32"])] += 150 * (1 + 0.33j) + errors
    engine = [quantity(result, "engine", name)[18, 0] for name in ("p_kw", "q_kvar", "participation")]
    injection[:, network.index(["14"])[0]] += engine[0] + 1j * engine[1] - engine[2] * errors.sum(axis=1)
    linear = Linearised(network)
    rates = (linear.squared_voltage(linear.flow_kva(injection)) < PER_SQUARED_PU * 0.955**2).mean(axis=0)
    assert stats.binomtest(round(20_000 * rates.max()), 20_000, 0.05).pvalue > 0.001


TIGHT = f"""
format: 1
horizon: {{steps: 6, step: 1h}}
feeder: {{source: ieee33, load_scale: 0.6, voltage_pu: [0.953, 1.05]}}
tariff: {{buy_per_kwh: &p [0.1, 0.02, 0.01, 0.2, 0.3, 0.02], sell_per_kwh: *p}}
verify: {{repair: false}}
devices:
  homes: {{type: ensemble, bus: [17, 18, 31], replaces_load: true, levels: [0, 1, 3],
          transitions: {DEFAULTS.tolist()}, penalty: 8}}
"""


def test_std2_ends_feasible_where_only_the_ensembles_can_hold_the_voltage():
    problem = fw.load(write("spec.yaml", TIGHT))
    whole, decomposed = problem.solve(), problem.solve(decompose="std2")
    assert whole.objective - 1e-4 <= decomposed.objective <= whole.objective * 1.0005
    prices = decomposed.decomposition["prices_per_kwh"]["homes"]
    assert prices[4] == pytest.approx(0.3, abs=1e-3)
    assert prices[1, 1] > 0.025


def test_std2_with_a_device_that_couples_the_steps():
    problem = fw.load(
        write("spec.yaml", TIGHT), {"devices.cell": {"type": "battery", "bus": 18, "capacity_kwh": 50, "max_kw": 20}}
    )
    decomposed = problem.solve(decompose="std2")
    assert decomposed.decomposition["power_flow_problems"] == 1
    assert decomposed.objective == pytest.approx(problem.solve().objective, rel=5e-4)


def test_std2_says_when_it_has_no_schedule():
    problem, homes = small()
    problem.require("impossible", homes.p_kw[0] >= 2.9)
    result = problem.solve(decompose="std2", time_limit_s=1)
    assert (result.status, len(result.schedule)) == ("no_solution", 0)
    assert "did not end on a feasible schedule" in result.notes[0]


def test_lazy_limits_give_the_same_optimum_on_a_large_feeder(monkeypatch):
    def solve():
        feeder = fw.Feeder("ieee8500", slack_pu=1.05, load_scale=[0.6, 0.62], voltage_pu=(0.98, 1.06))
        problem = fw.Problem(
            fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=-1, sell_per_kwh=-1)
        )
        problem.add("loads", fw.Generator(bus=list(read_network("ieee8500").buses[5::100]), p_kw=(-300, 0)))
        return problem.solve("highs", repair=False)

    lazy = solve()
    monkeypatch.setattr("flexwright.compilers._screening._FEW_ROWS", 10**9)
    whole = solve()
    assert lazy.objective == pytest.approx(whole.objective)
    assert lazy.size["rows"] < whole.size["rows"] / 10
