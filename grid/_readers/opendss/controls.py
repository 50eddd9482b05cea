"""Lets OpenDSS's regulators and capacitor controls come to rest for each step's fixed loads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.grid._phased import Settings
from flexwright.grid._readers.opendss.engine import active, admittance_s, engine
from flexwright.grid._readers.phases.equations import Switchboard

_SETTLING = "Set tolerance=1e-6 maxiterations=200 maxcontroliter=200"


def controlled(dss: Any) -> dict[str, str]:
    """The transformers and capacitors that a control acts on, each with that control's name."""
    found = {}
    for name in active(dss, "regcontrol"):
        dss.RegControls.Name(name)
        found[f"transformer.{dss.RegControls.Transformer().lower()}"] = name
    for name in active(dss, "capcontrol"):
        dss.CapControls.Name(name)
        found[f"capacitor.{dss.CapControls.Capacitor().lower()}"] = name
    return found


@dataclass(frozen=True, eq=False)
class EngineControls:
    """Every step starts from where the master leaves the controls, so that no step depends on another."""

    script: tuple[str, ...]
    switchboard: Switchboard

    def settle(self, load_scale: Floats, slack_pu: Floats | None) -> tuple[Settings, Ints]:
        given = np.column_stack([load_scale, np.zeros(len(load_scale)) if slack_pu is None else slack_pu])
        distinct, first_step, of_step = np.unique(given, axis=0, return_index=True, return_inverse=True)
        found: dict[tuple[str, ...], tuple[Any, list[int]]] = {}
        numbers = []
        with engine([*self.script, _SETTLING]) as dss:
            controls = {name: own for name, own in controlled(dss).items() if name in self.switchboard.elements}
            at_first, multiplier = _standing(dss, controls)[0], dss.Solution.LoadMult()
            for (scale, source_pu), step in zip(distinct.tolist(), first_step, strict=True):
                sources = [f"Edit vsource.{name} pu={source_pu!r}" for name in active(dss, "vsource") if source_pu]
                for command in (*at_first, *sources, f"Set loadmult={multiplier * scale!r}"):
                    dss.Text.Command(command)
                _come_to_rest(dss, scale, step)
                commands, positions = _standing(dss, controls)
                if commands not in found:
                    found[commands] = self.switchboard.admittance(_admittances_s(dss, controls)), positions
                numbers.append(list(found).index(commands))
        admittances, positions_by_setting = zip(*found.values(), strict=True)
        settings = Settings(admittances, tuple(controls), np.array(positions_by_setting, np.int64), tuple(found))
        return settings, np.array(numbers)[of_step.ravel()]


def _come_to_rest(dss: Any, load_scale: float, step: int) -> None:
    from opendssdirect import DSSException

    try:
        dss.Solution.SolveSnap()
        reason = "" if dss.Solution.Converged() else "OpenDSS finds no power flow. Lower load_scale"
    except DSSException:
        reason = "they keep moving. Widen their bands, or hold them with `Set ControlMode=OFF` in the master"
    if reason:
        raise InputError(
            f"the taps and capacitors do not settle in step {step}, at {load_scale:g} of the load: {reason}."
        )


def _standing(dss: Any, controls: dict[str, str]) -> tuple[tuple[str, ...], list[int]]:
    """The commands that put each element where it stands now, and its position."""
    commands, positions = [], []
    for element, control in controls.items():
        kind, _, name = element.partition(".")
        if kind == "transformer":
            dss.RegControls.Name(control)
            positions.append(dss.RegControls.TapNumber())
            dss.Transformers.Name(name)
            dss.Transformers.Wdg(winding := dss.RegControls.TapWinding())
            commands.append(f"Edit {element} wdg={winding} tap={dss.Transformers.Tap():.12g}")
            continue
        dss.Capacitors.Name(name)
        is_open = dss.CktElement.IsOpen(1, 0)
        states = [0 if is_open else int(state) for state in dss.Capacitors.States()]
        positions.append(sum(states))
        commands += [f"Edit {element} states={states}", f"{'Close' if any(states) else 'Open'} {element} 1"]
    return tuple(commands), positions


def _admittances_s(dss: Any, controls: dict[str, str]) -> dict[str, np.ndarray]:
    found = {}
    for element in controls:
        dss.Circuit.SetActiveElement(element)
        found[element] = admittance_s(dss)
    return found
