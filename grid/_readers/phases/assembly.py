"""Orders the phases into a tree from each source, and names them and the conductors between them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints, Sparse, selector
from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._circuit import read
from flexwright.grid._phased import PhasedNetwork, Settings
from flexwright.grid._readers.phases.equations import Equations, Switchboard
from flexwright.grid._readers.phases.parts import EARTH, Element, Parts
from flexwright.grid._readers.phases.roles import Roles
from flexwright.grid._readers.phases.supply import supplied
from flexwright.grid._readers.phases.terminals import Terminal, find_terminals

_NO_LENGTH = 1e-9  # so that a child is always further out than its parent
_ODD_PU = 0.25  # further from 1 with no load, a voltage is probably on the wrong base
_TURNS = np.exp(2j * np.pi / 3 * np.arange(3))


def assemble_phases(parts: Parts) -> tuple[PhasedNetwork, Switchboard]:
    """The network has one setting: its switched elements as they are."""
    parts = supplied(parts)
    equations = Equations(parts)
    try:
        no_load_pu = equations.circuit.in_setting(0).no_load(None)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        raise InputError("a part of the feeder floats, so its voltages to earth are open. Earth it.") from None
    found, roles = find_terminals(parts, no_load_pu)
    layout = _Layout.of(parts, found)
    terminals, branches = layout.matrix(len(no_load_pu)), _branches(layout, equations)
    sequences, three_phase_buses = _sequences(layout, no_load_pu)
    circuit = replace(equations.circuit, terminals=terminals, currents=branches.pop("currents"), settings=())
    load_kva, unscaled_kva = _nominal_loads(layout)
    parent, sites = _parents(layout, equations.circuit.in_setting(0).admittance), layout.sites
    nodes = [[parts.nodes[node] for node in one.nodes[: 1 + one.is_between_phases]] for one in layout.terminals]
    buses = tuple(".".join([own[0].site, *(str(node.number) for node in own)]) for own in nodes)
    neutral = [layout.terminals[own[-1]] for own in layout.buses_at]
    is_open = np.array([not (one.is_between_phases or roles.is_live[one.nodes[0]]) for one in layout.terminals])
    settings = equations.circuit.settings
    network = PhasedNetwork(
        buses=buses,
        parent=parent,
        slack_pu=np.where(parent < 0, parts.sources[0].voltage_pu, 0.0),
        load_kva=load_kva,
        generation_kva=-unscaled_kva,
        position=np.array([parts.positions.get(site, (np.nan, np.nan)) for site in sites])[layout.site],
        voltage_limits_pu=np.array([parts.voltage_limits_pu.get(site, (0.0, np.inf)) for site in sites])[layout.site].T,
        aliases=_aliases(layout, buses, parts.aliases),
        synonyms=_aliases(layout, buses, parts.synonyms),
        notes=(
            *parts.notes,
            *_dead_phases(layout, roles, [buses[bus] for bus in np.flatnonzero(is_open)]),
            *_odd_bases(buses, np.where(is_open, 1.0, abs(read(terminals, no_load_pu)))),
        ),
        equations=circuit,
        nodes=tuple(map(str, parts.nodes)),
        sites=tuple(sites),
        site=layout.site,
        phases=np.array([[own[0].number, own[1].number if own[1:] else 0] for own in nodes]).T,
        neutral=np.array([0 if one.is_between_phases else layout.number(one.nodes[1]) for one in neutral]),
        base_kv=np.array([own[0].base_kv / one.per_pu for own, one in zip(nodes, layout.terminals, strict=True)]),
        distance=layout.distance,
        distance_unit=parts.length_unit,
        sequences=sequences,
        three_phase_buses=three_phase_buses,
        settings=Settings(settings, (), np.empty((1, 0), np.int64), ((),)) if settings else None,
        **branches,
    )
    if network.is_slack.all():
        raise InputError("nothing is connected to the source's bus. Check the buses of the first line or transformer.")
    return network, equations.switchboard


@dataclass(frozen=True, eq=False)
class _Layout:
    """The sites that have terminals, nearest to a source first. Each terminal is a bus of the network."""

    parts: Parts
    sites: list[str]
    above: Ints  # of each site: the one that feeds it, or -1
    distance: Floats
    terminals: list[Terminal]
    site: Ints  # of each terminal
    buses_at: list[list[int]]  # by site
    site_of_node: Ints  # -1 at a site with no terminals; the last entry serves EARTH

    @staticmethod
    def of(parts: Parts, found: dict[str, list[Terminal]]) -> _Layout:
        from scipy.sparse.csgraph import dijkstra

        names = list(found)
        index = {name: at for at, name in enumerate(names)}
        site_of = np.array([*(index.get(node.site, -1) for node in parts.nodes), -1])
        lengths: dict[tuple[int, int], float] = {}
        for element in parts.elements:
            first, *others = site_of[element.first_nodes].tolist()
            lengths |= {(first, other): element.length + _NO_LENGTH for other in others if min(first, other) >= 0}
        ends = np.array([*lengths], np.int32).reshape(-1, 2).T
        graph = sparse.csr_array(([*lengths.values()], tuple(ends)), (len(names),) * 2)
        roots = [site_of[source.impedance.first_nodes[0]] for source in parts.sources]
        distance, above, _ = dijkstra(graph, directed=False, indices=roots, return_predecessors=True, min_only=True)
        order = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
        place = np.full(len(names) + 1, -1)
        place[order] = np.arange(len(order))
        sites = [names[at] for at in order]
        counts = np.array([len(found[site]) for site in sites])
        return _Layout(
            parts,
            sites,
            place[above[order].clip(-1)],
            distance[order].round(6),
            [terminal for site in sites for terminal in found[site]],
            np.repeat(np.arange(len(sites)), counts),
            [list(range(last - count, last)) for count, last in zip(counts, np.cumsum(counts), strict=True)],
            place[site_of],
        )

    def number(self, node: int) -> int:
        return 0 if node == EARTH else self.parts.nodes[node].number

    def matrix(self, width: int) -> Sparse:
        """C."""
        first, second = np.array([one.nodes for one in self.terminals]).T
        per_pu = np.array([one.per_pu for one in self.terminals])
        return ((selector(first, width) - selector(second, width)) * per_pu[:, None]).tocsr()

    def nearest_bus(self, node: int) -> int:
        """The one that begins at a node, or else the first of its site; -1 if that has none."""
        if (site := int(self.site_of_node[node])) < 0:
            return -1
        buses = self.buses_at[site]
        return next((bus for bus in buses if self.terminals[bus].nodes[0] == node), buses[0])


def _aliases(layout: _Layout, buses: tuple[str, ...], sites: dict[str, str]) -> dict[str, int]:
    """Each bus under the other names of its site."""
    buses_at = dict(zip(layout.sites, layout.buses_at, strict=True))
    return {
        alias + buses[bus].removeprefix(site): bus
        for alias, site in sites.items()
        for bus in buses_at.get(site, ())
        if alias != site
    }


def _parents(layout: _Layout, admittance: Sparse) -> Ints:
    """At the site that feeds each bus, the one that it is most strongly coupled to."""
    first_bus = np.array([*(own[0] for own in layout.buses_at), -1])
    parent, nodes = first_bus[layout.above[layout.site]], [one.nodes[0] for one in layout.terminals]
    coupling = abs(admittance[nodes][:, nodes]).tocoo()
    upwards = np.flatnonzero(layout.above[layout.site[coupling.row]] == layout.site[coupling.col])
    for entry in upwards[np.argsort(coupling.data[upwards], kind="stable")]:
        parent[coupling.row[entry]] = coupling.col[entry]
    return np.asarray(parent)


def _conductors(layout: _Layout, element: Element) -> Iterator[tuple[str, list[int], int]]:
    """The name of each branch of an element, the terminals at which it is read, and its conductor there.

    A transformer's first two windings are the ends of one branch for each phase. Further ones have their own.
    """
    if element.kind == "line":
        stems = {element.name: [0, 1]}
    elif element.is_transformer:
        stem = f"{element.kind}.{element.name}"
        stems = {stem: [0, 1]} | {f"{stem}.wdg{at + 1}": [at, at] for at in range(2, len(element.nodes))}
    else:
        stems = {f"{element.kind}.{element.name}": [0, len(element.nodes) - 1]} if element.ratings_a else {}
    for stem, terminals in stems.items():
        for conductor in range(element.nodes.shape[1] if element.kind == "line" else element.phases):
            nodes = [*element.nodes[terminals, conductor], element.first_nodes[terminals[0]]]
            yield f"{stem}.{next(filter(None, map(layout.number, nodes)), 0)}", terminals, conductor


def _branches(layout: _Layout, equations: Equations) -> dict[str, Any]:
    """Each conductor of a line, and each phase of a transformer or rated element: their fields and `currents`."""
    names, ends, rows, end_kv, ratings_a, nameplates_a, is_line = [], [], [], [], [], [], []
    for element, own_rows in zip(layout.parts.elements, equations.rows, strict=True):
        for name, terminals, conductor in _conductors(layout, element):
            joined = [0, terminals[1]]
            nodes = element.nodes[joined, conductor]
            if element.is_transformer:  # a winding may begin at earth, as half of a centre-tapped one does
                nodes = np.where(nodes == EARTH, element.first_nodes[joined], nodes)
            if max(buses := [layout.nearest_bus(node) for node in nodes]) < 0:
                continue
            names.append(name)
            ends.append([bus if bus >= 0 else max(buses) for bus in buses])
            rows.append(own_rows[terminals, conductor])
            end_kv.append(equations.terminal_kv(element)[terminals])
            ratings_a.append([element.ratings_a[at] if element.ratings_a else np.inf for at in terminals])
            nameplates_a.append([element.nameplates_a[at] if element.nameplates_a else np.inf for at in terminals])
            is_line.append(element.kind == "line")
    base_kv = np.reshape(end_kv, (-1, 2)).T
    return {
        "branch_names": tuple(names),
        "branch_ends": np.array(ends, np.int64).reshape(-1, 2).T,
        "branch_is_line": np.array(is_line, bool),
        "end_kv": base_kv,
        "rating_kva": np.reshape(ratings_a, (-1, 2)).T * base_kv,
        "nameplate_kva": np.reshape(nameplates_a, (-1, 2)).T * base_kv,
        "currents": equations.currents[np.array(rows, np.int64).reshape(-1, 2).T.ravel()],
    }


def _sequences(layout: _Layout, no_load_pu: np.ndarray) -> tuple[Sparse, Ints]:
    """V₁ = (Va + a Vb + a² Vc) / 3 and V₂ = (Va + a² Vb + a Vc) / 3, with the phases in their order of rotation."""
    pairs = [[bus for bus in own if layout.terminals[bus].is_between_phases] or own for own in layout.buses_at]
    buses = [own for site, own in enumerate(pairs) if len(own) == 3 and layout.above[site] >= 0]
    nodes = np.array([[layout.terminals[bus].nodes[0] for bus in own] for own in buses], np.int64).reshape(-1, 3)
    is_reversed = abs(no_load_pu[nodes] @ _TURNS) < abs(no_load_pu[nodes] @ _TURNS.conj())
    positive = np.where(is_reversed[:, None], _TURNS.conj(), _TURNS) / 3
    rows, weights = np.repeat(np.arange(2 * len(nodes)), 3), np.vstack([positive, positive.conj()])
    matrix = sparse.csr_array((weights.ravel(), (rows, np.tile(nodes.ravel(), 2))), (2 * len(nodes), len(no_load_pu)))
    return matrix, np.array([own[0] for own in buses], np.int64)


def _nominal_loads(layout: _Layout) -> np.ndarray:
    """`(2, buses)`: those that are scaled, and the others. One across no bus is shared by those it touches."""
    nominal_kva = np.zeros((2, len(layout.terminals)), complex)
    phase_nodes = {node for one in layout.terminals for node in one.nodes[: 1 + one.is_between_phases]}
    for load in layout.parts.loads:
        phases = [node for node in load.nodes if node in phase_nodes] or load.nodes
        if touched := {layout.nearest_bus(node) for node in phases} - {-1}:
            beside = layout.buses_at[layout.site[min(touched)]]
            across = [bus for bus in beside if set(layout.terminals[bus].nodes) == set(load.nodes)] or [*touched]
            nominal_kva[int(not load.is_scaled), across] += load.power_kva / len(across)
    return nominal_kva


def _dead_phases(layout: _Layout, roles: Roles, open_buses: list[str]) -> list[str]:
    """Notes on the phases that have no supply of their own."""
    wired = {node for one in layout.terminals for node in one.nodes}
    conductors = np.flatnonzero(~roles.is_neutral & ~roles.is_floating)
    dead = [str(layout.parts.nodes[node]) for node in conductors if node not in wired]
    notes = {
        "These phases have no load and no voltage to speak of, so no limit applies to them": dead,
        "These phases have lost their supply, and are limited since they have a load": open_buses,
    }
    return [f"{note}: {listing(names, 6)}." for note, names in notes.items() if names]


def _odd_bases(buses: tuple[str, ...], no_load_pu: Floats) -> list[str]:
    if not (odd := np.flatnonzero(abs(no_load_pu - 1) > _ODD_PU)).size:
        return []
    return [
        f"With no load, bus {buses[odd[0]]} is at {no_load_pu[odd[0]]:.3g} pu, and {odd.size - 1} more are as far "
        "from 1. Check that the source has a voltage base for each level."
    ]
