"""pandapower's own conversion of a network to matrices, and what its tables say of names, limits and places."""

from __future__ import annotations

import copy
import json
import warnings
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pandapower.pd2ppc import _pd2ppc

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._network import INNER_POINT
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers.assembly import Bus
from flexwright.grid._readers.pandapower_options import notes_on_options, saved_options, set_options

_IGNORED_IN_POWER_FLOW = {"controller", "characteristic", "output_writer", "protection"}
_NO_RATING_KVA = 1e8  # networks mark an unlimited line with a huge current, such as 99999 kA
_NO_CEILING_PU = 2.0  # what pandapower fills in at a bus that was given none


@dataclass(frozen=True, eq=False)
class CaseBranch:
    kind: str
    index: int  # in the table of its kind
    label: str
    row: Floats  # of the branch matrix
    ends: Ints  # rows of the bus matrix
    rating_kva: Floats  # at each end


class Case:
    """The positive sequence. Buses that closed switches join share a row, and an open end gets one of its own."""

    def __init__(self, original: Any) -> None:
        self.net = net = copy.deepcopy(original)
        try:
            with warnings.catch_warnings(action="ignore"):
                set_options(net)
                matrices, _ = _pd2ppc(net)
        except InputError:
            raise
        except Exception as error:  # pandapower raises many types
            raise InputError(
                f"pandapower cannot model this network ({error!s:.200}). Check that runpp solves it."
            ) from None
        self.bus, self.gen, self._branch = (matrices[name].real for name in ("bus", "gen", "branch"))
        self.row_of = row_of = net._pd2ppc_lookups["bus"]
        own_names = bus_names(net)
        self.names = [f"{INNER_POINT} {row})" for row in range(len(self.bus))]  # open ends, star points, wards' sources
        for index in reversed(net.bus.index):
            self.names[row_of[index]] = own_names[index]
        self.aliases = {own_names[index]: self.names[row_of[index]] for index in net.bus.index}
        by_index = {str(index): self.names[row_of[index]] for index in net.bus.index}
        self.index_aliases = {} if any(name.isdigit() for name in self.aliases) else by_index

    def in_service(self, kind: str) -> Any:
        """The rows of a table of elements at one bus."""
        return self.net[kind][self.net._is_elements[kind]]

    def branches(self) -> Iterator[CaseBranch]:
        """Those in service."""
        net = self.net
        for kind, (first, last) in net._pd2ppc_lookups["branch"].items():
            table = net[kind][net._impedance_bb_switches] if kind == "switch" else net[kind]
            for position, row in enumerate(self._branch[first:last]):
                winding, index = position // len(table), table.index[position % len(table)]
                ends = row[[at.F_BUS, at.T_BUS]].astype(int)
                if row[at.BR_STATUS] and (self.bus[ends, at.BUS_TYPE] != at.ISOLATED).all():
                    rating_kva = _rating_kva(kind, table.loc[index], self.bus[ends, at.BASE_KV], winding)
                    yield CaseBranch(kind, index, label_of(kind, table, index), row, ends, rating_kva)

    def buses(self) -> list[Bus]:
        """One for each row, with its place and its voltage limits."""
        buses, generators = at.buses_of(self.bus, self.names), self.in_service("gen")
        for index, geo in self.net.bus.get("geo", {}).items():
            buses[self.row_of[index]].position = _position(geo)
        for table, indices in ((self.net.bus, self.net.bus.index), (generators, generators.bus)):
            limits_pu = numbers(table, "min_vm_pu"), numbers(table, "max_vm_pu")
            for index, lower, upper in zip(indices, *limits_pu, strict=True):
                buses[self.row_of[index]].limit_voltage(lower, upper if upper < _NO_CEILING_PU else np.inf)
        return buses

    def notes(self) -> list[str]:
        return [*_notes(self.net), *notes_on_options(self.net)]


def refuse_unsupported(net: Any, supported: Collection[str], where: str = "") -> None:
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
            elif kind in supported:
                continue
            found += [label_of(kind, active, index) for index in active.index]
    if found:
        raise InputError(
            f"these elements are not supported{where}: {listing(found)}. Take them out of service, or replace them "
            "with constant-power loads and static generators."
        )


def _notes(net: Any) -> Iterator[str]:
    """On what the network says, and no schedule heeds."""
    if len(net.controller):
        yield f"The network's {len(net.controller)} controllers are not run: taps and set points stay as saved."
    fixed, curved = [], []
    for kind in ("gen", "sgen", "load", "storage"):
        table = net[kind][net._is_elements[kind]]
        is_flexible = numbers(table, "controllable") == 1
        if kind == "storage":
            is_flexible |= numbers(table, "p_mw") != 0  # it would run full or empty
        fixed += [label_of(kind, table, index) for index in table.index[is_flexible]]
        curved += [
            label_of(kind, table, index) for index in table.index[numbers(table, "reactive_capability_curve") == 1]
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
    unused += [f"ext_grid.{name}" for name in ("min_p_mw", "max_p_mw") if np.isfinite(numbers(grids, name)).any()]
    if np.isfinite(numbers(net.switch, "in_ka")).any():
        unused.append("switch.in_ka")
    if unused:
        yield f"These parts of the network are not used: {listing(unused)}. Declare costs and constraints in the spec."


def numbers(table: Any, name: str) -> np.ndarray:
    """An optional column as numbers, with NaN where it has none."""
    return np.asarray(table[name].to_numpy(float, na_value=np.nan) if name in table else np.full(len(table), np.nan))


def label_of(kind: str, table: Any, index: int) -> str:
    name = table["name"][index] if "name" in table else None
    return f"{kind} {index}" + (f" ({name})" if isinstance(name, str) and name else "")


def distinct_names(table: Any) -> dict[int, str]:
    """The user's own, by index; none unless they tell all rows apart."""
    names = [str(name).removesuffix(".0").strip() for name in table["name"].dropna()] if "name" in table else []
    return dict(zip(table.index, names, strict=True)) if len(set(names) - {""}) == len(table) else {}


def bus_names(net: Any) -> dict[int, str]:
    return distinct_names(net.bus) or {index: str(index) for index in net.bus.index}


def _position(geo: Any) -> tuple[float, float]:
    try:
        x, y = (json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2]
        return float(x), float(y)
    except (TypeError, ValueError, KeyError):
        return np.nan, np.nan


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
