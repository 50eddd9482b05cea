"""The way back: a feeder with the units' powers, as one OpenDSS script that solves each step in turn."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._grid import Grid
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._readers.opendss.engine import active, as_complex, engine

OPENING = "! A schedule from Flexwright, to replay in OpenDSS."

_SOLVING, _SOLVE = "Set controlmode=off tolerance=1e-9 maxiterations=500", "Solve"
_GUIDE = """\
! Run this file as it is; it needs no other, and writes none. Each Solve at its end is one step.
! Afterwards `Export Monitors all` writes each step's power at the source, and voltage and current at each device.
! For all of the feeder in one step, put a command such as `Show Voltages LN Nodes` after that step's Solve.
! OpenDSS's clock shows the end of a step, counted from the start of the first."""
_CONSTANT_POWER = "model=1 vlowpu=0 vminpu=0 vmaxpu=1000"


@dataclass(frozen=True, eq=False)
class Dispatch:
    """What the units put into the feeder."""

    devices: Sequence[str]  # of each unit
    buses: Sequence[str]
    unit_kva: np.ndarray  # (steps, units)
    times: Sequence[str]
    step_s: float


def replay_script(grid: Grid, dispatch: Dispatch, about: Sequence[str]) -> list[str]:
    """Its lines. Taps cannot follow a shape, so each step has a Solve of its own."""
    script = grid.phased.script
    with engine(script) as dss:
        names, sources = _Names(dss), list(active(dss, "vsource"))
        held, scale = list(_held(dss, names.new("flat"))), names.new("load_scale")
        held += _source_shapes(dss, grid, dispatch.step_s, names)
        shaped = [f'Edit "load.{name}" daily={scale}' for name in _scaled_loads(dss)]
    return [
        OPENING,
        *map(_comment, about),
        _GUIDE,
        "\n! The feeder",
        "Clear",
        *script,
        "\n! The controls are off, and the master's own shapes are set aside",
        *held,
        "\n! The fixed loads follow load_scale",
        _shape(scale, dispatch.step_s, grid.conditions.load_scale),
        *shaped,
        "\n! The devices: a load of constant power on each phase, in kW and kvar. Generation is negative",
        *_devices(grid.phased, dispatch, names),
        "\n! The power at the source",
        *(f'New Monitor.{names.new(name)} element="vsource.{name}" mode=1 ppolar=no' for name in sources),
        f"\nSet mode=daily stepsize={dispatch.step_s:.12g}s number=1",
        _SOLVING,
        *_steps(grid, dispatch.times, sources),
    ]


def replayed_voltages_pu(network: PhasedNetwork, lines: Sequence[str]) -> Floats:
    """`(steps, buses)`, as the engine finds them; NaN in a step where it finds none."""
    commands = [line for line in "\n".join(lines).split("\n") if line and not line.startswith("!")]
    first = len(commands) - 1 - commands[::-1].index(_SOLVING)
    sites = [network.sites[site] for site in network.site]
    others = np.where(network.phases[1] > 0, network.phases[1], network.neutral[network.site])
    found = []
    with engine(commands[:first]) as dss:
        for command in commands[first:]:
            dss.Text.Command(command)
            if command == _SOLVE:
                nodes = map(str.lower, dss.Circuit.YNodeOrder())
                at = dict(zip(nodes, as_complex(dss.Circuit.YNodeVArray()), strict=True))
                ends = zip(sites, network.phases[0], others, strict=True)
                across_v = [at[f"{site}.{phase}"] - at.get(f"{site}.{other}", 0) for site, phase, other in ends]
                found.append(np.abs(across_v) if dss.Solution.Converged() else np.full(len(sites), np.nan))
    return np.asarray(np.array(found) / (1000 * network.base_kv))


class _Names:
    """Names that OpenDSS can parse, and that differ from the master's and each other in more than letter case."""

    def __init__(self, dss: Any) -> None:
        self._taken = {name.lower() for kind in (dss.Loads, dss.LoadShape, dss.Monitors) for name in kind.AllNames()}

    def new(self, wish: str) -> str:
        stem = name = "fw_" + re.sub(r"[^a-z0-9]+", "_", wish.lower()).strip("_")[:60]
        count = 1
        while name in self._taken:
            count += 1
            name = f"{stem}__{count}"
        self._taken.add(name)
        return name


