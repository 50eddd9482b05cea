"""A network from pandapower. Its own converter gives the electrical model, so taps and switches agree with it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower.pypower import idx_brch

from flexwright.dsl._base.errors import InputError
from flexwright.grid._network import Network
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers.assembly import Branch, Bus, assemble
from flexwright.grid._readers.pandapower_case import Case, numbers, refuse_unsupported
from flexwright.grid._readers.pandapower_phases import is_asymmetric, read_by_phase

_SUPPORTED = {
    "bus",
    "ext_grid",
    "gen",
    "impedance",
    "line",
    "load",
    "motor",
    "sgen",
    "shunt",
    "storage",
    "trafo",
    "trafo3w",
    "ward",
    "xward",
}
_ASYMMETRY = [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]
_ROUNDING_PU = 1e-12  # a smaller asymmetry comes from the conversion


def from_pandapower(net: Any) -> Network:
    if is_asymmetric(net):
        return read_by_phase(net)
    refuse_unsupported(net, _SUPPORTED)
    case = Case(net)
    buses = case.buses()
    _separate_loads(case.net, buses, case.row_of)
    _add_generators(case.net, case.gen, buses)
    return assemble(buses, list(_branches(case)), case.aliases | case.index_aliases, case.notes())


def _add_generators(net: Any, matrix: np.ndarray, buses: list[Bus]) -> None:
    """External grids, generators, and the sources within extended wards."""
    for kind, (first, last) in net._gen_order.items():
        table = net[kind][net._is_elements[kind]]
        limits_kvar = 1000 * np.column_stack([numbers(table, "min_q_mvar"), numbers(table, "max_q_mvar")])
        for row, (lower, upper), slack in zip(matrix[first:last], limits_kvar, numbers(table, "slack"), strict=True):
            bus = buses[int(row[at.GEN_BUS])]
            bus.hold(row[at.VG], lower, upper)
            if kind == "gen" and slack != 1:
                bus.generation_kva += 1000 * row[at.PG]


def _separate_loads(net: Any, buses: list[Bus], row_of: np.ndarray) -> None:
    """The converter nets loads against generation, but `load_scale` must act on the loads alone."""
    for bus in buses:
        bus.generation_kva, bus.load_kva = -bus.load_kva, 0j
    loads = net.load[net.load.in_service & net.bus.in_service[net.load.bus].to_numpy()]
    load_kva = 1000 * loads.scaling * (loads.p_mw + 1j * loads.q_mvar)
    for row, kva in zip(row_of[loads.bus.to_numpy(int)], load_kva, strict=True):
        buses[row].load_kva += kva
        buses[row].generation_kva += kva


def _branches(case: Case) -> Iterator[Branch]:
    for branch in case.branches():
        row, (first, second), (first_kva, second_kva) = branch.row, branch.ends, branch.rating_kva
        if abs(row[_ASYMMETRY]).max() > _ROUNDING_PU:
            raise InputError(
                f"{branch.label} is not symmetric, which is not supported. Give both directions the same values."
            )
        ends = case.names[first], case.names[second]
        yield at.branch_of(row, branch.label, ends, case.net.sn_mva, (first_kva, second_kva), row[idx_brch.BR_G])
