"""A feeder over a horizon: its network, fixed loads and limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._network import Network

LOW_VOLTAGE, HIGH_VOLTAGE, CURRENT = range(3)
"""The kinds of limit. An array of excesses has them on its last axis but one, and the buses on its last."""


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    load_kva: np.ndarray  # complex, (steps, buses)
    voltage_pu: tuple[float, float]

    @property
    def fixed_injection_kva(self) -> np.ndarray:
        return np.asarray(self.network.generation_kva - self.load_kva)

    def at_step(self, step: int) -> Grid:
        return replace(self, load_kva=self.load_kva[step : step + 1])

    def injection_kva(self, unit_kva: np.ndarray, buses: Sequence[str]) -> np.ndarray:
        """Net injections `(..., steps, buses)`, given those of units `(..., steps, units)`."""
        flat = unit_kva.reshape(int(np.prod(unit_kva.shape[:-1])), len(buses)) @ self.network.placement(buses)
        return np.asarray(flat.reshape(*unit_kva.shape[:-1], -1) + self.fixed_injection_kva)

    def excess(self, voltage_pu: Floats, loading: Floats) -> Floats:
        """How far each limit is exceeded: in pu of voltage, and as a share of a line's rating."""
        lower, upper = self.voltage_pu
        excess = np.stack([lower - voltage_pu, voltage_pu - upper, loading - 1.0], axis=-2)
        excess[..., self.network.is_slack] = -np.inf
        return excess
