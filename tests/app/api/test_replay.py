"""A replay, run as a file in a fresh engine, gives the result's voltages."""

import contextlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import EXAMPLES, run_cli, write

import flexwright as fw

opendssdirect = pytest.importorskip("opendssdirect")

HEAD = """
    New Circuit.test bus1=grid basekv=12.47 pu=1.01 mvasc3=200 mvasc1=180
    New Loadshape.own npts=3 interval=1 mult=[0.2 0.5 0.1]
"""
BASES = "    Set voltagebases=[12.47 4.8 0.4]\n    Calcvoltagebases\n"
WYE = """
    New Transformer.reg buses=[grid head] kvs=[12.47 12.47] kvas=[5000 5000] xhl=0.1
    New RegControl.reg transformer=reg winding=2 vreg=121 band=1 ptratio=60 ctprim=200 r=4 x=4
    New Line.a bus1=head bus2=mid length=4 units=km r1=0.4 x1=0.4 r0=0.9 x0=1.2
    New Line.b bus1=mid bus2=end length=3 units=km r1=0.4 x1=0.4 r0=0.9 x0=1.2
    New Capacitor.bank bus1=mid kv=12.47 kvar=300
    New CapControl.bank capacitor=bank element=line.a type=current ctratio=1 on=60 off=45
    New Load.fw_load_scale bus1=end.1 phases=1 kv=7.2 kw=500 pf=0.9 model=2 daily=own
    New Load.fixed bus1=mid kv=12.47 kw=300 status=fixed daily=own
    New Load.exempt bus1=mid.2 phases=1 kv=7.2 kw=100 status=exempt daily=own
    New Load.motor bus1=end kv=12.47 kw=600 conn=delta model=4
    New Generator.mill bus1=mid kv=12.47 kw=100 daily=own
    New Tshape.warm npts=2 interval=1 temp=[60 70]
    New XYCurve.derating npts=2 xarray=[0 100] yarray=[1.1 0.6]
    New PVSystem.barn bus1=end.3 phases=1 kv=7.2 pmpp=80 kva=90 daily=own tdaily=warm p-tcurve=derating
    New Storage.cell bus1=mid kv=12.47 kwrated=50 kva=50 kwhrated=20 state=discharging
    Edit Vsource.source daily=own
    Set loadmult=0.9
"""
THREE_WIRE = """
    New Transformer.sub buses=[grid head] conns=[delta delta] kvs=[12.47 4.8] kvas=[3000 3000] xhl=4
    New Line.a bus1=head bus2=mid length=1 units=km r1=0.3 x1=0.2 r0=0.7 x0=0.6
    New Line.b bus1=mid bus2=end length=1 units=km r1=0.3 x1=0.2 r0=0.7 x0=0.6
    New Load.one bus1=end.1.2 phases=1 conn=delta kv=4.8 kw=400 model=5
"""
FOUR_WIRE = """
    New Transformer.sub buses=[grid head.1.2.3.4] conns=[delta wye] kvs=[12.47 0.4] kvas=[2000 2000] xhl=4
    New Reactor.earth bus1=head.4 phases=1 r=0.5 x=0
    New Line.a phases=4 bus1=head.1.2.3.4 bus2=mid.1.2.3.4 length=0.02 units=km r1=0.1 x1=0.08 r0=0.1 x0=0.1
    New Line.b phases=4 bus1=mid.1.2.3.4 bus2=end.1.2.3.4 length=0.02 units=km r1=0.1 x1=0.08 r0=0.1 x0=0.1
    New Load.one bus1=end.1.4 phases=1 kv=0.23 kw=40
"""


def problem_on(elements, regulation=None, **feeder):
    master = write("master.dss", HEAD + elements + BASES)
    feeder = fw.Feeder(master, **{"load_scale": [0.3, 1.1, 0.0, 0.7]} | feeder)
    tariff = fw.Tariff(buy_per_kwh=[0.1, 0.4, 0.2, 0.3])
    problem = fw.Problem(fw.Horizon(steps=4, step="20min"), feeder=feeder, tariff=tariff, regulation=regulation)
    problem.add("a b", fw.Battery(bus="end", capacity_kwh=60, max_kw=90, initial_kwh=30))
    problem.add("A_b", fw.Injection(bus=["end.1.2", "end.1.2"], p_kw=[9, -80, 0, 30], q_kvar=[0, 20, -35, 0]))
    problem.add('é"!\nClear', fw.Injection(bus="MID.3.1", p_kw=0, q_kvar=[40, 0, 0, -10]))
    return problem


def steps_of(path):
    """The engine after each step, where it has read the file from the start up to there."""
    first, *steps, _ = Path(path).read_text("utf-8").split("\nSolve\n")
    with contextlib.chdir("."):  # the engine moves the process to another folder
        dss = opendssdirect.NewContext()
    for text in (first, *steps):
        Path("part.dss").write_text(f"{text}\nSolve\n", "utf-8")
        with contextlib.chdir("."):
            dss.Text.Command(f'Redirect "{Path("part.dss").resolve()}"')
        if "! Step" in text:
            assert dss.Solution.Converged()
            yield dss


