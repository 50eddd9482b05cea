"""Loads and fixed generation draw what they do in OpenDSS, at any voltage."""

import pytest
from opendss_engine import SOURCE, TRUNK, WIRE, agreeing, grid_of

import flexwright as fw

CONNECTIONS = [
    ("bus1=a phases=3", 12.47),
    ("bus1=a.1.3 phases=2", 12.47),
    ("bus1=a.3 phases=1", 7.2),
    ("bus1=a.1.2 phases=1", 12.47),
    ("bus1=a phases=3 conn=delta", 12.47),
    ("bus1=a.1.2.3 phases=2 conn=delta", 12.47),
    ("bus1=a.3.1 phases=1 conn=delta", 12.47),
]
BANDS_PU = (1.2, 1.02, 0.8, 0.6, 0.4)


def in_every_band(kind, properties):
    """Each connection, with rated voltages that put it in each band."""
    units = [f"{where} kv={kv / pu} {properties}" for where, kv in CONNECTIONS for pu in BANDS_PU]
    return TRUNK + "\n".join(f"New {kind}.u{at} {unit}" for at, unit in enumerate(units))


@pytest.mark.parametrize(
    "model",
    [
        *"1234567",
        "4 cvrwatts=0.7 cvrvars=3",
        "8 zipv=[0.2 0.3 0.5 0.6 -0.3 0.7 0]",
        "8 zipv=[0.2 0.3 0.5 0.6 -0.3 0.7 0.7]",
        "8 zipv=[0.2 0.3 0.4 0.6 0.3 0.7 0]",
        "1 vminpu=0 vlowpu=0 vmaxpu=2",
        "1 vminpu=0.3",
        "5 vminpu=0.7 vlowpu=0.65",
        "6 status=fixed",
        "1 status=exempt",
    ],
)
def test_load_models(tmp_path, model):
    agreeing(tmp_path, in_every_band("Load", f"kw=40 kvar=15 model={model}") + "\nSet LoadMult=0.8", (1, 0.3, 1.6, 0))


@pytest.mark.parametrize(
    "size",
    ["kva=500 pf=-0.9", "xfkva=900 allocationfactor=0.6 pf=0.9", "kwh=90000 cfactor=3 pf=0.95", "kw=-200 kvar=0"],
)
def test_ways_to_size_a_load(tmp_path, size):
    agreeing(tmp_path, f"{TRUNK}New Load.b bus1=a kv=12.47 {size}")


def test_load_growth(tmp_path):
    loads = "New Load.b bus1=a kv=12.47 kw=900 model=6\nNew Load.c bus1=a kv=12.47 kw=200 status=fixed"
    agreeing(tmp_path, f"{TRUNK}{loads}\nSet %growth=4 year=3")


def test_a_load_with_no_voltage_across_it_is_named(tmp_path):
    network = grid_of(tmp_path, TRUNK + "New Load.x bus1=a.1.1 phases=1 kv=7.2 kw=50").network
    assert network.notes == ("Left out, with 50.0 kW, since there is no voltage across them: load.x.",)


GENERATION = {
    "generator": "Generator kw=30 kvar=10",
    "impedance": "Generator kw=30 kvar=10 model=2",
    "fixed q": "Generator kw=30 kvar=10 model=4",
    "fixed x": "Generator kw=30 kvar=10 model=5",
    "limited": "Generator kw=30 pf=-0.9 model=7",
    "fixed": "Generator kw=30 pf=0.9 status=fixed",
    "pv": "PVSystem kva=40 pmpp=35 irradiance=0.8 pf=0.95",
    "clipped pv": "PVSystem kva=30 pmpp=45 kvar=12",
    "dark pv": "PVSystem kva=40 pmpp=35 irradiance=0.01",
    "impedance pv": "PVSystem kva=40 pmpp=35 pf=0.9 model=2",
    "limited pv": "PVSystem kva=40 pmpp=35 pf=0.9 limitcurrent=yes",
    "idle": "Storage kwrated=40 kva=50 kwhrated=100",
    "charging": "Storage kwrated=40 kva=50 kwhrated=100 %stored=50 state=charging %charge=60 pf=0.9",
    "discharging": "Storage kwrated=40 kva=50 kwhrated=100 state=discharging kvar=-8",
    "empty": "Storage kwrated=40 kva=50 kwhrated=100 %stored=20 state=discharging",
}


@pytest.mark.parametrize("case", GENERATION)
def test_generation(tmp_path, case):
    grid = agreeing(tmp_path, in_every_band(*GENERATION[case].split(" ", 1)) + "\nSet GenMult=0.7 LoadMult=0.9")
    assert any("keep the power" in note for note in grid.network.notes)


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ("New Generator.g bus1=a kv=12.47 kw=500 model=3", "Edit generator.g model=1"),
        ("New PVSystem.p bus1=a kv=12.47 balanced=yes", "Edit pvsystem.p balanced=no"),
        ("New Isource.i bus1=a amps=5", "Disable isource.i"),
        ("Open Load.a 1", "Disable load.a"),
        ("Set LoadModel=admittance", "Set LoadModel=PowerFlow"),
    ],
)
def test_refusals_have_a_remedy_that_works(tmp_path, text, remedy):
    with pytest.raises(fw.InputError, match=remedy):
        grid_of(tmp_path, f"{TRUNK}{text}")
    agreeing(tmp_path, f"{TRUNK}{text}\n{remedy}")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("New Load.b bus1=a.1.2.3.4 kv=12.47 kw=900", "load.b is connected to a.4"),
        ("New Generator.g bus1=a.1 kv=7.2 phases=1 kw=50", "`kv` does not come after its `phases`"),
        ("New GrowthShape.g npts=1 year=[1] mult=[1.2]\nLoad.a.growth=g\nSet year=3", "differs from OpenDSS"),
    ],
)
def test_loads_that_cannot_be_followed_are_refused(tmp_path, text, message):
    with pytest.raises(fw.InputError, match=message):
        grid_of(tmp_path, TRUNK + text)


def test_a_feeder_with_no_load_and_a_load_at_the_source(tmp_path):
    text = f"{SOURCE}\nNew Line.sa bus1=s bus2=a length=2 {WIRE}\n"
    agreeing(tmp_path, text)
    agreeing(tmp_path, text + "New Load.s bus1=s kv=12.47 kw=500")
