"""Tells phases from neutrals and floating star points, by wiring and voltage with no load, and never by number.

A wire is the nodes that closed conductors join in series. It has one role along its whole length.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Ints, Mask
from flexwright.grid._readers.phases.parts import EARTH, Parts

_DEAD = 0.3  # of its site's highest voltage: a node below it is a neutral, or has lost its supply
_NO_SUPPLY_PU = 1e-3
_INNER = 0.7  # of its site's highest voltage: the windings of a zigzag meet at 1 / √3
_LEAK = 1e-5  # of a star point's own admittance: less than this to earth only keeps the equations regular
_TO_NEUTRAL_PU = 1.3  # a load that is rated for more is meant to sit between phases
_CORNER_PU = 1.5  # the sum of two phases over the higher: √3 if the third is at earth, and 1 if a neutral is


@dataclass(frozen=True, eq=False)
class Roles:
    """By node."""

    is_live: Mask  # with no load
    is_phase: Mask  # live, or with a load somewhere on its wire
    is_neutral: Mask
    is_floating: Mask  # a star point that nothing else uses
    is_earthed: Mask  # somewhere on its wire
    is_return: Mask  # of a load, somewhere on its wire


def find_roles(parts: Parts, voltage_pu: np.ndarray, sites: list[list[int]]) -> Roles:
    """`voltage_pu` has a last entry for EARTH, and `sites` has the nodes of each."""
    from scipy.sparse.csgraph import connected_components

    count = len(parts.nodes)
    conductors = np.array([*_conductors(parts, voltage_pu)], np.int64).reshape(-1, 2)
    joined = conductors[(conductors != EARTH).all(axis=1)]
    graph = sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), (count, count))
    _, wire = connected_components(graph, directed=False)

    def along(nodes: Ints | list[int]) -> Mask:
        return np.isin(wire, wire[[node for node in nodes if node != EARTH]])

    size_pu, highest_pu = abs(voltage_pu[:count]), np.zeros(count)
    for nodes in sites:
        highest_pu[nodes] = size_pu[nodes].max()
    stands_out = size_pu > np.maximum(_DEAD * highest_pu, _NO_SUPPLY_PU)
    is_wound = np.isin(np.arange(count), [*_phases_of_windings(parts)])  # live even if its base is far too high
    is_fed = along(np.flatnonzero(stands_out & (is_wound | (highest_pu > _DEAD))))
    is_live = stands_out & is_fed

    is_carried = along(joined.ravel())
    is_earthed = along([*conductors[(conductors == EARTH).any(axis=1)].ravel(), *_earthed_in_windings(parts)])
    is_loaded = along([node for load in parts.loads for node in load.nodes])
    is_return = along([*_returns(parts, is_live)])
    centres, corners = _centres_and_corners(parts, voltage_pu, sites, is_live, is_carried)
    is_star = along([*_star_points(parts), *centres])
    is_floating = is_star & ~(is_carried | is_earthed | is_loaded)
    is_neutral = ~is_fed & ~along(corners) & (is_earthed | is_return | (is_star & ~is_floating))
    is_phase = (is_live | is_loaded) & ~is_neutral & ~is_floating
    return Roles(is_live & is_phase, is_phase, is_neutral, is_floating, is_earthed, is_return)


def _conductors(parts: Parts, voltage_pu: np.ndarray) -> Iterator[Ints]:
    """The ends of each closed one: of lines, and of whatever else has little voltage across it, such as an earthing."""
    for element in parts.elements:
        if element.is_transformer or len(element.nodes) != 2:
            continue
        is_shunt = abs(np.subtract(*voltage_pu[element.nodes])).max() > _DEAD
        if element.kind == "line" or not (is_shunt or (element.kind == "capacitor" and EARTH in element.nodes)):
            yield from element.nodes.T[element.admittance_s.diagonal(element.nodes.shape[1]) != 0]


def _phases_of_windings(parts: Parts) -> Iterator[int]:
    for element in parts.elements:
        if element.is_transformer:
            yield from element.nodes[:, : element.phases].flat
    for source in parts.sources:
        yield from source.impedance.nodes[0]


def _star_points(parts: Parts) -> Iterator[int]:
    """Of elements with several phases."""
    for element in (*parts.elements, *(source.impedance for source in parts.sources)):
        if element.is_transformer:
            yield from element.nodes[:, 3] if element.nodes.shape[1] == element.phases + 1 == 4 else ()
        elif element.kind != "line":
            yield from (nodes[0] for nodes in element.nodes if len(nodes) > 1 and len(set(nodes)) == 1)


def _earthed_in_windings(parts: Parts) -> Iterator[int]:
    """The nodes that a transformer's own neutral impedance joins to earth."""
    for element in parts.elements:
        if element.kind == "transformer" and (width := element.nodes.shape[1]) > element.phases:
            for terminal, nodes in enumerate(element.nodes):
                row = element.admittance_s[(terminal + 1) * width - 1, terminal * width : (terminal + 1) * width]
                if abs(row.sum()) > _LEAK * abs(row[-1]):
                    yield nodes[-1]


def _returns(parts: Parts, is_live: Mask) -> Iterator[int]:
    """The other ends of the loads that are rated for one phase, and sit on a live one."""
    for load in parts.loads:
        for phase, other in (load.nodes, load.nodes[::-1]):
            if phase != EARTH and is_live[phase] and load.rated_kv < _TO_NEUTRAL_PU * parts.nodes[phase].base_kv:
                yield other


def _centres_and_corners(
    parts: Parts, voltage_pu: np.ndarray, sites: list[list[int]], is_live: Mask, is_carried: Mask
) -> tuple[list[int], list[int]]:
    """The nodes where single units meet amid their phases, and those near earth that are a delta's third phase."""
    ends = np.concatenate([np.empty(0, np.int64), *(one.nodes.ravel() for one in parts.elements if one.kind != "line")])
    is_junction = np.bincount(ends[ends != EARTH], minlength=len(is_live)) > 1
    centres, corners = [], []
    for nodes in sites:
        is_inner = abs(voltage_pu[nodes]) < _INNER * abs(voltage_pu[nodes]).max()
        if (~is_inner).sum() >= 3:
            centres += [node for node in compress(nodes, is_inner) if is_junction[node]]
        if not (dead := [node for node in nodes if not is_live[node]]):
            continue
        live_pu = voltage_pu[[node for node in nodes if is_live[node]]]
        if not live_pu.size:
            centres += [node for node in dead if is_junction[node] and not is_carried[node]]
        elif (offset := abs(live_pu.sum()) / abs(live_pu).max()) < _DEAD:
            centres += [node for node in dead if is_junction[node]]
        elif len(live_pu) == 2 and offset > _CORNER_PU:
            corners += dead
    return centres, corners
