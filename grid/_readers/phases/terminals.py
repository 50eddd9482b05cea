"""Finds where voltages are limited and devices can sit: between a phase and neutral, or else between two phases."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._readers.phases.parts import EARTH, Element, Parts
from flexwright.grid._readers.phases.roles import Roles, find_roles

_UNEARTHED = 1e-3  # of a winding's admittance: what passes to earth if all its phases rise together
_BETTER_PU = 0.1  # how much nearer to 1 the voltages between phases must be, for an earthed site to count as a delta
_LEG_PU = 0.1  # how near to a half or the whole of a delta's voltage that to earth is, if earth is on a winding
_OPPOSED = np.radians(170)


@dataclass(frozen=True)
class Terminal:
    nodes: tuple[int, int]
    is_between_phases: bool = False
    per_pu: float = 1.0  # of the voltage between its nodes, so that its nominal voltage is 1


def find_terminals(parts: Parts, no_load_pu: np.ndarray) -> tuple[dict[str, list[Terminal]], Roles]:
    """By site, for those that have any. Those between phases come first."""
    nodes_at = defaultdict(list)
    for node in sorted(range(len(parts.nodes)), key=lambda node: parts.nodes[node].number):
        nodes_at[parts.nodes[node].site].append(node)
    voltage_pu = np.append(no_load_pu[: len(parts.nodes)], 0)  # EARTH reads the last
    roles = find_roles(parts, voltage_pu, list(nodes_at.values()))
    zone = _zones(parts)
    earthed = _earthed_zones(parts, roles, zone)
    _require_returns(parts, zone, earthed | {zone[parts.nodes[at].site] for at in np.flatnonzero(roles.is_earthed)})
    found = {site: _terminals(roles, nodes, voltage_pu, zone[site] in earthed) for site, nodes in nodes_at.items()}
    return {site: terminals for site, terminals in found.items() if terminals}, roles


def _terminals(roles: Roles, nodes: list[int], voltage_pu: np.ndarray, is_earthed: bool) -> list[Terminal]:
    """Of the site with these nodes."""
    if not roles.is_phase[nodes].any():
        return []
    neutrals = [node for node in nodes if roles.is_neutral[node]]
    neutral = max(neutrals, key=lambda node: bool(roles.is_return[node]), default=EARTH)
    is_three_wire = not is_earthed and neutral == EARTH  # then any phase may happen to be near earth
    phases = [node for node in nodes if roles.is_phase[node] or (is_three_wire and not roles.is_floating[node])]
    wye = [Terminal((node, neutral)) for node in phases]
    if len(phases) == 1:
        return wye
    pairs = list(pairwise([*phases, phases[0]] if len(phases) > 2 else phases))
    # Where earth lies between two phases, as at a centre tap, the base may be half their voltage.
    is_split = any(abs(np.angle(voltage_pu[one] * voltage_pu[other].conj())) > _OPPOSED for one, other in pairs)
    ratios = (3**-0.5, 0.5) if is_split else (3**-0.5,)
    deltas = [[Terminal(pair, is_between_phases=True, per_pu=ratio) for pair in pairs] for ratio in ratios]
    delta = min(deltas, key=lambda terminals: _misfit_pu(terminals, voltage_pu))
    if is_three_wire:
        return delta
    # A delta that is earthed at a corner or a centre tap has no common voltage to earth either.
    if roles.is_live[phases].all() and _misfit_pu(delta, voltage_pu) + _BETTER_PU < _misfit_pu(wye, voltage_pu):
        return delta + _legs(delta, wye, voltage_pu)
    return wye


def _legs(delta: list[Terminal], wye: list[Terminal], voltage_pu: np.ndarray) -> list[Terminal]:
    """Those of `wye` that span half a winding of the delta, from a centre tap, or else a whole one, from a corner."""
    winding_pu = abs(np.subtract(*voltage_pu[list(delta[0].nodes)]))
    legs_pu = [abs(np.subtract(*voltage_pu[list(one.nodes)])) / winding_pu for one in wye]
    for share in (0.5, 1.0):
        spans = [one for one, own_pu in zip(wye, legs_pu, strict=True) if abs(own_pu / share - 1) < _LEG_PU]
        if len(spans) == 2:
            return [replace(one, per_pu=delta[0].per_pu / share) for one in spans]
    return []


def _misfit_pu(terminals: list[Terminal], voltage_pu: np.ndarray) -> float:
    return float(max(abs(abs(np.subtract(*voltage_pu[list(one.nodes)])) * one.per_pu - 1) for one in terminals))


def _zones(parts: Parts) -> dict[str, int]:
    """By site: a number that it shares with those that lines join it to."""
    from scipy.sparse.csgraph import connected_components

    sites = {site: at for at, site in enumerate(dict.fromkeys(node.site for node in parts.nodes))}
    site_of = np.array([sites[node.site] for node in parts.nodes])
    joined = [one.first_nodes[:2] for one in parts.elements if not one.is_transformer and len(one.nodes) > 1]
    pairs = np.array([pair for pair in joined if EARTH not in pair], np.int64).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(pairs)), tuple(site_of[pairs].T)), (len(sites),) * 2)
    _, zone = connected_components(graph, directed=False)
    return dict(zip(sites, zone.tolist(), strict=True))


def _earthed_zones(parts: Parts, roles: Roles, zone: dict[str, int]) -> set[int]:
    """Those with a source or a winding whose star point is earthed."""
    windings = [one for one in parts.elements if one.is_transformer] + [one.impedance for one in parts.sources]
    nodes = [node for element in windings for node in _star_connected(roles, element)]
    nodes += [source.impedance.nodes.max() for source in parts.sources if source.is_earthed]
    return {zone[parts.nodes[node].site] for node in nodes}


def _require_returns(parts: Parts, zone: dict[str, int], earthed: set[int]) -> None:
    """Without an earthing, only the loads themselves would fix the voltages to earth, and not in one way alone."""
    to_earth = [(load.name, parts.nodes[max(load.nodes)].site) for load in parts.loads if EARTH in load.nodes]
    if stranded := {name: site for name, site in to_earth if zone[site] not in earthed}:
        raise InputError(
            f"there is no way back for the current to earth of {listing(list(stranded), 3)}, since no winding earths "
            f"bus {next(iter(stranded.values()))}. Connect each between phases, with `conn=delta` and the `kv` between "
            'them (in pandapower, `type="delta"`), or earth the star points of its transformer.'
        )


def _star_connected(roles: Roles, element: Element) -> list[int]:
    """A node of each terminal that takes current when all of it rises together, but for an earthed neutral."""
    found, admittance_s, ends = [], element.admittance_s, element.nodes.ravel()
    if element.is_transformer:  # a floating star point lets no such current through the other windings either
        for star in np.flatnonzero(roles.is_floating[ends] & (ends != EARTH) & (element.phases > 1)):
            if own_s := admittance_s[star, star]:
                admittance_s = admittance_s - np.outer(admittance_s[:, star], admittance_s[star]) / own_s
    for terminal, nodes in enumerate(element.nodes):
        is_held = (nodes == EARTH) | (roles.is_neutral[nodes] & roles.is_earthed[nodes])
        phases = np.flatnonzero(~is_held)
        own = terminal * len(nodes) + phases
        block = admittance_s[np.ix_(own, own)]
        if abs(block.sum()) > _UNEARTHED * abs(block.trace()):
            found.append(int(nodes[phases[0]]))
    return found
