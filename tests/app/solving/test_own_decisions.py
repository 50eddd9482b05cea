"""Injections, voltages and loadings in the user's algebra, against pandapower."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from scipy.optimize import brentq, minimize_scalar

import flexwright as fw

RATING_KA = 0.3


@pytest.fixture(scope="module")
def net():
    return pandapower.networks.case33bw()


@pytest.fixture(scope="module")
def flow():
    net = pandapower.networks.case33bw()
    pp.create_sgens(net, net.bus.index, 0.0)

    def solved(kva_by_bus, load_scale=1.0):
        kva = pd.Series(kva_by_bus, dtype=complex).reindex(net.bus.index, fill_value=0).to_numpy()
        net.sgen["p_mw"], net.sgen["q_mvar"], net.load["scaling"] = kva.real / 1000, kva.imag / 1000, load_scale
        pp.runpp(net, numba=False, tolerance_mva=1e-9)
        return net.res_bus.vm_pu.to_numpy(), net.res_line.i_ka.to_numpy() / RATING_KA

    return solved


def on_feeder(net, steps=1, *, sections=None, **feeder):
    feeder = fw.Feeder(net, **{"max_current_ka": RATING_KA} | feeder)
    return fw.Problem(fw.Horizon(steps=steps, step="1h"), feeder=feeder, **sections or {})


@pytest.mark.parametrize("backend", ["highs", "clarabel"])
@pytest.mark.parametrize(("buses", "most_loading"), [([17], 1.0), ([17, 32, 24], 1.0), ([2], 0.8)])
def test_hosting_capacity_is_that_of_bisection(net, flow, backend, buses, most_loading):
    problem = on_feeder(net, 2, load_scale=[1.0, 0.4])
    size_kw = problem.variable("size_kw")
    problem.add("pv", fw.Injection(bus=buses, p_kw=size_kw))
    problem.require("rise", problem.feeder.voltage_pu <= 1.05)
    problem.require("heat", problem.feeder.loading <= most_loading)
    problem.maximize(size_kw)
    result = problem.solve(backend)

    def excess(kw):
        voltage_pu, loading = flow(dict.fromkeys(buses, kw), 0.4)
        return max(voltage_pu.max() - 1.05, loading.max() - most_loading)

    assert result.status == "optimal" and result.verification.secure
    assert result.objective == pytest.approx(brentq(excess, 0, 9000, xtol=1e-3), rel=5e-5)
    assert problem.verify(result.schedule).secure


def test_a_voltage_in_the_objective(net, flow):
    problem = on_feeder(net)
    kvar = problem.variable("kvar")
    problem.add("svc", fw.Injection(bus=29, q_kvar=kvar))
    problem.minimize(((problem.feeder.voltage_pu - 0.97) ** 2).sum())
    best = minimize_scalar(
        lambda q: ((flow({29: 1j * q})[0] - 0.97) ** 2).sum(), bounds=(0, 4000), options={"xatol": 1}
    )
    assert problem.solve().objective == pytest.approx(best.fun, rel=1e-4)


@pytest.mark.parametrize("worst", [lambda x: x.sum(), lambda x: x.max(), lambda x: fw.maximum(x[0], x[1])])
def test_a_loading_in_the_objective(net, flow, worst):
    problem = on_feeder(net)
    problem.add("plant", fw.Injection(bus=5, p_kw=problem.variable("kw")))
    problem.minimize(worst(problem.feeder.loading[0, ["0-1", "4-5"]]))

    def truth(kw):
        return float(worst(fw.stack(list(flow({5: kw})[1][[0, 4]]))).offset)

    best = minimize_scalar(truth, bounds=(0, 6000), options={"xatol": 0.1})
    assert problem.solve().objective == pytest.approx(best.fun, rel=2e-4)


def test_a_loading_that_is_limited_from_below_is_the_true_one(net, flow):
    problem = on_feeder(net)
    kw = problem.variable("kw", lower=0)
    problem.add("load", fw.Injection(bus=5, p_kw=-kw))
    problem.require("busy", problem.feeder.loading[:, "0-1"] >= 0.9)
    problem.minimize(kw)
    assert problem.solve().objective == pytest.approx(brentq(lambda p: flow({5: -p})[1][0] - 0.9, 0, 3000), rel=5e-5)


def test_an_injection_may_follow_its_own_voltage(net, flow):
    problem = on_feeder(net)
    droop = problem.add("droop", fw.Injection(bus=17, q_kvar=10_000 * (1 - problem.feeder.voltage_pu[:, "17"])))
    kvar = brentq(lambda q: 10_000 * (1 - flow({17: 1j * q})[0][17]) - q, 0, 2000)
    assert problem.solve().value(droop.q_kvar) == pytest.approx([kvar], rel=1e-4)


def test_a_voltage_out_of_reach_is_infeasible(net):
    problem = on_feeder(net)
    problem.add("pv", fw.Injection(bus=17, p_kw=problem.variable("kw", lower=0, upper=100)))
    problem.require("floor", problem.feeder.voltage_pu[:, "17"] >= 0.99)
    assert problem.solve().status == "infeasible"


def test_prices_include_the_users_limit(net):
    def solved(extra_kw):
        problem = on_feeder(net, sections={"tariff": fw.Tariff(buy_per_kwh=0.1)})
        problem.add("diesel", fw.Generator(bus=17, p_kw=(0, 2000), cost_per_kwh=0.3))
        problem.add("extra", fw.Injection(bus=12, p_kw=-extra_kw))
        problem.require("floor", problem.feeder.voltage_pu[:, "15"] >= 0.95)
        return problem.solve()

    slope = (solved(5).objective - solved(-5).objective) / 10
    assert solved(0).prices_per_kwh.loc[0, "12"] == pytest.approx(slope, rel=5e-3)


@pytest.mark.parametrize("repair", [True, False])
@pytest.mark.parametrize("model", ["lindistflow", "socp", "none", "ac"])
def test_every_model_takes_an_injection_and_gives_voltages_afterwards(net, flow, model, repair):
    problem = on_feeder(net, model=model, voltage_pu=(0.9, 1.1), sections={"tariff": fw.Tariff(buy_per_kwh=0.1)})
    kw = problem.variable("kw", upper=500)
    problem.add("pv", fw.Injection(bus=17, p_kw=kw, q_kvar=0.2 * kw))
    spread = abs(problem.feeder.voltage_pu - 1)  # which nothing uses
    result, (voltage_pu, loading) = problem.solve(repair=repair), flow({17: 500 + 100j})
    assert np.ravel(result.value(spread)) == pytest.approx(1 - voltage_pu, abs=1e-6)
    assert np.ravel(result.value(problem.feeder.loading[:, "5-25"])) == pytest.approx(loading[24], abs=1e-6)


def test_each_scenario_has_its_voltages(net, flow):
    problem = on_feeder(net, sections={"regulation": fw.Regulation(up_per_kw_h=1, down_per_kw_h=0)})
    kw = problem.variable("kw", lower=0)
    problem.add("reserve", fw.Injection(bus=17, p_kw=fw.stack([0, 0, kw]).reshape(3, 1, 1)))
    problem.require("rise", problem.feeder.lower.voltage_pu <= 1.02)
    most_kw = brentq(lambda p: flow({17: p})[0].max() - 1.02, 0, 4000)
    assert problem.solve().variables["kw"] == pytest.approx(most_kw, rel=5e-5)


def test_verify_reports_what_the_expression_cannot_give_and_a_broken_voltage(net):
    problem = on_feeder(net)
    kw = problem.variable("kw", lower=0)
    problem.add("pv", fw.Injection(bus=[17, 32], p_kw=kw))
    problem.require("rise", problem.feeder.voltage_pu <= 1.02)
    problem.maximize(kw)
    schedule = problem.solve().schedule
    unequal = schedule.assign(value=schedule.value * np.where(schedule.bus == "17", 0.5, 1))
    assert "pv.p_kw" in problem.verify(unequal).worst_breaches[0]
    assert "rise" in problem.verify(schedule.assign(value=schedule.value * 1.01)).worst_breaches[0]


def test_shapes_and_labels():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"))
    by_bus = pd.Series({"b": 2.0, "a": 1.0})
    x = problem.variable("x", lower=by_bus, upper=by_bus)
    y = problem.variable("y", lower=[3, 4], upper=[3, 4])
    given = {"data": by_bus, "named": x, "steps": y[:, None], "units": y[None, :]}
    units = {name: problem.add(name, fw.Injection(bus=["a", "b"], p_kw=power)) for name, power in given.items()}
    with pytest.raises(fw.InputError, match="steps or for the units"):
        problem.add("unclear", fw.Injection(bus=["a", "b"], p_kw=problem.variable("z", 2, lower=0, upper=0)))
    with pytest.raises(fw.InputError, match="labels"):
        problem.add("others", fw.Injection(bus=["a", "c"], p_kw=x[None, :]))
    result = problem.solve()
    found = [np.asarray(result.value(unit.p_kw)).tolist() for unit in units.values()]
    assert found == [[[1, 2], [1, 2]], [[1, 2], [1, 2]], [[3, 3], [4, 4]], [[3, 4], [3, 4]]]


def test_refusals_name_their_cause(net):
    problem = on_feeder(net, model="socp")
    with pytest.raises(fw.InputError, match="random term"):
        problem.add("noise", fw.Injection(bus=3, p_kw=problem.random("w", mean=[0], cov=[[1]])))
    with pytest.raises(fw.InputError, match="no entry is called '99'"):
        problem.feeder.voltage_pu[:, "99"]
    problem.minimize(problem.feeder.loading.sum())
    with pytest.raises(fw.InputError, match="loading is used, which `model: socp`"):
        problem.solve()


def with_errors(net):
    sections = {"forecast_error": fw.ForecastError(std=0.1), "risk": fw.Risk(epsilon=0.05)}
    problem = on_feeder(net, voltage_pu=(0.9, 1.05), sections=sections)
    return problem, problem.add("pv", fw.Renewable(bus=17, forecast_kw=500, curtailable=False))


def test_forecast_errors_leave_less_room_and_refuse_what_cannot_follow_them(net, flow):
    problem, _ = with_errors(net)
    kw = problem.variable("kw")
    problem.add("new", fw.Injection(bus=17, p_kw=kw))
    problem.maximize(kw)
    assert problem.solve().objective < brentq(lambda p: flow({17: p})[0].max() - 1.05, 0, 4000) - 500 - 1.6 * 50
    problem.require("rise", problem.feeder.voltage_pu <= 1.04)
    with pytest.raises(fw.InputError, match=r"rise.*forecast errors"):
        problem.solve()
    problem, pv = with_errors(net)
    problem.add("mirror", fw.Injection(bus=3, p_kw=-pv.p_kw))
    with pytest.raises(fw.InputError, match=r"mirror.*cannot follow"):
        problem.solve()


def test_a_spec_may_call_its_own_variable_feeder():
    Path("spec.yaml").write_text(
        """