def voltage_pu(dss, bus):
    site, *phases = bus.split(".")
    dss.Circuit.SetActiveBus(site)
    at = dict(zip(map(str, dss.Bus.Nodes()), np.array(dss.Bus.Voltages()).view(complex), strict=True))
    across_v = (at[phases[0]] - at[phases[1]]) / 3**0.5 if phases[1:] else at[phases[0]] - at.get("4", 0)
    return abs(across_v) / (1000 * dss.Bus.kVBase())


def assert_replays(path, expected):
    found = [[voltage_pu(dss, bus) for bus in expected.columns] for dss in steps_of(path)]
    assert np.array(found) == pytest.approx(expected.to_numpy(), abs=1e-6)


@pytest.mark.parametrize(
    ("elements", "feeder"),
    [
        (WYE, {}),
        (WYE, {"slack_pu": [1.0, 1.03, 1.03, 0.98]}),
        (THREE_WIRE, {"slack_pu": 0.85}),
        (THREE_WIRE, {"slack_pu": (0.97, 1.2)}),
        (FOUR_WIRE, {}),
    ],
    ids=["wye", "slack series", "three wires", "chosen slack", "neutral wire"],
)
def test_it_gives_the_voltages_of_the_result(elements, feeder, caplog):
    problem = problem_on(elements, **feeder)
    result = problem.solve()
    problem.to_opendss(result, "out/replay.dss")
    Path("master.dss").unlink()
    assert_replays("out/replay.dss", result.voltages_pu)
    assert "differs" not in caplog.text
    if elements is WYE:
        assert (result.control_positions.nunique() > 1).all()


def test_the_monitor_at_the_source_has_each_step():
    problem = problem_on(WYE)
    result = problem.solve()
    problem.to_opendss(result.schedule, "replay.dss")
    *_, dss = steps_of("replay.dss")
    dss.Monitors.Name("fw_source")
    drawn_kw = -sum(np.array(dss.Monitors.Channel(channel)) for channel in (1, 3, 5))
    assert drawn_kw == pytest.approx(result.substation_kw.substation_kw.to_numpy(), abs=0.01)


def test_a_scenario_is_chosen():
    problem = problem_on(THREE_WIRE, fw.Regulation(up_per_kw_h=1, down_per_kw_h=1))
    result = problem.solve()
    assert abs(result.voltages_pu.loc["upper"] - result.voltages_pu.loc["baseline"]).max().max() > 1e-4
    problem.to_opendss(result, "replay.dss", scenario="upper")
    assert_replays("replay.dss", result.voltages_pu.loc["upper"])
    with pytest.raises(fw.InputError, match=r"no scenario 'up'.*upper"):
        problem.to_opendss(result, "replay.dss", scenario="up")


def test_a_backtest_is_replayed_on_the_actuals(caplog):
    problem = problem_on(WYE, load_scale={"forecast": [0.5] * 4, "actual": [0.3, 1.1, 0.2, 0.8]})
    result = problem.backtest("run", every=2)
    problem.to_opendss(fw.load_result("run"), "replay.dss")
    assert_replays("replay.dss", result.voltages_pu)
    problem.to_opendss("run/schedule.csv", "replay.dss")
    assert "on the forecasts" in caplog.text
    problem.to_opendss("run/schedule.csv", "replay.dss", actuals=True)
    assert_replays("replay.dss", result.voltages_pu)


def test_the_command_replays_the_example_and_spares_other_files(capsys):
    spec = EXAMPLES / "phases/spec.yaml"
    (result := fw.load(spec).solve()).save("result")
    assert result.unbalance.max().max() == pytest.approx(0.015, abs=2e-5)
    for schedule in ("result", "result/schedule.csv"):
        assert run_cli(capsys, "replay", spec, schedule, "-o", "replay.dss").code == 0
        assert_replays("replay.dss", result.voltages_pu)
    ran = run_cli(capsys, "replay", spec, "result", "-o", write("mine.dss", "New Circuit.mine"))
    assert (ran.code, Path("mine.dss").read_text("utf-8")) == (2, "New Circuit.mine")


def test_another_feeder_is_refused_by_name():
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=fw.Feeder("ieee33"))
    with pytest.raises(fw.InputError, match="ieee33 is not from OpenDSS"):
        problem.to_opendss(pd.DataFrame(), "replay.dss")


def test_the_street_is_near_its_reference_and_breaks_no_limit(shared):
    problem = fw.load(shared / "cases/street/spec.yaml")
    result = problem.solve()
    assert result.objective == pytest.approx(109.369, rel=0.002)
    problem.to_opendss(result, "replay.dss")
    checked = 0
    for step, dss in enumerate(steps_of("replay.dss")):
        found = pd.Series(dss.Circuit.AllBusMagPu(), dss.Circuit.AllNodeNames())
        fed = found[~found.index.str.startswith("sourcebus.")]
        assert fed.to_numpy() == pytest.approx(result.voltages_pu.loc[step, fed.index].to_numpy(), abs=1e-6)
        assert fed.between(0.95 - 1e-7, 1.09 + 1e-7).all()
        currents_a = zip(dss.PDElements.AllNames(), dss.PDElements.AllMaxCurrents(True), strict=True)
        assert max(amperes for name, amperes in currents_a if name.startswith("Line.")) <= 400 + 1e-4
        checked += 1
    assert checked == 48