def _comment(text: str) -> str:
    """A line break in a name would end the comment, and begin a command."""
    return "! " + text.encode("unicode_escape").decode()


def _scaled_loads(dss: Any) -> Iterator[str]:
    for name in active(dss, "load"):
        dss.Loads.Name(name)
        if dss.Loads.Status() == 0:
            yield name


def _held(dss: Any, flat: str) -> Iterator[str]:
    """Commands that keep all else as it is in a snapshot, while time passes. A shape can only be replaced."""
    for kind in ("regcontrol", "capcontrol"):
        yield from (f'Disable "{kind}.{name}"' for name in active(dss, kind))
    yield f"New LoadShape.{flat} npts=1 interval=1 mult=[1]"
    for kind in ("load", "generator", "pvsystem", "storage"):
        for number, name in enumerate(active(dss, kind)):
            value = dss.Properties.Value
            edits = [f"daily={flat}"] if value("daily") else []
            if kind == "pvsystem" and value("tdaily"):
                yield f"New TShape.{flat}_{number} npts=1 interval=1 temp=[{value('temperature')}]"
                edits.append(f"tdaily={flat}_{number}")
            if kind == "generator" and value("usefuel") == "Yes":
                edits.append("usefuel=no")
            if kind == "storage":  # it must neither fill nor empty
                edits.append("dispmode=external kwhrated=1e12 %stored=50 %reserve=0")
            if edits:
                yield f'Edit "{kind}.{name}" {" ".join(edits)}'


def _source_shapes(dss: Any, grid: Grid, step_s: float, names: _Names) -> Iterator[str]:
    """Where a source has a shape, its values take the place of `pu`."""
    for name in active(dss, "vsource"):
        if dss.Properties.Value("daily"):
            voltage_pu = np.array([float(dss.Properties.Value("pu"))]) if grid.slack_pu is None else grid.slack_pu
            yield _shape(shape := names.new(f"{name} pu"), step_s, voltage_pu)
            yield f'Edit "vsource.{name}" daily={shape}'


def _shape(name: str, step_s: float, values: np.ndarray) -> str:
    """Complex values are kW and kvar; real ones multiply."""

    def listed(numbers: Floats) -> str:
        return "[" + " ".join(f"{number + 0.0:.10g}" for number in numbers) + "]"

    shape = f"New LoadShape.{name} npts={len(values)} sinterval={step_s:.12g} mult={listed(values.real)}"
    return f"{shape} qmult={listed(values.imag)} useactual=yes" if np.iscomplexobj(values) else shape


def _devices(network: PhasedNetwork, dispatch: Dispatch, names: _Names) -> Iterator[str]:
    placement = network.placement(dispatch.buses)
    for unit, (device, place) in enumerate(zip(dispatch.devices, dispatch.buses, strict=True)):
        yield _comment(f"{device} at {place}")
        own = placement[[unit]]
        for bus, share in zip(own.indices, own.data, strict=True):
            name, site = names.new(f"{device} {network.buses[bus]}"), network.site[bus]
            phase, other = network.phases[:, bus]
            nodes = f"{network.sites[site]}.{phase}.{other or network.neutral[site]}"
            yield _shape(name, dispatch.step_s, (-share * dispatch.unit_kva[:, unit]).astype(complex).round(7))
            yield (
                f'New Load.{name} bus1="{nodes}" phases=1 conn={"delta" if other else "wye"} '
                f"kv={network.base_kv[bus]:.10g} {_CONSTANT_POWER} daily={name}"
            )
            yield f"New Monitor.{name} element=load.{name} mode=0"


def _steps(grid: Grid, times: Sequence[str], sources: Sequence[str]) -> Iterator[str]:
    """The source's voltage, the taps and the capacitors are written where they change."""
    settings, setting, slack_pu = grid.phased.settings, grid.conditions.setting, grid.slack_pu
    for step, time in enumerate(times):
        yield "\n" + _comment(f"Step {step}, from {time}")
        if slack_pu is not None and (step == 0 or slack_pu[step] != slack_pu[step - 1]):
            yield from (f'Edit "vsource.{name}" pu={slack_pu[step]:.12g}' for name in sources)
        if settings is not None and (step == 0 or setting[step] != setting[step - 1]):
            yield from settings.commands[setting[step]]
        yield _SOLVE
