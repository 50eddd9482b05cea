"""A network from MATPOWER's bus and branch matrices, which pandapower also uses inside."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.grid._network import BASE_KVA
from flexwright.grid._readers.assembly import Branch, Bus

BUS_I, BUS_TYPE, PD, QD, GS, BS, VM, BASE_KV = 0, 1, 2, 3, 4, 5, 7, 9
F_BUS, T_BUS, BR_R, BR_X, BR_B, RATE_A, TAP, BR_STATUS = 0, 1, 2, 3, 4, 5, 8, 10
VOLTAGE_CONTROLLED, SLACK, ISOLATED = 2, 3, 4


def buses_of(bus: Floats, names: Sequence[str]) -> list[Bus]:
    """With all of a bus's demand as its load."""
    if not np.isfinite(bus[:, [PD, QD, GS, BS, BASE_KV]]).all() or (bus[:, BASE_KV] <= 0).any():
        raise InputError("every bus needs a nominal voltage above 0, and finite powers. Complete the bus data.")
    return [
        Bus(
            name,
            row[BASE_KV],
            1000 * complex(row[PD], row[QD]),
            0j,
            1000 * complex(row[GS], -row[BS]),
            slack_pu=row[VM] if row[BUS_TYPE] == SLACK else None,
        )
        for name, row in zip(names, bus, strict=True)
    ]


def branch_of(
    row: Floats,
    name: str,
    ends: tuple[str, str],
    base_mva: float,
    rating_kva: tuple[float, float],
    conductance: float = 0.0,
) -> Branch:
    scale, impedance = BASE_KVA / (1000 * base_mva), complex(row[BR_R], row[BR_X])
    if not np.isfinite([impedance, row[BR_B], row[TAP]]).all() or not impedance or ends[0] == ends[1]:
        raise InputError(
            f"{name} needs two different ends and a finite impedance above 0. Correct it, or use a switch."
        )
    return Branch(name, ends, impedance * scale, rating_kva, complex(conductance, row[BR_B]) / scale, row[TAP] or 1.0)
