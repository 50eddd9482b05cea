import copy

import numpy as np
import pandapower as pp
import pandapower.networks as networks
import pytest

import flexwright as fw
from flexwright.grid._balanced import BalancedNetwork
from flexwright.grid._circuit import Conditions
from flexwright.grid._powerflow import power_flow
from flexwright.grid._readers.source import read_network

pytestmark = pytest.mark.filterwarnings("ignore")

GRID = {"s_sc_max_mva": 40, "rx_max": 0.3, "x0x_max": 2.5, "r0x0_max": 0.2}
CORE = {"vk0_percent": 3.5, "vkr0_percent": 0.9, "mag0_percent": 300, "mag0_rx": 0.2, "si0_hv_partial": 0.7}
TAPS = {"tap_neutral": 0, "tap_step_percent": 2.5, "tap_pos": 1, "tap_changer_type": "Ratio"}
ZERO = {"r0_ohm_per_km": 0.8, "x0_ohm_per_km": 0.3, "c0_nf_per_km": 500}
EMPTY = pp.create_empty_network(sn_mva=3)


def cable(net, first, second, km, **more):
    return pp.create_line_from_parameters(net, first, second, km, 0.2, 0.08, 800, 0.27, **ZERO, **more)


def street(group="Dyn", shift=150, tap_side="hv", names=("Grid", "MV", "LV", "Bar", "Mid", "End")):
    net = copy.deepcopy(EMPTY)
    pp.create_buses(net, 6, [20, 20, 0.4, 0.4, 0.4, 0.4], name=names)
    pp.create_ext_grid(net, 0, 1.02, 10, **GRID)
    cable(net, 0, 1, 3)
    pp.create_transformer_from_parameters(
        net, 1, 2, 0.25, 20.5, 0.41, 1.2, 4, 0.6, 0.4, shift, tap_side, vector_group=group, **TAPS, **CORE
    )
    pp.create_switch(net, 2, 3, "b")
    cable(net, 3, 4, 0.2, parallel=2, df=0.8)
    cable(net, 5, 4, 0.15)
    pp.create_asymmetric_load(net, 5, 0.02, 0.004, 0.009, 0.005, 0.001, -0.002, scaling=0.9)
    return net


def busy(*args):
    net = street(*args)
    pp.create_switch(net, 5, cable(net, 3, 5, 0.4), "l", closed=False)
    cable(net, 2, 5, 0.6)
    pp.create_line_from_parameters(net, 2, 4, 1, 1, 1, 0, 1, in_service=False, **ZERO)
    pp.create_asymmetric_load(net, 4, 0.012, 0, 0.003, 0.002, type="delta")
    pp.create_asymmetric_load(net, 1, 0.3, 0.1, 0, 0.05)
    pp.create_asymmetric_load(net, 4, 9, in_service=False)
    pp.create_asymmetric_sgen(net, 3, 0, 0.015, 0, 0, 0.003, scaling=0.5)
    pp.create_asymmetric_sgen(net, 5, 0, 0, 0.006, type="delta")
    pp.create_load(net, 4, 0.02, 0.006, scaling=1.2)
    pp.create_load(net, 5, 0.01, 0.002, type="delta")
    pp.create_sgen(net, 5, 0.008, -0.001, type="wye")
    pp.create_shunt(net, 4, -0.01, 0.001, step=2, max_step=2)
    return net


def ours(source, load_scale=1.0):
    network, scale = read_network(source), np.array(load_scale)
    conditions = Conditions(scale, np.zeros((), int))
    return power_flow(network, network.fixed_injection_kva(scale), None, 1e-11, conditions)


def solved(net):
    net = copy.deepcopy(net)
    net.sn_mva = 0.01  # its outer loop stops at a fixed mismatch in per unit of this
    pp.runpp_3ph(net, tolerance_mva=1e-11, max_iteration=200, numba=False)
    return net


def phasors(flows, site):
    return flows.phasor_pu[[flows.network.nodes.index(f"{site}.{phase}") for phase in (1, 2, 3)]]


