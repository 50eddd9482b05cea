"""Adds up the elements' admittances into Y, and into the matrices that read their currents and losses.

The circuit's nodes are the feeder's own, then one behind each source's impedance for each phase, then gauges. A gauge
is a node whose equation is x = R V. With those, a tap or a switch changes only Y, and what reads V stays as it is.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Sparse
from flexwright.grid._circuit import BASE_KVA, Circuit
from flexwright.grid._loads import Loads
from flexwright.grid._readers.phases.parts import EARTH, Curve, Element, Parts

_ROUNDING = 1e-13  # of an element's greatest admittance: a conductance below it is none


@dataclass(eq=False)
class _Blocks:
    """A sparse matrix, as a sum of dense blocks. Rows and columns at EARTH are dropped."""

    entries: list[tuple[Ints, Ints, np.ndarray]] = field(default_factory=list)
    height: int = 0

    def add(self, rows: Ints, columns: Ints, block: np.ndarray) -> None:
        self.entries.append((np.repeat(rows, len(columns)), np.tile(columns, len(rows)), block.ravel()))

    def append(self, columns: Ints, block: np.ndarray) -> Ints:
        rows, self.height = self.height + np.arange(len(block)), self.height + len(block)
        self.add(rows, columns, block)
        return rows

    def matrix(self, height: int, width: int) -> Sparse:
        if not self.entries:
            return sparse.csr_array((height, width), dtype=complex)
        rows, columns, values = map(np.concatenate, zip(*self.entries, strict=True))
        is_kept = (rows != EARTH) & (columns != EARTH) & (values != 0)
        return sparse.csr_array((values[is_kept], (rows[is_kept], columns[is_kept])), (height, width))


def _conductances(admittance_pu: np.ndarray) -> tuple[Floats, np.ndarray]:
    """g and R such that the losses Vᴴ (Y + Yᴴ) V / 2 are Σ g |R V|²."""
    values, vectors = np.linalg.eigh((admittance_pu + admittance_pu.conj().T) / 2)
    return np.where(abs(values) > _ROUNDING * abs(admittance_pu).max(), values, 0.0), vectors.conj().T


@dataclass(frozen=True, eq=False)
class Switched:
    """An element with gauges: for each conductor's current over `size`, then for √(g / size) R V."""

    nodes: Ints
    pu_per_s: Floats
    gauges: Ints  # (2, conductors)
    size: float  # its greatest admittance, which makes the gauges about as exact as the voltages


@dataclass(frozen=True, eq=False)
class Switchboard:
    elements: dict[str, Switched]  # by kind.name
    width: int

    def admittance(self, admittances_s: Mapping[str, np.ndarray]) -> Sparse:
        """What the switched elements add to Y when these are their admittances."""
        blocks = _Blocks()
        for name, one in self.elements.items():
            admittance_pu = admittances_s[name] * one.pu_per_s
            conductance_pu, drops = _conductances(admittance_pu)
            blocks.add(one.nodes, one.nodes, admittance_pu)
            blocks.add(one.gauges[0], one.nodes, -admittance_pu / one.size)
            blocks.add(one.gauges[1], one.nodes, -np.sqrt(conductance_pu.clip(0) / one.size)[:, None] * drops)
        return blocks.matrix(self.width, self.width)


