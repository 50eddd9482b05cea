"""Devices at the edge of what they can do: the verdicts, and plain control's, against closed forms."""

import highspy
import numpy as np
import pytest
from scipy.stats import norm

import flexwright as fw


def hours(steps, buy=1.0, tariff=None, **sections):
    tariff = fw.Tariff(buy_per_kwh=buy, **(tariff or {}))
    return fw.Problem(fw.Horizon(steps=steps, step="1h"), tariff=tariff, **sections)


TANK = {"volume_l": 200, "initial_c": 50, "comfort_c": (45, 80), "max_kw": 2}
ROOM = {"max_kw": 1, "initial_c": 20, "comfort_c": (20, 40), "outdoor_c": [20, 20, 10], "mode": "heating"}
ROOM |= {"capacity_kwh_per_c": 2, "resistance_c_per_kw": 4}


@pytest.mark.parametrize(
    ("device", "secure"),
    [
        (fw.Tank(**TANK, draw_kw=[0, 0, 6]), False),
        (fw.Tank(**TANK, draw_kw=[0, 0, 6], discomfort_per_c_h=1), None),
        (fw.Tank(**TANK, draw_kw=[0, 0, 2]), None),
        (fw.Tank(**TANK, final_c=70), False),
        (fw.Tank(**TANK, draw_kw=[0, 0, 6], thermal_kw="p_kw"), False),
        (fw.Building(**ROOM, cop=1), False),
        (fw.Building(**ROOM, thermal_kw="p_kw"), False),
        (fw.Building(**ROOM, cop=3), None),
        (fw.Battery(capacity_kwh=10, max_kw=[4, 4, 0], final_kwh=6), False),
        (fw.Battery(capacity_kwh=10, max_kw=2, final_kwh=6), None),
    ],
)
def test_plain_control_is_insecure_where_it_breaks_a_device_s_own_limit(device, secure):
    problem = hours(3)
    problem.add("device", device)
    assert problem.solve().plain_control["secure"] is secure
    problem.variable("unused", 1, lower=0, upper=1)  # plain control now goes through the judge
    assert problem.solve().plain_control["secure"] is secure


@pytest.mark.parametrize(("export_kw", "status"), [(1150, "optimal"), (1050, "infeasible")])
def test_losses_count_towards_the_connection_under_a_lossless_model(export_kw, status):
    feeder = fw.Feeder("ieee33", load_scale=0.2, model="none")
    problem = hours(1, feeder=feeder, connection=fw.Connection(export_kw=export_kw))
    problem.add("pv", fw.Renewable(bus=18, forecast_kw=2050, curtailable=False))  # pandapower: 1102.4 kW go out
    assert problem.solve().status == status


@pytest.mark.parametrize(
    ("battery", "connection", "path_kwh"),
    [
        ({"initial_kwh": 0, "max_kva": 2}, {}, [2, 4, 5, 5]),
        ({"initial_kwh": 0}, {"import_kw": 2}, [2, 4, 5, 5]),
        ({"initial_kwh": 0}, {"import_kw": [1, 0, 1, 1]}, [1, 1, 2, 3]),
        ({"initial_kwh": 0, "final_kwh": 10}, {"import_kw": 2}, [2, 4, 6, 8]),
        ({"initial_kwh": 4, "self_discharge_per_h": 0.5}, {"import_kw": 0}, [2, 1, 0.5, 0.25]),
        ({"initial_kwh": 15}, {"export_kw": 2}, [13, 11, 10, 10]),
    ],
)
def test_a_battery_returns_as_fast_as_the_other_limits_allow(battery, connection, path_kwh):
    prices = np.array([4.0, 3, 2, 1])
    problem = hours(4, prices, connection=fw.Connection(**connection) if connection else None)
    store = problem.add("store", fw.Battery(capacity_kwh=10, min_kwh=5, max_kw=6, **battery))
    result = problem.solve()
    assert result.status == "optimal"
    assert np.asarray(result.value(store.energy_kwh)) == pytest.approx(path_kwh, abs=1e-4)
    before_kwh = np.array([battery["initial_kwh"], *path_kwh[:-1]]) * (1 - battery.get("self_discharge_per_h", 0))
    assert result.objective == pytest.approx(prices @ (path_kwh - before_kwh).clip(0), abs=1e-3)


def test_a_slow_return_has_duals():
    problem = hours(2, connection=fw.Connection(import_kw=2))
    problem.add("store", fw.Battery(capacity_kwh=10, min_kwh=3, max_kw=6))
    problem.require("least", (bought := problem.variable("bought")) >= 1)
    problem.minimize(7 * bought)
    assert float(problem.solve().dual("least")) == pytest.approx(7, rel=1e-4)


def test_a_battery_below_its_limit_does_not_discharge_to_keep_another():
    problem = hours(2, connection=fw.Connection(import_kw=[9, 1]))
    problem.add("load", fw.Load(p_kw=[9, 2]))
    problem.add("store", fw.Battery(capacity_kwh=10, min_kwh=5, max_kw=6, initial_kwh=3))
    assert problem.solve().status == "infeasible"


@pytest.mark.parametrize("model", ["ac", "lindistflow"])
def test_a_battery_returns_as_fast_as_the_voltage_allows(model):
    problem = hours(2, feeder=fw.Feeder("ieee33", load_scale=0.2, voltage_pu=(0.95, 1.05), model=model))
    problem.add("store", fw.Battery(bus=18, capacity_kwh=3000, min_kwh=2000, max_kw=1500))
    result = problem.solve()
    assert result.verification.secure
    assert result.voltages_pu["18"].to_numpy() == pytest.approx(0.95, abs=1e-3)


