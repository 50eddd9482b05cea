"""Taps and switched capacitors stand where a fresh OpenDSS engine leaves them, and the slopes follow."""

import copy
import pickle

import numpy as np
import pytest
from opendss_engine import TRUNK, WIRE, agreeing, fixed_flows, grid_of, solved

import flexwright as fw
from flexwright.grid._circuit import BASE_KVA

FEEDER = f"""{TRUNK}New Line.rb bus1=r bus2=b length=5 {WIRE}
New Load.b bus1=b kv=12.47 kw=2000 kvar=900 model=5
New Load.d bus1=b.1.3 phases=1 conn=delta kv=12.47 kw=400 kvar=100 model=8 zipv=[0.2 0.3 0.5 0.6 -0.3 0.7 0]
"""
GANGED = """New Transformer.t buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.t transformer=t winding=2 vreg=123 band=2 ptratio=60
"""
BY_PHASE = "".join(
    f"New Transformer.t{at} phases=1 buses=[a.{at} r.{at}] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1\n"
    f"New RegControl.t{at} transformer=t{at} winding=2 vreg=121 band=2 ptratio=60 ctprim=200 r=3 x=6\n"
    for at in (1, 2, 3)
)
PLAIN = "New Line.ar bus1=a bus2=r switch=yes\n"
CAPACITOR = "New Capacitor.k bus1=b kv=12.47 kvar=900 {}\nNew CapControl.k capacitor=k element=line.rb {}\n"
BY_VOLTAGE = "terminal=2 type=voltage ptratio=60 on=116 off=121"
BY_KVAR = "type=kvar on=500 off=-500"
CONTROLS = {
    "ganged": GANGED,
    "line-drop compensation": BY_PHASE,
    "remote bus": GANGED + "~ bus=b.1 vreg=120",
    "tap on the first winding": GANGED + "~ tapwinding=1",
    "two on a transformer": GANGED + "New RegControl.u transformer=t winding=1 vreg=118 band=6 ptratio=60 delay=5",
    "solved in the master": GANGED + CAPACITOR.format("", BY_KVAR) + "Solve",
    "off": GANGED + "Transformer.t.taps=[1 1.0125]\nSet ControlMode=off",
    "autotransformer": "New AutoTrans.t buses=[a r] conns=[s w] kvs=[12.47 12] kvas=[9000 9000] xhx=1\n"
    "New RegControl.t transformer=t winding=2 vreg=112 band=2 ptratio=60",
    "capacitor by voltage": PLAIN + CAPACITOR.format("", BY_VOLTAGE),
    "capacitor at first off": PLAIN + CAPACITOR.format("states=[0]", BY_VOLTAGE),
    "capacitor by kvar": PLAIN + CAPACITOR.format("conn=delta", BY_KVAR),
    "capacitor by current": PLAIN + CAPACITOR.format("", "type=current ctratio=1 on=120 off=70"),
    "capacitor in steps": PLAIN + CAPACITOR.format("numsteps=3", "type=kvar on=250 off=-150"),
    "steps at first off": PLAIN + CAPACITOR.format("numsteps=3 states=[0 0 0]", "type=kvar on=250 off=-150"),
    "floating star": PLAIN + CAPACITOR.format("bus2=b.4.4.4", BY_KVAR),
    "floating star at first off": PLAIN + CAPACITOR.format("bus2=b.4.4.4", BY_KVAR) + "Open Capacitor.k 1",
    "reversible": GANGED + "~ reversible=yes revvreg=118 revband=2\nNew Generator.g bus1=b kv=12.47 kw=1300 pf=1",
    "dead time": GANGED + "~ delay=30\n" + CAPACITOR.format("states=[0]", "terminal=2 type=voltage on=117 off=120.5"),
    "both": BY_PHASE + CAPACITOR.format("", BY_KVAR),
}
SCALES = (1.0, 0.1, 1.5, 0.6, 0.3, 0.8)


@pytest.mark.parametrize("case", CONTROLS)
def test_each_step_settles_as_in_a_fresh_engine(tmp_path, case):
    agreeing(tmp_path, FEEDER + CONTROLS[case], SCALES[::-1], slack_pu=[1.05, 1.0, 1.03, 0.97, 1.04, 0.99])
    grid = agreeing(tmp_path, FEEDER + CONTROLS[case], SCALES)
    assert (len(set(grid.conditions.setting)) > 1) == (case != "off")