class Equations:
    """`circuit` has no terminals or branches yet. `currents` has a row for each conductor of each element."""

    def __init__(self, parts: Parts) -> None:
        self._parts, self._base_kv = parts, np.array([node.base_kv for node in parts.nodes])
        self._admittance, self._currents, self._drops = _Blocks(), _Blocks(), _Blocks()
        self._conductance_pu: list[Floats] = []
        self._switched: dict[str, Switched] = {}
        self._width = len(parts.nodes)
        sources, source_pu = self._add_sources()
        self.rows = [self._add(element) for element in parts.elements]
        self.switchboard = Switchboard(self._switched, self._width)
        self.currents = self._currents.matrix(self._currents.height, self._width)
        own = {f"{one.kind}.{one.name}": one.admittance_s for one in parts.elements if one.is_switched}
        nothing = sparse.csr_array((0, self._width))
        is_series = np.array([self._joins_sites(one) for one in parts.elements], bool)
        self.circuit = Circuit(
            admittance=self._admittance.matrix(self._width, self._width),
            terminals=nothing,
            sources=sources,
            source_pu=source_pu,
            held=np.empty(0, np.int64),
            held_pu=np.empty(0),
            currents=nothing,
            drops=self._drops.matrix(self._drops.height, self._width),
            conductance_pu=np.concatenate([np.empty(0), *self._conductance_pu]),
            is_loss=np.repeat(is_series, [len(own) for own in self._conductance_pu]),
            loads=self._loads(),
            settings=(self.switchboard.admittance(own),) if own else (),
        )

    def terminal_kv(self, element: Element) -> Floats:
        """The base of each of its terminals. One that is all at earth takes any other's."""
        nodes = element.first_nodes
        return np.asarray(self._base_kv[np.where(nodes == EARTH, nodes.max(), nodes)])

    def _pu_per_s(self, element: Element) -> Floats:
        nodes = element.nodes
        base_kv = np.where(nodes == EARTH, self.terminal_kv(element)[:, None], self._base_kv[nodes])
        return np.asarray(np.outer(base_kv, base_kv) * 1000 / BASE_KVA)

    def _joins_sites(self, element: Element) -> bool:
        sites = {self._parts.nodes[node].site for node in element.nodes.flat if node != EARTH}
        return len(sites) > 1 or element.kind == "line"  # a neutral may begin at earth

    def _new_nodes(self, count: int) -> Ints:
        self._width += count
        return np.arange(self._width - count, self._width)

    def _add_sources(self) -> tuple[Ints, np.ndarray]:
        """The current out of a source is Y (E - V₁ + V₂). What its impedance dissipates is not the feeder's loss."""
        inner, source_pu = [], []
        for source in self._parts.sources:
            element, phases = source.impedance, len(source.voltage_v)
            nodes, admittance_pu = element.nodes.ravel(), element.admittance_s * self._pu_per_s(element)
            of_the_site = abs(source.voltage_v).max() / source.voltage_pu / (1000 * self.terminal_kv(element)[0])
            inner.append(self._new_nodes(phases))
            self._admittance.add(nodes, nodes, admittance_pu)
            self._admittance.add(nodes, inner[-1], -admittance_pu[:, :phases] * of_the_site)
            source_pu.append(source.voltage_pu * source.voltage_v / abs(source.voltage_v).max())
        return np.concatenate(inner), np.concatenate(source_pu)

    def _add(self, element: Element) -> Ints:
        """Returns its rows of `currents`, as `(terminals, conductors)`."""
        nodes, pu_per_s = element.nodes.ravel(), self._pu_per_s(element)
        admittance_pu = element.admittance_s * pu_per_s
        if element.is_switched:
            gauges, size = self._new_nodes(2 * len(nodes)), max(float(abs(admittance_pu).max()), 1.0)
            self._switched[f"{element.kind}.{element.name}"] = Switched(nodes, pu_per_s, gauges.reshape(2, -1), size)
            self._admittance.add(gauges, gauges, np.eye(len(gauges)))
            self._drops.append(gauges[len(nodes) :], np.eye(len(nodes)))
            self._conductance_pu.append(np.full(len(nodes), size))
            return self._currents.append(gauges[: len(nodes)], size * np.eye(len(nodes))).reshape(element.nodes.shape)
        conductance_pu, drops = _conductances(admittance_pu)
        self._admittance.add(nodes, nodes, admittance_pu)
        self._drops.append(nodes, drops[conductance_pu != 0])
        self._conductance_pu.append(conductance_pu[conductance_pu != 0])
        return self._currents.append(nodes, admittance_pu).reshape(element.nodes.shape)

    def _loads(self) -> Loads:
        loads, terminals = self._parts.loads, _Blocks()
        for load in loads:
            terminals.append(np.array(load.nodes), np.array([[1, -1]]) * self._base_kv[max(load.nodes)] / load.rated_kv)
        return Loads(
            terminals=terminals.matrix(len(loads), self._width).real,
            power_pu=np.array([load.power_kva for load in loads], complex) / BASE_KVA,
            is_scaled=np.array([load.is_scaled for load in loads], bool),
            **{item.name: np.array([getattr(load.curve, item.name) for load in loads]) for item in fields(Curve)},
        )
