"""Loops, phase shifts, held voltages and saved options, against pandapower's runpp."""

from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest
from pandapower.converter.matpower import to_mpc
from support import write

import flexwright as fw
from flexwright.grid._powerflow import power_flow
from flexwright.grid._readers.pandapower_case import bus_names
from flexwright.grid._readers.source import read_network

pytestmark = pytest.mark.filterwarnings("ignore")


def closed(net):
    net.switch.closed = True
    return net


def shifters(*taps):
    net = pp.create_empty_network()
    pp.create_buses(net, 3, [110, 20, 20])
    pp.create_ext_grid(net, 0, 1.01, va_degree=10)
    shifter = {"tap_side": "hv", "tap_neutral": 0, "tap_step_degree": 2, "tap_changer_type": "Ideal"}
    for tap in taps:
        pp.create_transformer_from_parameters(net, 0, 1, 25, 110, 20.4, 0.3, 12, 30, 0.5, 150, tap_pos=tap, **shifter)
    pp.create_line_from_parameters(net, 1, 2, 10, 0.2, 0.35, 10, 1)
    pp.create_load(net, 2, 4, 1)
    return net


def several_sources():
    net = shifters(0, 2)
    pp.create_ext_grid(net, 2, 0.99, va_degree=-143)  # the transformers are now reached from both sides
    far = pp.create_bus(net, 20)
    pp.create_line_from_parameters(net, far, 1, 3, 0.2, 0.35, 10, 1)
    for bus, mw, vm_pu in ((0, 3, 1.01), (far, 1, 1.02), (far, 2, 1.02)):
        pp.create_gen(net, bus, mw, vm_pu, scaling=0.5)
    pp.create_gen(net, 1, 9, in_service=False)
    pp.create_ext_grid(net, pp.create_bus(net, 20, in_service=False))
    return net


NETWORKS = {
    "cigre_mv": lambda: closed(networks.create_cigre_network_mv(with_der="all")),
    "oberrhein": lambda: closed(networks.mv_oberrhein()),
    "case9": networks.case9,
    "case14": networks.case14,
    "case30": networks.case30,
    "case118": networks.case118,
    "multivoltage": networks.example_multivoltage,
    "shifters": lambda: shifters(0, 8, 8),
    "several_sources": several_sources,
}


def solved(network):
    return power_flow(network, network.generation_kva - network.load_kva)


def assert_matches(network, net, names=None):
    pp.runpp(net, numba=False, tolerance_mva=1e-9)
    flows, buses = solved(network), net.res_bus[net.bus.in_service]
    at = network.index(names or [bus_names(net)[index] for index in buses.index])
    phasor_pu = buses.vm_pu * np.exp(1j * np.radians(buses.va_degree))
    np.testing.assert_allclose(flows.phasor_pu[at], phasor_pu, rtol=0, atol=1e-7)
    assert flows.substation_kw == pytest.approx(1000 * net.res_ext_grid.p_mw.sum(), abs=1e-4)
    return flows


@pytest.mark.parametrize("name", NETWORKS)
def test_meshed_networks_match_pandapower(name):
    network = read_network(net := NETWORKS[name]())
    flows, names = assert_matches(network, net), bus_names(net)
    assert network.why_not_radial()

    loss_mw = sum(net[f"res_{kind}"].pl_mw.sum() for kind in ("line", "trafo", "trafo3w", "impedance"))
    wards, ward_results = net.xward, net.res_xward
    loss_mw += (ward_results.p_mw - wards.ps_mw - wards.pz_mw * ward_results.vm_pu**2).sum()
    assert flows.loss_kw == pytest.approx(1000 * loss_mw, abs=1e-4)

    expected, found = {}, {}  # the highest loading between each two buses
    for kind, columns in (("line", ["from_bus", "to_bus"]), ("trafo", ["hv_bus", "lv_bus"])):
        for ends, percent in zip(net[kind][columns].to_numpy(), net[f"res_{kind}"].loading_percent, strict=True):
            pair = frozenset(network.index([names[end] for end in ends]))
            expected[pair] = max(expected.get(pair, 0), percent / 100)
    for ends, loading in zip(network.ends.T, flows.loading, strict=True):
        found[frozenset(ends)] = max(found.get(frozenset(ends), 0), loading)
    pairs = expected.keys() & found.keys()
    assert len(pairs) >= len(expected) - (~net.switch.closed).sum()  # an open line ends at an inner point
    np.testing.assert_allclose([found[pair] for pair in pairs], [expected[pair] for pair in pairs], atol=1e-7)

    generators = net.gen[net.gen.in_service & ~net.gen.bus.isin(net.ext_grid.bus)]
    held_mvar = net.res_gen.q_mvar.groupby(generators.bus).sum()
    at = network.index([names[bus] for bus in held_mvar.index])
    np.testing.assert_allclose((flows.injection_kva - flows.given_kva).imag[at], 1000 * held_mvar, atol=1e-3)


