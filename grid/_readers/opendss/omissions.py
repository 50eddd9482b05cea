"""Refuses or names whatever a master has that the network will not."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from typing import Any

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._readers.opendss.controls import switch_commands
from flexwright.grid._readers.opendss.elements import LINEAR
from flexwright.grid._readers.opendss.engine import active
from flexwright.grid._readers.opendss.loads import GENERATION
from flexwright.grid._readers.opendss.properties import FUSE_PHASES, OPEN_IT
from flexwright.grid._readers.phases.parts import Parts

_FOLLOWED_CONTROLS = ("regcontrol", "capcontrol")
_READ = (*LINEAR, *GENERATION, "vsource", "load", *_FOLLOWED_CONTROLS, "swtcontrol")
_OTHER_CONTROLS = (
    *("fuse", "relay", "recloser", "invcontrol", "expcontrol"),
    *("storagecontroller", "gendispatcher", "espvlcontrol", "upfccontrol"),
)
_POSITIVE_SEQUENCE, _CONTROLS_OFF = 1, -1  # the engine's numbers for that circuit model and that control mode
_WITH_NORMAMPS = re.compile(r"\w+ ((?:transformer|autotrans)\.\S+) .*\bnormamps=")


def require_steady_circuit(dss: Any) -> None:
    """Refuses what a snapshot by phase would get wrong."""
    value = dss.Properties.Value
    if dss.Settings.CktModel() == _POSITIVE_SEQUENCE:
        raise InputError(
            "with `Set CktModel=Positive` one phase stands for three, which is not read. Remove that, and write the "
            "elements with all their phases and their whole power."
        )
    for name in active(dss, "vsource"):
        if (own_hz := float(value("frequency"))) != (circuit_hz := dss.Solution.Frequency()):
            raise InputError(
                f"vsource.{name} has {own_hz:g} Hz and the circuit {circuit_hz:g} Hz, so OpenDSS gives it no voltage. "
                "Set the frequency only once, with `Set DefaultBaseFrequency=...` before `New Circuit`."
            )
    for name in active(dss, "capcontrol") if dss.Solution.ControlMode() != _CONTROLS_OFF else ():
        if (kind := value("type").lower()) in ("time", "follow"):
            raise InputError(
                f"capcontrol.{name} has type={kind}, but controls settle for each step's load, with no clock. "
                f"Remove it, and hold the capacitor with `Edit capacitor.{value('capacitor')} states=[1]`, or [0]."
            )
    for name in active(dss, "fuse"):
        terminal = int(value("switchedterm"))
        dss.Circuit.SetActiveElement(value("switchedobj"))
        is_open = [dss.CktElement.IsOpen(terminal, phase + 1) for phase in range(dss.CktElement.NumPhases())]
        if all(is_open[:FUSE_PHASES]) and not all(is_open):
            raise InputError(f"OpenDSS cannot open more than three phases of fuse.{name}. {OPEN_IT}")
    for name in active(dss, "generator"):
        if value("dispmode").lower() == "loadlevel" and float(value("dispvalue")) > 0 and value("forceon") != "Yes":
            raise InputError(
                f"generator.{name} runs by the load level, so its power is not fixed. "
                f"Add `Edit generator.{name} forceon=yes` to the master, or disable it and declare it as a device."
            )
    for name in active(dss, "storage"):
        has_trigger = float(value("chargetrigger")) or float(value("dischargetrigger"))
        if value("dispmode").lower() == "loadlevel" and has_trigger:
            raise InputError(
                f"storage.{name} runs by the load level, so its power is not fixed. Add `Edit storage.{name} "
                "dispmode=external state=idling` to the master, or disable it and declare it as a device."
            )


def set_aside(dss: Any, script: Sequence[str], parts: Parts) -> list[str]:
    """Disables the controls that we do not follow, and returns the commands for that."""
    kinds = {name.partition(".")[0].lower() for name in dss.Circuit.AllElementNames()}
    if unknown := _enabled(dss, sorted(kinds - {*_READ, *_OTHER_CONTROLS})):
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


def notes_on_loads(dss: Any) -> list[str]:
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


def notes_on_ratings(script: Sequence[str], parts: Parts) -> list[str]:
    given = {found[1] for command in script if (found := _WITH_NORMAMPS.match(command.lower()))}
    unrated = {f"{one.kind}.{one.name}" for one in parts.elements if not one.ratings_a}
    if not (ignored := sorted(given & unrated)):
        return []
    return [f"OpenDSS ignores the `normamps` of {listing(ignored, 6)}. Set `normhkva` to limit a transformer."]
