"""Lets OpenDSS's regulators and capacitor controls come to rest for each step's fixed loads."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.grid._phased import Settings
from flexwright.grid._readers.opendss.engine import active, admittance_s, engine, numbers_of
from flexwright.grid._readers.phases.equations import Switchboard

_SETTLING = "Set tolerance=1e-6 maxiterations=200 maxcontroliter=200"


class Control(NamedTuple):
    """A winding's tap, or a capacitor."""

    name: str  # the control's own
    element: str  # as kind.name
    winding: int = 0  # 0 for a capacitor
    is_reversible: bool = False


def read_controls(dss: Any) -> list[Control]:
    """Several on one winding or capacitor count as one."""
    found: dict[tuple[str, int], Control] = {}
    transformers = set(active(dss, "transformer"))
    for name in active(dss, "regcontrol"):
        dss.RegControls.Name(name)
        own, winding = dss.RegControls.Transformer().lower(), dss.RegControls.TapWinding()
        element = f"{'transformer' if own in transformers else 'autotrans'}.{own}"
        if (element, winding) not in found or dss.RegControls.IsReversible():
            found[element, winding] = Control(name, element, winding, dss.RegControls.IsReversible())
    for name in active(dss, "capcontrol"):
        dss.CapControls.Name(name)
        element = f"capacitor.{dss.CapControls.Capacitor().lower()}"
        found[element, 0] = Control(name, element)
    return list(found.values())


def switch_commands(script: Sequence[str]) -> list[str]:
    """What the switch controls do at the first solve, where they are the only controls, as `Open` and `Close`."""
    commands = []
    with engine(script) as dss:
        dss.Solution.SolveSnap()
        for _ in active(dss, "swtcontrol"):
            element, terminal = dss.Properties.Value("switchedobj"), int(dss.Properties.Value("switchedterm"))
            dss.Circuit.SetActiveElement(element)
            for phase in range(1, dss.CktElement.NumPhases() + 1):
                verb = "Open" if dss.CktElement.IsOpen(terminal, phase) else "Close"
                commands.append(f"{verb} {element} {terminal} {phase}")
    return commands


@dataclass(frozen=True, eq=False)
class EngineControls:
    """Every step starts from where the master leaves the controls, so that no step depends on another."""

    script: tuple[str, ...]
    controls: tuple[Control, ...]
    switchboard: Switchboard

    def settle(self, load_scale: Floats, slack_pu: Floats | None) -> tuple[Settings, Ints]:
        given = np.column_stack([load_scale, np.zeros(len(load_scale)) if slack_pu is None else slack_pu])
        _, steps, of_step = np.unique(given, axis=0, return_index=True, return_inverse=True)
        found: dict[tuple[str, ...], tuple[Any, list[int]]] = {}
        numbers = np.zeros(len(load_scale), np.int64)
        # No command makes a reversible regulator forget its direction, so then each step needs a new engine.
        engines = len(steps) if any(control.is_reversible for control in self.controls) else 1
        for own_steps in np.array_split(np.sort(steps), engines):
            with engine([*self.script, _SETTLING]) as dss:
                for step in self._at_rest(dss, own_steps, given):
                    commands, positions = self._standing(dss)
                    if commands not in found:
                        found[commands] = self.switchboard.admittance(self._admittances_s(dss)), positions
                    numbers[step] = list(found).index(commands)
        admittances, positions_by_setting = zip(*found.values(), strict=True)
        settings = Settings(admittances, self._names(), np.array(positions_by_setting, np.int64), tuple(found))
        return settings, numbers[steps][of_step.ravel()]

    def _at_rest(self, dss: Any, steps: Ints, given: Floats) -> Iterator[int]:
        """Gives each step while the engine stands in it. `given` has the loads' scale, and the sources' pu or 0."""
        at_first, multiplier = self._standing(dss)[0], dss.Solution.LoadMult()
        for step in steps.tolist():
            load_scale, source_pu = given[step].tolist()
            sources = [f"Edit vsource.{name} pu={source_pu!r}" for name in active(dss, "vsource") if source_pu]
            for command in (*at_first, *sources, f"Set loadmult={multiplier * load_scale!r}"):
                dss.Text.Command(command)
            if reason := _why_restless(dss):
                raise InputError(
                    f"the taps and capacitors do not settle in step {step}, at {load_scale:g} of the load: {reason}."
                )
            yield step
            dss.Solution.Hour(dss.Solution.Hour() + 24)  # ends the dead time of a capacitor that has just opened

    def _names(self) -> tuple[str, ...]:
        elements = [control.element for control in self.controls]
        return tuple(
            one.element if elements.count(one.element) == 1 else f"{one.element}.wdg{one.winding}"
            for one in self.controls
        )

    def _standing(self, dss: Any) -> tuple[tuple[str, ...], list[int]]:
        """The commands that put each control where it stands now, and its position."""
        standing = [(_tap if control.winding else _capacitor)(dss, control) for control in self.controls]
        return tuple(command for commands, _ in standing for command in commands), [at for _, at in standing]

    def _admittances_s(self, dss: Any) -> dict[str, np.ndarray]:
        found = {}
        for element in self.switchboard.elements:
            dss.Circuit.SetActiveElement(element)
            found[element] = admittance_s(dss)
        return found


def _why_restless(dss: Any) -> str:
    """Solves with the controls, and is empty if they come to rest."""
    from opendssdirect import DSSException

    try:
        dss.Solution.SolveSnap()
    except DSSException:
        return "they keep moving. Widen their bands, or hold them with `Set ControlMode=OFF` in the master"
    return "" if dss.Solution.Converged() else "OpenDSS finds no power flow. Lower load_scale"


def _tap(dss: Any, control: Control) -> tuple[list[str], int]:
    dss.Circuit.SetActiveElement(control.element)
    tap = numbers_of(dss, "taps")[control.winding - 1]
    dss.RegControls.Name(control.name)
    return [f"Edit {control.element} wdg={control.winding} tap={tap:.12g}"], dss.RegControls.TapNumber()


def _capacitor(dss: Any, control: Control) -> tuple[list[str], int]:
    element = control.element
    dss.Capacitors.Name(element.partition(".")[2])
    is_open = dss.CktElement.IsOpen(1, 0)
    states = [0 if is_open else int(state) for state in dss.Capacitors.States()]
    return [f"Edit {element} states={states}", f"{'Close' if any(states) else 'Open'} {element} 1"], sum(states)
