"""Turns a master into a network, and refuses it if our equations do not give OpenDSS's own voltages."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._readers.opendss.controls import EngineControls, read_controls, switch_commands
from flexwright.grid._readers.opendss.elements import LINEAR, read_elements, read_nodes, read_sources
from flexwright.grid._readers.opendss.engine import active, as_complex, engine
from flexwright.grid._readers.opendss.loads import GENERATION, read_generation, read_loads
from flexwright.grid._readers.opendss.script import read_script
from flexwright.grid._readers.phases.assembly import assemble_phases
from flexwright.grid._readers.phases.parts import Parts

_FOLLOWED_CONTROLS = ("regcontrol", "capcontrol")
_READ = (*LINEAR, *GENERATION, "vsource", "load", *_FOLLOWED_CONTROLS, "swtcontrol")
_METERS = ("monitor", "energymeter", "sensor")
_OTHER_CONTROLS = (
    *("fuse", "relay", "recloser", "invcontrol", "expcontrol"),
    *("storagecontroller", "gendispatcher", "espvlcontrol", "upfccontrol"),
)
_TRIAL_SCALES = (1.0, 0.5, 0.1)  # of the loads, until OpenDSS finds a power flow
_POWER_FLOW = 1  # the engine's number for that load model
_AGREEMENT_PU = 1e-6


def read_opendss(path: Path) -> PhasedNetwork:
    script = read_script(path)
    parts = Parts(notes=list(script.notes))
    with engine(script.commands, script.places) as dss:
        if not dss.Basic.NumCircuits():
            raise InputError(f"{path.name} has no `New Circuit`. Name the master, which redirects to the other files.")
        commands = (*script.commands, *_set_aside(dss, script.commands, parts))
        multiplier, load_scale = dss.Solution.LoadMult(), _solve(dss)
        voltage_v = dict(
            zip(map(str.lower, dss.Circuit.YNodeOrder()), as_complex(dss.Circuit.YNodeVArray()), strict=True)
        )
        read_nodes(dss, parts)
        controls = read_controls(dss)
        read_elements(dss, parts, {control.element for control in controls})
        parts.sources += read_sources(dss)
        parts.loads += [*read_loads(dss, multiplier), *read_generation(dss)]
        parts.notes += _notes(dss)
    if not parts.sources:
        raise InputError(f"{path.name} has no voltage source. Enable one.")
    network, switchboard = assemble_phases(parts)
    base_v = {str(node): 1000 * node.base_kv for node in parts.nodes}
    _require_agreement(network, np.array([voltage_v[node] / base_v[node] for node in network.nodes]), load_scale)
    supplied = tuple(control for control in controls if control.element in switchboard.elements)
    return replace(
        network, controls=EngineControls(commands, supplied, switchboard) if supplied else None, script=commands
    )


def _set_aside(dss: Any, script: Sequence[str], parts: Parts) -> list[str]:
    """Disables the controls that we do not follow, and returns the commands for that."""
    kinds = {name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
    if unknown := _enabled(dss, sorted(kinds - {*_READ, *_METERS, *_OTHER_CONTROLS})):
        raise InputError(
            f"the power of {listing(unknown, 4)} cannot be modelled. Put a load or a generator in its place, "
            f"and add `Disable {unknown[0]}` to the master."
        )
    if others := _enabled(dss, _OTHER_CONTROLS):
        parts.notes.append(f"These controls are left out, and what they act on stays as it is: {listing(others, 6)}.")
    commands = [f"Disable {name}" for name in others]
    if switches := _enabled(dss, ["swtcontrol"]):
        alone = [*script, *commands, *(f"Disable {name}" for name in _enabled(dss, _FOLLOWED_CONTROLS))]
        commands += [*(f"Disable {name}" for name in switches), *switch_commands(alone)]
    for command in commands:
        dss.Text.Command(command)
    return commands


def _enabled(dss: Any, kinds: Iterable[str]) -> list[str]:
    return [f"{kind}.{name}" for kind in kinds for name in active(dss, kind)]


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


def _notes(dss: Any) -> list[str]:
    shaped, unscaled = [], []
    for name in active(dss, "load"):
        dss.Loads.Name(name)
        shaped += [name] * bool(dss.Loads.Daily() or dss.Loads.Yearly() or dss.Loads.Duty())
        unscaled += [name] * (dss.Loads.Status() != 0)
    generation = _enabled(dss, GENERATION)
    notes = {
        f"The load shapes of {len(shaped)} loads are left out; `load_scale` takes their place.": shaped,
        f"{len(unscaled)} loads have the status fixed or exempt, so `load_scale` leaves them as they are.": unscaled,
        f"These keep the power that the master gives them, in every step: {listing(generation, 6)}.": generation,
    }
    return [note for note, names in notes.items() if names]


def _require_agreement(network: PhasedNetwork, voltage_pu: np.ndarray, load_scale: float) -> None:
    """With the loads' currents at OpenDSS's voltages, our equations must give those voltages back."""
    circuit, given = network.circuit.in_setting(0), np.zeros((1, network.circuit.admittance.shape[0]), complex)
    assert circuit.loads is not None
    given[0, : len(voltage_pu)] = voltage_pu
    drawn = circuit.load_currents(given, circuit.loads.scaled_pu(np.array([load_scale])))
    found = circuit.no_load(None) - circuit.voltage_rise(drawn)
    error_pu = np.nan_to_num(abs(circuit.across(found - given))[0], nan=np.inf)
    if error_pu.max() > _AGREEMENT_PU:
        bus = network.buses[error_pu.argmax()]
        raise InputError(
            f"our power flow differs from OpenDSS's by {error_pu.max():.2g} pu at bus {bus}, so the master uses "
            "something that is not read. Look there for a load with a neutral impedance or a growth shape, or "
            "storage that limits its current, and write it as a plain load or generator."
        )
