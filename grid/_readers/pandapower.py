"""A network from pandapower. Its own converter gives the electrical model, so taps and switches agree with it."""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
from pandapower.pd2ppc import _pd2ppc
from pandapower.pypower import idx_brch

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._balanced import BalancedNetwork
from flexwright.grid._network import INNER_POINT
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers.assembly import Branch, Bus, assemble
from flexwright.grid._readers.pandapower_options import notes_on_options, saved_options, set_options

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
_IGNORED_IN_POWER_FLOW = {"controller", "characteristic", "output_writer", "protection"}
_ASYMMETRY = [idx_brch.BR_R_ASYM, idx_brch.BR_X_ASYM, idx_brch.BR_G_ASYM, idx_brch.BR_B_ASYM]
_ROUNDING_PU = 1e-12  # a smaller asymmetry comes from the conversion
_NO_RATING_KVA = 1e8  # networks mark an unlimited line with a huge current, such as 99999 kA
_NO_CEILING_PU = 2.0  # what pandapower fills in at a bus that was given none


def from_pandapower(original: Any) -> BalancedNetwork:
    _refuse_unsupported(original)
    net = copy.deepcopy(original)
    try:
        with warnings.catch_warnings(action="ignore"):
            set_options(net)
            case, _ = _pd2ppc(net)
    except InputError:
        raise
    except Exception as error:  # pandapower raises many types
        raise InputError(
            f"pandapower cannot model this network ({error!s:.200}). Check that runpp solves it."
        ) from None
    matrix, row_of = case["bus"].real, net._pd2ppc_lookups["bus"]
    own_names = _bus_names(net)
    names = [f"{INNER_POINT} {row})" for row in range(len(matrix))]  # open line ends, star points, and wards' sources
    for index in reversed(net.bus.index):
        names[row_of[index]] = own_names[index]
    buses = at.buses_of(matrix, names)

    _separate_loads(net, buses, row_of)
    for index, geo in net.bus.get("geo", {}).items():
        buses[row_of[index]].position = _position(geo)
    _add_generators(net, case["gen"].real, buses)
    _add_voltage_limits(net, buses, row_of)

    aliases = {own_names[index]: names[row_of[index]] for index in net.bus.index}
    if not any(name.isdigit() for name in aliases):
        aliases |= {str(index): names[row_of[index]] for index in net.bus.index}
    in_service = {name for name, kind in zip(names, matrix[:, at.BUS_TYPE], strict=True) if kind != at.ISOLATED}
    notes = [*_notes(net), *notes_on_options(net)]
    return assemble(buses, list(_branches(net, case, names, in_service)), aliases, notes)


def _column(table: Any, name: str) -> np.ndarray:
    """An optional column as numbers, with NaN where it has none."""
    return np.asarray(table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan))


def _add_generators(net: Any, matrix: np.ndarray, buses: list[Bus]) -> None:
    """External grids, generators, and the sources within extended wards."""
    for kind, (first, last) in net._gen_order.items():
        table = net[kind][net._is_elements[kind]]
        limits_kvar = 1000 * np.column_stack([_column(table, "min_q_mvar"), _column(table, "max_q_mvar")])
        for row, (lower, upper), slack in zip(matrix[first:last], limits_kvar, _column(table, "slack"), strict=True):
            bus = buses[int(row[at.GEN_BUS])]
            bus.hold(row[at.VG], lower, upper)
            if kind == "gen" and slack != 1:
                bus.generation_kva += 1000 * row[at.PG]


def _add_voltage_limits(net: Any, buses: list[Bus], row_of: np.ndarray) -> None:
    generators = net.gen[net._is_elements["gen"]]
    for table, indices in ((net.bus, net.bus.index), (generators, generators.bus)):
        for index, lower, upper in zip(indices, _column(table, "min_vm_pu"), _column(table, "max_vm_pu"), strict=True):
            buses[row_of[index]].limit_voltage(lower, upper if upper < _NO_CEILING_PU else np.inf)


def _notes(net: Any) -> Iterator[str]:
    """On what the network says, and no schedule heeds."""
    if len(net.controller):
        yield f"The network's {len(net.controller)} controllers are not run: taps and set points stay as saved."
    fixed, curved = [], []
    for kind in ("gen", "sgen", "load", "storage"):
        table = net[kind][net._is_elements[kind]]
        is_flexible = _column(table, "controllable") == 1
        if kind == "storage":
            is_flexible |= _column(table, "p_mw") != 0  # it would run full or empty
        fixed += [_label(kind, table, index) for index in table.index[is_flexible]]
        curved += [
            _label(kind, table, index) for index in table.index[_column(table, "reactive_capability_curve") == 1]
        ]
    if fixed:
        yield (
            f"These keep their saved power in every step, whatever their limits or charge: {listing(fixed)}. "
            "To schedule one, take it out of service and declare it as a device."
        )
    if curved:
        yield f"Capability curves are not checked: {listing(curved)}. Give min_q_mvar and max_q_mvar instead."
    grids = net.ext_grid[net._is_elements["ext_grid"]]
    unused = [name for name in ("poly_cost", "pwl_cost") if len(net.get(name, ()))]
    unused += [f"ext_grid.{name}" for name in ("min_p_mw", "max_p_mw") if np.isfinite(_column(grids, name)).any()]
    if np.isfinite(_column(net.switch, "in_ka")).any():
        unused.append("switch.in_ka")
    if unused:
        yield f"These parts of the network are not used: {listing(unused)}. Declare costs and constraints in the spec."