format: 1
horizon: {steps: 1, step: 1h}
feeder: {source: ieee33}
devices: {pv: {type: injection, bus: 18, p_kw: 2 * feeder}}
variables: {feeder: {upper: 7}}
objective: {maximize: sum(pv.p_kw)}
"""
    )
    assert fw.load("spec.yaml").solve().objective == pytest.approx(14)


def test_updates_reach_injections_and_loadings(net, flow):
    problem = on_feeder(net)
    share, size_kw = problem.parameter("share", 1.0), problem.variable("size_kw")
    problem.add("pv", fw.Injection(bus=2, p_kw=share * size_kw))
    problem.add("load", fw.Injection(bus=9, p_kw=-100))
    loading = problem.feeder.loading
    problem.require("heat", loading <= 0.8)
    problem.maximize(size_kw)
    first = problem.solve()
    problem.update({"share": 0.5, "load.p_kw": -300, "feeder.max_current_ka": RATING_KA * 1.1})
    most_kw = brentq(lambda kw: flow({2: kw / 2, 9: -300})[1].max() - 0.88, 0, 30_000)
    assert problem.solve().objective == pytest.approx(most_kw, rel=5e-5)
    assert np.max(np.asarray(first.value(loading))) == pytest.approx(0.8, abs=1e-5)


def test_equal_export_limits_from_a_spec_and_from_its_saved_result(flow):
    Path("spec.yaml").write_text(
        """
format: 1
horizon: {steps: 2, step: 1h}
feeder: {source: ieee33, load_scale: [0.4, 1.0], max_current_ka: 0.3}
variables: {limit_kw: {size: 2}}
devices: {sites: {type: injection, bus: [18, 25, 33], p_kw: limit_kw}}
constraints: {rise: feeder.voltage_pu <= 1.05}
objective: {maximize: sum(limit_kw)}
"""
    )
    fw.load("spec.yaml").solve().save("out")
    result = fw.load_result("out")
    for step, scale in enumerate([0.4, 1.0]):
        most_kw = brentq(lambda kw, s: flow(dict.fromkeys([17, 24, 32], kw), s)[0].max() - 1.05, 0, 4000, (scale,))
        assert result.variables["limit_kw"][step] == pytest.approx(most_kw, rel=5e-5)
    assert result.value('feeder.voltage_pu[:, "18"]') == pytest.approx([1.05, 1.05], abs=1e-6)
