"""Circuits of every shape give OpenDSS's power flow, and get their limits in the right places."""

import numpy as np
import pytest
from opendss_engine import BASES, TRUNK, WIRE, agreeing, as_complex, fixed_flows, grid_of, node_voltages_pu, solved

import flexwright as fw
from flexwright.grid._readers.source import read_grid

WYE, DELTA = "b.1 b.2 b.3", "b.1.2 b.2.3 b.3.1"
BETWEEN = "New Load.b bus1=b.1.2 phases=1 conn=delta kv={0} kw=60\nNew Load.b3 bus1=b conn=delta kv={0} kw=90\n"
TO_EARTH = "New Load.b1 bus1=b.1 phases=1 kv={0} kw=40\n"
LINE = f"New Line.ab bus1=a bus2=b length=1 {WIRE}\n"
ON_B = LINE + BETWEEN.format(12.47) + TO_EARTH.format(7.2)
FOUR_WIRES = """New WireData.w gmr=0.0244 diam=0.721 rac=0.306 runits=mi radunits=in gmrunits=ft normamps=530
New LineGeometry.g nconds=4 nphases=3 reduce=no
~ cond=1 wire=w x=-4 h=28 units=ft cond=2 wire=w x=-1.5 h=28 cond=3 wire=w x=3 h=28 cond=4 wire=w x=0 h=24
"""


def bank(conns, low="b", more=""):
    own = f"buses=[a {low}] conns=[{conns}] kvs=[12.47 0.48] kvas=[500 500] xhl=5 %noloadloss=0.2 %imag=1 {more}"
    return f"New Transformer.t {own}\n{BETWEEN.format(0.48)}"


def single(name, high, low, kvs):
    return f"New Transformer.{name} phases=1 buses=[{high} {low}] kvs=[{kvs}] kvas=[200 200] xhl=2\n"


def centre_tapped(high, kv):
    own = f"buses=[{high} b.1.0 b.0.2] kvs=[{kv} 0.12 0.12] kvas=[99 99 99] xhl=2 xht=2 xlt=1.4"
    return f"New Transformer.ct phases=1 windings=3 {own}\n{TO_EARTH.format(0.12)}"


