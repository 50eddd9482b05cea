import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from scipy import stats
from support import EXAMPLES, fault_of, pandapower_feeder, quantity, run_cli, write

import flexwright as fw
from flexwright.dsl._base.binomial import upper_bound

HOSTING = """
format: 1
horizon: {steps: 1, step: 1h}
feeder: {source: ieee33, load_scale: 0.3, voltage_pu: [0.95, 1.05]}
tariff: {buy_per_kwh: 0.1, sell_per_kwh: 0.1}
devices:
  wind: {type: renewable, bus: 18, forecast_kw: 3000}
forecast_error: {std: 0.15}
risk: {epsilon: 0.05}
"""


def solve(spec=HOSTING, **overrides):
    return fw.load(write("spec.yaml", spec), overrides).solve()


@pytest.fixture(scope="module")
def most_kw():
    """The injection at which bus 18 reaches its ceiling, by pandapower."""
    from scipy.optimize import brentq

    net = pandapower_feeder("ieee33")
    net.load["scaling"] = 0.3

    def excess_pu(kw):
        net.sgen.loc[net.bus.name == "18", "p_mw"] = kw / 1000
        pp.runpp(net, numba=False)
        return net.res_bus.vm_pu.max() - 1.05

    return brentq(excess_pu, 100, 3000, xtol=0.01)


def test_the_bound_is_clopper_and_pearsons():
    assert upper_bound(np.array([7]), 300, 0.05)[0] == pytest.approx(
        stats.binomtest(7, 300, alternative="less").proportion_ci().high
    )


@pytest.mark.parametrize("method", ["auto", "svc", "moment", "cvar"])
def test_tuning_spends_the_budget_and_no_more(most_kw, method):
    result = solve(**{"risk.method": method, "risk.tune": True})
    certificate, true_rate = (
        result.verification.certificates[0],
        stats.norm.sf(most_kw / quantity(result, "wind").item(), 1, 0.15),
    )
    assert (certificate.certified, certificate.held_out, certificate.under_ac) == (True, True, True)
    assert 0.025 < true_rate <= certificate.upper_bound <= 0.05


def test_without_a_risk_the_rate_is_only_reported(most_kw):
    result = solve(HOSTING.replace("risk: {epsilon: 0.05}", ""))
    certificate = result.verification.certificates[0]
    assert certificate.violation_rate == pytest.approx(
        stats.norm.sf(most_kw / quantity(result, "wind").item(), 1, 0.15), abs=0.03
    )
    assert (certificate.certified, result.verification.secure) == (False, True)


def test_samples_that_the_method_saw_certify_nothing():
    certificate = fw.load(EXAMPLES / "wind/spec.yaml", {"risk.method": "hull"}).solve().verification.certificates[0]
    assert (certificate.held_out, certificate.certified, certificate.upper_bound) == (False, False, None)
    assert certificate.violation_rate < 0.01
    assert len(certificate.step_rates) == 24


def test_too_few_samples():
    pd.DataFrame({"wind": np.linspace(-0.2, 0.2, 40)}).to_csv("errors.csv", index=False)
    assert "at least 132 samples for each step, and there are 40" in fault_of(
        HOSTING, forecast_error={"samples": "errors.csv"}
    )


def test_certificates_are_rarely_wrong():
    wrong, rates = 0, []
    for seed in range(40):
        problem = fw.Problem()
        x, w = problem.variable("x"), problem.random("w", samples=np.random.default_rng(seed).exponential(size=600))
        problem.require("cover", x >= w, epsilon=0.1)
        problem.minimize(x)
        result = problem.solve()
        rates.append(np.exp(-result.objective))
        wrong += rates[-1] > result.verification.certificates[0].upper_bound
    assert wrong <= stats.binom.ppf(0.99, 40, 0.05)
    assert 0.03 < np.mean(rates) < 0.1


def test_a_generator_takes_on_the_error_within_its_own_limits():
    problem = fw.Problem(
        fw.Horizon(steps=1, step="1h"),
        tariff=fw.Tariff(buy_per_kwh=1, sell_per_kwh=1),
        forecast_error=fw.ForecastError(std=0.1),
        risk=fw.Risk(0.05, scope="individual", method="gaussian"),
    )
    problem.add("wind", fw.Renewable(forecast_kw=100, curtailable=False))
    problem.add("engine", fw.Generator(p_kw=(0, 50)))
    free = problem.solve()
    assert (quantity(free, "engine").item(), quantity(free, "engine", "participation").item()) == pytest.approx(
        (50, 0), abs=1e-5
    )
    schedule = free.schedule.assign(value=free.schedule.value.where(free.schedule.device != "engine", [0, 0, 40, 0, 1]))
    assert problem.verify(schedule).certificates[0].violation_rate == pytest.approx(stats.norm.sf(1), abs=0.02)


