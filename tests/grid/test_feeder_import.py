import json
import shutil
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from pandapower.converter.matpower import to_mpc
from support import ROOT, write

import flexwright as fw
from flexwright.grid._models.lindistflow import PER_SQUARED_PU, Linearised
from flexwright.grid._powerflow import power_flow
from flexwright.grid._readers.pandapower_case import bus_names
from flexwright.grid._readers.source import read_network

pytestmark = pytest.mark.filterwarnings("ignore")


def everything():
    net = pp.create_empty_network(sn_mva=7)
    hv, mv, bar, a, b, c, lv, far, up = (
        pp.create_bus(net, kv, name=name)
        for name, kv in zip(
            ["HV", "MV", "Bar", "A", "B", "C", "LV", "Far", "Up"], [110, 20, 20, 20, 20, 10, 0.4, 20, 30], strict=True
        )
    )
    pp.create_ext_grid(net, hv, 1.02)
    pp.create_transformer(net, hv, mv, "25 MVA 110/20 kV", tap_pos=-2)
    pp.create_switch(net, mv, bar, "b")
    cable = "NA2XS2Y 1x185 RM/25 12/20 kV"
    for ends, km, parallel in (((bar, a), 3, 2), ((a, bar), 5, 1), ((b, a), 2, 1), ((b, far), 1, 1), ((far, mv), 4, 1)):
        tie = pp.create_line(net, *ends, km, cable, parallel=parallel)
    pp.create_switch(net, far, tie, "l", closed=False)
    pp.create_transformer(net, b, lv, "0.63 MVA 20/0.4 kV", tap_pos=1)
    pp.create_transformer_from_parameters(net, up, a, 2, 31, 20.5, 0.5, 6, 2, 0.2)  # fed from its low side
    pp.create_transformer_from_parameters(net, far, c, 3, 20, 10, 0.5, 6, 0, 0)
    for bus, mw in ((bar, 1), (a, 2), (lv, 0.4), (c, 1), (up, 0.5)):
        pp.create_load(net, bus, mw, mw / 3, scaling=0.9)
    pp.create_load(net, b, 9, in_service=False)
    pp.create_sgen(net, far, 1.5, -0.2)
    pp.create_shunt(net, b, -0.8, 0.01, step=2, max_step=2)
    return net


def simbench_grid():
    return pytest.importorskip("simbench").get_simbench_net("1-MV-rural--0-sw")


NETWORKS = {
    "everything": everything,
    "oberrhein": networks.mv_oberrhein,
    "cigre_mv": lambda: networks.create_cigre_network_mv(with_der="all"),
    "cigre_lv": networks.create_cigre_network_lv,
    "kerber": networks.create_kerber_dorfnetz,
    "simbench": simbench_grid,
}


def assert_matches(network, net):
    pp.runpp(net, numba=False, tolerance_mva=1e-10)
    flows = power_flow(network, network.generation_kva - network.load_kva)
    np.testing.assert_allclose(
        flows.voltage_pu[network.index(list(bus_names(net).values()))], net.res_bus.vm_pu, atol=1e-7
    )
    assert flows.substation_kw == pytest.approx(1000 * net.res_ext_grid.p_mw.sum(), rel=1e-6)
    assert 100 * flows.loading.max() == pytest.approx(
        max(net.res_line.loading_percent.max(), net.res_trafo.loading_percent.max()), rel=1e-4
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_ac_results_match_pandapower(name):
    net = NETWORKS[name]()
    assert_matches(read_network(net), net)
    pp.to_json(net, "net.json")
    assert_matches(read_network(Path("net.json")), net)


def test_excel_and_the_users_own_bus_names():
    pp.to_excel(net := everything(), "net.xlsx")
    assert_matches(read_network(Path("net.xlsx")), net)
    problem = fw.Problem(
        fw.Horizon(steps=1, step="1h"),
        feeder=fw.Feeder("net.xlsx", voltage_pu=(0.9, 1.08)),
        tariff=fw.Tariff(sell_per_kwh=1, buy_per_kwh=1),
    )
    problem.add("solar", fw.Renewable(bus=["LV", "Bar"], forecast_kw=3000))
    check = problem.solve().verification
    assert check.secure
    assert check.max_loading > 0.95


@pytest.mark.parametrize("model", ["lindistflow", "socp"])
def test_the_feeder_models_follow_taps(model):
    network = read_network(everything())
    injection_kva, linear = network.generation_kva - network.load_kva, Linearised(network)
    flows = power_flow(network, injection_kva)
    if model == "lindistflow":
        np.testing.assert_allclose(
            np.sqrt(linear.squared_voltage(linear.flow_kva(injection_kva)) / PER_SQUARED_PU),
            flows.voltage_pu,
            atol=0.004,
        )
    else:
        problem = fw.Problem(
            fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder(everything(), model=model), tariff=fw.Tariff(buy_per_kwh=1)
        )
        assert problem.solve().objective == pytest.approx(flows.substation_kw, rel=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda net: pp.create_svc(net, 3, 1, -10, 1, 145, name="SVC"), r"svc 0 \(SVC\)"),
        (lambda net: pp.set_user_pf_options(net, distributed_slack=True), "distributed_slack=False"),
        (lambda net: pp.create_dcline(net, 3, 4, 1, 1, 0, 1, 1), "dcline 0"),
        (lambda net: pp.create_load(net, 3, 1, const_z_p_percent=50), "voltage-dependent load 6"),
        (
            lambda net: pp.create_load(net, pp.create_bus(net, 20, name="Island"), 1),
            "no line connects these buses to the slack: Island",
        ),
    ],
)
def test_what_cannot_be_modelled_is_named(change, message):
    change(net := everything())
    with pytest.raises(fw.InputError, match=message):
        read_network(net)