CIRCUITS = {  # what is added to the trunk, and the buses that it brings
    "wye-wye": (bank("wye wye") + TO_EARTH.format(0.277), WYE),
    "delta-wye": (bank("delta wye", more="leadlag=lead taps=[1.025 1]") + TO_EARTH.format(0.277), WYE),
    "wye-delta": (bank("wye delta"), DELTA),
    "delta-delta": (bank("delta delta"), DELTA),
    "corner earthed": (bank("delta delta", "b.1.2.3") + "New Reactor.e phases=1 bus1=b.3 r=0.01 x=0", DELTA),
    "neutral impedance": (bank("delta wye", "b.1.2.3.4", "wdg=2 rneut=0.1 xneut=0.1") + TO_EARTH.format(0.277), WYE),
    "unearthed star": (bank("delta wye", "b.1.2.3.4", "wdg=2 rneut=-1"), DELTA),
    "floating primary": (bank("wye delta").replace("[a ", "[a.1.2.3.4 "), DELTA),
    "open delta": (
        single("x", "a.1.2", "b.1.2", "12.47 0.48")
        + single("y", "a.2.3", "b.2.3", "12.47 0.48")
        + BETWEEN.format(0.48),
        DELTA,
    ),
    "open wye": (
        single("x", "a.1", "b.1.2", "7.2 0.48") + single("y", "a.2", "b.2.3", "7.2 0.48") + BETWEEN.format(0.48),
        DELTA,
    ),
    "centre tap": (centre_tapped("a.1", 7.2) + "New Load.b bus1=b.1.2 phases=1 kv=0.24 kw=9", "b.1 b.2"),
    "high leg": (
        centre_tapped("a.1", 7.2) + single("y", "a.2", "b.2.3", "7.2 0.24") + BETWEEN.format(0.24),
        f"{DELTA} b.1 b.2",
    ),
    "corner at earth": (bank("delta delta", "b.1.2.0").replace("bus1=b ", "bus1=b.1.2.0 "), "b.1.2 b.1 b.2"),
    "floating star": (ON_B + "New Capacitor.f bus1=b bus2=b.4.4.4 kv=12.47 kvar=300", WYE),
    "star on its own bus": (ON_B + "New Capacitor.f bus1=b bus2=n.1.1.1 kv=12.47 kvar=300", WYE),
    "earthed behind a floating star": (bank("wye wye").replace("[a ", "[a.1.2.3.4 "), DELTA),
    "zigzag": (
        bank("delta delta")
        + "".join(single(f"z{at}", f"b.{at}.{at + 3}", f"b.0.{at % 3 + 4}", "0.16 0.16") for at in (1, 2, 3)),
        WYE,
    ),
    "floating bank": (
        LINE + "".join(single(f"t{at}", f"b.{at}.4", f"c.{at}.{at % 3 + 1}", "7.2 0.48") for at in (1, 2, 3)),
        f"{WYE} c.1.2 c.2.3 c.3.1",
    ),
    "neutral on node 1": (
        f"{FOUR_WIRES}New Line.ab bus1=a.1.2.3.0 bus2=b.2.3.4.1 geometry=g length=1 units=km\n"
        "New Load.b bus1=b.2.1 phases=1 kv=7.2 kw=300",
        "b.2 b.3 b.4",
    ),
    "centre tap on node 3": (
        centre_tapped("a.1", 7.2).replace("b.1.0 b.0.2", "b.1.3 b.3.2").replace("bus1=b.1 ", "bus1=b.1.3 ")
        + "New Reactor.e phases=1 bus1=b.3 r=5 x=0",
        "b.1 b.2",
    ),
    "neutral as its own line": (
        f"{LINE}New Line.n phases=1 bus1=a.0 bus2=b.4 length=1 {WIRE}\nNew Load.b bus1=b.1.4 phases=1 kv=7.2 kw=300",
        WYE,
    ),
    "three windings": (
        "New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta] kvs=[12.47 4.16 0.48] kvas=[900 900 300]\n"
        + TO_EARTH.format(2.4)
        + "New Load.c bus1=c conn=delta kv=0.48 kw=80",
        f"{WYE} c.1.2 c.2.3 c.3.1",
    ),
    "autotransformer": (
        "New AutoTrans.t buses=[a b] conns=[s w] kvs=[12.47 4.16] kvas=[900 900] xhx=6\n" + TO_EARTH.format(2.4),
        WYE,
    ),
    "neutral wire": (
        f"{FOUR_WIRES}New Line.ab bus1=a.1.2.3.0 bus2=b.1.2.3.4 geometry=g length=1 units=km\n"
        "New Reactor.e phases=1 bus1=b.4 r=10 x=0\nNew Load.b bus1=b.1.4 phases=1 kv=7.2 kw=700",
        WYE,
    ),
    "reactors": (
        "New Reactor.ab bus1=a bus2=b r=0.2 x=2\nNew Reactor.b bus1=b kv=12.47 kvar=300 rp=9000\n"
        + TO_EARTH.format(7.2),
        WYE,
    ),
    "capacitors": (
        ON_B + "New Capacitor.s bus1=b kv=12.47 numsteps=3 kvar=[100 200 300] states=[1 1 0] r=[1 1 1]\n"
        "New Capacitor.d bus1=b kv=12.47 kvar=300 conn=delta\nNew Capacitor.f bus1=b bus2=b.4.4.4 kv=12.47 kvar=90",
        WYE,
    ),
    "fault": (ON_B + "New Fault.f bus1=b.1 r=500", WYE),
    "reversed": (ON_B.replace("bus2=b", "bus2=b.1.3.2"), WYE),
    "negative sequence": (ON_B + "Edit Vsource.source sequence=negative angle=30", WYE),
    "loop": (ON_B + f"New Line.sb bus1=b bus2=s length=4 {WIRE}\nNew Line.twin like=ab bus1=a bus2=b", WYE),
    "open tie": (ON_B + "New Line.tie bus1=s bus2=b switch=yes\nOpen Line.tie 2", WYE),
    "open conductor of a loop": (ON_B + f"New Line.sb bus1=s bus2=b length=4 {WIRE}\nOpen Line.sb 1 2", WYE),
    "disabled": (ON_B + "New Load.x bus1=b kw=900 enabled=no\nNew Line.x bus1=b bus2=x enabled=no", WYE),
    "two sources": (ON_B + "New Vsource.two bus1=b basekv=12.47 pu=1.01 angle=-1 mvasc3=50 mvasc1=40", WYE),
    "source off its base": (ON_B + "Edit Vsource.source basekv=12 pu=1.05", WYE),
    "earthed by a resistor": (
        ON_B + "Edit Vsource.source bus2=s.4.4.4\nNew Reactor.e phases=1 bus1=s.4 r=2 x=0",
        WYE,
    ),
    "odd names": (f"New Line.ab bus1=a bus2=B-1_#x/y length=1 {WIRE}", "b-1_#x/y.1 b-1_#x/y.2 b-1_#x/y.3"),
    "odd nodes": (f"New Line.ab bus1=a bus2=b.11.12.13 {WIRE}\nNew Load.b bus1=b.11.12.13", "b.11 b.12 b.13"),
    "two wires off a delta": (
        bank("delta delta") + f"New Line.bc phases=2 bus1=b.1.3 bus2=c.1.3 length=0.1 {WIRE}",
        f"{DELTA} c.1.3",
    ),
    "two floating wires": (single("x", "a.1", "b.1.2", "7.2 0.24") + "New Load.b bus1=b.1.2 phases=1 kv=0.24", "b.1.2"),
    "ideal switch": (ON_B.replace(f"length=1 {WIRE}", "r1=1e-7 r0=1e-7 x1=0 x0=0 c1=0 c0=0"), WYE),
    "series capacitor": ("New Capacitor.ab bus1=a bus2=b cuf=900\n" + TO_EARTH.format(7.2), WYE),
    "fed from the second winding": (
        "New Transformer.t buses=[b a] conns=[wye delta] kvs=[0.48 12.47] kvas=[500 500]\n" + TO_EARTH.format(0.277),
        WYE,
    ),
    "stiff source": (ON_B + "Edit Vsource.source r1=0 x1=1e-6 r0=0 x0=1e-6", WYE),
    "earthing bank": (
        bank("delta delta") + "New Transformer.e buses=[b e] conns=[wye delta] kvs=[0.48 0.48] kvas=[99 99]",
        f"{WYE} e.1.2 e.2.3 e.3.1",
    ),
    "across two phases": (single("x", "a.1.2", "b.1.0", "12.47 0.277") + TO_EARTH.format(0.277), "b.1"),
}