def test_repair_tightens_a_method_whose_linear_model_is_too_hopeful():
    spec = HOSTING.replace("load_scale: 0.3", "load_scale: 0.62").replace("3000}", "200, curtailable: false}")
    spec = spec.replace(
        "forecast_error",
        "  engine: {type: generator, bus: 33, p_kw: [0, 900], cost_per_kwh: 1, participates: false}\nforecast_error",
    )
    settings = {"risk.method": "gaussian", "risk.scope": "individual", "feeder.voltage_pu": [0.965, 1.05]}
    plain, repaired = (solve(spec, **settings, **{"verify.repair": on}).verification for on in (False, True))
    assert (plain.secure, plain.certificates[0].exceeded) == (False, True)
    assert repaired.secure
    assert 0.02 < repaired.certificates[0].violation_rate < 0.06


def test_comfort_as_a_chance_constraint():
    risk = fw.Risk(0.05, scope="individual", method="gaussian")
    problem = fw.Problem(fw.Horizon(steps=3, step="1h"), tariff=fw.Tariff(buy_per_kwh=1), risk=risk)
    room = {"capacity_kwh_per_c": 2, "resistance_c_per_kw": 2, "cop": 3, "max_kw": 10, "initial_c": 26, "outdoor_c": 32}
    errors = {"outdoor_error_c": fw.ForecastError(std=1, correlation=1), "gains_error_kw": {"std": 0.5}}
    problem.add("room", fw.Building(**room, **errors, comfort_c=(20, 26), discretization="euler"))
    steps = np.arange(1, 4)
    variance = (1 - 0.75**steps) ** 2 + np.cumsum(0.75 ** (2 * (steps - 1))) / 16
    np.testing.assert_allclose(
        quantity(problem.solve(), "room", "temperature_c")[:, 0], 26 - stats.norm.ppf(0.95) * np.sqrt(variance)
    )


def test_a_history_gives_one_draw_a_day_within_the_plants_range():
    hours = pd.date_range("2024-01-01", periods=24 * 5, freq="h")
    history = pd.DataFrame(
        {"timestamp": hours, "farm_forecast_mw": 5.0 * (hours.hour != 6), "farm_actual_mw": 2.0 * hours.day}
    )
    history.drop(index=30).sample(frac=1, random_state=0).to_csv("history.csv", index=False)
    problem = fw.Problem(
        fw.Horizon(steps=2, step="1h", start="2025-06-01T06:00"),
        forecast_error=fw.ForecastError(history="history.csv", columns={"wind": "farm"}),
    )
    problem.add("wind", fw.Renewable(forecast_kw=[0, 80], capacity_kw=100, curtailable=False))
    errors = problem._case.with_errors().model.random_vectors[0].distribution.values
    np.testing.assert_allclose([0, 80] + errors * [100, 80], [[20, 50], [60, 90], [80, 100], [100, 100]])


def test_verify_judges_anyones_schedule(capsys, most_kw):
    write("spec.yaml", HOSTING)
    for kw, code in ((0.7 * most_kw, 0), (0.95 * most_kw, 5), (1.01 * most_kw, 5)):
        write("mine.csv", f"device,step,quantity,value\nwind,0,p_kw,{kw}\n")
        ran = run_cli(capsys, "verify", "spec.yaml", "mine.csv")
        assert (ran.code, "Certified at 5 %" in ran.out, "above the ceiling" in ran.out) == (
            code,
            code == 0,
            kw > most_kw,
        )


def test_verify_repeats_the_solvers_own_check_and_sees_tampering():
    problem = fw.load(EXAMPLES / "precool/spec.yaml")
    result = problem.solve()
    result.save("out")
    again = problem.verify("out/schedule.csv")
    assert (again.secure, again.cost) == (True, pytest.approx(result.verification.cost))
    idle = result.schedule.assign(value=result.schedule.value.where(result.schedule.device != "offices", 0))
    assert "devices' own limits" in problem.verify(idle).summary
    with pytest.raises(fw.InputError, match=r"no row for offices.p_kw\[step 0, bus 8\]"):
        problem.verify(result.schedule[1:])
