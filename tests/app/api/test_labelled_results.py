"""Values by label, formulas after the solve, and the user's variables in the report."""

import numpy as np
import pandas as pd
import pytest

import flexwright as fw

TIMES = pd.date_range("2025-10-26 01:00", periods=4, freq="1h", tz="Europe/Berlin", name="time")  # the clocks change


@pytest.fixture
def solved():
    horizon = fw.Horizon(steps=4, step="1h", start="2025-10-26T01:00", timezone="Europe/Berlin")
    problem = fw.Problem(horizon, tariff=fw.Tariff(buy_per_kwh=0.2, sell_per_kwh=0.1))
    plants = problem.add("plants", fw.Renewable(bus=[7, 3], forecast_kw=10))
    problem.add("roof", fw.Renewable(forecast_kw=[1, 2, 3, 4]))
    made = problem.variable("made", (4, 2), lower=0, upper=9)
    problem.variable("spare", 3, lower=1, upper=1)
    problem.require("demand", made.sum(1) >= [1, 2, 10, 11])
    problem.require("cap", plants.p_kw <= [4, 20])
    problem.minimize((made * pd.Series({"gas": 2.0, "oil": 5.0})).sum())
    return problem.solve(duals=True), plants, made


def test_expressions_come_back_by_time_bus_and_label(solved):
    result, plants, made = solved
    power = result.value(plants.p_kw, labelled=True)
    assert (list(power.index), str(power.index.tz)) == (list(TIMES), "Europe/Berlin")
    assert power.iloc[0].to_dict() == {"7": 4, "3": 10}
    assert result.value(made, labelled=True).loc[TIMES[3]].to_dict() == {"gas": 9, "oil": 2}
    assert list(result.value(made[2:, 1], labelled=True).items()) == [(TIMES[2], 1), (TIMES[3], 2)]
    assert result.value(made.sum(), labelled=True) == 24
    assert isinstance(result.value(made), np.ndarray)


@pytest.mark.parametrize("is_loaded", [False, True])
def test_formulas_and_duals_keep_their_labels(solved, tmp_path, is_loaded):
    result = solved[0]
    if is_loaded:
        result.save(tmp_path / "out")
        result = fw.load_result(tmp_path / "out")
    assert result.value("sum(plants.p_kw, 1) + roof.p_kw + substation.p_kw") == pytest.approx(np.zeros(4))
    assert result.value("made[:, 1] * roof.p_kw", labelled=True).to_dict() == dict(
        zip(TIMES, [0, 0, 3, 8], strict=True)
    )
    assert result.value("sum(made, 0)", labelled=True).to_dict() == {"gas": 21, "oil": 3}
    assert result.value("spare", labelled=True).to_dict() == {0: 1, 1: 1, 2: 1}
    assert result.dual("demand", labelled=True).to_dict() == dict(zip(TIMES, [2, 2, 5, 5], strict=True))
    assert result.dual("cap", labelled=True).loc[TIMES[1]].to_dict() == pytest.approx({"7": -0.1, "3": 0})
    with pytest.raises(fw.InputError, match="unknown name 'mad'"):
        result.value("mad")


def test_a_formula_has_the_prices_that_were_solved_for():
    problem = fw.Problem(fw.Horizon(steps=2, step="30min"), tariff=fw.Tariff(buy_per_kwh=[2, 4], sell_per_kwh=[2, 4]))
    problem.add("roof", fw.Renewable(forecast_kw=10))
    result = problem.solve()
    problem.update({"tariff.buy_per_kwh": 9})
    assert result.value("step_h * tariff.buy_per_kwh @ substation.p_kw") == pytest.approx(result.objective)


def test_with_no_start_the_index_is_the_step():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"))
    x = problem.variable("x", (2, 2, 3), lower=1, upper=1)
    frame = problem.solve().value(x, labelled=True)
    assert (frame.index.name, frame.shape, frame.columns.nlevels) == ("step", (2, 6), 2)


def test_variables_over_time_are_charted(solved):
    report = solved[0]._repr_html_()
    assert "Variable: made" in report
    assert " oil" in report
    assert "Variable: spare" not in report
