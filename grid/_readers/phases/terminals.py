"""Finds where voltages are limited and devices can sit: between a phase and neutral, or else between two phases."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import sparse

from flexwright.grid._readers.phases.parts import EARTH, Element, Parts

_DEAD = 0.3  # of its site's highest voltage: a node below it is a neutral, or has lost its supply
_NO_SUPPLY_PU = 1e-3
_UNEARTHED = 1e-3  # of a winding's admittance: what passes to earth if all its phases rise together
_BETTER_PU = 0.1  # how much nearer to 1 the voltages between phases must be, for an earthed site to count as a delta
_OPPOSED = np.radians(170)


@dataclass(frozen=True)
class Terminal:
    nodes: tuple[int, int]
    is_between_phases: bool = False
    per_pu: float = 1.0  # of the voltage between its nodes, so that its nominal voltage is 1


def find_terminals(parts: Parts, no_load_pu: np.ndarray) -> dict[str, list[Terminal]]:
    """By site, for those that have any."""
    nodes_at = defaultdict(list)
    for node in sorted(range(len(parts.nodes)), key=lambda node: parts.nodes[node].number):
        nodes_at[parts.nodes[node].site].append(node)
    voltage_pu, earthed = np.append(no_load_pu[: len(parts.nodes)], 0), _earthed_sites(parts)  # EARTH reads the last
    found = {site: _terminals(parts, nodes, voltage_pu, site in earthed) for site, nodes in nodes_at.items()}
    return {site: terminals for site, terminals in found.items() if terminals}


def _terminals(parts: Parts, nodes: list[int], voltage_pu: np.ndarray, is_earthed: bool) -> list[Terminal]:
    """Of the site with these nodes."""
    highest_pu = abs(voltage_pu[nodes]).max()
    live = [node for node in nodes if abs(voltage_pu[node]) > max(_DEAD * highest_pu, _NO_SUPPLY_PU)]
    usual = [node for node in nodes if parts.nodes[node].number <= 3]
    if not live or (highest_pu < _DEAD and not set(live) & set(usual)):
        return []
    neutral = next((node for node in nodes if node not in live + usual), EARTH)
    is_three_wire = not is_earthed and neutral == EARTH  # then any phase may happen to be near earth
    phases = [node for node in nodes if node in live or (is_three_wire and node in usual)]
    wye = [Terminal((node, neutral)) for node in phases]
    if len(phases) == 1:
        return wye
    pairs = list(pairwise([*phases, phases[0]] if len(phases) > 2 else phases))
    # Where earth lies between two phases, as at a centre tap, the base may be half their voltage.
    is_split = any(abs(np.angle(voltage_pu[one] * voltage_pu[other].conj())) > _OPPOSED for one, other in pairs)
    ratios = (3**-0.5, 0.5) if is_split else (3**-0.5,)
    deltas = [[Terminal(pair, is_between_phases=True, per_pu=ratio) for pair in pairs] for ratio in ratios]
    delta = min(deltas, key=lambda terminals: _misfit_pu(terminals, voltage_pu))
    # A delta that is earthed at a corner or a centre tap has no common voltage to earth either.
    return delta if is_three_wire or _misfit_pu(delta, voltage_pu) + _BETTER_PU < _misfit_pu(wye, voltage_pu) else wye


def _misfit_pu(terminals: list[Terminal], voltage_pu: np.ndarray) -> float:
    return float(max(abs(abs(np.subtract(*voltage_pu[list(one.nodes)])) * one.per_pu - 1) for one in terminals))


def _earthed_sites(parts: Parts) -> set[str]:
    """Those that lines join to a source or a winding with a star point."""
    from scipy.sparse.csgraph import connected_components

    sites = {site: at for at, site in enumerate(dict.fromkeys(node.site for node in parts.nodes))}
    site_of = np.array([sites[node.site] for node in parts.nodes])
    joined = [one.first_nodes[:2] for one in parts.elements if not one.is_transformer and len(one.nodes) > 1]
    pairs = np.array([pair for pair in joined if EARTH not in pair], np.int64).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(site_of[pairs].T)), (len(sites),) * 2)
    _, zone = connected_components(graph, directed=False)
    windings = [one for one in parts.elements if one.is_transformer] + [one.impedance for one in parts.sources]
    earthed = {zone[site_of[node]] for element in windings for node in _star_connected(parts, element)}
    earthed |= {zone[site_of[source.impedance.nodes.max()]] for source in parts.sources if source.is_earthed}
    return {site for site, at in sites.items() if zone[at] in earthed}


def _star_connected(parts: Parts, element: Element) -> list[int]:
    """A node of each terminal that takes current when all its phases rise together."""
    found = []
    for terminal, nodes in enumerate(element.nodes):
        phases = [at for at, node in enumerate(nodes) if node != EARTH and parts.nodes[node].number <= 3]
        own = terminal * len(nodes) + np.array(phases, np.int64)
        block = element.admittance_s[np.ix_(own, own)]
        if abs(block.sum()) > _UNEARTHED * abs(block.trace()):
            found.append(int(nodes[phases[0]]))
    return found
