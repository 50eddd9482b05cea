"""Reads a MATPOWER case, as its `runpf` would."""

from __future__ import annotations

import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.grid._balanced import BalancedNetwork
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers.assembly import Branch, Bus, assemble
from flexwright.grid._readers.matlab import read_fields

_NEEDED_COLUMNS = {
    "baseMVA": [0],
    "bus": list(range(at.BASE_KV + 1)),
    "gen": [at.GEN_BUS, at.PG, at.QG, at.VG, at.GEN_STATUS],
    "branch": list(range(at.BR_STATUS + 1)),
}
_READ = (*_NEEDED_COLUMNS, "dcline")
_DESCRIPTIVE = {"version", "areas", "bus_name", "branch_name", "gen_name", "gentype", "genfuel"}


def read_matpower(path: Path) -> BalancedNetwork:
    is_binary = path.suffix.lower() == ".mat"
    case = _from_mat(path) if is_binary else read_fields(decode(read_bytes(path)), _READ, path.name)
    _require_complete(case, path.name)
    bus = case["bus"]
    buses = dict(zip(bus[:, at.BUS_I], at.buses_of(bus, [f"{one:.0f}" for one in bus[:, at.BUS_I]]), strict=True))
    kinds = dict(zip(buses, bus[:, at.BUS_TYPE], strict=True))
    if bus.shape[1] > at.VMIN:
        for one, row in zip(buses.values(), bus, strict=True):
            one.limit_voltage(row[at.VMIN], row[at.VMAX] or np.inf)
    _add_generators(case["gen"][case["gen"][:, at.GEN_STATUS] > 0], buses, kinds)
    connected = {number: one for number, one in buses.items() if kinds[number] != at.ISOLATED}
    return assemble(list(connected.values()), list(_branches(case, connected)), {}, list(_notes(case)))


def _require_complete(case: dict[str, Floats], file: str) -> None:
    for name, columns in _NEEDED_COLUMNS.items():
        if name not in case or case[name].ndim != 2 or case[name].shape[1] <= max(columns):
            raise InputError(f"{file} has no valid mpc.{name}. Save the case in MATPOWER's version 2 format.")
        if (gaps := np.isnan(case[name][:, columns]).any(axis=1)).any():
            raise InputError(f"{file}: row {gaps.argmax() + 1} of mpc.{name} has a NaN. Give a number.")
    bus, numbers = case["bus"], set(case["bus"][:, at.BUS_I])
    if np.size(case.get("dcline", [])):
        raise InputError(f"{file} has DC lines, which are not supported. Replace mpc.dcline with loads at their ends.")
    if not 0 < case["baseMVA"][0, 0] < np.inf or len(numbers) < len(bus) or any(number % 1 for number in numbers):
        raise InputError(f"{file} must have a positive baseMVA, and distinct whole bus numbers. Correct it.")
    if not bus[:, at.BASE_KV].any():
        raise InputError(
            f"{file} gives no nominal voltages. Set them, as with `mpc.bus(:, BASE_KV) = 110;` at its end: "
            "they matter only to currents in kA."
        )
    for name, columns_of_buses in (("gen", [at.GEN_BUS]), ("branch", [at.F_BUS, at.T_BUS])):
        for position, named in enumerate(case[name][:, columns_of_buses], start=1):
            if unknown := set(named) - numbers:
                raise InputError(
                    f"{file}: row {position} of mpc.{name} names the bus {min(unknown):g}, which mpc.bus lacks. Add it."
                )


def _add_generators(running: Floats, buses: dict[float, Bus], kinds: dict[float, float]) -> None:
    """Those at a reference bus together are the substation. Of several set points at a bus, the last counts."""
    for row in running:
        bus, kind = buses[row[at.GEN_BUS]], kinds[row[at.GEN_BUS]]
        holds_voltage = kind in (at.VOLTAGE_CONTROLLED, at.SLACK)
        if holds_voltage:
            bus.hold(row[at.VG], 1000 * row[at.QMIN], 1000 * row[at.QMAX])
        if kind != at.SLACK:
            bus.generation_kva += 1000 * complex(row[at.PG], 0.0 if holds_voltage else row[at.QG])
    idle = [number for number, kind in kinds.items() if kind == at.SLACK and number not in running[:, at.GEN_BUS]]
    if idle and any(kinds[number] in (at.VOLTAGE_CONTROLLED, at.SLACK) for number in running[:, at.GEN_BUS]):
        raise InputError(
            f"the reference bus {idle[0]:.0f} has no generator in service. Give it one, or make another bus type 3."
        )


def _branches(case: dict[str, Floats], connected: dict[float, Bus]) -> Iterator[Branch]:
    for position, row in enumerate(case["branch"], start=1):
        if row[at.BR_STATUS] and row[at.F_BUS] in connected and row[at.T_BUS] in connected:
            ends = connected[row[at.F_BUS]].name, connected[row[at.T_BUS]].name
            rating_kva = 1000 * row[at.RATE_A] or np.inf  # MATPOWER writes 0 for no limit
            yield at.branch_of(row, f"branch {position}", ends, case["baseMVA"][0, 0], (rating_kva, rating_kva))


def _notes(case: dict[str, Floats]) -> Iterator[str]:
    if unused := [f"mpc.{name}" for name in case if name not in {*_READ, *_DESCRIPTIVE}]:
        yield f"These parts of the case are not used: {listing(unused)}. Declare costs and constraints in the spec."
    if (case["gen"][:, at.GEN_STATUS] > 0).sum() > (case["bus"][:, at.BUS_TYPE] == at.SLACK).sum():
        yield "The case's generators keep their saved active power. To schedule one, move it to the spec's devices."
    angle_limits = abs(case["branch"][:, at.ANGMIN : at.ANGMAX + 1])
    if ((angle_limits > 0) & (angle_limits < 360)).any():  # MATPOWER's two ways to write no limit
        yield "The case's limits on angle differences are not kept. Give those branches a RATE_A instead."


def _from_mat(path: Path) -> dict[str, Floats]:
    from scipy.io import loadmat

    content = read_bytes(path)
    try:
        stored = loadmat(io.BytesIO(content), simplify_cells=True)
        stored = stored.get("mpc", stored)
        return {
            name: np.atleast_2d(value).real.astype(float) if name in _READ else np.empty((0, 0))
            for name, value in stored.items()
            if not name.startswith("__") and (isinstance(value, dict | list) or np.size(value))
        }
    except Exception:  # SciPy raises many types on a damaged file
        raise InputError(f"{path.name} is not a readable MAT file. Save the case with savecase.") from None
