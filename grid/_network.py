"""A balanced radial network, and sums along its tree."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector
from flexwright.dsl._base.errors import InputError, suggestion

BASE_KVA = 1000.0


@dataclass(frozen=True, eq=False)
class Network:
    """Every array has one entry for each bus, and parents come before their children.

    Branch data belong to the branch that feeds the bus. A branch is an ideal transformer at the parent's
    end, then a pi section. Per-unit values are on `BASE_KVA` and each bus's nominal voltage.
    """

    buses: tuple[str, ...]
    parent: Ints  # -1 at a slack bus
    vn_kv: Floats
    slack_pu: Floats
    load_kva: np.ndarray  # complex, scaled by `load_scale`
    generation_kva: np.ndarray  # complex, fixed
    shunt_kva: np.ndarray  # complex, consumed at 1 pu
    impedance_pu: np.ndarray  # complex
    charging_pu: np.ndarray  # complex admittance, half at each end
    ratio: Floats
    rating_kva: Floats  # (2, buses): the current limit times nominal voltage, at the parent's and the bus's end
    position: Floats  # (buses, 2), NaN where unknown
    aliases: dict[str, int]  # buses that closed switches merged into others
    notes: tuple[str, ...] = ()  # what the import left out

    def __len__(self) -> int:
        return len(self.buses)

    @property
    def is_slack(self) -> Mask:
        return self.parent < 0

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
        return [f"{self.buses[above]}-{name}" for above, name in zip(self.parent, self.buses, strict=True)]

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