def test_positions(tmp_path):
    grid = agreeing(tmp_path, FEEDER + CONTROLS["both"], SCALES, slack_pu=0.99)
    settings = grid.network.settings
    assert settings.names == ("transformer.t1", "transformer.t2", "transformer.t3", "capacitor.k")
    for load_scale, setting in zip(SCALES, grid.conditions.setting, strict=True):
        dss = solved(tmp_path / "master.dss", load_scale, 0.99)
        taps = [control.TapNumber() for control in dss.RegControls]
        assert settings.positions[setting].tolist() == [*taps, *dss.Capacitors.States()]


def test_each_regulated_winding_has_a_position(tmp_path):
    settings = grid_of(tmp_path, FEEDER + CONTROLS["two on a transformer"]).network.settings
    assert settings.names == ("transformer.t.wdg2", "transformer.t.wdg1")
    assert settings.positions.tolist() == [[one.TapNumber() for one in solved(tmp_path / "master.dss").RegControls]]


def test_hunting_is_refused_with_a_remedy_that_works(tmp_path):
    text = FEEDER + PLAIN + CAPACITOR.format("", "type=kvar on=300 off=250")
    with pytest.raises(fw.InputError, match=r"step 1.*Set ControlMode=OFF"):
        grid_of(tmp_path, text, (1.5, 0.6))
    agreeing(tmp_path, text + "Set ControlMode=OFF", (1.5, 0.6))


@pytest.mark.parametrize(
    "control",
    [
        "SwtControl.x switchedobj=line.tie action=open",
        "SwtControl.x switchedobj=line.tie state=open",
        "SwtControl.x switchedobj=line.tie normal=open state=closed",
        "SwtControl.x switchedobj=line.tie switchedterm=2 normal=open",
        "SwtControl.x switchedobj=line.tie\nOpen Line.tie 1",
        "Fuse.x monitoredobj=line.tie ratedcurrent=900 state=[open closed open]",
        "Recloser.x monitoredobj=line.tie phasetrip=900 groundtrip=900 state=open",
        "Relay.x monitoredobj=line.tie action=open",
    ],
)
def test_a_switch_stands_as_its_control_says(tmp_path, control):
    agreeing(tmp_path, f"{FEEDER}{PLAIN}New Line.tie bus1=s bus2=b {WIRE}\nNew {control}", (1.0,))


def test_controls_that_are_not_followed_are_named(tmp_path):
    network = grid_of(tmp_path, FEEDER + PLAIN + "New Fuse.f monitoredobj=line.rb ratedcurrent=1").network
    assert "b.1" in network.buses
    assert any("fuse.f" in note for note in network.notes)


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda grid: pickle.loads(pickle.dumps(grid))])
def test_a_used_network_can_be_copied(tmp_path, duplicate):
    grid = grid_of(tmp_path, FEEDER + CONTROLS["both"], SCALES)
    voltage_pu, other = fixed_flows(grid).voltage_pu, duplicate(grid)
    assert fixed_flows(other).voltage_pu == pytest.approx(voltage_pu)
    assert (other.network.controls.settle(np.array(SCALES), None)[1] == grid.conditions.setting).all()


def test_slopes_match_finite_differences(tmp_path):
    bands = "".join(
        f"New Load.m{model}{kv} bus1=b kv={kv} kw=30 kvar=10 model={model}\n"
        for model in range(1, 8)
        for kv in (10, 16, 30)
    )
    grid, rng = grid_of(tmp_path, FEEDER + CONTROLS["both"] + bands, (1.0, 0.2)), np.random.default_rng(0)
    change_kva = rng.normal(size=(2, len(grid.network), 2)) @ [1, 1j]
    given_kva = grid.fixed_injection_kva + 30 * change_kva
    flows, above, below = (grid.power_flow(given_kva + side * change_kva, 1e-12) for side in (0, 1, -1))
    ((_, slopes),) = flows.slopes()
    change_pu = slopes.forwards(change_kva[:, None] / BASE_KVA)[:, 0]
    assert change_pu == pytest.approx((above.phasor_pu - below.phasor_pu) / 2, abs=1e-9)
    by_power, _ = slopes.backwards(flows.power_weights())
    substation_kw, loss_kw = (by_power.conj() * change_kva[:, None]).real.sum(axis=-1).T / BASE_KVA
    substation_kw -= change_kva.real.sum(axis=-1)
    assert substation_kw == pytest.approx((above.substation_kw - below.substation_kw) / 2, abs=1e-5)
    assert loss_kw == pytest.approx((above.loss_kw - below.loss_kw) / 2, abs=1e-5)
