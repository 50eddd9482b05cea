"""A three-phase network from a pandapower network with asymmetric loads or generators, as `runpp_3ph` models it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from flexwright.dsl._base.arrays import Ints, Mask
from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers import pandapower_sequences as sequences
from flexwright.grid._readers.pandapower_case import (
    Case,
    CaseBranch,
    distinct_names,
    label_of,
    numbers,
    refuse_unsupported,
)
from flexwright.grid._readers.pandapower_options import saved_options
from flexwright.grid._readers.phases.assembly import assemble_phases
from flexwright.grid._readers.phases.parts import EARTH, Element, Load, Node, Parts, Source

_ASYMMETRIC = ("asymmetric_load", "asymmetric_sgen")
_POWERS = ("load", "sgen", "storage", *_ASYMMETRIC)
_SUPPORTED = {"bus", "ext_grid", "line", "shunt", "trafo", *_POWERS}


def is_asymmetric(net: Any) -> bool:
    return any(net[kind].in_service.astype(bool).any() for kind in _ASYMMETRIC if len(net.get(kind, ())))


def read_by_phase(net: Any) -> PhasedNetwork:
    refuse_unsupported(net, _SUPPORTED, " beside asymmetric loads or generators")
    case = Case(net)
    branches = list(case.branches())
    if saved_options(net).get("trafo_model") == "pi" and any(branch.kind == "trafo" for branch in branches):
        raise InputError(
            "the network's user_pf_options ask for trafo_model='pi', but by phase a transformer is a T, as in "
            "runpp_3ph. Change it with set_user_pf_options(net, trafo_model='t')."
        )
    sequences.require_sequence_data(case, branches)
    _require_powers(case)
    parts = Parts(aliases=case.aliases, synonyms=case.index_aliases, notes=[*case.notes(), *_notes(case, branches)])
    nodes = _add_buses(case, parts)
    parts.sources += _sources(case, nodes)
    parts.elements += _branches(case, branches, nodes)
    is_earthed = _earthed_rows(case, branches)
    for kind in _POWERS:
        parts.loads += _loads(case, kind, nodes, is_earthed)
    return assemble_phases(parts)[0]


def _require_powers(case: Case) -> None:
    for kind in _POWERS:
        table = case.in_service(kind)
        if (lacking := table.index[~np.isfinite(_powers_kva(kind, table)).all(axis=1)]).size:
            label = label_of(kind, table, lacking[0])
            raise InputError(f"{label} lacks a power or its scaling. Fill them in, with 0 for an unused phase.")


def _add_buses(case: Case, parts: Parts) -> Ints:
    """With their shunts, each an earthed star. Returns the `(rows, 3)` nodes."""
    nodes, buses = np.full((len(case.bus), 3), EARTH), case.buses()
    is_used = case.bus[:, at.BUS_TYPE] != at.ISOLATED
    is_used[case.row_of[case.net._is_elements["bus_is_idx"]]] = True  # so that a bus with no line is named in a note
    for row in np.flatnonzero(is_used):
        bus, nodes[row] = buses[row], len(parts.nodes) + np.arange(3)
        parts.nodes += [Node(bus.name, number, bus.vn_kv / 3**0.5) for number in (1, 2, 3)]
        parts.positions[bus.name], parts.voltage_limits_pu[bus.name] = bus.position, bus.voltage_limits_pu
        if bus.shunt_kva:
            admittance_s = np.eye(3) * np.conj(bus.shunt_kva) / (1000 * bus.vn_kv**2)
            parts.elements.append(Element("shunt", bus.name, nodes[[row]], admittance_s, 3))
    return nodes


def _sources(case: Case, nodes: Ints) -> Iterator[Source]:
    for index, grid in (grids := case.in_service("ext_grid")).iterrows():
        row, label = case.row_of[grid.bus], label_of("ext_grid", grids, index)
        vn_kv, angle_rad = case.bus[row, at.BASE_KV], np.radians(case.bus[row, at.VA])
        ends = np.array([nodes[row], np.full(3, EARTH)])
        impedance = Element("ext_grid", label, ends, sequences.grid_admittance_s(label, grid, vn_kv), 3)
        voltage_v = 1000 * vn_kv / 3**0.5 * grid.vm_pu * np.exp(1j * angle_rad) * sequences.ROTATION
        yield Source(impedance, voltage_v, float(grid.vm_pu), is_earthed=True)


def _branches(case: Case, branches: list[CaseBranch], nodes: Ints) -> Iterator[Element]:
    names = {kind: _names(kind, case.net[kind]) for kind in ("line", "trafo", "switch")}
    for branch in branches:
        first_a, second_a = branch.rating_kva / (3**0.5 * case.bus[branch.ends, at.BASE_KV])
        yield Element(
            "transformer" if branch.kind == "trafo" else branch.kind,
            names[branch.kind][branch.index],
            nodes[branch.ends],
            sequences.branch_admittance_s(case, branch),
            phases=3,
            ratings_a=(first_a, second_a) if np.isfinite([first_a, second_a]).any() else (),
            length=case.net.line.length_km[branch.index] if branch.kind == "line" else 0.0,
        )


def _names(kind: str, table: Any) -> dict[int, str]:
    return distinct_names(table) or {index: f"{kind}{index}" for index in table.index}


def _earthed_rows(case: Case, branches: list[CaseBranch]) -> Mask:
    """The buses that lines and switches join to an external grid or an earthed winding."""
    from scipy.sparse.csgraph import connected_components

    joined = np.array([branch.ends for branch in branches if branch.kind != "trafo"], np.int64).reshape(-1, 2)
    graph = sparse.csr_array((np.ones(len(joined)), tuple(joined.T)), (len(case.bus),) * 2)
    _, zone = connected_components(graph, directed=False)
    earthed = list(case.row_of[case.in_service("ext_grid").bus.to_numpy(int)])
    wound = []
    for branch in branches:
        if branch.kind == "trafo":
            earthed += list(branch.ends[sequences.EARTHED_ENDS.get(sequences.vector_group(case, branch), [])])
            wound += list(branch.ends)
    return np.isin(zone, zone[earthed]) | ~np.isin(zone, zone[wound])  # what has no winding either is cut off


def _loads(case: Case, kind: str, nodes: Ints, is_earthed: Mask) -> Iterator[Load]:
    """In a delta, the powers of a, b and c lie between a and b, b and c, and c and a."""
    table = case.in_service(kind)
    for index, powers_kva in zip(table.index, _powers_kva(kind, table), strict=True):
        row, label = case.row_of[table.bus[index]], label_of(kind, table, index)
        connection = _connection(table, index)
        if kind in _ASYMMETRIC and connection not in ("wye", "delta"):
            raise InputError(f"the type of {label} does not say how it is connected. Set it to wye or delta.")
        if kind in _ASYMMETRIC and connection == "wye" and not is_earthed[row]:
            raise InputError(
                f"{label} is in wye, but no winding earths bus {case.names[row]}. "
                "Set its type to delta, or correct the transformer's vector_group."
            )
        is_delta = connection == "delta" or not is_earthed[row]
        returns = np.roll(nodes[row], -1) if is_delta else np.full(3, EARTH)
        rated_kv = case.bus[row, at.BASE_KV] / (1.0 if is_delta else 3**0.5)
        for node, other, kva in zip(nodes[row].tolist(), returns.tolist(), powers_kva, strict=True):
            if kva:
                yield Load(label, (node, other), rated_kv, kva, is_scaled=kind.endswith("load"))


def _connection(table: Any, index: int) -> str:
    return str(table["type"][index]).strip().lower() if "type" in table else ""


def _powers_kva(kind: str, table: Any) -> np.ndarray:
    """`(elements, 3)`: what each draws."""
    if kind in _ASYMMETRIC:
        mva = [numbers(table, f"p_{phase}_mw") + 1j * numbers(table, f"q_{phase}_mvar") for phase in "abc"]
    else:
        mva = [(numbers(table, "p_mw") + 1j * numbers(table, "q_mvar")) / 3] * 3
    return np.asarray((-1000 if kind.endswith("sgen") else 1000) * numbers(table, "scaling") * mva).T


def _notes(case: Case, branches: list[CaseBranch]) -> Iterator[str]:
    """On where the voltages will not be those of `runpp_3ph`, or of the saved options."""
    skipped = []
    for kind in ("load", "sgen", "storage"):
        table = case.in_service(kind)
        is_taken = table["type"].isin(["wye", "delta"]) & (kind != "storage") if "type" in table else False
        skipped += [label_of(kind, table, index) for index in table.index[~pd.Series(is_taken, table.index)]]
    if skipped:
        yield f"These count here, though runpp_3ph skips storage and any type but wye or delta: {listing(skipped, 6)}."
    if differing := [branch.label for branch in branches if sequences.departs_from_pandapower(case, branch)]:
        yield f"These have the impedances of their data, which runpp_3ph scales otherwise: {listing(differing, 6)}."
    if limits := [name for name in ("enforce_p_lims", "enforce_q_lims") if saved_options(case.net).get(name)]:
        yield f"As in runpp_3ph, static generators keep their saved power in spite of {listing(limits)}."
