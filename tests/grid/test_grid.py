import numpy as np
import pandapower as pp
import pandas as pd
import pytest
from support import EXAMPLES, pandapower_extremes, pandapower_feeder, quantity

import flexwright as fw
from flexwright.grid._powerflow import power_flow
from flexwright.grid._readers.source import read_network


@pytest.mark.parametrize("name", ["ieee13", "ieee33", "ieee37", "ieee123", "ieee8500"])
def test_power_flow_matches_pandapower(name):
    network, net = read_network(name), pandapower_feeder(name)
    order = network.index(net.bus.name)
    scales = np.random.default_rng(0).uniform(-0.3, 1.0, (2, len(network)))
    flows = power_flow(network, -scales * network.load_kva)
    for point, scale in enumerate(scales):
        net.load["scaling"] = scale[order]
        pp.runpp(net, numba=False, init="flat")
        np.testing.assert_allclose(flows.voltage_pu[point, order], net.res_bus.vm_pu, atol=1e-7)
        np.testing.assert_allclose(flows.current_ka[point, order[net.line.to_bus]], net.res_line.i_ka, atol=1e-6)
        assert flows.substation_kw[point] == pytest.approx(1000 * net.res_ext_grid.p_mw[0], rel=1e-6)
        assert flows.loss_kw[point] == pytest.approx(1000 * net.res_line.pl_mw.sum(), rel=1e-5)


def test_a_point_without_solution_does_not_spoil_the_batch():
    network = read_network("ieee33")
    flows = power_flow(network, -np.array([[1.0], [30.0]]) * network.load_kva)
    assert flows.converged.tolist() == [True, False]
    assert flows.loss_kw[0] == pytest.approx(202.7, abs=0.05)


def test_the_power_flow_is_the_upper_of_the_two_solutions(tmp_path):
    """|V|² = b ± √(b² - |S z|²), with b = 1/2 - Re(S conj(z)), for loads up to and beyond the nose of that curve."""
    (tmp_path / "buses.csv").write_text("bus,vn_kv,p_kw,q_kvar\na,1,0,0\nb,1,0,0\n", "utf-8")
    (tmp_path / "lines.csv").write_text("from_bus,to_bus,r_ohm,x_ohm,max_i_ka\na,b,0.1,0.2,1\n", "utf-8")
    rng, impedance_pu = np.random.default_rng(0), 0.1 + 0.2j
    load_pu = rng.uniform(0, 5, 2000) * np.exp(2j * np.pi * rng.random(2000))
    half = 0.5 - (load_pu * impedance_pu.conjugate()).real
    under_root = half**2 - abs(load_pu * impedance_pu) ** 2
    upper_pu = np.sqrt(half + np.sqrt(np.where(under_root > 0, under_root, np.nan)))
    flows = power_flow(read_network(tmp_path), np.column_stack([0 * load_pu, -1000 * load_pu]))
    np.testing.assert_allclose(flows.voltage_pu[:, 1], upper_pu, atol=1e-6)


def dense_lindistflow(net, injection_kva):
    """Squared voltages, line flows and losses from the textbook path matrix."""
    below = np.zeros((len(net.line), len(net.bus)))
    for line in reversed(net.line.index):
        below[line, net.line.to_bus[line]] = 1
        below[line] += below[(net.line.from_bus == net.line.to_bus[line]).to_numpy()].sum(axis=0)
    demand = 1000 * (net.load.p_mw + 1j * net.load.q_mvar).to_numpy() - injection_kva
    demand[net.shunt.bus.to_numpy(int)] += 1000j * net.shunt.q_mvar.to_numpy()
    flow, base = below @ demand, 1000 * net.bus.vn_kv[0] ** 2
    r, x = net.line.r_ohm_per_km.to_numpy(), net.line.x_ohm_per_km.to_numpy()
    return 1 - 2 * (r * flow.real + x * flow.imag) @ below / base, flow, r @ abs(flow) ** 2 / base


@pytest.mark.parametrize("seed", range(6))
def test_reduced_tree_equals_the_full_model(seed):
    rng, net = np.random.default_rng(seed), pandapower_feeder("ieee123")
    at = rng.integers(len(net.bus), size=3 * seed + 1)
    kva = rng.uniform(0, 200, len(at)) + 1j * rng.uniform(-90, 90, len(at))
    squared, flow, loss_kw = dense_lindistflow(
        net, np.bincount(at, kva.real, 119) + 1j * np.bincount(at, kva.imag, 119)
    )
    lowest, rating_ka = np.sqrt(squared.min()), abs(flow).max() / (np.sqrt(3) * 4160)

    def solve(floor_pu, max_current_ka):
        feeder = fw.Feeder("ieee123", voltage_pu=(floor_pu, 1.2), max_current_ka=max_current_ka)
        problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=feeder, tariff=fw.Tariff(loss_per_kwh=1))
        units = problem.add("units", fw.Generator(bus=list(net.bus.name[at]), p_kw=(0, 200), q_kvar=(-90, 90)))
        problem.require("fixed", units.p_kw == kva.real, units.q_kvar == kva.imag)
        return problem.solve(repair=False)

    assert solve(lowest - 1e-5, rating_ka * 1.0001).objective == pytest.approx(loss_kw, rel=1e-6)
    assert solve(lowest + 1e-4, 9).status == "infeasible"
    assert solve(0.5, rating_ka * 0.999).status == "infeasible"


@pytest.mark.parametrize("backend", ["highs", "clarabel"])
def test_line_limit_is_a_circle(backend):
    feeder = fw.Feeder("ieee33", load_scale=0, max_current_ka=0.05)
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=feeder, tariff=fw.Tariff(sell_per_kwh=1, buy_per_kwh=1))
    problem.add("solar", fw.Renewable(bus=3, forecast_kw=5000, q_per_p=0.75))
    exact_kw = 0.8 * np.sqrt(3) * 12.66 * 50
    assert 0.999 * exact_kw <= quantity(problem.solve(backend, repair=False), "solar").item() <= exact_kw + 1e-4


def test_repair_clears_what_pandapower_finds():
    problem, load = fw.load(EXAMPLES / "precool/spec.yaml"), pd.read_csv(EXAMPLES / "precool/day.csv").load
    signs = {"offices": -1, "solar": 1, "storage": -1}
    plain, repaired = problem.solve(repair=False), problem.solve()
    assert pandapower_extremes("ieee33", plain.schedule, load, signs)[0] == pytest.approx(
        plain.verification.min_voltage_pu
    )
    assert plain.verification.min_voltage_pu < 0.95
    assert plain.verification.secure is False
    assert 0.95 <= pandapower_extremes("ieee33", repaired.schedule, load, signs)[0] < 0.9505
    assert repaired.verification.secure