@pytest.mark.parametrize("case", CIRCUITS)
def test_circuits(tmp_path, case):
    text, buses = CIRCUITS[case]
    grid = agreeing(tmp_path, TRUNK + text)
    assert set(grid.network.buses) == {"s.1", "s.2", "s.3", "a.1", "a.2", "a.3", *buses.split()}
    assert grid.unmanaged_pu == pytest.approx(1, abs=0.09)
    assert not grid.network.notes
    dss = solved(tmp_path / "master.dss")
    assert grid.network.load_kva.real.sum() == pytest.approx(sum(load.kW() for load in dss.Loads))


@pytest.mark.parametrize("conn", ["delta", "wye"])
def test_an_open_phase_with_a_load_is_limited(tmp_path, conn):
    text = f"{TRUNK}{LINE}New Load.b bus1=b kv=12.47 kw=300 conn={conn}"
    grid = agreeing(tmp_path, text, (1.0,), f"{BASES}\nOpen Line.ab 1 2", voltage_pu=[0.9, 1.1])
    network, theirs_pu = grid.network, node_voltages_pu(solved(tmp_path / "master.dss"), WYE.split())
    assert grid.unmanaged_pu[0, -3:] == pytest.approx(abs(theirs_pu), abs=1e-6)
    assert np.array(network.buses)[grid.excess_of(fixed_flows(grid))[0, 0, : len(network)] > 0].tolist() == ["b.2"]
    assert ["b.2" in note for note in network.notes] == [True]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("case", ["delta-delta", "unearthed star", "earthed behind a floating star"])
def test_a_load_to_earth_needs_an_earthing(tmp_path, case):
    text = f"{TRUNK}{CIRCUITS[case][0]}New Load.e bus1=b kv=0.48 kw=30"
    with pytest.raises(fw.InputError, match=r"load\.e.*conn=delta"):
        grid_of(tmp_path, text)
    agreeing(tmp_path, f"{text} conn=delta")