def test_a_network_file_cannot_run_code():
    stored = json.loads(pp.to_json(everything()))
    stored["_object"]["name"] = {"_module": "pathlib", "_class": "Path", "_object": "ran"}
    stored["_object"]["extra"] = {"_module": "planted", "_class": "anything", "_object": "x"}
    write("planted.py", "open('ran', 'w')")
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(".")
        assert len(read_network(write("net.json", json.dumps(stored)))) == 9
    assert not Path("ran").exists()
    with pytest.raises(fw.InputError, match="A pickle can run code"):
        read_network(write("net.p", ""))


CASE = """
function mpc = tiny
mpc.version = '2';
mpc.baseMVA = 10;
mpc.bus = [ % in kW, as MATPOWER's distribution cases are
    5  3  0    0   0  0  1  1  0  12.66  1  1.1  0.9;
    8  1  900  400 0  0  1  1  0  12.66  1  1.1  0.9;
];
mpc.gen = [5 0 0 10 -10 1.03 100 1 10 0];
mpc.branch = [8 5 2 1 0 0 0 0 0 0 1 -360 360; 8 5 9 9 0 0 0 0 0 0 0 -360 360];
[PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, ...
    BASE_KV] = idx_bus;
Vbase = mpc.bus(1, BASE_KV) * 1e3;
Sbase = mpc.baseMVA * 1e6;
mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (Vbase^2 / Sbase);
mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
"""


def test_a_matpower_case_matches_the_two_bus_closed_form():
    network = read_network(write("case.m", CASE))
    half = 1.03**2 / 2 - (2 * 0.9 + 1 * 0.4) / 12.66**2
    expected = np.sqrt(half + np.sqrt(half**2 - 5 * (0.9**2 + 0.4**2) / 12.66**4))
    assert power_flow(network, -network.load_kva).voltage_pu[network.index(["8"])] == pytest.approx(expected)
    with pytest.raises(fw.InputError, match="is not run"):
        read_network(write("case.m", CASE + "mpc = scale_load(2, mpc);"))


def test_a_matpower_mat_file():
    to_mpc(networks.case33bw(), "case.mat", init="flat")
    network = read_network(Path("case.mat"))
    assert power_flow(network, -network.load_kva).loss_kw == pytest.approx(202.7, abs=0.05)


def test_feeder_tables_in_another_order_do_not_move_the_slack():
    shutil.copytree(ROOT / "grid/feeders/ieee13", "mine")
    header, *rows = Path("mine/buses.csv").read_text("utf-8").splitlines()
    write("mine/buses.csv", "\n".join([header, *rows[::-1]]))
    with pytest.raises(fw.InputError, match="lead away from bus 650"):
        read_network(Path("mine"))
    write("mine/buses.csv", "\n".join([header + ",slack", *rows[:0:-1], rows[0] + ",1"]))
    np.testing.assert_array_equal(read_network(Path("mine")).load_kva, read_network("ieee13").load_kva)
