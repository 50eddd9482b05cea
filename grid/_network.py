"""What every network is to the rest of the product: buses in a tree from each slack bus, and branches between them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector
from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.grid._circuit import BASE_KVA, Circuit

INNER_POINT = "(inner point"
"""Begins the name of a node that an import had to add, such as a transformer's star point."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Network(ABC):
    """A bus is a terminal of the circuit, so on a three-phase feeder it is one phase. Parents come before children."""

    buses: tuple[str, ...]
    parent: Ints  # -1 at a slack bus
    slack_pu: Floats
    load_kva: np.ndarray  # complex, at 1 pu; scaled by `load_scale`
    generation_kva: np.ndarray  # complex, at 1 pu; not scaled
    position: Floats  # (buses, 2), NaN where unknown
    voltage_limits_pu: Floats  # (2, buses): the source's own; 0 and infinity where it has none
    rating_kva: Floats  # (2, branches): the current limit times nominal voltage, at each end
    aliases: dict[str, int]  # buses that closed switches merged into others
    synonyms: dict[str, int] = field(default_factory=dict)  # names that an input may use, and no result lists
    notes: tuple[str, ...] = ()  # what the import left out

    @property
    @abstractmethod
    def circuit(self) -> Circuit: ...

    @property
    @abstractmethod
    def ends(self) -> Ints:
        """`(2, branches)`: the bus at each end, with -1 at the first end of an empty branch."""

    @property
    @abstractmethod
    def is_line(self) -> Mask:
        """Of the branches, as against transformers and empty ones."""

    @property
    @abstractmethod
    def kva_per_ka(self) -> Floats:
        """`(2, branches)`: the power that a current carries at each end's nominal voltage."""

    @property
    @abstractmethod
    def rated_ends(self) -> tuple[Ints, Sparse]:
        """The branch of each end that can limit it, in order, and the matrix that reads its loading as a phasor."""

    @property
    @abstractmethod
    def remoteness(self) -> Floats:
        """Of each bus: a figure that grows along the way from the slack bus."""

    @abstractmethod
    def branch_labels(self) -> list[str]: ...

    @abstractmethod
    def why_not_radial(self) -> str:
        """What the radial models cannot describe, if anything."""

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def is_slack(self) -> Mask:
        return self.parent < 0

    @property
    def shunt_kw(self) -> float:
        """What the shunts consume at 1 pu, which is no loss."""
        return 0.0

    @property
    def nominal_shunt_kw(self) -> float:
        """With the branches' own shunts, where a model with no losses counts them."""
        return 0.0

    def with_slack(self, slack_pu: float) -> Self:
        return replace(self, slack_pu=np.where(self.is_slack, slack_pu, 0.0))

    def with_line_rating(self, rating_ka: float) -> Self:
        return replace(self, rating_kva=np.where(self.is_line, rating_ka * self.kva_per_ka, self.rating_kva))

    def fixed_injection_kva(self, load_scale: Floats) -> np.ndarray:
        """From `(...)` to `(..., buses)`, at 1 pu."""
        return np.asarray(self.generation_kva - load_scale[..., None] * self.load_kva)

    def _loading_gauges(self, matters: Mask) -> tuple[Ints, Sparse]:
        """`rated_ends`, given which of the `(2, branches)` ends can be the worse one."""
        share_per_pu = BASE_KVA / self.rating_kva
        branch, end = np.nonzero((matters & (share_per_pu > 0)).T)
        currents = self.circuit.currents[end * self.rating_kva.shape[1] + branch]
        return branch, (currents * share_per_pu[end, branch, None]).tocsr()

    @cached_property
    def _index(self) -> dict[str, int]:
        return self.synonyms | self.aliases | {name: at for at, name in enumerate(self.buses)}

    def index(self, buses: Sequence[str]) -> Ints:
        for name in buses:
            if name not in self._index:
                raise InputError(f"the feeder has no bus {name!r}. {suggestion(name, self.buses)}")
        return np.array([self._index[name] for name in buses], np.int64)

    def placement(self, buses: Sequence[str]) -> Sparse:
        """The `(units, buses)` matrix that adds up units at their buses. Each row's sum is 1."""
        return selector(self.index(buses), len(self))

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