@pytest.mark.parametrize(
    ("case", "bus", "in_opendss"),
    [
        ("delta-wye", "b", "b kv=0.48"),
        ("wye-delta", "b", "b conn=delta kv=0.48"),
        ("high leg", "b.2.3", "b.2.3 phases=1 kv=0.24"),
        ("high leg", "b", "b conn=delta kv=0.24"),
        ("high leg", "b.2", "b.2 phases=1 kv=0.12"),
        ("corner at earth", "b.2", "b.2 phases=1 kv=0.48"),
        ("floating star", "b.2", "b.2 phases=1 kv=7.2"),
        ("floating primary", "a.2", "a.2 phases=1 kv=7.2"),
        ("floating bank", "b.2", "b.2 phases=1 kv=7.2"),
        ("neutral on node 1", "b.3", "b.3.1 phases=1 kv=7.2"),
        ("centre tap on node 3", "b.2", "b.2.3 phases=1 kv=0.12"),
        ("neutral as its own line", "b.2", "b.2.4 phases=1 kv=7.2"),
        ("centre tap", "b.2", "b.2 phases=1 kv=0.12"),
        ("neutral wire", "b.3", "b.3.4 phases=1 kv=7.2"),
    ],
)
def test_a_device_is_a_load_of_constant_power(tmp_path, case, bus, in_opendss):
    text = TRUNK + CIRCUITS[case][0]
    grid = grid_of(tmp_path, text)
    loaded = agreeing(tmp_path, f"{text}\nNew Load.device bus1={in_opendss} kw=30 kvar=9 vminpu=0.6 vmaxpu=2", (1.0,))
    assert grid.flows(np.array([[-30 - 9j]]), [bus]).voltage_pu == pytest.approx(loaded.unmanaged_pu, abs=1e-7)


def test_a_source_with_one_phase(tmp_path):
    text = f"""New Circuit.c phases=1 basekv=7.2 bus1=s.1 r1=0.1 x1=0.5
    New Line.sa phases=1 bus1=s.1 bus2=a.1 length=2 {WIRE}
    New Load.a bus1=a.1 phases=1 kv=7.2 kw=300"""
    assert agreeing(tmp_path, text, slack_pu=1.03).network.buses == ("s.1", "a.1")


@pytest.mark.parametrize("case", ["two sources", "source off its base"])
@pytest.mark.parametrize("slack_pu", [0.98, [1.0, 1.04, 0.96]])
def test_slack_pu_is_that_of_each_source(tmp_path, case, slack_pu):
    agreeing(tmp_path, TRUNK + CIRCUITS[case][0], slack_pu=slack_pu)


@pytest.mark.parametrize(
    ("text", "named"),
    [
        (ON_B + "CalcVoltageBases\nOpen Line.ab 1", "b.1"),
        (ON_B + "CalcVoltageBases\nOpen Line.ab 2", "b.1"),
        (ON_B + "Disable Line.ab", "b.1"),
        (LINE + "CalcVoltageBases\nOpen Line.ab 1 1", "b.1"),
        (LINE + "CalcVoltageBases\nOpen Line.ab 2 1", "b.1"),
        (f"New Line.xy bus1=x bus2=y {WIRE}\nNew Load.y bus1=y kv=12.47 kw=40", "y.1"),
        ("New Load.y bus1=y kv=12.47 kw=40", "y.1"),
        (f"New Line.ab phases=1 bus1=a.2 bus2=b.2 {WIRE}\n" + TO_EARTH.format(7.2), "b.1"),
        (f"New Line.ab phases=1 bus1=a.2 bus2=b.2 {WIRE}\nNew Load.b bus1=b kv=12.47 kw=90", "b.1"),
        (f"New Line.ab phases=1 bus1=a.2 bus2=b.2 {WIRE}\nNew Line.bc bus1=b bus2=c {WIRE}", "c.1"),
    ],
    ids=range(10),
)
def test_what_has_no_supply_is_named_and_has_no_limit(tmp_path, text, named):
    text, _, afterwards = text.partition("CalcVoltageBases")
    network = agreeing(tmp_path, TRUNK + text, bases=BASES + afterwards).network
    assert named not in network.buses
    assert any(named in note for note in network.notes)


def test_missing_voltage_bases(tmp_path):
    with pytest.raises(fw.InputError, match="Set VoltageBases"):
        grid_of(tmp_path, TRUNK, bases="")
    network = grid_of(tmp_path, TRUNK + bank("delta wye"), bases="Set VoltageBases=[12.47]\nCalcVoltageBases").network
    assert "b.1" in network.buses
    assert any("voltage base" in note for note in network.notes)


def test_voltage_limits_hold_everywhere_but_at_the_source(tmp_path):
    grid = grid_of(tmp_path, TRUNK + bank("delta delta"), voltage_pu=[1.1, 1.2])
    too_low = grid.excess_of(fixed_flows(grid))[0, 0, : len(grid.network)] > 0
    assert np.array(grid.network.buses)[too_low].tolist() == ["a.1", "a.2", "a.3", *DELTA.split()]
    dss = solved(tmp_path / "master.dss")
    dss.Circuit.SetActiveBus("b")
    assert grid.unmanaged_pu[0, -3:] == pytest.approx(abs(as_complex(dss.Bus.puVLL())), abs=1e-6)


