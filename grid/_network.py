"""A balanced network: a tree from each slack bus, and the ties that close its loops."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.grid._circuit import BASE_KVA, Circuit

INNER_POINT = "(inner point"
"""Begins the name of a node that an import had to add, such as a transformer's star point."""


@dataclass(frozen=True, eq=False)
class Network:
    """Parents come before their children. Branch `j` feeds bus `j`, and is empty at a slack bus; the ties follow.

    A branch is an ideal transformer at its first end, which is the parent's, then a pi section. Per-unit values are on
    `BASE_KVA` and each bus's nominal voltage.
    """

    buses: tuple[str, ...]
    parent: Ints  # -1 at a slack bus
    vn_kv: Floats
    slack_pu: Floats
    load_kva: np.ndarray  # complex, scaled by `load_scale`
    generation_kva: np.ndarray  # complex, fixed
    shunt_kva: np.ndarray  # complex, consumed at 1 pu
    position: Floats  # (buses, 2), NaN where unknown
    slack_rad: Floats
    held_pu: Floats  # the voltage that a generator holds with its reactive power; NaN where none does
    held_kvar: Floats  # (2, buses): the limits that the source gives for that power, which are only reported
    voltage_limits_pu: Floats  # (2, buses): the source's own; 0 and infinity where it has none
    ties: Ints  # (2, ties): their first and second buses
    impedance_pu: np.ndarray  # complex; this and the next four are by branch
    charging_pu: np.ndarray  # complex admittance, half at each end
    ratio: Floats
    shift_rad: Floats  # by which the voltage behind the transformer lags
    rating_kva: Floats  # (2, branches): the current limit times nominal voltage, at each end
    aliases: dict[str, int]  # buses that closed switches merged into others
    notes: tuple[str, ...] = ()  # what the import left out

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def is_slack(self) -> Mask:
        return self.parent < 0

    @cached_property
    def ends(self) -> Ints:
        """`(2, branches)`: the bus at each end, with -1 at the first end of an empty branch."""
        return np.hstack([[self.parent, np.arange(len(self))], self.ties])

    @property
    def nominal_shunt_kva(self) -> np.ndarray:
        """What each bus's shunts, and its ends of the branches' charging, consume at 1 pu."""
        half_kva = BASE_KVA * self.charging_pu.conj() / 2
        return np.asarray(self.shunt_kva + sum(half_kva @ selector(end, len(self)) for end in self.ends))

    def why_not_radial(self) -> str:
        """What the radial models cannot describe, if anything."""
        if self.ties.size:
            return f"the feeder is meshed: line {self.branch_labels()[len(self)]} closes a loop"
        if (held := np.flatnonzero(np.isfinite(self.held_pu))).size:
            return f"a generator holds the voltage of bus {self.buses[held[0]]}"
        return ""

    @cached_property
    def circuit(self) -> Circuit:
        """With u = V_first / (ratio e^(j shift)), and c half the charging::

        I_first = ((u - V_second) / z + c u) / conj(ratio e^(j shift)),    I_second = (V_second - u) / z + c V_second
        """
        is_real, tap = self.ends[0] >= 0, self.ratio * np.exp(1j * self.shift_rad)
        series, half = is_real / np.where(is_real, self.impedance_pu, 1.0), self.charging_pu / 2
        diagonal, buses = sparse.diags_array, sparse.eye_array(len(self), format="csr")
        first, second = (selector(np.where(is_real, end, -1), len(self)) for end in self.ends)
        behind = diagonal(1 / tap) @ first
        through = diagonal(series) @ (behind - second)
        currents = diagonal(1 / tap.conj()) @ (through + diagonal(half) @ behind), diagonal(half) @ second - through
        shunt_pu = self.shunt_kva.conj() / BASE_KVA
        conductance_pu = np.concatenate([series.real, half.real, half.real, shunt_pu.real])
        conducts, held = np.flatnonzero(conductance_pu), np.flatnonzero(np.isfinite(self.held_pu) & ~self.is_slack)
        return Circuit(
            admittance=sparse.csr_array(first.T @ currents[0] + second.T @ currents[1] + diagonal(shunt_pu)),
            terminals=buses,
            sources=np.flatnonzero(self.is_slack),
            source_pu=(self.slack_pu * np.exp(1j * self.slack_rad))[self.is_slack],
            held=held,
            held_pu=self.held_pu[held],
            currents=sparse.vstack(currents, format="csr"),
            drops=sparse.vstack([behind - second, behind, second, buses], format="csr")[conducts],
            conductance_pu=conductance_pu[conducts],
            is_loss=conducts < 3 * len(series),
        )

    @cached_property
    def rated_ends(self) -> tuple[Ints, Sparse]:
        """The branch of each end that can limit it, in order, and the matrix that reads its loading as a phasor."""
        share_per_pu = BASE_KVA / self.rating_kva
        # With no charging, the two currents are in the ratio of the transformer.
        is_second_worse = share_per_pu[1] * self.ratio > share_per_pu[0]
        matters = (np.array([~is_second_worse, is_second_worse]) | (self.charging_pu != 0)) & (share_per_pu > 0)
        branch, end = np.nonzero(matters.T)
        gauges = sparse.diags_array(share_per_pu[end, branch]) @ self.circuit.currents[end * len(self.ratio) + branch]
        return branch, sparse.csr_array(gauges)

    @cached_property
    def _index(self) -> dict[str, int]:
        return self.aliases | {name: at for at, name in enumerate(self.buses)}

    def index(self, buses: Sequence[str]) -> Ints:
        for name in buses:
            if name not in self._index:
                raise InputError(f"the feeder has no bus {name!r}. {suggestion(name, self.buses)}")
        return np.array([self._index[name] for name in buses], np.int64)

    def placement(self, buses: Sequence[str]) -> Sparse:
        """The `(units, buses)` matrix that adds up units at their buses."""
        return selector(self.index(buses), len(self))

    def branch_labels(self) -> list[str]:
        return [f"{self.buses[first]}-{self.buses[second]}" for first, second in self.ends.T]

    @cached_property
    def _levels(self) -> list[tuple[Ints, Ints]]:
        """The buses at each depth below the slack, with their parents."""
        depth = np.zeros(len(self), np.int64)
        for bus in np.flatnonzero(~self.is_slack):
            depth[bus] = depth[self.parent[bus]] + 1
        levels = [np.flatnonzero(depth == level) for level in range(1, depth.max() + 1)]
        return [(level, self.parent[level]) for level in levels]

    def downstream(self, values: Any) -> Any:
        """For each bus, along the last axis: the sum over that bus and all it feeds."""
        sums = np.array(np.moveaxis(values, -1, 0), order="C")
        for level, parents in reversed(self._levels):
            np.add.at(sums, parents, sums[level])
        return np.moveaxis(sums, 0, -1)

    def from_slack(self, values: Any) -> Any:
        """For each bus, along the last axis: the sum over the path from the slack to that bus."""
        sums = np.array(np.moveaxis(values, -1, 0), order="C")
        for level, parents in self._levels:
            sums[level] += sums[parents]
        return np.moveaxis(sums, 0, -1)

    @cached_property
    def walk(self) -> Ints:
        """Each bus's place in a depth-first walk, in which neighbours stay together."""
        sizes, places = self.downstream(np.ones(len(self), np.int64)), np.zeros(len(self), np.int64)
        next_place = np.zeros(len(self) + 1, np.int64)  # below each bus; the last entry serves the slack buses
        for bus, above in enumerate(self.parent):
            places[bus], next_place[bus] = next_place[above], next_place[above] + 1
            next_place[above] += sizes[bus]
        return places
