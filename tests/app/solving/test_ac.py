"""`model: ac`, against pandapower, closed forms and enumeration."""

import itertools
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as pn
import pytest
from scipy.optimize import brentq, minimize_scalar
from support import ALL_BACKENDS, EXAMPLES, pandapower_feeder, quantity, write

import flexwright as fw
from flexwright._bench.families import loaded_buses
from flexwright._solving import solve

ONE_HOUR, PRICE = fw.Horizon(steps=1, step="1h"), fw.Tariff(buy_per_kwh=0.1, sell_per_kwh=0.1)


@pytest.fixture(scope="module")
def flow():
    net = pandapower_feeder("ieee33")

    def solved(load_scale, slack_pu=1.0, **injected_kw):
        net.load["scaling"], net.ext_grid["vm_pu"] = load_scale, slack_pu
        net.sgen["p_mw"] = [injected_kw.get(f"at_{bus}", 0.0) / 1000 for bus in net.bus.name]
        pp.runpp(net, numba=False, tolerance_mva=1e-11)
        return 1000 * net.res_ext_grid.p_mw[0], net.res_bus.vm_pu[1:].to_numpy()

    return solved


def one_line(r_ohm, x_ohm, p_kw=0, max_i_ka=99999, **keys):
    Path("net").mkdir()
    write("net/buses.csv", f"bus,vn_kv,p_kw,q_kvar\n1,10,0,0\n2,10,{p_kw},0\n")
    write("net/lines.csv", f"from_bus,to_bus,r_ohm,x_ohm,max_i_ka\n1,2,{r_ohm},{x_ohm},{max_i_ka}\n")
    return fw.Feeder(Path("net"), **keys)


@pytest.mark.parametrize("backend", ALL_BACKENDS)
def test_a_generator_stops_where_the_losses_eat_its_margin(flow, backend):
    problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=0.5), tariff=PRICE)
    problem.add("engine", fw.Generator(bus=18, p_kw=(0, 3000), cost_per_kwh=0.095))
    best = minimize_scalar(lambda kw: 0.1 * flow(0.5, at_18=kw)[0] + 0.095 * kw, bounds=(0, 3000))
    result = problem.solve(backend)
    assert (result.status, result.optimal_for, result.bound) == ("optimal", "AC power flow, locally", None)
    assert result.objective == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize(("model", "share"), [({}, 1e-5), ({"model": "lindistflow"}, 2e-3)])
def test_a_plant_uses_all_the_room_under_the_ceiling(flow, model, share):
    problem = fw.Problem(
        ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=0.3, voltage_pu=(0.9, 1.05), **model), tariff=PRICE
    )
    plant = problem.add("pv", fw.Renewable(bus=18, forecast_kw=2000))
    most_kw = brentq(lambda kw: flow(0.3, at_18=kw)[1].max() - 1.05, 0, 2000)
    assert (1 - share) * most_kw <= problem.solve().value(plant.p_kw)[0] <= most_kw + 1e-3


@pytest.mark.parametrize("model", [{}, {"model": "lindistflow"}])
def test_a_battery_charges_down_to_the_floor_at_a_negative_price(model):
    feeder = one_line(0.5, 3, voltage_pu=(0.95, 1.05), **model)
    problem = fw.Problem(ONE_HOUR, feeder=feeder, tariff=fw.Tariff(buy_per_kwh=-0.1, sell_per_kwh=-0.1))
    store = problem.add("store", fw.Battery(bus=2, capacity_kwh=1e5, max_kw=1e5))
    most_mw = brentq(lambda mw: abs(9.5 + (0.5 + 3j) * mw / 9.5) - 10, 0, 100)
    result = problem.solve()
    assert result.verification.secure
    assert result.value(store.p_kw)[0] == pytest.approx(1000 * most_mw, rel=0.02 if model else 1e-4)


def test_a_load_with_no_limit_stops_short_of_collapse():
    problem = fw.Problem(ONE_HOUR, feeder=one_line(1, 0.001))
    load = problem.add("load", fw.Generator(bus=2, p_kw=(-1e5, 0)))
    problem.minimize(load.p_kw.sum())
    result = problem.solve()
    assert result.verification.secure
    assert 0.99 * 25_000 <= -result.objective <= 25_000  # V² / 4R


