"""The ratings of a transformer's windings, and the masters that need completing, rewriting or refusing."""

import numpy as np
import pytest
from opendss_engine import BASES, TRUNK, WIRE, agreeing, fixed_flows, grid_of, solved

import flexwright as fw

DELTA_WYE = "New Transformer.t buses=[a b] conns=[delta wye] kvs=[12.47 0.48] kvas=[300 300] xhl=2"
UNEQUAL = "New Transformer.t buses=[a b] kvs=[12.47 0.48] kvas=[300 100] xhl=2 ppm=0"
TERTIARY = "New Transformer.t windings=3 buses=[a m b] kvs=[12.47 4.16 0.48] kvas=[1000 1000 100] xhl=5 xht=5 xlt=5"
SPLIT = "New Transformer.t phases=1 windings=3 buses=[a.1 b.2.0 b.0.1] kvs=[7.2 0.277 0.277] kvas=[50 25 25] xhl=2"
CAPACITOR = "New Capacitor.c bus1=a kv=12.47 kvar=600\n"
BY_TIME = "New CapControl.c capacitor=c element=line.sa type=time onsetting=8 offsetting=20\n"


def problem_on(folder, text, steps=1, **device):
    (path := folder / "master.dss").write_text(f"{TRUNK}{text}\n{BASES}\n")
    problem = fw.Problem(
        fw.Horizon(steps=steps, step="1h"),
        feeder=fw.Feeder(path, voltage_pu=(0.8, 1.2)),
        tariff=fw.Tariff(buy_per_kwh=0.1, sell_per_kwh=0.1),
    )
    problem.add("g", fw.Generator(**device))
    return problem


@pytest.mark.parametrize(
    ("text", "branch", "winding", "rating_a"),
    [
        (f"{DELTA_WYE} normhkva=300", "transformer.t.1", 1, 300 / 0.48 / 3**0.5),
        (f"{UNEQUAL} normhkva=330", "transformer.t.1", 1, 110 / 0.48 / 3**0.5),
        (f"{TERTIARY} normhkva=1000", "transformer.t.wdg3.1", 2, 100 / 0.48 / 3**0.5),
        (f"{SPLIT} normhkva=50", "transformer.t.wdg3.1", 2, 25 / 0.277),
    ],
    ids=["delta-wye", "unequal", "tertiary", "centre-tapped"],
)
def test_each_winding_is_limited_by_its_own_kva(tmp_path, text, branch, winding, rating_a):
    problem = problem_on(tmp_path, text, bus="b.1", p_kw=(0, 400))
    result = problem.solve()
    problem.to_opendss(result, tmp_path / "replay.dss")
    dss = solved(tmp_path / "replay.dss")
    dss.Circuit.SetActiveElement("transformer.t")
    amperes = np.reshape(dss.CktElement.CurrentsMagAng()[::2], (dss.CktElement.NumTerminals(), -1))
    assert result.verification.secure
    assert amperes[winding, 0] == pytest.approx(rating_a, rel=2e-3)
    assert result.loadings[branch].max() == pytest.approx(1, abs=2e-3)


@pytest.mark.parametrize(("text", "branch"), [(DELTA_WYE, "transformer.t.1"), (TERTIARY, "transformer.t.wdg3.1")])
def test_a_later_winding_over_its_default_rating_is_named(tmp_path, text, branch):
    notes = problem_on(tmp_path, text, bus="b.1", p_kw=(150, 150)).solve().notes
    assert any("default rating" in note and branch in note for note in notes)


@pytest.mark.parametrize(
    ("text", "words", "remedy"),
    [
        (CAPACITOR + BY_TIME, "capcontrol.c has type=time", "Set ControlMode=OFF"),
        (
            "New Generator.x bus1=a kw=800 dispmode=loadlevel dispvalue=0.7",
            "load level",
            "Edit generator.x forceon=yes",
        ),
        (
            "New Storage.x bus1=a kwrated=300 %stored=50 dispmode=loadlevel dischargetrigger=0.8 chargetrigger=0.5",
            "load level",
            "Edit storage.x dispmode=external state=idling",
        ),
        ("Set CktModel=Positive", "one phase stands for three", "Set CktModel=Multiphase"),
        ("Set Frequency=50", "before `New Circuit`", "Set Frequency=60"),
    ],
    ids=["clock", "generator", "storage", "positive sequence", "frequency"],
)
def test_what_a_snapshot_would_get_wrong_is_refused(tmp_path, text, words, remedy):
    with pytest.raises(fw.InputError, match=words):
        grid_of(tmp_path, TRUNK + text)
    agreeing(tmp_path, f"{TRUNK}{text}\n{remedy}")


def test_a_frequency_before_the_circuit(tmp_path):
    agreeing(tmp_path, f"Set DefaultBaseFrequency=50\n{TRUNK}")


@pytest.mark.parametrize("kind", ["Fuse", "Relay", "Recloser", "SwtControl"])
@pytest.mark.parametrize("action", ["open", "close"])
def test_the_action_of_a_protective_device(tmp_path, kind, action):
    tie = f"{TRUNK}New Line.tie bus1=s bus2=a length=1 {WIRE}\n"
    target = "switchedobj" if kind == "SwtControl" else "monitoredobj"
    grid = grid_of(tmp_path, f"{tie}New {kind}.x {target}=line.tie action={action}")
    plain = grid_of(tmp_path, TRUNK if action == "open" else tie)
    assert fixed_flows(grid).voltage_pu == pytest.approx(fixed_flows(plain).voltage_pu, abs=1e-5)


@pytest.mark.parametrize("opening", ["action=open", "state=[open open open open]"])
def test_a_fuse_that_opens_four_phases_is_refused(tmp_path, opening):
    tie = "New Line.tie phases=4 bus1=s.1.2.3.0 bus2=a.1.2.3.0\n"
    with pytest.raises(fw.InputError, match="more than three phases"):
        grid_of(tmp_path, f"{TRUNK}{tie}New Fuse.x monitoredobj=line.tie {opening}")
    agreeing(tmp_path, f"{TRUNK}{tie}Open Line.tie 1")


def test_missing_bases_are_computed_and_the_others_kept(tmp_path):
    bases = "Set VoltageBases=[12.47 0.48]\nMakeBusList\nSetkVBase bus=a kvln=7"
    network = grid_of(tmp_path, TRUNK + DELTA_WYE, bases=bases).network
    assert network.base_kv[network.index(["s.1", "a.1", "b.1"])] == pytest.approx([7.19956, 7, 0.277128], rel=1e-5)
    assert any("no voltage base" in note for note in network.notes)


def test_a_generator_keeps_its_fuel_in_a_replay(tmp_path):
    text = "New Generator.x bus1=a kv=12.47 kw=500 usefuel=yes fuelkwh=600 %fuel=100"
    problem = problem_on(tmp_path, text, steps=4, bus="a", p_kw=(0, 0))
    problem.to_opendss(problem.solve(), tmp_path / "replay.dss")
    dss = solved(tmp_path / "replay.dss")
    dss.Circuit.SetActiveElement("generator.x")
    assert sum(dss.CktElement.Powers()[::2]) == pytest.approx(-500, abs=0.01)


def test_a_schedule_in_any_letter_case(tmp_path):
    problem = problem_on(tmp_path, "", bus=["a.1", "A.2"], p_kw=(0, 50))
    result = problem.solve()
    schedule = result.schedule.assign(bus=result.schedule.bus.str.swapcase())
    assert problem.verify(schedule).min_voltage_pu == pytest.approx(result.verification.min_voltage_pu)
