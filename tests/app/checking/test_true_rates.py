"""A certificate's rate against the closed form for the limit as the user wrote it."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import run_cli, write

import flexwright as fw

STEPS, DECAY = 4, np.exp(-0.1)
SPREAD = (1 - DECAY) * np.sqrt(np.cumsum(DECAY ** (2 * np.arange(STEPS))))  # of the temperature, per degree of error


def one_building(**keys):
    problem = fw.Problem(fw.Horizon(steps=STEPS, step="1h"), tariff=fw.Tariff(buy_per_kwh=0.2), risk=fw.Risk(0.05))
    keys = {"comfort_c": (22, 26), "initial_c": 25, "outdoor_c": 33} | keys
    building = fw.Building(capacity_kwh_per_c=50, resistance_c_per_kw=0.2, cop=3, max_kw=100, **keys)
    return problem, problem.add("office", building)


@pytest.mark.parametrize(("limit", "spread"), [(1e6, 5), (0, 1e-5)])
def test_tuning_spends_no_tolerance(limit, spread):
    problem = fw.Problem()
    errors = np.random.default_rng(0).normal(size=(4000, 1)) * spread
    x = problem.variable("x")
    problem.require("cap", x + problem.random("w", samples=errors) <= limit, epsilon=0.05)
    problem.maximize(x)
    assert 0.02 <= norm.sf((limit - problem.solve().objective) / spread) <= 0.05


def test_errors_from_one_table_stay_paired():
    shared = np.random.default_rng(0).normal(size=2000 * STEPS)
    draw, step = np.divmod(np.arange(len(shared)), STEPS)
    table = pd.DataFrame({"draw": draw, "step": step, "outdoor_error_c": 2 * shared, "gains_error_kw": 10 * shared})
    error = fw.ForecastError(samples=table)
    problem, office = one_building(outdoor_error_c=error, gains_error_kw=error)
    assert 0.02 <= norm.sf((26 - problem.solve().value(office.temperature_c)) / (4 * SPREAD)).max() <= 0.05


def test_soft_comfort_reports_how_often_the_band_is_left():
    problem, office = one_building(outdoor_error_c=fw.ForecastError(std=2), discomfort_per_c_h=1)
    result = problem.solve()
    true_rate = norm.sf((26 - result.value(office.temperature_c)) / (2 * SPREAD)).max()
    for verification in (result.verification, problem.verify(result.schedule)):
        (certificate,) = verification.certificates
        assert certificate.violation_rate == pytest.approx(true_rate, abs=0.03)
        assert true_rate <= 0.05 or not certificate.certified


def test_a_narrow_soft_band_always_has_a_schedule():
    problem, _ = one_building(comfort_c=(23.5, 24.5), outdoor_error_c=fw.ForecastError(std=2), discomfort_per_c_h=1)
    assert problem.solve().status == "optimal"


def under_wind_errors():
    tariff, error = fw.Tariff(buy_per_kwh=0.1, sell_per_kwh=0.1), fw.ForecastError(std=0.2)
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), tariff=tariff, forecast_error=error, risk=fw.Risk(0.05))
    problem.add("wind", fw.Renewable(forecast_kw=500, curtailable=False))
    problem.add("works", fw.Generator(p_kw=(-2000, -2000)))
    return problem


def test_a_limit_on_the_substation_is_under_the_risk():
    problem = under_wind_errors()
    diesel = problem.add("diesel", fw.Generator(p_kw=(0, 1500), cost_per_kwh=0.3, participates=False))
    problem.require("contract", problem.substation.p_kw <= 1000)
    assert 0.03 <= norm.sf((problem.solve().value(diesel.p_kw)[0] - 500) / 100) <= 0.05


def test_a_pinned_generator_takes_up_no_error():
    problem = under_wind_errors()
    pump = problem.add("pump", fw.Generator(p_kw=(-1000, 0)))
    problem.add("diesel", fw.Generator(p_kw=(0, 1500), cost_per_kwh=0.3, participates=False))
    problem.require("running", pump.p_kw == -500)
    problem.require("contract", problem.substation.p_kw <= 1000)
    shares = problem.solve().schedule.query("device == 'pump' and quantity == 'participation'")
    assert shares.value.tolist() == [pytest.approx(0, abs=1e-6)]


def test_a_clearly_exceeded_risk_ends_with_code_5(capsys):
    np.savetxt("w.csv", np.random.default_rng(0).random(4000) < 0.15, header="w", comments="")
    spec = """
    format: 1
    variables: {x: {lower: 0}}
    random: {w: {samples: w.csv}}
    constraints: {cover: {require: 'x >= w[0]', epsilon: 0.05, method: gaussian}}
    objective: {minimize: x}
    """
    assert run_cli(capsys, "solve", write("spec.yaml", spec)).code == 5
