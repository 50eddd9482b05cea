"""A network as nodes and terminals, which is all that the power flow equations need to know of it."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse
from flexwright.grid._loads import Loads

BASE_KVA = 1000.0

_DENSE_NODES = 200  # up to here a dense inverse is the faster way to many solutions


@dataclass(frozen=True, eq=False)
class Conditions:
    """What is given of operating points besides their injections and the sources' voltage. Both have their shape."""

    load_scale: Floats
    setting: Ints  # of the taps and capacitors

    @staticmethod
    def nominal() -> Conditions:
        return Conditions(np.ones(()), np.zeros((), np.int64))

    def __getitem__(self, points: Any) -> Conditions:
        return Conditions(self.load_scale[points], self.setting[points])

    def in_a_row(self, shape: tuple[int, ...]) -> Conditions:
        return Conditions(np.broadcast_to(self.load_scale, shape).ravel(), np.broadcast_to(self.setting, shape).ravel())


@dataclass(frozen=True, eq=False)
class Circuit:
    """In per unit, with the voltages V of the nodes and the powers S injected at the terminals::

        Y V = Cᵀ conj(S / C V) - what the `loads` draw    at every node but the sources

    A terminal lies between a node and earth, or between two nodes. The other matrices read quantities off V. Taps and
    switched capacitors add one of the `settings` to Y, and change none of those.
    """

    admittance: Sparse  # Y
    terminals: Sparse  # C
    sources: Ints  # nodes whose voltage is given
    source_pu: np.ndarray  # complex
    held: Ints  # terminals whose reactive power is whatever holds their voltage
    held_pu: Floats
    currents: Sparse  # (2 branches, nodes): at each branch's first end, then at each one's second
    drops: Sparse  # the voltage across each conductance
    conductance_pu: Floats
    is_loss: Mask  # whether a conductance is in a branch, as against a shunt load
    loads: Loads | None = None  # without them, the fixed loads are of constant power, and part of S
    settings: tuple[Sparse, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {item.name: getattr(self, item.name) for item in fields(self)}  # factors do not pickle

    @cached_property
    def memory(self) -> dict[str, Any]:
        """For what others derive from it."""
        return {}

    @cached_property
    def _settled(self) -> dict[int, Circuit]:
        return {}

    def in_setting(self, number: int) -> Circuit:
        """With that one of the `settings` as part of Y."""
        if self.settings and number not in self._settled:
            self._settled[number] = replace(self, admittance=self.admittance + self.settings[number], settings=())
        return self._settled.get(number, self)

    @cached_property
    def free(self) -> Ints:
        return np.setdiff1d(np.arange(self.admittance.shape[0]), self.sources)

    @cached_property
    def _impedance(self) -> Any:
        """Z = Y⁻¹ over the free nodes: as factors with the sources set apart, or transposed and dense."""
        own = self.admittance[self.free][:, self.free]
        if len(self.free) > _DENSE_NODES:
            is_free = sparse.diags_array(np.isin(np.arange(self.admittance.shape[0]), self.free) * 1.0)
            apart = is_free @ self.admittance @ is_free + (sparse.eye_array(is_free.shape[0]) - is_free)
            return factorised(apart)
        dense = np.zeros(self.admittance.shape, complex)
        dense[np.ix_(self.free, self.free)] = np.linalg.inv(own.toarray()).T
        return dense

    def voltage_rise(self, current_pu: np.ndarray) -> np.ndarray:
        """Z I, for currents into the nodes as `(points, nodes)`."""
        if isinstance(self._impedance, np.ndarray):
            return np.asarray(current_pu @ self._impedance)
        rise = self._impedance.solve(current_pu.T).T
        rise[:, self.sources] = 0.0
        return np.ascontiguousarray(rise)

    @cached_property
    def _per_source(self) -> np.ndarray:
        """`(sources, nodes)`: the voltages with no load, for 1 pu at each source in turn."""
        alone = sparse.eye_array(self.admittance.shape[0], format="csr")[self.sources]
        return np.asarray(alone.toarray() - self.voltage_rise((alone @ self.admittance.T).toarray()))

    def no_load(self, slack_pu: Floats | None) -> np.ndarray:
        """`(points, nodes)` voltages. `slack_pu`, as `(points,)`, replaces the magnitude at every source."""
        at_sources = self.source_pu if slack_pu is None else slack_pu[:, None] * self.source_pu / abs(self.source_pu)
        return np.atleast_2d(at_sources @ self._per_source)

    @cached_property
    def _is_single_phase(self) -> bool:
        rows, nodes = self.terminals.shape
        return bool(rows == nodes and not (self.terminals - sparse.eye_array(nodes)).count_nonzero())

    def across(self, at_nodes: np.ndarray) -> np.ndarray:
        """C V, along the last axis."""
        return at_nodes if self._is_single_phase else read(self.terminals, at_nodes)

    def into_nodes(self, at_terminals: np.ndarray) -> np.ndarray:
        """Cᵀ I, along the last axis."""
        return at_terminals if self._is_single_phase else read(self.terminals.T, at_terminals)

    def load_currents(self, voltage: np.ndarray, scaled_pu: np.ndarray) -> np.ndarray:
        """Dᵀ conj(λ S₀ f(v) / U): what the `loads` draw from each node. `scaled_pu` is λ S₀."""
        assert self.loads is not None
        across = read(self.loads.terminals, voltage)
        squared = across.real**2 + across.imag**2
        across *= self.loads.share(np.sqrt(squared)) / squared
        across *= scaled_pu.conj()
        return read(self.loads.terminals.T, across)


def factorised(matrix: Sparse) -> Any:
    """SuperLU's factors, set for a feeder: a symmetric pattern that is nearly a tree, and so has no dense blocks."""
    from scipy.sparse.linalg import splu

    options = {"SymmetricMode": True}
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01, relax=1, panel_size=1, options=options)


def read(matrix: Sparse, values: np.ndarray) -> np.ndarray:
    """`matrix @ v` for each vector `v` along the last axis."""
    flat = values.reshape(math.prod(values.shape[:-1]), matrix.shape[1])
    return np.asarray((matrix @ flat.T).T.reshape(*values.shape[:-1], matrix.shape[0]))