def assert_agrees(flows, net):
    result = solved(net).res_bus_3ph
    buses = flows.network.index([f"{name}.{phase}" for name in net.bus.name for phase in (1, 2, 3)])
    expected = [result[f"vm_{p}_pu"] * np.exp(1j * np.radians(result[f"va_{p}_degree"])) for p in "abc"]
    found = flows.network.circuit.across(flows.phasor_pu)[buses]
    error_pu = abs(found - np.transpose(expected).ravel()).max()
    assert error_pu < 1e-6


@pytest.mark.parametrize(
    "winding", [("Dyn", 150, "hv"), ("Dyn", -30, "lv"), ("YNyn", 0, "hv"), ("YNyn", 180, "lv")], ids=str
)
def test_voltages_and_the_substation_agree_with_pandapower(winding):
    assert_agrees(flows := ours(net := busy(*winding)), net)
    expected_mw = solved(net).res_line_3ph.filter(regex="^p_._from").loc[0].sum()  # res_ext_grid_3ph misses some
    assert flows.substation_kw == pytest.approx(1000 * expected_mw, abs=2e-3)


def test_the_european_test_feeder_agrees_with_pandapower():
    net = networks.ieee_european_lv_asymmetric()
    assert_agrees(ours(net), net)


def test_two_external_grids_keep_their_own_voltages():
    net = street()
    pp.create_ext_grid(net, 1, 1.021, 10.1, **GRID)
    assert_agrees(ours(net), net)


def test_load_scale_leaves_generation_alone():
    flows = ours(net := busy(), 0.5)
    net.load.scaling *= 0.5
    net.asymmetric_load.scaling *= 0.5
    assert_agrees(flows, net)


@pytest.mark.parametrize("connection", ["wye", "delta"])  # the worse side of the transformer is the low, then the high
def test_loadings_agree_with_pandapower(connection):
    net = street()
    net.asymmetric_load["type"], net.line["max_loading_percent"] = connection, 50.0
    flows, net = ours(net), solved(net)
    loading = dict(zip(flows.network.branch_labels(), flows.loading, strict=True))
    for number, phase in enumerate("abc", 1):
        column = f"loading_{phase}_percent"
        assert loading[f"line1.{number}"] == pytest.approx(net.res_line_3ph[column][1] / 50, rel=1e-4)
        assert loading[f"transformer.trafo0.{number}"] == pytest.approx(net.res_trafo_3ph[column][0] / 100, rel=1e-4)


@pytest.mark.parametrize(("suffix", "save"), [("json", pp.to_json), ("xlsx", pp.to_excel)])
def test_files_are_read_like_objects(tmp_path, suffix, save):
    save(net := busy(), str(path := tmp_path / f"net.{suffix}"))
    assert ours(path).voltage_pu == pytest.approx(ours(net).voltage_pu, abs=1e-8)


def test_asymmetric_elements_out_of_service_leave_it_balanced():
    net = street()
    net.asymmetric_load["in_service"] = False
    assert isinstance(read_network(net), BalancedNetwork)


def test_what_runpp_3ph_skips_counts_as_balanced():
    net, plain = street(), street()
    pp.create_storage(net, 4, 0.03, 1, 0.01, scaling=0.5)
    pp.create_sgen(net, 5, 0.01, type="PV")
    pp.create_load(plain, 4, 0.015, 0.005)
    pp.create_sgen(plain, 5, 0.01, type="wye")
    assert_agrees(flows := ours(net), plain)
    assert any("skips" in note and "sgen 0" in note and "storage 0" in note for note in flows.network.notes)


@pytest.mark.parametrize(("group", "earthing_ohm"), [("Yzn", 0), ("Yzn5", 0.02 + 0.01j), ("Dyn", 0.02 + 0.01j)])
def test_the_zero_sequence_meets_the_winding_and_three_times_its_earthing(group, earthing_ohm):
    net = street(group)
    net.line["c0_nf_per_km"], net.trafo["mag0_percent"] = 0.0, 1e12
    net.trafo["rn_ohm"], net.trafo["xn_ohm"] = earthing_ohm.real, earthing_ohm.imag
    flows, base_v = ours(net), 400 / 3**0.5
    drawn_a = np.conj(900 * np.array([20 + 5j, 4 + 1j, 9 - 2j]) / (base_v * phasors(flows, "End")))
    winding_ohm = complex(0.9, (3.5**2 - 0.9**2) ** 0.5) / 100 * 0.41**2 / 0.25
    assert -base_v * phasors(flows, "LV").sum() / drawn_a.sum() == pytest.approx(winding_ohm + 3 * earthing_ohm)


