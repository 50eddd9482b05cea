"""Turns a master into a network, and refuses it if our equations do not give OpenDSS's own voltages."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError
from flexwright.grid._circuit import Conditions
from flexwright.grid._iteration import newton
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._readers.opendss.controls import EngineControls, read_controls
from flexwright.grid._readers.opendss.elements import complete_bases, read_elements, read_nodes, read_sources
from flexwright.grid._readers.opendss.engine import as_complex, engine
from flexwright.grid._readers.opendss.loads import read_generation, read_loads
from flexwright.grid._readers.opendss.omissions import (
    notes_on_loads,
    notes_on_ratings,
    require_steady_circuit,
    set_aside,
)
from flexwright.grid._readers.opendss.script import read_script
from flexwright.grid._readers.phases.assembly import assemble_phases
from flexwright.grid._readers.phases.parts import Parts

_TRIAL_SCALES = (1.0, 0.5, 0.1)  # of the loads, until OpenDSS finds a power flow
_POWER_FLOW = 1  # the engine's number for that load model
_AGREEMENT_PU = 1e-6


def read_opendss(path: Path) -> PhasedNetwork:
    script = read_script(path)
    parts = Parts(notes=list(script.notes))
    with engine(script.commands, script.places) as dss:
        if not dss.Basic.NumCircuits():
            raise InputError(f"{path.name} has no `New Circuit`. Name the master, which redirects to the other files.")
        require_steady_circuit(dss)
        commands = (*script.commands, *complete_bases(dss, script.commands, parts))
        commands = (*commands, *set_aside(dss, commands, parts))
        multiplier, load_scale = dss.Solution.LoadMult(), _solve(dss)
        read_nodes(dss, parts)
        voltages_v = zip(parts.nodes, as_complex(dss.Circuit.YNodeVArray()), strict=True)
        voltage_pu = {str(node): voltage_v / (1000 * node.base_kv) for node, voltage_v in voltages_v}
        controls = read_controls(dss)
        read_elements(dss, parts, {control.element for control in controls})
        parts.sources += read_sources(dss)
        parts.loads += [*read_loads(dss, multiplier), *read_generation(dss)]
        parts.notes += [*notes_on_loads(dss), *notes_on_ratings(script.commands, parts)]
    if not parts.sources:
        raise InputError(f"{path.name} has no voltage source. Enable one.")
    network, switchboard = assemble_phases(parts)
    _require_agreement(network, np.array([voltage_pu[node] for node in network.nodes]), load_scale)
    if supplied := tuple(control for control in controls if control.element in switchboard.elements):
        network = replace(network, controls=EngineControls(commands, supplied, switchboard))
    return replace(network, script=commands)


def _solve(dss: Any) -> float:
    """With the controls as they stand. Returns the share of the loads for which that worked."""
    if dss.Solution.LoadModel() != _POWER_FLOW:
        raise InputError("the master turns all loads into admittances. End it with `Set LoadModel=PowerFlow`.")
    multiplier = dss.Solution.LoadMult()
    dss.Text.Command("Set controlmode=off tolerance=1e-9 maxiterations=500")
    for load_scale in _TRIAL_SCALES:
        dss.Solution.LoadMult(multiplier * load_scale)
        dss.Solution.SolveSnap()
        if dss.Solution.Converged():
            return load_scale
        dss.Solution.SolveDirect()  # a fresh start
    raise InputError("OpenDSS finds no power flow, even with a tenth of the load. Check the master there.")


def _require_agreement(network: PhasedNetwork, voltage_pu: np.ndarray, load_scale: float) -> None:
    """With the loads' currents at OpenDSS's voltages, our equations must give those voltages back."""
    circuit, given = network.circuit.in_setting(0), np.zeros((1, network.circuit.admittance.shape[0]), complex)
    assert circuit.loads is not None
    given[0, : len(voltage_pu)] = voltage_pu
    drawn = circuit.load_currents(given, circuit.loads.scaled_pu(np.array([load_scale])))
    found = circuit.no_load(None) - circuit.voltage_rise(drawn)
    if abs(circuit.across(found - given)).max() > _AGREEMENT_PU:  # an open phase magnifies the engine's rounding
        conditions = Conditions(np.array([load_scale]), np.zeros(1, np.int64))
        with np.errstate(all="ignore"):
            solved, _ = newton(circuit, found, np.zeros((1, len(network)), complex), conditions)
        found = solved if np.isfinite(solved).all() else found
    error_pu = np.nan_to_num(abs(circuit.across(found - given))[0], nan=np.inf)
    if error_pu.max() > _AGREEMENT_PU:
        bus = network.buses[error_pu.argmax()]
        raise InputError(
            f"our power flow differs from OpenDSS's by {error_pu.max():.2g} pu at bus {bus}, so the master uses "
            "something that is not read. Look there for a generator or storage whose `kv` does not come after its "
            "`phases`, a load with a neutral impedance or a growth shape, or storage that limits its current. "
            "Write it as a plain load or generator."
        )
