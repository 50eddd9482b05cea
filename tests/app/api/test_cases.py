"""The acceptance cases, against values from a separate implementation."""

import pandas as pd
import pytest
from support import EXAMPLES, pandapower_extremes, quantity

import flexwright as fw


@pytest.mark.parametrize("backend", ["highs", "pulp", "pyomo"])
def test_precool33(shared, backend):
    problem = fw.load(shared / "cases/precool33/spec.yaml")
    plain = problem.solve(backend, repair=False)
    assert plain.objective == pytest.approx(1072.1773, rel=1e-5)
    assert plain.verification.min_voltage_pu == pytest.approx(0.95 - 0.0012, abs=5e-5)
    load, signs = (
        pd.read_csv(shared / "cases/precool33/day.csv").load,
        {"offices": -1 - 0.2j, "solar": 1, "storage": -1},
    )
    lowest, highest, _ = pandapower_extremes("ieee33", problem.solve(backend).schedule, load, signs)
    assert 0.95 <= lowest <= highest <= 1.05


def test_regulation123():
    problem = fw.load(EXAMPLES / "regulation/spec.yaml")
    assert 1242.8 <= problem.solve(repair=False).objective <= 1258.1
    repaired = problem.solve()
    assert repaired.verification.cost <= 1262.3
    load, signs = pd.read_csv(EXAMPLES / "regulation/day.csv").load, {"buildings": -1 - 0.1j, "solar": 1}
    lowest, highest, current_ka = pandapower_extremes("ieee123", repaired.schedule, load, signs)
    assert 0.94 <= lowest <= highest <= 1.06
    assert current_ka <= 0.421


WIND13 = {
    "beta": (259.580, 327.061, 355.055),
    "weibull": (331.706, 410.480, 572.477),
    "gaussian": (289.318, 351.921, 458.013),
}


@pytest.mark.parametrize("errors", WIND13)
def test_wind13(shared, errors):
    samples = {"forecast_error.samples": str(shared / f"data/errors/svc_paper_{errors}.csv"), "verify.repair": False}
    for method, reference in zip(("svc", "hull", "box"), WIND13[errors], strict=True):
        result = fw.load(shared / "cases/wind13/spec.yaml", samples | {"risk.method": method}).solve("highs")
        assert result.objective == pytest.approx(reference, abs=0.5)


def test_wind13_on_cbc(shared):
    result = fw.load(shared / "cases/wind13/spec.yaml").solve("pulp", repair=False)
    assert (result.objective, result.verification.cost) == pytest.approx((259.580, 337.3), abs=0.5)
    assert result.verification.certificates[0].violation_rate == pytest.approx(0.006)


def test_wind13_with_auto(shared):
    verification = fw.load(shared / "cases/wind13/spec.yaml", {"risk.method": "auto"}).solve().verification
    assert verification.certificates[0].certified
    assert verification.cost <= 295


def test_hosting33():
    result = fw.load(EXAMPLES / "hosting/spec.yaml").solve()
    assert 3315 <= quantity(result, "dg1").item() + quantity(result, "dg2").item() <= 3366
    assert result.verification.certificates[0].certified
