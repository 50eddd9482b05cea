"""A balanced network: a tree from each slack bus, and the ties that close its loops."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector
from flexwright.grid._circuit import BASE_KVA, Circuit
from flexwright.grid._network import Network


@dataclass(frozen=True, eq=False, kw_only=True)
class BalancedNetwork(Network):
    """Branch `j` feeds bus `j`, and is empty at a slack bus; the ties follow.

    A branch is an ideal transformer at its first end, which is the parent's, then a pi section. Per-unit values are on
    `BASE_KVA` and each bus's nominal voltage.
    """

    vn_kv: Floats
    shunt_kva: np.ndarray  # complex, consumed at 1 pu
    slack_rad: Floats
    held_pu: Floats  # the voltage that a generator holds with its reactive power; NaN where none does
    held_kvar: Floats  # (2, buses): the limits that the source gives for that power, which are only reported
    ties: Ints  # (2, ties): their first and second buses
    impedance_pu: np.ndarray  # complex; this and the next three are by branch
    charging_pu: np.ndarray  # complex admittance, half at each end
    ratio: Floats
    shift_rad: Floats  # by which the voltage behind the transformer lags

    @cached_property
    def ends(self) -> Ints:
        return np.hstack([[self.parent, np.arange(len(self))], self.ties])

    @property
    def is_line(self) -> Mask:
        return np.asarray((self.ends[0] >= 0) & (self.vn_kv[self.ends[0]] == self.vn_kv[self.ends[1]]))

    @property
    def kva_per_ka(self) -> Floats:
        return np.asarray(np.sqrt(3) * 1000 * self.vn_kv[self.ends])

    @property
    def remoteness(self) -> Floats:
        return np.asarray(self.from_slack(self.impedance_pu.real[: len(self)]))

    @property
    def shunt_kw(self) -> float:
        return float(self.shunt_kva.real.sum())

    @property
    def nominal_shunt_kva(self) -> np.ndarray:
        """What each bus's shunts, and its ends of the branches' charging, consume at 1 pu."""
        half_kva = BASE_KVA * self.charging_pu.conj() / 2
        return np.asarray(self.shunt_kva + sum(half_kva @ selector(end, len(self)) for end in self.ends))

    @property
    def nominal_shunt_kw(self) -> float:
        return float(self.nominal_shunt_kva.real.sum())

    def why_not_radial(self) -> str:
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
        # With no charging, the two currents are in the ratio of the transformer.
        is_second_worse = self.ratio / self.rating_kva[1] > 1 / self.rating_kva[0]
        return self._loading_gauges(np.array([~is_second_worse, is_second_worse]) | (self.charging_pu != 0))

    def branch_labels(self) -> list[str]:
        return [f"{self.buses[first]}-{self.buses[second]}" for first, second in self.ends.T]
