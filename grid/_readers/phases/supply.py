"""Leaves out what no source reaches, such as the lines behind an open switch, and says so."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Mask
from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._readers.phases.parts import EARTH, Element, Load, Parts


def supplied(parts: Parts) -> Parts:
    """With the nodes numbered anew. An open conductor's far end becomes EARTH, since no current flows there."""
    is_supplied = _reached(parts)
    number = np.append(np.where(is_supplied, np.cumsum(is_supplied) - 1, EARTH), EARTH)  # the last entry serves EARTH
    loads, idle = [], []
    for load in parts.loads:
        first, second = number[list(load.nodes)].tolist()
        if first == second:
            idle.append(load)
            continue
        for node in load.nodes:
            if node != EARTH and not is_supplied[node]:
                raise InputError(
                    f"{load.name} is connected to {parts.nodes[node]}, which no line or transformer reaches. "
                    "Connect it between nodes that have a supply, or to earth, which is node 0."
                )
        loads.append(replace(load, nodes=(first, second)))
    lost = [str(node) for node, is_kept in zip(parts.nodes, is_supplied, strict=True) if not is_kept]
    notes = [*parts.notes, *_notes(lost, idle)]

    def moved(element: Element) -> Element:
        return replace(element, nodes=number[element.nodes])

    return replace(
        parts,
        nodes=[node for node, is_kept in zip(parts.nodes, is_supplied, strict=True) if is_kept],
        elements=[one for one in map(moved, parts.elements) if (one.nodes != EARTH).any()],
        sources=[replace(source, impedance=moved(source.impedance)) for source in parts.sources],
        loads=loads,
        notes=notes,
    )


def _notes(lost: list[str], idle: list[Load]) -> list[str]:
    """One note on the nodes and the loads that are left out, if any are."""
    names, idle_kw = list(dict.fromkeys(load.name for load in idle)), sum(load.power_kva.real for load in idle)
    sentences = {
        f"Left out, since no source reaches them: {listing(lost, 6)}.": lost,
        f"Left out, with {idle_kw:,.1f} kW, since there is no voltage across them: {listing(names, 6)}.": idle,
    }
    note = " ".join(sentence for sentence, named in sentences.items() if named)
    return [note] if note else []


def _reached(parts: Parts) -> Mask:
    from scipy.sparse.csgraph import connected_components

    pairs = [np.empty((2, 0), np.int64)]
    for element in parts.elements:
        is_coupled = (element.admittance_s != 0) | element.is_switched  # a control may switch it on
        pairs.append(element.nodes.ravel()[np.array(np.nonzero(is_coupled))])
    first, second = (joined := np.hstack(pairs))[:, (joined != EARTH).all(axis=0)]
    graph = sparse.csr_array((np.ones(len(first)), (first, second)), (len(parts.nodes),) * 2)
    _, island = connected_components(graph, directed=False)
    at_sources = np.concatenate([source.impedance.nodes.ravel() for source in parts.sources])
    is_fed = np.isin(island, island[at_sources[at_sources != EARTH]])
    # A neutral that is drawn as a line of its own meets the source only through earth.
    conductors = [one.nodes for one in parts.elements if one.kind in ("line", "reactor") and len(one.nodes) == 2]
    ends = np.hstack([np.empty((2, 0), np.int64), *conductors])
    earthed = ends.max(axis=0)[(ends == EARTH).sum(axis=0) == 1]
    sites = np.array([node.site for node in parts.nodes])
    is_neutral = np.isin(island, island[earthed]) & np.isin(sites, sites[is_fed])
    return np.isin(island, island[is_fed | is_neutral])
