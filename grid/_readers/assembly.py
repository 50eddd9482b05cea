"""Orders buses and branches, however they were listed, into a tree from each slack bus and the ties between them."""

from __future__ import annotations

import cmath
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._balanced import BalancedNetwork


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
    _is_held: bool = False

    def hold(self, voltage_pu: float, lower_kvar: float, upper_kvar: float) -> None:
        """Add a generator that holds the voltage. The reactive limits of several add up, and NaN is no limit."""
        if not 0 < voltage_pu < np.inf:
            raise InputError(f"the voltage of bus {self.name} is set to {voltage_pu:g} pu. Give a value above 0.")
        lower, upper = self.held_kvar if self._is_held else (0.0, 0.0)
        self.held_kvar = float(np.fmax(lower + lower_kvar, -np.inf)), float(np.fmin(upper + upper_kvar, np.inf))
        self._is_held = True
        if self.slack_pu is None:
            self.held_pu = voltage_pu
        else:
            self.slack_pu = voltage_pu

    def limit_voltage(self, lower_pu: float, upper_pu: float) -> None:
        """The strictest of several limits counts, and NaN is no limit."""
        lower, upper = self.voltage_limits_pu
        self.voltage_limits_pu = float(np.fmax(lower, lower_pu)), float(np.fmin(upper, upper_pu))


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
        """Whether the two always share their series current in one proportion, and so can be taken as one."""
        return self.ends == other.ends and np.allclose(
            [self.ratio, self.shift_rad], [other.ratio, other.shift_rad], 1e-9
        )

    def is_alike(self, other: Branch) -> bool:
        """Whether they also share their charging current in that proportion, so that one rating is exact."""
        own, others = (part.charging_pu * part.impedance_pu for part in (self, other))
        return self.is_parallel(other) and cmath.isclose(own, others)

    def beside(self, other: Branch) -> Branch:
        """Two branches in parallel: z = 1 / (1/z₁ + 1/z₂).

        Branch k takes the share |z / z_k| of the current, and the one that fills first sets the rating.
        """
        impedance = 1 / (1 / self.impedance_pu + 1 / other.impedance_pu)
        ratings = [np.multiply(part.rating_kva, abs(part.impedance_pu / impedance)) for part in (self, other)]
        first, second = np.minimum(*ratings)
        charging = self.charging_pu + other.charging_pu
        return replace(self, impedance_pu=impedance, rating_kva=(first, second), charging_pu=charging)


def _tree_and_ties(
    buses: Sequence[Bus], branches: Sequence[Branch], may_merge: Callable[[Branch, Branch], bool]
) -> tuple[dict[str, Branch], list[Branch]]:
    """The branch that feeds each connected bus, breadth first, and the rest. A slack bus gets an empty one."""
    leaving: dict[str, list[Branch]] = {bus.name: [] for bus in buses}
    for listed in branches:
        for branch in (listed, listed.reversed()):
            others = leaving[branch.ends[0]]
            twin = next((at for at, other in enumerate(others) if may_merge(other, branch)), None)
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


def assemble(
    buses: Sequence[Bus], branches: Sequence[Branch], aliases: Mapping[str, str], notes: Sequence[str] = ()
) -> BalancedNetwork:
    feeding, ties = _tree_and_ties(buses, branches, Branch.is_alike)
    if ties and all(np.isnan(bus.held_pu) for bus in buses):
        merged, loops = _tree_and_ties(buses, branches, Branch.is_parallel)
        if not loops:  # so the radial models can describe it
            pairs = listing(dict.fromkeys("-".join(tie.ends) for tie in ties))
            note = (
                f"Parallel branches are taken as one, whose loading is off by part of their charging current: {pairs}."
            )
            feeding, ties, notes = merged, [], [*notes, note]
    if cut_off := [bus.name for bus in buses if bus.name not in feeding and (bus.load_kva or bus.generation_kva)]:
        raise InputError(f"no line connects these buses to the slack: {listing(cut_off)}. Connect or remove them.")

    if not any(branch.ends[0] for branch in feeding.values()):
        raise InputError("the feeder has no line. Add one, or leave the feeder out for a single bus.")
    order = list(feeding)
    by_name = {bus.name: bus for bus in buses}
    index = {name: at for at, name in enumerate(order)}
    nodes, edges = [by_name[name] for name in order], [*feeding.values(), *ties]
    return BalancedNetwork(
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
        notes=tuple(notes),
    )