@pytest.mark.parametrize("name", ["case9", "case30", "case118"])
def test_meshed_matpower_cases_match_pandapower(name):
    net = NETWORKS[name]()
    net.trafo.i0_percent = 0.0  # MATPOWER has no place for it
    to_mpc(net, "case.mat", init="flat")
    assert_matches(read_network(Path("case.mat")), net, [str(index + 1) for index in net.bus.index])


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"consider_line_temperature": True, "trafo_model": "pi"},
        {"calculate_voltage_angles": np.False_},
        {"enforce_q_lims": True, "enforce_p_lims": True},
    ],
)
def test_saved_options_are_honoured(options):
    net = shifters(0, 3)
    net.line["temperature_degree_celsius"], net.line["alpha"] = 80.0, 0.004
    pp.create_sgen(net, 2, 1, q_mvar=-3, min_q_mvar=0, max_q_mvar=0, max_p_mw=0.5)
    pp.set_user_pf_options(net, **options)
    pp.to_json(net, "net.json")
    pp.to_excel(net, "net.xlsx")
    for source in (net, Path("net.json"), Path("net.xlsx")):
        assert_matches(network := read_network(source), net)
        assert not network.notes


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda net: pp.create_storage(net, 2, 0, 1, controllable=True, name="Depot"), "storage 0 (Depot)"),
        (lambda net: pp.create_storage(net, 2, -1, 1, soc_percent=0), "storage 0"),
        (lambda net: pp.create_sgen(net, 2, 1, controllable=True), "sgen 0"),
        (lambda net: pp.set_user_pf_options(net, trafo_loading="power"), "trafo_loading=power"),
        (lambda net: pp.set_user_pf_options(net, enforce_q_lims=True), "static generators only"),
        (lambda net: pp.create_poly_cost(net, 0, "ext_grid", 3), "poly_cost"),
        (lambda net: pp.create_ext_grid(net, 0, 1.01, 10, max_p_mw=2), "ext_grid.max_p_mw"),
        (lambda net: pp.create_switch(net, 1, 0, "l", in_ka=0.1), "switch.in_ka"),
    ],
)
def test_what_is_left_out_is_noted(change, note):
    pp.create_gen(net := shifters(0), 2, 1, controllable=False)
    change(net)
    (found,) = read_network(net).notes
    assert note in found


def test_unlike_parallel_cables_leave_a_feeder_radial():
    pp.create_line_from_parameters(net := shifters(0), 2, 1, 7, 0.2, 0.1, 300, 1)
    assert_matches(network := read_network(net), net)
    assert not network.why_not_radial()
    assert "charging current: 1-2" in network.notes[0]


def test_buses_that_a_switch_joins_keep_the_strictest_limits():
    net = shifters(0)
    for lower, upper in ((0.9, 1.04), (0.95, 1.1)):
        pp.create_switch(net, 2, pp.create_bus(net, 20, min_vm_pu=lower, max_vm_pu=upper), "b")
    network = read_network(net)
    assert network.voltage_limits_pu[:, network.index(["1", "2"])].T.tolist() == [[0, np.inf], [0.95, 1.04]]


BUSES = """bus,vn_kv,p_kw,q_kvar,slack,vm_pu,va_degree,gen_kw,gen_kvar,min_vm_pu,max_vm_pu,max_gen_kvar
a,20,0,0,1,1.02,,,,,,
b,20,3000,900,,,,200,-50,0.95,1.05,
c,20,500,100,,1.01,,1000,,,1.04,700
d,20,0,0,1,,-1,,,,,
"""
LINES = """from_bus,to_bus,r_ohm,x_ohm,max_i_ka,in_service
a,b,1,2,0.3,
b,c,1,2,0.3,True
c,a,1,2,0.3,1
d,b,1,2,0.3,1
d,c,1,2,0.3,False
"""


def tables(buses=BUSES, lines=LINES):
    Path("mine").mkdir(exist_ok=True)
    write("mine/buses.csv", buses)
    write("mine/lines.csv", lines)
    return read_network(Path("mine"))


def test_meshed_tables_match_pandapower():
    net = pp.create_empty_network()
    pp.create_buses(net, 4, 20, name=list("abcd"))
    pp.create_ext_grid(net, 0, 1.02)
    pp.create_ext_grid(net, 3, 1.0, -1)
    pp.create_loads(net, [1, 2], [3, 0.5], [0.9, 0.1])
    pp.create_sgen(net, 1, 0.2, -0.05)
    pp.create_gen(net, 2, 1, 1.01)
    pp.create_lines_from_parameters(net, [0, 1, 2, 3], [1, 2, 0, 1], 1, 1, 2, 0, 0.3)
    assert_matches(network := tables(), net)
    at = network.index(["b", "c"])
    assert network.voltage_limits_pu[:, at].T.tolist() == [[0.95, 1.05], [0, 1.04]]
    assert network.held_kvar[:, at[1]].tolist() == [-np.inf, 700]
    assert not network.notes


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("min_vm_pu", "vmin_pu", "Did you mean 'min_vm_pu'"),
        ("gen_kw", "gen_mw", "Did you mean 'gen_kw'"),
        ("max_gen_kvar", "shunt_mvar", "Did you mean 'shunt_kvar'"),
        ("in_service", "status", "Did you mean 'in_service'"),
        ("1.01,,1000", "1.01,,", "buses.csv:4: vm_pu is the voltage that a generator holds"),
        ("1.01,,1000,", "1.01,,1000,5", "buses.csv:4: the reactive power follows"),
        ("1.01,,1000", "1.01,3,1000", "buses.csv:4: only a slack bus"),
        ("0.95,1.05", "1.05,0.95", "buses.csv:3: max_vm_pu"),
        ("b,c,1", "b,b,1", "lines.csv:3: both ends"),
    ],
)
def test_doubtful_tables_are_refused(old, new, message):
    with pytest.raises(fw.InputError, match=message):
        tables(BUSES.replace(old, new), LINES.replace(old, new))


def test_other_columns_are_noted():
    (note,) = tables(BUSES.replace("max_gen_kvar", "customers")).notes
    assert "buses.csv are not used: customers" in note


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("input.json", '{"version": "1.0", "type": "input", "data": {"node": []}}', "power-grid-model"),
        ("input.json", '{"node": [], "line": []}', "power-grid-model"),
    ],
)
def test_other_formats_are_recognised(name, text, message):
    with pytest.raises(fw.InputError, match=message):
        read_network(write(name, text))
