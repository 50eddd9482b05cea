"""The admittances of pandapower's branches and external grids, from their symmetrical components."""

from __future__ import annotations

import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from pandapower.build_branch import _calc_tap_from_dataframe
from pandapower.pypower.makeYbus import branch_vectors

from flexwright.dsl._base.errors import InputError, listing
from flexwright.grid._readers import case_arrays as at
from flexwright.grid._readers.pandapower_case import Case, CaseBranch, label_of

ROTATION = np.exp(-2j * np.pi / 3 * np.arange(3))
"""Phases a, b and c in the positive sequence."""

_THROUGH = np.array([[1, -1], [-1, 1]])
_VOLTAGE_FACTOR = 1.1  # IEC 60909's c, as in runpp_3ph
_STIFFNESS = 1e7  # an external grid holds the positive sequence: this much less impedance stands for none
_STRAY = 1e-6  # of an unearthed winding's admittance: a capacitance to earth, without which its voltages are open
_OF_LINES = ("r0_ohm_per_km", "x0_ohm_per_km", "c0_nf_per_km")
_OF_GRIDS = ("s_sc_max_mva", "rx_max", "x0x_max", "r0x0_max")
_OF_LEAKAGE = ("vk0_percent", "vkr0_percent")
_OF_CORES = (*_OF_LEAKAGE, "mag0_percent", "mag0_rx", "si0_hv_partial")
_OPTIONAL = ("g0_us_per_km", "rn_ohm", "xn_ohm")
_OF_GROUPS = {"Dyn": _OF_CORES, "YNyn": _OF_CORES, "Yzn": _OF_LEAKAGE, "Yy": (), "Yd": (), "Dy": (), "Dd": ()}

EARTHED_ENDS = {"Dyn": [1], "YNyn": [0, 1], "Yzn": [1]}
"""By vector group, where 0 is the high-voltage end."""


def by_phase(zero: Any, positive: Any, negative: Any) -> np.ndarray:
    """Y = Σ Yₛ ⊗ aₛ aₛᴴ / 3 over the sequences, from `(ends, ends)` each to `(3 ends, 3 ends)`."""
    sequences = ((zero, np.ones(3)), (positive, ROTATION), (negative, ROTATION.conj()))
    return np.asarray(sum(np.kron(own, np.outer(turns, turns.conj()) / 3) for own, turns in sequences))


def vector_group(case: Case, branch: CaseBranch) -> str:
    """A transformer's, without its clock number."""
    trafo = case.net.trafo.loc[branch.index]
    given = trafo.get("vector_group")
    letters, clock = re.findall(r"(?s)^(.*?)(\d*)$", given.strip() if isinstance(given, str) else "")[0]
    group = next((name for name in _OF_GROUPS if name.lower() == letters.lower()), None)
    if group is None:
        fault = f"the vector_group {given}, which is not supported" if letters else "no vector_group"
        raise InputError(f"{branch.label} has {fault}. Asymmetric elements need one of {', '.join(_OF_GROUPS)}.")
    if clock and (30 * int(clock) - trafo.shift_degree) % 360:
        raise InputError(
            f"{branch.label} is {given}, but its shift_degree is {trafo.shift_degree:g}. "
            f"Set that to {30 * int(clock)}, or the vector_group to {group}."
        )
    if group == "YNyn" and trafo.shift_degree % 60:
        raise InputError(
            f"{branch.label} is YNyn, which cannot shift by {trafo.shift_degree:g} degrees. "
            "Correct its vector_group, or make its shift_degree a multiple of 60."
        )
    return group


def departs_from_pandapower(case: Case, branch: CaseBranch) -> bool:
    """`runpp_3ph` takes a third of a switch's or an earthing impedance, and its zigzag depends on `net.sn_mva`."""
    if branch.kind != "trafo":
        return branch.kind == "switch"
    trafo = case.net.trafo.loc[branch.index]
    return vector_group(case, branch) == "Yzn" or any(_number(trafo, name, 0.0) for name in ("rn_ohm", "xn_ohm"))


def require_sequence_data(case: Case, branches: list[CaseBranch]) -> None:
    lacking: dict[tuple[str, ...], list[str]] = {}
    for label, element, columns in _needs(case, branches):
        values = {name: _number(element, name, np.nan if name in columns else 0.0) for name in (*columns, *_OPTIONAL)}
        if missing := tuple(name for name, value in values.items() if not np.isfinite(value)):
            lacking.setdefault(missing, []).append(label)
    if lacking:
        faults = "; ".join(f"{', '.join(columns)} of {listing(labels, 4)}" for columns, labels in lacking.items())
        raise InputError(
            f"asymmetric elements need sequence data, and these have no number: {faults}. Fill them in. For a balanced "
            "feeder, replace the asymmetric elements with loads and static generators."
        )


def _needs(case: Case, branches: list[CaseBranch]) -> Iterator[tuple[str, Any, tuple[str, ...]]]:
    for index, grid in (grids := case.in_service("ext_grid")).iterrows():
        yield label_of("ext_grid", grids, index), grid, _OF_GRIDS
    for branch in branches:
        if branch.kind != "switch":
            columns = _OF_LINES if branch.kind == "line" else _OF_GROUPS[vector_group(case, branch)]
            yield branch.label, case.net[branch.kind].loc[branch.index], columns


def _number(element: Any, column: str, default: float = np.nan) -> float:
    """`default` for an empty cell, and NaN for text that is no number."""
    value = element.get(column)
    return default if pd.isna(value) else float(pd.to_numeric(value, errors="coerce"))


