"""The acceptance cases, against values from a separate implementation."""

import pandas as pd
import pytest
from support import EXAMPLES, pandapower_extremes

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