def test_a_switch_has_its_impedance_in_each_phase():
    net, plain = street(), street()
    net.switch["z_ohm"], plain.switch["closed"] = 0.01 * 5**0.5, False
    zero = {"r0_ohm_per_km": 0.02, "x0_ohm_per_km": 0.01, "c0_nf_per_km": 0}
    pp.create_line_from_parameters(plain, 2, 3, 1, 0.02, 0.01, 0, 1, **zero)
    assert_agrees(ours(net), plain)


def test_a_shift_of_120_degrees_only_renames_the_phases():
    net, plain = street("YNyn", 120), street("YNyn", 0)
    for columns in (["p_a_mw", "p_b_mw", "p_c_mw"], ["q_a_mvar", "q_b_mvar", "q_c_mvar"]):
        plain.asymmetric_load[columns] = np.roll(net.asymmetric_load[columns], 1)
    assert phasors(ours(net), "End") == pytest.approx(np.roll(phasors(ours(plain), "End"), -1), abs=1e-8)


def test_a_lines_conductance_is_a_shunt_at_each_end():
    net, plain = street(), street()
    net.line.loc[2, ["g_us_per_km", "g0_us_per_km"]] = 2e6
    for bus in (4, 5):
        pp.create_shunt(plain, bus, 0, 2 * 0.15 / 2 * 0.4**2)
    assert_agrees(ours(net), plain)


def test_a_shunt_at_the_external_grid_is_in_parallel_with_it():
    net = street("YNyn", 0)
    net.ext_grid["rx_max"], net.ext_grid["r0x0_max"], net.ext_grid["x0x_max"] = 0.0, 0.0, 1.0
    plain = copy.deepcopy(net)
    pp.create_shunt(net, 0, 10)
    plain.ext_grid["s_sc_max_mva"] += 1.1 * 10
    assert_agrees(ours(net), plain)


def test_with_no_earthed_winding_there_are_three_wires():
    net, earthed = street("Yd"), street("Dyn")
    with pytest.raises(fw.InputError, match="asymmetric_load 0 is in wye, but no winding earths bus End"):
        read_network(net)
    for one, connection in ((net, "wye"), (earthed, "delta")):
        one.asymmetric_load["type"] = "delta"
        pp.create_load(one, 4, 0.03, type=connection)
    flows = ours(net)
    assert_agrees(reference := ours(earthed), earthed)
    first, second, _ = phasors(reference, "End")
    assert flows.voltage_pu[flows.network.index(["End.1.2"])] == pytest.approx(abs(first - second) / 3**0.5)
    assert flows.network.index(["Bar.1.2"]) == flows.network.index(["LV.1.2"])


def placed(network, name):
    return [network.buses[bus] for bus in sorted(network.placement([name]).indices)]


def test_every_name_of_a_bus_is_usable():
    network = read_network(street(names=("Grid", "MV", "a", "Bar 1.5", "A", "No. 4.1")))
    assert placed(network, "Bar 1.5.2") == placed(network, "a.2") == placed(network, "3.2") == ["a.2"]
    assert placed(network, "A.3") == ["A.3"]
    assert placed(network, "No. 4.1") == ["No. 4.1.1", "No. 4.1.2", "No. 4.1.3"]
    assert placed(network, "No. 4.1.1.3") == ["No. 4.1.1", "No. 4.1.3"]
    assert placed(read_network(street(names=["same"] * 6)), "5.2") == ["5.2"]


def test_a_name_that_is_a_bus_and_a_phase_is_refused():
    network = read_network(street(names=("1", "2", "3", "4", "7", "7.2")))
    assert placed(network, "7.1") == ["7.1"] and placed(network, "7.2.1") == ["7.2.1"]
    with pytest.raises(fw.InputError, match="both a bus and a phase of bus 7"):
        network.placement(["7.2"])


