"""A feeder over a horizon: its network, fixed loads and limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._network import Network
from flexwright.grid._powerflow import TOLERANCE_PU, Flows, power_flow

BREACH_TOLERANCE = 1e-9

LOW_VOLTAGE, HIGH_VOLTAGE, CURRENT = range(3)
"""The kinds of limit. An array of excesses has them on its last axis but one, and on its last the
buses or the branches, of which there are at least as many."""


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    load_kva: np.ndarray  # complex, (steps, buses)
    voltage_pu: Floats  # (2, buses): the floor and the ceiling; 0 and infinity where there is none
    slack_pu: Floats | None = None  # (steps,), where it is not the network's own throughout

    @property
    def has_voltage_limits(self) -> bool:
        return bool((self.voltage_pu[0] > 0).any() or np.isfinite(self.voltage_pu[1]).any())

    @property
    def fixed_injection_kva(self) -> np.ndarray:
        return np.asarray(self.network.generation_kva - self.load_kva)

    def at_steps(self, steps: slice) -> Grid:
        slack_pu = None if self.slack_pu is None else self.slack_pu[steps]
        return replace(self, load_kva=self.load_kva[steps], slack_pu=slack_pu)

    def with_slack(self, slack_pu: Floats) -> Grid:
        return replace(self, slack_pu=slack_pu)

    def flows(self, unit_kva: np.ndarray, buses: Sequence[str], tolerance_pu: float = TOLERANCE_PU) -> Flows:
        """The AC power flow for the units' injections `(..., steps, units)`."""
        return power_flow(self.network, self.injection_kva(unit_kva, buses), self.slack_pu, tolerance_pu)

    def injection_kva(self, unit_kva: np.ndarray, buses: Sequence[str]) -> np.ndarray:
        """Net injections `(..., steps, buses)`, given those of units `(..., steps, units)`."""
        flat = unit_kva.reshape(int(np.prod(unit_kva.shape[:-1])), len(buses)) @ self.network.placement(buses)
        return np.asarray(flat.reshape(*unit_kva.shape[:-1], -1) + self.fixed_injection_kva)

    def excess(self, voltage_pu: Floats, loading: Floats) -> Floats:
        """How far each limit is exceeded: in pu of voltage, and as a share of a line's rating."""
        (lower, upper), buses = self.voltage_pu, len(self.network)
        excess = np.full((*loading.shape[:-1], 3, loading.shape[-1]), -np.inf)
        excess[..., LOW_VOLTAGE, :buses], excess[..., HIGH_VOLTAGE, :buses] = lower - voltage_pu, voltage_pu - upper
        excess[..., CURRENT, :] = loading - 1.0
        excess[..., np.flatnonzero(self.network.is_slack)] = -np.inf
        return excess