def grid_admittance_s(label: str, grid: Any, vn_kv: float) -> np.ndarray:
    """`(6, 6)`, with |Z₂| = c U² / S, and Z₀ from its ratios to that."""
    short_circuit_mva, r_per_x, x0_per_x, r0_per_x0 = (_number(grid, name) for name in _OF_GRIDS)
    if min(short_circuit_mva, x0_per_x, grid.vm_pu) <= 0 or min(r_per_x, r0_per_x0) < 0:
        raise InputError(
            f"{label} needs vm_pu, s_sc_max_mva and x0x_max above 0, and no negative rx_max or r0x0_max. Correct them."
        )
    x_ohm = _VOLTAGE_FACTOR * vn_kv**2 / short_circuit_mva / np.hypot(r_per_x, 1)
    negative_s, zero_s = 1 / (x_ohm * (r_per_x + 1j)), 1 / (x_ohm * x0_per_x * (r0_per_x0 + 1j))
    return by_phase(zero_s * _THROUGH, _STIFFNESS * negative_s * _THROUGH, negative_s * _THROUGH)


def branch_admittance_s(case: Case, branch: CaseBranch) -> np.ndarray:
    """`(6, 6)`. The negative sequence is shifted the other way, so its admittance is the positive one's transpose."""
    end_kv = case.bus[branch.ends, at.BASE_KV]
    try:
        with np.errstate(all="raise", under="ignore"):
            second, first, forwards, backwards = np.ravel(branch_vectors(branch.row[None], 1))
            zero_pu = positive_pu = np.array([[first, forwards], [backwards, second]])
            if branch.kind == "line":
                zero_pu = (
                    _line_zero_s(case.net.line.loc[branch.index], case.net.f_hz) * end_kv[0] ** 2 / case.net.sn_mva
                )
            elif branch.kind == "trafo":
                zero_pu = _transformer_zero_pu(case, branch, positive_pu)
        is_sound = np.isfinite([zero_pu, positive_pu]).all() and branch.ends[0] != branch.ends[1]
    except (ArithmeticError, np.linalg.LinAlgError):
        is_sound = False
    if not is_sound:
        raise InputError(
            f"{branch.label} needs two different ends, and in each sequence a finite impedance above 0 that is no "
            "less than its resistance. Correct it, or use a switch."
        )
    s_per_pu = case.net.sn_mva / np.outer(end_kv, end_kv)
    return by_phase(zero_pu * s_per_pu, positive_pu * s_per_pu, positive_pu.T * s_per_pu)


def _line_zero_s(line: Any, frequency_hz: float) -> np.ndarray:
    r_ohm, x_ohm, c_nf = (_number(line, name) * line.length_km for name in _OF_LINES)
    shunt_s = 1e-6 * _number(line, "g0_us_per_km", 0.0) * line.length_km + 2j * np.pi * frequency_hz * 1e-9 * c_nf
    return np.asarray(line.parallel * (_THROUGH / complex(r_ohm, x_ohm) + np.eye(2) * shunt_s / 2))


def _transformer_zero_pu(case: Case, branch: CaseBranch, positive_pu: np.ndarray) -> np.ndarray:
    """`(2, 2)`. A T of the two windings' leakage and the core, on the low-voltage side of the ratio.

    A delta shorts its arm of the T. A zigzag's flux cancels in each limb, so only its own leakage is left.
    """
    net, group = case.net, vector_group(case, branch)
    admittance_pu = 1j * _STRAY * np.diag(abs(positive_pu.diagonal()))
    if group not in EARTHED_ENDS:
        return np.asarray(admittance_pu)
    trafo, base_ohm = net.trafo.loc[branch.index], case.bus[branch.ends, at.BASE_KV] ** 2 / net.sn_mva
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        tapped_lv_kv = _calc_tap_from_dataframe(net, net.trafo.loc[[branch.index]])[1][0]
    pu_per_percent = tapped_lv_kv**2 / (100 * trafo.sn_mva * trafo.parallel * base_ohm[1])
    # To pandapower, 0 means the positive sequence's value.
    whole, real = (_number(trafo, f"{name}0_percent") or trafo[f"{name}_percent"] for name in ("vk", "vkr"))
    leakage = pu_per_percent * (real + 1j * np.sqrt(whole**2 - real**2))
    earthing = 3 * complex(_number(trafo, "rn_ohm", 0.0), _number(trafo, "xn_ohm", 0.0)) / base_ohm
    if group == "Yzn":
        admittance_pu[1, 1] = 1 / (leakage + earthing[1])
        return np.asarray(admittance_pu)
    r_per_x, high_share = _number(trafo, "mag0_rx"), _number(trafo, "si0_hv_partial")
    core = abs(leakage) * _number(trafo, "mag0_percent") / 100 * (r_per_x + 1j) / np.hypot(r_per_x, 1)
    high, low = high_share * leakage, (1 - high_share) * leakage
    if group == "Dyn":
        admittance_pu[1, 1] = 1 / (low + high * core / (high + core) + earthing[1])
        return np.asarray(admittance_pu)
    is_reversed = net._options["calculate_voltage_angles"] and trafo.shift_degree % 120  # clock 2, 6 or 10
    ratio = np.array([branch.row[at.TAP] * (-1 if is_reversed else 1), 1.0])
    return np.linalg.inv((core + np.diag([high, low])) * np.outer(ratio, ratio) + np.diag([earthing[0], 0]))