def test_buses_keep_their_limits_and_places():
    net = street()
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = [0, 0, 0.9, 0.95, np.nan, 0], [2, 2, 1.05, 1.1, np.nan, 2]
    net.bus.loc[4, "geo"] = '{"coordinates": [3, 4], "type": "Point"}'
    network = read_network(net)
    merged, free = network.index(["LV.3", "Mid.2"])
    assert network.voltage_limits_pu[:, [merged, free]].T.tolist() == [[0.95, 1.05], [0, np.inf]]
    assert network.position[free].tolist() == [3, 4]


@pytest.mark.parametrize(("lost", "name"), [(("line", 2), "End"), (("switch", 0), "Mid")])
def test_what_is_cut_off_is_named(lost, name):
    net = street()
    net[lost[0]] = net[lost[0]].drop(lost[1])
    assert any("29.7 kW" in note and f"{name}.1" in note for note in read_network(net).notes)


@pytest.mark.parametrize(
    ("kind", "column", "value", "message"),
    [
        ("line", "x0_ohm_per_km", np.nan, "x0_ohm_per_km of line 0"),
        ("ext_grid", "x0x_max", None, "x0x_max of ext_grid 0"),
        ("ext_grid", "s_sc_max_mva", 0, "ext_grid 0 needs"),
        ("trafo", "mag0_rx", np.nan, "mag0_rx of trafo 0"),
        ("trafo", "rn_ohm", "0,5", "rn_ohm of trafo 0"),
        ("trafo", "vkr0_percent", 9, "trafo 0 needs"),
        ("trafo", "vector_group", None, "trafo 0 has no vector_group"),
        ("trafo", "vector_group", "Yyn", "trafo 0 has the vector_group Yyn"),
        ("trafo", "vector_group", "Dyn11", "Set that to 330"),
        ("trafo", "vector_group", "YNyn", "cannot shift by 150"),
        ("line", "length_km", 0, "line 0 needs"),
        ("asymmetric_load", "type", "house", "type of asymmetric_load 0"),
        ("asymmetric_load", "p_b_mw", np.nan, "asymmetric_load 0 lacks a power"),
    ],
)
def test_bad_data_is_named(kind, column, value, message):
    net = street()
    net[kind] = net[kind].drop(columns=column) if value is None else net[kind].assign(**{column: value})
    with pytest.raises(fw.InputError, match=message):
        read_network(net)


def test_other_elements_are_refused_by_name():
    net = street()
    pp.create_gen(net, 4, 0.01, name="engine")
    with pytest.raises(fw.InputError, match=r"beside asymmetric loads or generators: gen 0 \(engine\)"):
        read_network(net)


def test_a_plant_on_one_phase_uses_all_the_room_under_the_ceiling():
    net = street()
    feeder = fw.Feeder(net, voltage_pu=(0.9, 1.05))
    problem = fw.Problem(
        fw.Horizon(steps=1, step="1h"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=0.1, sell_per_kwh=0.1)
    )
    plant = problem.add("pv", fw.Renewable(bus="End.2", forecast_kw=80))
    result = problem.solve()
    assert (result.status, result.verification.secure) == ("optimal", True)
    pp.create_asymmetric_sgen(net, 5, p_b_mw=result.value(plant.p_kw)[0] / 1000)
    assert 1.05 - 1e-5 < solved(net).res_bus_3ph.filter(like="vm_").to_numpy().max() < 1.05 + 1e-6


def test_results_list_each_bus_once_and_an_index_still_names_it():
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder(street()), tariff=fw.Tariff(buy_per_kwh=0.1))
    problem.add("pump", fw.Load(bus="5.2", p_kw=1))
    names = [f"{name}.{phase}" for name in street().bus.name for phase in (1, 2, 3)]
    assert sorted(problem.solve().voltages_pu) == sorted(names)


def test_the_pi_model_is_refused():
    pp.set_user_pf_options(net := street(), trafo_model="pi")
    with pytest.raises(fw.InputError, match="trafo_model='t'"):
        read_network(net)