@pytest.mark.parametrize("backend", ["pulp", "pyomo"])
def test_a_battery_that_has_no_choice_solves_on_cbc(backend):
    pytest.importorskip(backend)
    problem = hours(2, [0.14, -0.08], {"sell_per_kwh": [0.09, -0.12], "demand_per_kw": 0.2})
    battery = {"capacity_kwh": 10, "max_kw": 4, "min_kwh": 3, "self_discharge_per_h": 0.05, "wear_per_kwh": 0.03}
    problem.add("store", fw.Battery(**battery, initial_kwh=1.53, max_charge_kw=[0.9, 3.74]))
    result = problem.solve(backend, solver="cbc")
    assert result.status == "optimal"
    assert result.objective == pytest.approx(0.9 * (0.14 - 0.08 + 0.2))


@pytest.mark.parametrize(("max_kw", "initial_kwh"), [(3.85, 12.49), (1.13, 12.68)])
def test_cbc_and_highs_agree_on_a_battery_above_its_capacity(max_kw, initial_kwh):
    pytest.importorskip("pulp")
    tariff, regulation = fw.Tariff(buy_per_kwh=0.2), fw.Regulation(up_per_kw_h=0.1, down_per_kw_h=0.1)
    problem = fw.Problem(fw.Horizon(steps=6, step="30min"), tariff=tariff, regulation=regulation)
    problem.add("store", fw.Battery(capacity_kwh=10, max_kw=max_kw, initial_kwh=initial_kwh, efficiency=0.9))
    result = problem.solve("pulp")
    assert (result.status, result.objective) == ("optimal", pytest.approx(problem.solve("highs").objective))


def shaded(errors, risk, **plant):
    problem = hours(2, 0.1, {"demand_per_kw": 1}, risk=risk, forecast_error=errors)
    problem.add("load", fw.Load(p_kw=10))
    problem.add("pv", fw.Renewable(forecast_kw=5, capacity_kw=10, **plant))
    return problem.solve()


def test_plain_control_pays_the_margin_of_its_own_errors():
    result = shaded(fw.ForecastError(std=0.9), fw.Risk(epsilon=0.05))
    assert result.plain_control["cost"] == pytest.approx(1 + 5 + norm.ppf(0.95) * 4.5, abs=1e-4)


def test_a_margin_beyond_zero_output_is_named_and_its_remedy_works(tmp_path):
    result = shaded(fw.ForecastError(std=0.9), fw.Risk(epsilon=0.05), curtailable=False)
    assert "`samples`" in result.notes[0]
    np.savetxt(path := tmp_path / "errors.csv", np.random.default_rng(0).normal(0, 0.9, 400), header="pv", comments="")
    result = shaded(fw.ForecastError(samples=path), fw.Risk(epsilon=0.05, method="cvar"))
    assert result.objective == pytest.approx(1 + 10, abs=1e-4)


def test_verify_charges_the_same_margin_as_the_solve():
    sections = {"feeder": fw.Feeder("ieee33"), "forecast_error": fw.ForecastError(std=0.2)}
    problem = hours(1, 0.1, {"demand_per_kw": 1}, risk=fw.Risk(epsilon=0.05, draws=1000), **sections)
    problem.add("pv", fw.Renewable(bus=18, forecast_kw=400))
    result = problem.solve()
    assert problem.verify(result.schedule).cost == pytest.approx(result.objective, rel=1e-6)


def test_a_tank_with_a_cop_curve_that_cannot_keep_warm_is_infeasible():
    problem = hours(3)
    cop = "interp(temperature_c, [30, 50, 70], [3.6, 2.8, 1.6])"
    problem.add("tank", fw.Tank(**TANK | {"max_kw": [0, 1.5, 1.5]}, min_kw=1.5, draw_kw=8, cop=cop))
    result = problem.solve()
    assert result.status == "infeasible" and "tank.comfort" in result.notes[0]


def test_the_note_on_calls_says_that_discomfort_is_charged():
    problem = hours(1, regulation=fw.Regulation(up_per_kw_h=1, down_per_kw_h=1))
    problem.add("tank", fw.Tank(**TANK, discomfort_per_c_h=0.1))
    assert "Discomfort is" in problem.solve().notes[-1]


def test_an_exported_building_cannot_heat_and_cool_at_once(tmp_path):
    problem = hours(1, 0.0)
    room = ROOM | {"mode": "both", "outdoor_c": 20, "comfort_c": (20, 20)}
    problem.maximize(problem.add("room", fw.Building(**room, cop=3, cooling_cop=3)).p_kw.sum())
    assert problem.compile().write(tmp_path / "room.mps") == []
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "room.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("model", "backend", "words"), [("socp", None, "Set feeder.model to ac"), ("lindistflow", "clarabel", "integer")]
)
def test_a_sell_price_above_the_buy_price_is_refused_in_those_words(model, backend, words):
    problem = hours(1, 0.1, {"sell_per_kwh": 0.2}, feeder=fw.Feeder("ieee33", load_scale=0.1, model=model))
    problem.add("store", fw.Battery(bus=2, capacity_kwh=2000, max_kw=1000, initial_kwh=1000, final_kwh=0))
    with pytest.raises(fw.InputError, match=f"tariff.sell_per_kwh: a sell price above the buy price needs .*{words}"):
        problem.solve(backend)
