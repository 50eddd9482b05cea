"""OpenDSS itself as the model of a three-phase feeder, with devices as loads of constant power."""

import contextlib
from typing import NamedTuple

import numpy as np

_TURN = np.exp(2j * np.pi / 3)


class Flow(NamedTuple):
    voltage_pu: dict  # by phase, and for three-phase buses also by pair
    current_a: dict  # by conductor, at the end where it is greater
    unbalance: dict
    substation_kw: float


class Engine:
    """One step. `places` are each device's phases or pairs, such as ["b.1", "b.2"], which share its power."""

    def __init__(self, master, places, load_scale=1.0, slack_pu=None):
        import opendssdirect

        with contextlib.chdir("."):  # a new engine changes the folder
            self.dss = dss = opendssdirect.NewContext()
        dss.Text.Commands(master)
        dss.Text.Command(f"Set loadmult={load_scale} tolerance=1e-11 maxiterations=200 maxcontroliter=100")
        if slack_pu is not None:
            dss.Text.Command(f"Edit vsource.source pu={slack_pu}")
        dss.Solution.Solve()
        self.taps = [dss.RegControls.TapNumber() for _ in dss.RegControls]
        dss.Text.Command("Set controlmode=off")
        self.places, self.base_v = places, {}
        for bus in dss.Circuit.AllBusNames():
            dss.Circuit.SetActiveBus(bus)
            self.base_v[bus] = 1000 * dss.Bus.kVBase()
        for device, own in enumerate(places):
            for part, place in enumerate(own):
                kv = self.base_v[place.split(".")[0]] / 1000 * place.count(".") ** 0.5
                constant = "model=1 status=fixed vminpu=0.1 vlowpu=0.05 vmaxpu=9"
                dss.Text.Command(f"New load.d{device}_{part} bus1={place} phases=1 kv={kv} kw=0 kvar=0 {constant}")

    def flow(self, injection_kva):
        dss = self.dss
        for device, (own, kva) in enumerate(zip(self.places, injection_kva, strict=True)):
            for part in range(len(own)):
                drawn = -complex(kva) / len(own)
                dss.Text.Command(f"Edit load.d{device}_{part} kw={drawn.real!r} kvar={drawn.imag!r}")
        dss.Solution.Solve()
        volts = np.array(dss.Circuit.AllBusVolts()).view(complex)
        phasor = {
            node: volt / self.base_v[node.split(".")[0]]
            for node, volt in zip(dss.Circuit.AllNodeNames(), volts, strict=True)
            if not node.startswith("src.")
        }
        voltage_pu, unbalance, current_a = {node: abs(value) for node, value in phasor.items()}, {}, {}
        for bus in self.base_v:
            if all(f"{bus}.{phase}" in phasor for phase in (1, 2, 3)):
                a, b, c = (phasor[f"{bus}.{phase}"] for phase in (1, 2, 3))
                unbalance[bus] = abs(a + _TURN**2 * b + _TURN * c) / abs(a + _TURN * b + _TURN**2 * c)
                pairs = {"1.2": a - b, "2.3": b - c, "3.1": c - a}
                voltage_pu |= {f"{bus}.{pair}": abs(value) / 3**0.5 for pair, value in pairs.items()}
        for _ in dss.Lines:
            amps = abs(np.array(dss.CktElement.Currents()).view(complex)).reshape(2, -1).max(axis=0)
            current_a |= {
                f"{dss.Lines.Name()}.{at}": a for at, a in zip(dss.CktElement.NodeOrder(), amps, strict=False)
            }
        return Flow(voltage_pu, current_a, unbalance, -dss.Circuit.TotalPower()[0])
