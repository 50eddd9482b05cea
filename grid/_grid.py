"""A feeder over a horizon: its network, fixed loads and limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.grid._balanced import BalancedNetwork
from flexwright.grid._circuit import Conditions
from flexwright.grid._network import Network
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._powerflow import TOLERANCE_PU, Flows, power_flow

BREACH_TOLERANCE = 1e-9

LOW_VOLTAGE, HIGH_VOLTAGE, CURRENT, UNBALANCE = range(4)
"""The kinds of limit; the last only where there is one. An array of excesses has them on its last axis but one, and
on its last the buses, the branches or the three-phase buses, with -inf after those."""


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    conditions: Conditions  # (steps,)
    voltage_pu: Floats  # (2, buses): the floor and the ceiling; 0 and infinity where there is none
    slack_pu: Floats | None = None  # (steps,), where it is not the network's own throughout
    max_unbalance: float | None = None

    @property
    def balanced(self) -> BalancedNetwork:
        assert isinstance(self.network, BalancedNetwork)
        return self.network

    @property
    def phased(self) -> PhasedNetwork:
        assert isinstance(self.network, PhasedNetwork)
        return self.network

    @property
    def has_voltage_limits(self) -> bool:
        return bool((self.voltage_pu[0] > 0).any() or np.isfinite(self.voltage_pu[1]).any())

    @property
    def has_limits(self) -> bool:
        return bool(self.has_voltage_limits or self.max_unbalance or np.isfinite(self.network.rating_kva).any())

    @property
    def load_kva(self) -> np.ndarray:
        """Complex, `(steps, buses)`."""
        return np.asarray(self.conditions.load_scale[:, None] * self.network.load_kva)

    @cached_property
    def fixed_injection_kva(self) -> np.ndarray:
        return self.network.fixed_injection_kva(self.conditions.load_scale)

    @cached_property
    def unmanaged_pu(self) -> Floats:
        """`(steps, buses)`: the voltages with the fixed loads alone."""
        return self.power_flow(self.fixed_injection_kva).voltage_pu

    def at_steps(self, steps: slice | Ints) -> Grid:
        slack_pu = None if self.slack_pu is None else self.slack_pu[steps]
        return replace(self, conditions=self.conditions[steps], slack_pu=slack_pu)

    def with_slack(self, slack_pu: Floats) -> Grid:
        return replace(self, slack_pu=slack_pu)

    def flows(self, unit_kva: np.ndarray, buses: Sequence[str], tolerance_pu: float = TOLERANCE_PU) -> Flows:
        """The AC power flow for the units' injections `(..., steps, units)`."""
        return self.power_flow(self.injection_kva(unit_kva, buses), tolerance_pu)

    def power_flow(self, injection_kva: np.ndarray, tolerance_pu: float = TOLERANCE_PU) -> Flows:
        """For net injections `(..., steps, buses)`."""
        return power_flow(self.network, injection_kva, self.slack_pu, tolerance_pu, self.conditions)

    def injection_kva(self, unit_kva: np.ndarray, buses: Sequence[str]) -> np.ndarray:
        """Net injections `(..., steps, buses)`, given those of units `(..., steps, units)`."""
        flat = unit_kva.reshape(int(np.prod(unit_kva.shape[:-1])), len(buses)) @ self.network.placement(buses)
        return np.asarray(flat.reshape(*unit_kva.shape[:-1], -1) + self.fixed_injection_kva)

    def excess_of(self, flows: Flows) -> Floats:
        unbalance = np.abs(self.phased.unbalance(flows.phasor_pu)) if self.max_unbalance else None
        return self.excess(flows.voltage_pu, flows.loading, unbalance)

    def excess(self, voltage_pu: Floats, loading: Floats, unbalance: Floats | None = None) -> Floats:
        """How far each limit is exceeded: in pu of voltage, as a share of a line's rating, and in unbalance."""
        (lower, upper), is_slack = self.voltage_pu, self.network.is_slack
        kinds = [np.where(is_slack, -np.inf, side) for side in (lower - voltage_pu, voltage_pu - upper)]
        kinds.append(np.where(self.network.ends[0] < 0, -np.inf, loading - 1.0))
        if unbalance is not None and self.max_unbalance is not None:
            kinds.append(unbalance - self.max_unbalance)
        excess = np.full((*loading.shape[:-1], len(kinds), max(kind.shape[-1] for kind in kinds)), -np.inf)
        for number, kind in enumerate(kinds):
            excess[..., number, : kind.shape[-1]] = kind
        return excess

    def places(self, kind: int) -> Ints:
        """Orders the limits of a kind along the feeder."""
        if kind == UNBALANCE:
            return self.network.walk[self.phased.three_phase_buses]
        return self.network.walk[self.network.ends[1]] if kind == CURRENT else self.network.walk