def test_a_raised_slack_lowers_the_current():
    problem = fw.Problem(ONE_HOUR, feeder=one_line(0.1, 0.1, p_kw=1760, max_i_ka=0.1, slack_pu=1.05))
    assert problem.solve().verification.max_loading == pytest.approx(0.969, abs=0.002)
    unrepaired = problem.solve(repair=False)
    assert unrepaired.status == "no_solution" and "AC power flow has one" in unrepaired.notes[0]


@pytest.mark.parametrize("model", ["ac", "lindistflow", "socp"])
def test_infeasible_quotes_the_figures_of_ac(flow, model):
    feeder = fw.Feeder("ieee33", model=model, voltage_pu=(0.95, 1.05))
    problem = fw.Problem(ONE_HOUR, feeder=feeder, tariff=PRICE)
    problem.add("engine", fw.Generator(bus=18, p_kw=(0, 200), cost_per_kwh=1))
    result = problem.solve()
    assert result.status == "infeasible"
    assert f"is at best {flow(1.0, at_18=200)[1].min():.4f} pu" in " ".join(result.notes)


def test_stock_oberrhein_is_within_its_limits():
    result = fw.Problem(ONE_HOUR, feeder=fw.Feeder(pn.mv_oberrhein(), voltage_pu=(0.95, 1.03))).solve()
    assert (result.status, result.verification.secure) == ("optimal", True)


@pytest.mark.parametrize("backend", ["highs", "pulp"])
def test_whole_units_are_chosen_for_their_losses(flow, backend):
    problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=0.6), tariff=PRICE)
    engines = problem.add("engines", fw.Generator(bus=[6, 18, 33], p_kw=(0, 1200), cost_per_kwh=0.1))
    running = problem.variable("running", 3, lower=0, upper=3, integer=True)
    problem.require("units", engines.p_kw[0] == 400 * running)
    choices = 400 * np.array(list(itertools.product(range(4), repeat=3)))
    best = min(flow(0.6, at_6=a, at_18=b, at_33=c)[0] + a + b + c for a, b, c in choices)
    result = problem.solve(backend)
    assert (result.status, result.objective) == ("optimal", pytest.approx(0.1 * best, rel=1e-5))


def test_the_slack_is_chosen_within_its_range(flow):
    feeder = fw.Feeder("ieee33", load_scale=[0.2, 1], voltage_pu=(0.9, 1.04), slack_pu=(0.98, 1.06))
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=PRICE)
    result = problem.solve()
    highest = [brentq(lambda pu, scale=scale: flow(scale, pu)[1].max() - 1.04, 1, 1.06) for scale in (0.2, 1)]
    assert quantity(result, "substation", "slack_pu").ravel() == pytest.approx(highest, abs=2e-4)
    assert problem.verify(result.schedule).cost == pytest.approx(result.objective)


@pytest.mark.parametrize("model", ["ac", "lindistflow", "socp"])
def test_the_slack_follows_a_series(flow, model):
    feeder = fw.Feeder("ieee33", model=model, load_scale=0.3, voltage_pu=(0.9, 1.05), slack_pu=[1.03, 0.99])
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=feeder, tariff=PRICE)
    plant = problem.add("pv", fw.Renewable(bus=18, forecast_kw=2000))
    most_kw = [brentq(lambda kw, pu=pu: flow(0.3, pu, at_18=kw)[1].max() - 1.05, 0, 2000) for pu in (1.03, 0.99)]
    assert problem.solve().value(plant.p_kw) == pytest.approx(most_kw, rel=5e-3)


def test_a_radial_model_refuses_a_loop_by_name():
    net = pn.case33bw()
    net.line["in_service"] = True
    with pytest.raises(fw.InputError, match=r"meshed: line .* `lindistflow` cannot describe. Use `model: ac`"):
        fw.Problem(ONE_HOUR, feeder=fw.Feeder(net, model="lindistflow"))


