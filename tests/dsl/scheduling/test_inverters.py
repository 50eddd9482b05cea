import highspy
import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from support import quantity

import flexwright as fw


def selling(prices=(1,), **sections):
    tariff = fw.Tariff(buy_per_kwh=list(prices), sell_per_kwh=list(prices))
    return fw.Problem(fw.Horizon(steps=len(prices), step="1h"), tariff=tariff, **sections)


def plant_that_owes_kvar(forecast_kw=100, **sections):
    problem = selling(**sections)
    plant = problem.add("pv", fw.Renewable(forecast_kw=forecast_kw, max_kva=100))
    problem.require("support", plant.q_kvar >= 60)
    return problem


def rows(device, **values):
    return pd.DataFrame({"step": 0, "device": device, "quantity": list(values), "value": list(values.values())})


@pytest.mark.parametrize("backend", ["clarabel", "highs"])
def test_each_unit_ends_on_its_circle_where_the_prices_point(backend):
    problem = selling([3])
    plant = problem.add("pv", fw.Renewable(forecast_kw=500, table=pd.DataFrame({"bus": [1, 2], "max_kva": [50, 100]})))
    problem.minimize(-4 * plant.q_kvar.sum())
    result = problem.solve(backend)
    assert result.objective == pytest.approx(-5 * 150, rel=1e-4)
    np.testing.assert_allclose(quantity(result, "pv", "q_kvar"), [[40, 80]], rtol=1e-2)
    assert problem.verify(result.schedule).breaches == 0
    assert result.plain_control["cost"] == pytest.approx(-3 * 150)


def test_a_battery_keeps_its_rating_in_every_scenario():
    problem = selling([0], regulation=fw.Regulation(up_per_kw_h=1, down_per_kw_h=1))
    problem.add("cell", fw.Battery(capacity_kwh=900, initial_kwh=400, max_kw=200, efficiency=0.9, max_kva=100))
    assert problem.solve().objective == pytest.approx(-2 * 100, rel=1e-5)


def test_reactive_power_has_the_sign_of_the_devices_active_power():
    def lowest_pu(device, q_kvar):
        problem = selling(feeder=fw.Feeder("ieee33"))
        problem.add("unit", device)
        return problem.verify(rows("unit", p_kw=0, q_kvar=q_kvar)).min_voltage_pu

    raised_pu = lowest_pu(fw.Generator(bus=18, p_kw=(0, 0), q_kvar=(0, 300)), 300)
    assert lowest_pu(fw.Renewable(bus=18, forecast_kw=0, max_kva=300), 300) == raised_pu
    assert lowest_pu(fw.Battery(bus=18, capacity_kwh=1, max_kw=1, max_kva=300), -300) == raised_pu


def test_verify_names_a_breach_in_kva_and_forgives_rounding():
    problem = selling()
    problem.add("pv", fw.Renewable(forecast_kw=5, max_kva=2))
    assert problem.verify(rows("pv", p_kw=2.4, q_kvar=-1.8)).worst_breaches == [
        "pv.max_kva[step 0] is 1 kVA over its limit"
    ]
    assert problem.verify(rows("pv", p_kw=1.414, q_kvar=-1.415)).breaches == 0


def test_a_plant_that_cannot_be_curtailed_is_told_the_rating_it_needs():
    problem = selling([1, 1])
    problem.add("pv", fw.Renewable(forecast_kw=[90, 130], max_kva=100, curtailable=False))
    result = problem.solve()
    assert result.status == "infeasible"
    assert "pv.max_kva[step 1] is 100 kVA, and the inverter needs 30 kVA more" in " ".join(result.notes)


def test_under_errors_the_rating_is_a_limit_at_the_risk():
    risk = fw.Risk(epsilon=0.05, method="gaussian", scope="individual")
    problem = plant_that_owes_kvar(forecast_error=fw.ForecastError(std=0.1), risk=risk)
    result = problem.solve()
    assert quantity(result, "pv")[0, 0] == pytest.approx(80 / (1 + 0.1 * norm.ppf(0.95)), rel=1e-4)
    for verification in (result.verification, problem.verify(result.schedule)):
        assert verification.certificates[0].violation_rate == pytest.approx(0.05, abs=0.01)


def test_with_no_risk_the_rate_of_passing_the_rating_is_reported():
    result = plant_that_owes_kvar(forecast_kw=72, forecast_error=fw.ForecastError(std=0.1)).solve()
    room_kw = np.sqrt(100**2 - quantity(result, "pv", "q_kvar")[0, 0] ** 2)
    assert result.verification.certificates[0].violation_rate == pytest.approx(norm.sf(room_kw, 72, 7.2), abs=0.02)


def test_a_linear_export_stays_just_inside_the_circle():
    plant_that_owes_kvar().compile().write("model.mps")
    highs = highspy.Highs()
    highs.readModel("model.mps")
    highs.run()
    assert -80 <= highs.getObjectiveValue() < -79


@pytest.mark.parametrize("fixed", [{"q_per_p": 0}, {"table": pd.DataFrame({"q_per_p": [0.2]})}])
def test_a_fixed_power_factor_is_refused_beside_a_rating(fixed):
    with pytest.raises(fw.InputError, match=r"q_per_p fixes the reactive power, and max_kva"):
        selling().add("pv", fw.Renewable(forecast_kw=1, max_kva=1, **fixed))
