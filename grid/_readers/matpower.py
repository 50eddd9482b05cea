"""Reads a MATPOWER case. A `.m` file is a program, so its matrices are picked out as text and nothing is run."""

from __future__ import annotations

import io
import re
from pathlib import Path

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.grid._network import Network
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers.assembly import assemble

_GEN_BUS, _PG, _QG, _VG, _GEN_STATUS = 0, 1, 2, 5, 7
_LEAST_COLUMNS = {"baseMVA": 1, "bus": 10, "gen": 8, "branch": 11}
_ASSIGNMENT = re.compile(r"mpc\.(\w+)\s*=\s*(\[[^\]]*\]|\{[^}]*\}|'[^']*'|[\d.eE+-]+)\s*(?=;|\n|$)")
# MATPOWER's own distribution cases hold ohms and kW, and end with these conversions.
_FROM_OHMS = "mpc.branch(:,[BR_RBR_X])=mpc.branch(:,[BR_RBR_X])/(Vbase^2/Sbase)"
_FROM_KW = "mpc.bus(:,[PDQD])=mpc.bus(:,[PDQD])/1e3"
# White space, and commas between column names: `[PD, QD]` and `[PD QD]` are the same.
_OPTIONAL_SEPARATORS = re.compile(r"[\s]|(?<=[A-Z]),(?=\s*[A-Z]\w*\s*[,\]])")
_HARMLESS = re.compile(
    r"function.*|end|define_constants|\[\w+\]=idx_\w+|Vbase=mpc.bus\(1,BASE_KV\)\*1e3|Sbase=mpc.baseMVA\*1e6|"
)


def read_matpower(path: Path) -> Network:
    case, conversions = (_from_mat(path), []) if path.suffix.lower() == ".mat" else _from_text(path)
    for name, columns in _LEAST_COLUMNS.items():
        if name not in case or case[name].ndim != 2 or case[name].shape[1] < columns or np.isnan(case[name]).any():
            raise InputError(f"{path.name} has no valid mpc.{name}. Save the case in MATPOWER's version 2 format.")
    bus, branch, base_mva = case["bus"], case["branch"], float(case["baseMVA"][0, 0])
    if "dcline" in case or base_mva <= 0 or len(set(bus[:, at.BUS_I])) < len(bus):
        raise InputError(f"{path.name} must have a positive baseMVA, distinct bus numbers, and no mpc.dcline.")
    for conversion in conversions:
        if conversion == _FROM_OHMS:
            branch[:, [at.BR_R, at.BR_X]] /= bus[0, at.BASE_KV] ** 2 / base_mva
        else:
            bus[:, [at.PD, at.QD]] /= 1000
    buses = {one.name: one for one in at.buses_of(bus, [f"{number:.0f}" for number in bus[:, at.BUS_I]])}
    kinds = dict(zip(buses, bus[:, at.BUS_TYPE], strict=True))

    def known(number: float, owner: str) -> str:
        if (name := f"{number:.0f}") not in buses:
            raise InputError(f"{path.name}: {owner} names the bus {name}, which mpc.bus lacks. Add it.")
        return name

    for position, row in enumerate(case["gen"], start=1):
        if row[_GEN_STATUS] > 0:
            name = known(row[_GEN_BUS], f"generator {position}")
            if kinds[name] == at.VOLTAGE_CONTROLLED:
                raise InputError(
                    f"generator {position} controls the voltage of bus {name}, which is not supported. "
                    "Make that bus type 1."
                )
            if kinds[name] == at.SLACK:
                buses[name].slack_pu = row[_VG]
            else:
                buses[name].generation_kva += 1000 * complex(row[_PG], row[_QG])
    branches = []
    for position, row in enumerate(branch, start=1):
        label = f"branch {position}"
        ends = known(row[at.F_BUS], label), known(row[at.T_BUS], label)
        rating_kva = 1000 * row[at.RATE_A] or np.inf  # MATPOWER writes 0 for no limit
        if row[at.BR_STATUS] and at.ISOLATED not in (kinds[ends[0]], kinds[ends[1]]):
            branches.append(at.branch_of(row, label, ends, base_mva, (rating_kva, rating_kva)))
    return assemble([one for name, one in buses.items() if kinds[name] != at.ISOLATED], branches, {})


def _from_text(path: Path) -> tuple[dict[str, Floats], list[str]]:
    text = re.sub(r"[%#].*", "", decode(read_bytes(path)))  # comments
    text = re.sub(r"\.\.\..*\n", " ", text)  # line continuations
    case = {}
    for name, value in _ASSIGNMENT.findall(text):
        if name in (*_LEAST_COLUMNS, "dcline"):
            rows = [row.replace(",", " ").split() for row in re.split(r"[;\n]", value.strip("[]"))]
            try:
                case[name] = np.array([row for row in rows if row], float)
            except ValueError:
                raise InputError(
                    f"{path.name}: mpc.{name} must hold plain numbers, in rows of one length. "
                    "Save the case with savecase."
                ) from None
    return case, _unit_conversions(_ASSIGNMENT.sub("", text), path)


def _unit_conversions(code: str, path: Path) -> list[str]:
    """The known conversions among the statements. Any other code that could change the case is refused."""
    conversions = []
    for part in re.split(r"[;\n]", code):
        statement = _OPTIONAL_SEPARATORS.sub("", part)
        if statement in (_FROM_OHMS, _FROM_KW):
            conversions.append(statement)
        elif not _HARMLESS.fullmatch(statement.replace(",", "") if "idx_" in statement else statement):
            raise InputError(
                f"{path.name} has code that may change the case, and is not run: {statement[:60]}. "
                "Save the result with savecase."
            )
    return conversions


def _from_mat(path: Path) -> dict[str, Floats]:
    from scipy.io import loadmat

    content = read_bytes(path)
    try:
        stored = loadmat(io.BytesIO(content), simplify_cells=True)
        stored = stored.get("mpc", stored)
        return {
            name: np.atleast_2d(stored[name]).real.astype(float)
            for name in (*_LEAST_COLUMNS, "dcline")
            if np.size(stored.get(name, []))
        }
    except Exception:  # SciPy raises many types on a damaged file
        raise InputError(f"{path.name} is not a readable MAT file. Save the case with savecase.") from None