def _separate_loads(net: Any, buses: list[Bus], row_of: np.ndarray) -> None:
    """The converter nets loads against generation, but `load_scale` must act on the loads alone."""
    for bus in buses:
        bus.generation_kva, bus.load_kva = -bus.load_kva, 0j
    loads = net.load[net.load.in_service & net.bus.in_service[net.load.bus].to_numpy()]
    load_kva = 1000 * loads.scaling * (loads.p_mw + 1j * loads.q_mvar)
    for row, kva in zip(row_of[loads.bus.to_numpy(int)], load_kva, strict=True):
        buses[row].load_kva += kva
        buses[row].generation_kva += kva


def _refuse_unsupported(net: Any) -> None:
    found = []
    for kind, table in net.items():
        if (
            hasattr(table, "columns")
            and "in_service" in table
            and not kind.startswith(("res_", "_"))
            and kind not in _IGNORED_IN_POWER_FLOW
        ):
            active = table[table.in_service.astype(bool)]
            if kind == "load" and saved_options(net).get("voltage_depend_loads", True):
                kind = "voltage-dependent load"
                dependent_shares = active.filter(like="const_").astype(float).fillna(0)
                active = active[dependent_shares.any(axis=1)]
            elif kind in _SUPPORTED:
                continue
            found += [_label(kind, active, index) for index in active.index]
    if found:
        raise InputError(
            f"these elements are not supported: {listing(found)}. Take them out of service, or replace them with "
            "constant-power loads and static generators."
        )


def _label(kind: str, table: Any, index: int) -> str:
    name = table["name"][index] if "name" in table else None
    return f"{kind} {index}" + (f" ({name})" if isinstance(name, str) and name else "")


def _bus_names(net: Any) -> dict[int, str]:
    """The user's own, where they tell the buses apart; else the indices."""
    names = [str(name).removesuffix(".0").strip() for name in net.bus.name.dropna()]
    distinct = len(set(names) - {""}) == len(net.bus)
    return dict(zip(net.bus.index, names if distinct else map(str, net.bus.index), strict=True))


def _position(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan


def _branches(net: Any, case: Any, names: list[str], in_service: set[str]) -> Iterator[Branch]:
    matrix, kv = case["branch"].real, case["bus"].real[:, at.BASE_KV]
    for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
        table = net[kind][net._impedance_bb_switches] if kind == "switch" else net[kind]
        for position, row in enumerate(matrix[first:last]):
            winding, index = position // len(table), table.index[position % len(table)]
            ends, label = row[[at.F_BUS, at.T_BUS]].astype(int), _label(kind, table, index)
            if row[at.BR_STATUS] and {names[ends[0]], names[ends[1]]} <= in_service:
                if abs(row[_ASYMMETRY]).max() > _ROUNDING_PU:
                    raise InputError(
                        f"{label} is not symmetric, which is not supported. Give both directions the same values."
                    )
                first_kva, second_kva = _rating_kva(kind, table.loc[index], kv[ends], winding)
                yield at.branch_of(
                    row,
                    label,
                    (names[ends[0]], names[ends[1]]),
                    net.sn_mva,
                    (first_kva, second_kva),
                    row[idx_brch.BR_G],
                )


def _rating_kva(kind: str, element: Any, end_kv: np.ndarray, winding: int) -> np.ndarray:
    """pandapower's limits on current, as power at each end's nominal voltage."""
    if kind == "line":
        rating = np.sqrt(3) * end_kv * element.max_i_ka * element.df * element.parallel
    elif kind == "trafo":
        rating = element.sn_mva * element.df * element.parallel * end_kv / [element.vn_hv_kv, element.vn_lv_kv]
    elif kind == "trafo3w":
        side = ("hv", "mv", "lv")[winding]
        rating = np.where(
            [winding == 0, winding > 0], element[f"sn_{side}_mva"] * end_kv / element[f"vn_{side}_kv"], np.inf
        )
    else:
        return np.full(2, np.inf)
    percent = element.get("max_loading_percent")
    if not (percent and np.isfinite(percent)):
        percent = 100
    rating = 10 * np.asarray(rating, float) * percent  # 1000 kVA to the MVA, over 100 %
    return np.where((rating > 0) & (rating < _NO_RATING_KVA), rating, np.inf)
