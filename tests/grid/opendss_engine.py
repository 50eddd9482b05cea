"""Small masters, and the comparison of our power flow on them with that of a fresh OpenDSS engine."""

import numpy as np
import pytest

import flexwright as fw
from flexwright.grid._readers.source import read_grid

opendssdirect = pytest.importorskip("opendssdirect")

SOURCE = "New Circuit.c basekv=12.47 pu=1.02 bus1=s mvasc3=200 mvasc1=180"
WIRE = "r1=0.3 x1=0.6 r0=0.7 x0=1.9 c1=10 c0=5 units=km"
TRUNK = f"""{SOURCE}
New Line.sa bus1=s bus2=a length=2 {WIRE}
New Load.a bus1=a.2 phases=1 kv=7.2 kw=300 kvar=90
"""
BASES = "Set VoltageBases=[12.47 4.16 0.48 0.208]\nCalcVoltageBases"

_ENGINE = opendssdirect.NewContext()
_ENGINE.Basic.AllowChangeDir(False)


def grid_of(folder, text, load_scale=(1.0,), bases=BASES, **feeder):
    (path := folder / "master.dss").write_text(f"{text}\n{bases}\n")
    horizon = fw.Horizon(steps=len(load_scale), step="1h")
    return read_grid(fw.Feeder(path, load_scale=list(load_scale), **feeder), horizon)


def fixed_flows(grid):
    return grid.flows(np.zeros((len(grid.conditions.load_scale), 0)), [], 1e-10)


def solved(path, load_scale=1.0, slack_pu=None):
    dss = _ENGINE
    dss(f'Clear\nSet DefaultBaseFrequency=60\nRedirect "{path}"')
    for name in dss.Vsources.AllNames() if slack_pu else ():
        dss(f"Edit vsource.{name} pu={slack_pu}")
    dss(f"Set tolerance=1e-9 maxiterations=900 maxcontroliter=200 loadmult={dss.Solution.LoadMult() * load_scale}")
    dss("Solve")
    assert dss.Solution.Converged()
    return dss


def as_complex(pairs):
    return np.array(pairs, float).view(complex)


def node_voltages_pu(dss, nodes):
    by_name = dict(zip(dss.Circuit.AllNodeNames(), as_complex(dss.Circuit.AllBusVolts()), strict=True))
    base_v = {}
    for at, site in enumerate(dss.Circuit.AllBusNames()):
        dss.Circuit.SetActiveBusi(at)
        base_v[site] = 1000 * dss.Bus.kVBase()
    return np.array([by_name[node] / base_v[node.rpartition(".")[0]] for node in nodes])


def _substation_kw(dss):
    return sum(-sum(dss.CktElement.Powers()[::2]) for _ in dss.Vsources)


def _line_currents_a(dss):
    found = {}
    for line in dss.Lines:
        numbers = np.reshape(dss.CktElement.NodeOrder(), (2, -1))
        amperes = abs(as_complex(dss.CktElement.Currents())).reshape(2, -1)[1]
        found |= {f"{line.Name()}.{near or far}": own for near, far, own in zip(*numbers, amperes, strict=True)}
    return found


def agreeing(folder, text, load_scale=(1.0, 0.3, 1.6), bases=BASES, **feeder):
    """The grid, once its voltages, substation power, losses and currents are found to be the engine's."""
    grid = grid_of(folder, text, load_scale, bases, **feeder)
    network, flows = grid.network, fixed_flows(grid)
    for step, slack_pu in enumerate(np.broadcast_to(feeder.get("slack_pu"), len(load_scale))):
        dss = solved(folder / "master.dss", load_scale[step], slack_pu)
        ours_pu = flows.phasor_pu[step, : len(network.nodes)]
        assert ours_pu == pytest.approx(node_voltages_pu(dss, network.nodes), abs=1e-6)
        assert flows.substation_kw[step] == pytest.approx(_substation_kw(dss), abs=0.01)
        assert flows.loss_kw[step] == pytest.approx(dss.Circuit.Losses()[0] / 1000, abs=0.01)
        theirs_a, lines = _line_currents_a(dss), np.flatnonzero(network.is_line)
        ours_a = {network.branch_names[at]: 1000 * flows.current_ka[step, at] for at in lines}
        assert {name: ours_a.get(name, 0.0) for name in theirs_a} == pytest.approx(theirs_a, abs=0.01)
    return grid