@pytest.mark.parametrize("backend", [None, "pulp"])
def test_a_nodal_price_is_the_cost_of_one_more_kilowatt(backend):
    def solved(load_kw):
        problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", voltage_pu=(0.93, 1.05)), tariff=PRICE)
        problem.add("engines", fw.Generator(bus=[17, 32], p_kw=(0, 1000), cost_per_kwh=0.3))
        problem.add("load", fw.Generator(bus=14, p_kw=(-load_kw, -load_kw)))
        return problem.solve(backend)

    slope = (solved(20).objective - solved(0).objective) / 20
    assert slope > 0.2
    assert solved(10).prices_per_kwh["14"].item() == pytest.approx(slope, rel=2e-3)


def test_lindistflow_takes_over_if_the_linearisations_fail(monkeypatch):
    def failing(*arguments, **keywords):
        raise fw.SolverError("The solver failed.")

    monkeypatch.setattr(solve, "optimise_under_ac", failing)
    result = fw.load(EXAMPLES / "precool/spec.yaml", {"feeder": {"source": "ieee33", "load_scale": 0.3}}).solve()
    assert result.verification.secure and "LinDistFlow was used" in " ".join(result.notes)


def test_a_crowd_of_buildings_agrees_with_a_general_solver():
    feeder = fw.Feeder("ieee123", load_scale=0.5, voltage_pu=(0.968, 1.05))
    problem = fw.Problem(fw.Horizon(steps=4, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=[0.05, 0.3] * 2))
    thermal = {"capacity_kwh_per_c": 12, "resistance_c_per_kw": 0.6, "cop": 3.6, "max_kw": 12, "initial_c": 25}
    homes = fw.Building(bus=loaded_buses("ieee123", None) * 3, comfort_c=(22, 26), outdoor_c=33, **thermal)
    problem.add("homes", homes)
    result = problem.solve()
    assert (result.status, result.options["backend"], result.verification.secure) == ("optimal", "arrow", True)
    assert result.verification.min_voltage_pu < 0.9685
    assert result.objective == pytest.approx(problem.solve("clarabel").objective, rel=5e-4)


@pytest.mark.parametrize(
    ("case", "reference"),
    [("precool33", 1111.214), ("solar33", 1349.534), ("voltvar33", 880.058), ("meshed33", 1607.97)],
)
def test_the_references_of_ipopt(shared, case, reference):
    result = fw.load(shared / "cases" / case / "spec.yaml", {"feeder.model": "ac"}).solve()
    assert (result.status, result.verification.secure) == ("optimal", True)
    assert result.objective == pytest.approx(reference, rel=2e-5)


@pytest.mark.parametrize("limits", [{}, {"voltage_pu": (0.5, 1.5)}])
def test_generators_rescue_a_feeder_that_would_collapse(limits):
    problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=6, **limits), tariff=PRICE)
    problem.add("engines", fw.Generator(bus=[8, 18, 25, 33], p_kw=(0, 5000), q_kvar=(0, 4000), cost_per_kwh=0.3))
    assert problem.solve().verification.secure


def test_a_collapse_that_nothing_can_prevent_is_reported():
    problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=4), tariff=PRICE)
    problem.add("store", fw.Battery(bus=18, capacity_kwh=10, max_kw=10))
    assert "the power flow has no solution" in problem.solve().verification.summary


def test_the_substation_in_whole_blocks(flow):
    problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=0.5), tariff=PRICE)
    engine = problem.add("engine", fw.Generator(bus=33, p_kw=(0, 3000), cost_per_kwh=0.2))
    problem.require("blocks", problem.substation.p_kw == 500 * problem.variable("n", lower=0, upper=9, integer=True))
    assert flow(0.5, at_33=problem.solve().value(engine.p_kw)[0])[0] == pytest.approx(1500, abs=0.01)


def test_an_equality_on_the_substation_is_refused_under_a_risk():
    errors = {"forecast_error": fw.ForecastError(std=0.1), "risk": fw.Risk(0.05)}
    problem = fw.Problem(ONE_HOUR, feeder=fw.Feeder("ieee33", load_scale=0.3), **errors)
    problem.add("wind", fw.Renewable(bus=18, forecast_kw=600))
    problem.add("engine", fw.Generator(bus=2, p_kw=(0, 1500)))
    problem.require("flat", problem.substation.p_kw == 100)
    with pytest.raises(fw.InputError, match="Allow a band"):
        problem.solve()
