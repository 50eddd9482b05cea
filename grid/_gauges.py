"""The voltages and loadings of a network that a user can name, and how each is read off the nodes' voltages."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Sparse
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.units import unit_labels
from flexwright.grid._circuit import read
from flexwright.grid._network import Network


@dataclass(frozen=True, eq=False)
class Gauge:
    """value[k] = max |phasors[r] @ V| over the rows r from `rows[0, k]` to `rows[1, k]`, which are a line's ends."""

    axis: str
    labels: list[str]
    phasors: Sparse  # (rows, nodes)
    rows: Ints  # (2, labels); the same row twice where there is only one
    is_current: bool

    def at_ends(self, voltage_pu: np.ndarray) -> np.ndarray:
        """From `(..., nodes)` to the phasors `(..., 2, labels)`."""
        return np.asarray(read(self.phasors, voltage_pu)[..., self.rows])

    def values(self, voltage_pu: np.ndarray) -> Floats:
        """From `(..., nodes)` to `(..., labels)`."""
        return np.asarray(abs(self.at_ends(voltage_pu)).max(axis=-2))


def bus_names(network: Network) -> list[str]:
    """As the user sees them. Buses that a closed switch joins each keep their name."""
    buses = list(dict.fromkeys([*network.buses, *network.aliases]))
    return sorted(buses, key=int) if all(bus.isdecimal() for bus in buses) else buses


def line_names(network: Network) -> dict[int, str]:
    """By branch. Parallel lines are told apart as 1-2 and 1-2#2."""
    branches, labels = np.flatnonzero(network.ends[0] >= 0).tolist(), network.branch_labels()
    return dict(zip(branches, unit_labels([labels[branch] for branch in branches]), strict=True))


def _voltages(network: Network) -> Gauge:
    buses = bus_names(network)
    return Gauge("bus", buses, network.circuit.terminals, np.tile(network.index(buses), (2, 1)), is_current=False)


def _loadings(network: Network) -> Gauge:
    branch, phasors = network.rated_ends
    if not branch.size:
        raise InputError("no line of the feeder has a rating, so none has a loading. Give `max_current_ka`.")
    rated, first, count = np.unique(branch, return_index=True, return_counts=True)
    names = line_names(network)
    return Gauge("line", [names[one] for one in rated], phasors, np.array([first, first + count - 1]), is_current=True)


GAUGES: dict[str, Callable[[Network], Gauge]] = {"voltage_pu": _voltages, "loading": _loadings}
