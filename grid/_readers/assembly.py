"""Orders buses and branches, however they were listed, into a tree from the slack."""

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


@dataclass(frozen=True)
class Branch:
    """An ideal transformer of `ratio` at the first end, then a pi section."""

    name: str
    ends: tuple[str, str]
    impedance_pu: complex
    rating_kva: tuple[float, float] = (np.inf, np.inf)
    charging_pu: complex = 0j
    ratio: float = 1.0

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
        )

    def beside(self, other: Branch) -> Branch:
        """Two branches in parallel: z = 1 / (1/z₁ + 1/z₂).

        Branch k takes the share |z / z_k| of the current, and the one that fills first sets the rating.
        """
        if not np.isclose(self.ratio, other.ratio, rtol=1e-9):
            raise InputError(f"{self.name} and {other.name} are in parallel with different taps. Align them.")
        impedance = 1 / (1 / self.impedance_pu + 1 / other.impedance_pu)
        ratings = [np.multiply(part.rating_kva, abs(part.impedance_pu / impedance)) for part in (self, other)]
        first, second = np.minimum(*ratings)
        charging = self.charging_pu + other.charging_pu
        return replace(self, impedance_pu=impedance, rating_kva=(first, second), charging_pu=charging)


def _feeding_branches(buses: Sequence[Bus], branches: Sequence[Branch]) -> dict[str, Branch]:
    """The branch that feeds each connected bus, breadth first. A slack bus gets an empty one, from no bus."""
    leaving: dict[str, dict[str, Branch]] = {bus.name: {} for bus in buses}
    for listed in branches:
        for branch in (listed, listed.reversed()):
            start, end = branch.ends
            twin = leaving[start].get(end)
            leaving[start][end] = twin.beside(branch) if twin else branch

    order = [bus.name for bus in buses if bus.slack_pu is not None]
    if not order:
        raise InputError("the feeder has no slack bus. Give it an external grid.")
    feeding = {name: Branch("", ("", name), 0j) for name in order}
    for name in order:  # grows as the search goes
        for end, branch in sorted(leaving[name].items(), key=lambda item: (len(item[0]), item[0])):
            if end == feeding[name].ends[0]:
                continue
            if end in feeding:
                raise InputError(
                    f"the feeder is meshed: {branch.name}, between buses {name} and {end}, closes a loop. "
                    "Open a switch in that loop; only radial feeders are supported."
                )
            feeding[end] = branch
            order.append(end)
    return feeding


def assemble(buses: Sequence[Bus], branches: Sequence[Branch], aliases: Mapping[str, str]) -> Network:
    feeding = _feeding_branches(buses, branches)
    if cut_off := [bus.name for bus in buses if bus.name not in feeding and (bus.load_kva or bus.generation_kva)]:
        raise InputError(f"no line connects these buses to the slack: {listing(cut_off)}. Connect or remove them.")

    if not any(branch.ends[0] for branch in feeding.values()):
        raise InputError("the feeder has no line. Add one, or leave the feeder out for a single bus.")
    order = list(feeding)
    by_name = {bus.name: bus for bus in buses}
    index = {name: at for at, name in enumerate(order)}
    nodes, edges = [by_name[name] for name in order], [feeding[name] for name in order]
    return Network(
        buses=tuple(order),
        parent=np.array([index.get(edge.ends[0], -1) for edge in edges]),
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
        aliases={name: index[target] for name, target in aliases.items() if target in index},
    )
