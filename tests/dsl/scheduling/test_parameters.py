import numpy as np
import pandas as pd
import pytest

import flexwright as fw

HAIR = 0.3 - 0.1 - 0.2
TWO_HOURS = fw.Horizon(steps=2, step="1h")


def forecast_of(forecast_kw, bus):
    problem = fw.Problem(TWO_HOURS)
    plant = problem.add("pv", fw.Renewable(bus=bus, forecast_kw=forecast_kw, curtailable=False))
    return problem._case.model.resolved(plant.p_kw).offset.tolist()


@pytest.mark.parametrize(
    ("data", "bus", "wanted"),
    [
        (pd.Series({1: 5, 0: 7}), 8, [7, 5]),
        (pd.Series({1: 5, 2: 7}), [1, 2, 3], [[5] * 3, [7] * 3]),
        (pd.Series({"t1": 5, "t2": 7}), 8, [5, 7]),
        (pd.DataFrame({18: [1, 2], 8: [3, 4]}), [8, 18], [[3, 1], [4, 2]]),
        (pd.DataFrame({2: [1, 2], 1: [3, 4]}, [1, 2]), [1, 2], [[3, 1], [4, 2]]),
        (pd.DataFrame({"8#2": [1, 2], "8": [3, 4]}), [8, 8], [[3, 1], [4, 2]]),
        (pd.DataFrame([[1, 2], [3, 4]]), [8, 18], [[1, 2], [3, 4]]),
        (pd.DataFrame({"pv": [1, 2]}), [8, 18], [[1, 1], [2, 2]]),
        (pd.DataFrame({"bus 8": [1, 2]}), 8, [1, 2]),
    ],
)
def test_series_are_matched_by_label(data, bus, wanted):
    assert forecast_of(data, bus) == wanted


@pytest.mark.parametrize(
    ("data", "bus"),
    [
        (pd.Series({8: 1, 18: 2}), [8, 18]),
        (pd.Series({18: 1, 8: 2}), [8, 18]),
        (pd.DataFrame({"kw": {8: 1, 18: 2}}), [8, 18]),
        (pd.Series({"north": 1, "south": 2}), 8),
        (pd.DataFrame({18: [1, 2]}), 8),
        (pd.DataFrame({"bus_18": [1, 2]}), 8),
        (pd.DataFrame({"n18": [1, 2]}), "n8"),
    ],
)
def test_series_with_other_labels_are_refused(data, bus):
    with pytest.raises(fw.InputError, match="forecast_kw"):
        forecast_of(data, bus)


@pytest.mark.parametrize("band", [pd.Series({8: 10, 18: 50}), pd.DataFrame({8: [1, 2], 18: [3, 4]})])
def test_values_by_bus_are_no_band(band):
    with pytest.raises(fw.InputError, match=r"p_kw.*\(lower, upper\)"):
        fw.Generator(bus=[8, 18], p_kw=band)


def test_an_ensemble_takes_only_unlabelled_pandas():
    rows = [pd.Series({"on": 0.9, "off": 0.1}), pd.Series({"off": 0.8, "on": 0.2})]
    for transitions in (rows, pd.DataFrame(rows)):
        with pytest.raises(fw.InputError, match="to_numpy"):
            fw.Ensemble(levels=[0, 1], transitions=transitions)
    assert fw.Ensemble(levels=pd.Series([0, 1])).levels.tolist() == [0, 1]


def test_a_schedule_is_verified_by_its_labels():
    problem = fw.Problem(TWO_HOURS, feeder=fw.Feeder("ieee33", load_scale=0.3))
    limits_kw = pd.DataFrame({18: [10, 20], 8: [300, 400]})
    problem.add("g", fw.Generator(bus=[8, 18], p_kw=(limits_kw, limits_kw)))
    schedule = problem.solve().schedule
    assert problem.verify(schedule.sample(frac=1, random_state=0)).summary == problem.verify(schedule).summary


@pytest.mark.parametrize(
    ("device", "quantity", "limit"),
    [
        (lambda off: fw.Battery(capacity_kwh=10, max_kw=0, initial_kwh=10, final_kwh=10 + off), "energy_kwh", 10),
        (lambda off: fw.Renewable(forecast_kw=-off, curtailable=False), "p_kw", 0),
        (lambda off: fw.Renewable(forecast_kw=5 + off, capacity_kw=5, curtailable=False), "p_kw", 5),
        (lambda off: fw.Generator(p_kw=(5 + off, 5)), "p_kw", 5),
        (lambda off: fw.Ensemble(levels=[0, 1], initial=[-off, 1], transitions=np.eye(2), nominal_kw=4), "p_kw", 4),
    ],
)
def test_rounding_is_snapped_and_a_breach_is_refused(device, quantity, limit):
    problem = fw.Problem(TWO_HOURS)
    with pytest.raises(fw.InputError):
        problem.add("d", device(1e-6))
    value = getattr(problem.add("d", device(1e-12)), quantity)
    assert problem.solve().value(value) == pytest.approx([limit] * 2, abs=1e-6)


@pytest.mark.parametrize(("off_kwh", "has_note"), [(1e-12, False), (1e-3, True)])
@pytest.mark.parametrize(("limit_kwh", "side"), [(0, -1), (10, 1)])
def test_a_battery_is_outside_its_limits_only_beyond_rounding(limit_kwh, side, off_kwh, has_note):
    problem = fw.Problem(TWO_HOURS)
    problem.add("d", fw.Battery(capacity_kwh=10, max_kw=1, initial_kwh=limit_kwh + side * off_kwh))
    assert any("starts" in note for note in problem.solve().notes) == has_note


def test_bounds_may_cross_by_rounding():
    problem = fw.Problem()
    problem.minimize(problem.variable("x", lower=0, upper=HAIR))
    assert problem.solve().objective == pytest.approx(0)
    with pytest.raises(fw.InputError, match="above its upper"):
        problem.variable("y", lower=np.inf, upper=0)


@pytest.mark.parametrize("days", [1, 1.0, np.int64(1)])
def test_days_may_be_any_whole_number(days):
    assert fw.Horizon(days=days, step="1h").steps == 24


def test_exported_names_hold_no_numpy_scalars():
    pyo = pytest.importorskip("pyomo.environ")
    problem = fw.Problem(TWO_HOURS, feeder=fw.Feeder("ieee33", load_scale=0.4, voltage_pu=(0.95, 1.05)))
    problem.add("g", fw.Generator(bus=np.array([18]), p_kw=(0, 5000)))
    names = [item.name for item in problem.compile().to_pyomo().component_data_objects((pyo.Constraint, pyo.Var))]
    assert "feeder_voltage[0,'7']" in names
    assert [name for name in names if "np." in name] == []