@pytest.mark.parametrize(
    ("text", "branch", "rating_a"),
    [
        (LINE, "ab.1", np.inf),
        (LINE + "~ normamps=90", "ab.1", 90),
        ("New Linecode.k normamps=120\nNew Line.ab bus1=a bus2=b linecode=k", "ab.1", 120),
        ("New Linecode.k r1=0.2\nNew Line.ab bus1=a bus2=b linecode=k", "ab.1", np.inf),
        (FOUR_WIRES + "New Line.ab bus1=a.1.2.3.0 bus2=b.1.2.3.0 geometry=g", "ab.1", 530),
        (bank("delta wye"), "transformer.t.1", np.inf),
        (bank("delta wye", more="normhkva=400"), "transformer.t.1", 400 / 12.47 / 3**0.5),
        (bank("wye wye", more="normhkva=400"), "transformer.t.1", 400 / 12.47 / 3**0.5),
        (single("t", "a.1", "b.1", "7.2 0.277") + "~ normhkva=72", "transformer.t.1", 10),
        (
            "New XfmrCode.k kvs=[12.47 0.48] kvas=[500 500] normhkva=400\nNew Transformer.t xfmrcode=k buses=[a b]",
            "transformer.t.1",
            400 / 12.47 / 3**0.5,
        ),
        ("New Reactor.ab bus1=a bus2=b r=0.1 x=1 normamps=50", "reactor.ab.1", 50),
        ("New Capacitor.ab bus1=a bus2=b kv=12.47 kvar=90000 normamps=10", "capacitor.ab.1", 10),
    ],
    ids=range(12),
)
def test_ratings(tmp_path, text, branch, rating_a):
    grid = grid_of(tmp_path, f"{TRUNK}{text}\nNew Load.z bus1=b.1 phases=1 model=2 kv=7.2 kw=300")
    dss, element = solved(tmp_path / "master.dss"), branch.rpartition(".")[0]
    dss.Circuit.SetActiveElement(element if "." in element else f"line.{element}")
    loading = fixed_flows(grid).loading[0, grid.network.branch_names.index(branch)]
    assert loading == pytest.approx(dss.CktElement.CurrentsMagAng()[0] / rating_a, rel=5e-3)


def test_a_rating_that_the_engine_ignores_is_named(tmp_path):
    network = grid_of(tmp_path, TRUNK + bank("wye wye", more="normamps=15")).network
    assert any("normhkva" in note and "transformer.t" in note for note in network.notes)


@pytest.mark.parametrize("case", ["delta-wye", "wye-delta", "open wye", "neutral wire", "reversed"])
def test_unbalance(tmp_path, case):
    grid = grid_of(tmp_path, TRUNK + CIRCUITS[case][0])
    dss, theirs = solved(tmp_path / "master.dss"), []
    for site in "ab":
        dss.Circuit.SetActiveBus(site)
        negative, positive = sorted(dss.Bus.SeqVoltages()[1:])
        theirs.append(negative / positive)
    assert grid.network.three_phase_sites() == ["a", "b"]
    assert abs(grid.network.unbalance(fixed_flows(grid).phasor_pu))[0] == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize(
    "master",
    [
        "13Bus/IEEE13Nodeckt.dss",
        "37Bus/ieee37.dss",
        "123Bus/IEEE123Master.dss",
        "LVTestCase/Master.dss",
        "8500-Node/Master-unbal.dss",
    ],
)
def test_the_ieee_feeders(shared, tmp_path, master):
    grid = read_grid(fw.Feeder(shared / "data/opendss" / master, load_scale=0.8), fw.Horizon(steps=1, step="1h"))
    (path := tmp_path / "master.dss").write_text("\n".join(grid.network.script))
    dss, nodes = solved(path, 0.8), grid.network.nodes
    assert len(nodes) == dss.Circuit.NumNodes()
    assert abs(fixed_flows(grid).phasor_pu[0, : len(nodes)] - node_voltages_pu(dss, nodes)).max() < 1e-5


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_no_power_flow_gives_no_unbalance_and_no_warning(tmp_path):
    grid = grid_of(tmp_path, TRUNK)
    assert np.isnan(grid.network.unbalance(grid.flows(np.array([[-1e7]]), ["a.1"]).phasor_pu)).all()
