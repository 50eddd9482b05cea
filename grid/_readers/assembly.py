"""Orders buses and branches, however they were listed, into a tree from each slack bus and the ties between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._network import Network


@dataclass
class Bus:
    name: str
    vn_kv: float
    load_kva: complex = 0j
    generation_kva: complex = 0j
    shunt_kva: complex = 0j
    position: tuple[float, float] = (np.nan, np.nan)
    slack_pu: float | None = None
    slack_rad: float = 0.0
    held_pu: float = np.nan
    held_kvar: tuple[float, float] = (-np.inf, np.inf)
    voltage_limits_pu: tuple[float, float] = (0.0, np.inf)


@dataclass(frozen=True)
class Branch:
    """An ideal transformer of `ratio` at the first end, then a pi section."""

    name: str
    ends: tuple[str, str]
    impedance_pu: complex
    rating_kva: tuple[float, float] = (np.inf, np.inf)
    charging_pu: complex = 0j
    ratio: float = 1.0
    shift_rad: float = 0.0

    def reversed(self) -> Branch:
        """The same two-port, seen from its other end."""
        square = self.ratio**2
        return Branch(
            self.name,
            self.ends[::-1],
            self.impedance_pu * square,
            self.rating_kva[::-1],
            self.charging_pu / square,
            1 / self.ratio,
            -self.shift_rad,
        )

    def is_parallel(self, other: Branch) -> bool:
        """Whether the two always share their current in one proportion, and so can be taken as one."""
        return self.ends == other.ends and np.allclose(
            [self.ratio, self.shift_rad], [other.ratio, other.shift_rad], 1e-9
        )

    def beside(self, other: Branch) -> Branch:
        """Two branches in parallel: z = 1 / (1/z₁ + 1/z₂).

        Branch k takes the share |z / z_k| of the current, and the one that fills first sets the rating.
        """
        impedance = 1 / (1 / self.impedance_pu + 1 / other.impedance_pu)
        ratings = [np.multiply(part.rating_kva, abs(part.impedance_pu / impedance)) for part in (self, other)]
        first, second = np.minimum(*ratings)
        charging = self.charging_pu + other.charging_pu
        return replace(self, impedance_pu=impedance, rating_kva=(first, second), charging_pu=charging)


def _tree_and_ties(buses: Sequence[Bus], branches: Sequence[Branch]) -> tuple[dict[str, Branch], list[Branch]]:
    """The branch that feeds each connected bus, breadth first, and the rest. A slack bus gets an empty one."""
    leaving: dict[str, list[Branch]] = {bus.name: [] for bus in buses}
    for listed in branches:
        for branch in (listed, listed.reversed()):
            others = leaving[branch.ends[0]]
            twin = next((at for at, other in enumerate(others) if other.is_parallel(branch)), None)
            others.append(branch if twin is None else others.pop(twin).beside(branch))

    order = [bus.name for bus in buses if bus.slack_pu is not None]
    if not order:
        raise InputError("the feeder has no slack bus. Give it an external grid.")
    feeding, ties, done = {name: Branch("", ("", name), 0j) for name in order}, [], set()
    for name in order:  # grows as the search goes
        for branch in sorted(leaving[name], key=lambda branch: (len(branch.ends[1]), branch.ends[1])):
            if (end := branch.ends[1]) not in feeding:
                feeding[end] = branch
                order.append(end)
            elif end not in done:
                ties.append(branch)
        done.add(name)
    return feeding, ties


def assemble(buses: Sequence[Bus], branches: Sequence[Branch], aliases: Mapping[str, str]) -> Network:
    feeding, ties = _tree_and_ties(buses, branches)
    if cut_off := [bus.name for bus in buses if bus.name not in feeding and (bus.load_kva or bus.generation_kva)]:
        raise InputError(f"no line connects these buses to the slack: {listing(cut_off)}. Connect or remove them.")

    if not any(branch.ends[0] for branch in feeding.values()):
        raise InputError("the feeder has no line. Add one, or leave the feeder out for a single bus.")
    order = list(feeding)
    by_name = {bus.name: bus for bus in buses}
    index = {name: at for at, name in enumerate(order)}
    nodes, edges = [by_name[name] for name in order], [*feeding.values(), *ties]
    return Network(
        buses=tuple(order),
        parent=np.array([index.get(edge.ends[0], -1) for edge in feeding.values()]),
        vn_kv=np.array([node.vn_kv for node in nodes], float),
        slack_pu=np.array([node.slack_pu or 0.0 for node in nodes]),
        load_kva=np.array([node.load_kva for node in nodes], complex),
        generation_kva=np.array([node.generation_kva for node in nodes], complex),
        shunt_kva=np.array([node.shunt_kva for node in nodes], complex),
        impedance_pu=np.array([edge.impedance_pu for edge in edges], complex),
        charging_pu=np.array([edge.charging_pu for edge in edges], complex),
        ratio=np.array([edge.ratio for edge in edges]),
        rating_kva=np.array([edge.rating_kva for edge in edges], float).T,
        position=np.array([node.position for node in nodes], float),
        slack_rad=np.array([node.slack_rad for node in nodes], float),
        held_pu=np.array([node.held_pu for node in nodes], float),
        held_kvar=np.array([node.held_kvar for node in nodes], float).T,
        voltage_limits_pu=np.array([node.voltage_limits_pu for node in nodes], float).T,
        ties=np.array([[index[end] for end in tie.ends] for tie in ties], np.int64).reshape(-1, 2).T,
        shift_rad=np.array([edge.shift_rad for edge in edges], float),
        aliases={name: index[target] for name, target in aliases.items() if target in index},
    )
