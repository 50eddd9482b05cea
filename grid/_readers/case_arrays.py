"""A network from MATPOWER's bus and branch matrices, which pandapower also uses inside."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._readers.assembly import Branch, Bus

# MATPOWER's own names for the columns of the bus matrix, counted from 0.
BUS_I = 0
BUS_TYPE = 1
PD = 2
QD = 3
GS = 4
BS = 5
VM = 7
VA = 8
BASE_KV = 9
VMAX = 11
VMIN = 12

# The columns of the generator matrix.
GEN_BUS = 0
PG = 1
QG = 2
QMAX = 3
QMIN = 4
VG = 5
GEN_STATUS = 7

# The columns of the branch matrix.
F_BUS = 0
T_BUS = 1
BR_R = 2
BR_X = 3
BR_B = 4
RATE_A = 5
TAP = 8
SHIFT = 9
BR_STATUS = 10
ANGMIN = 11
ANGMAX = 12

VOLTAGE_CONTROLLED, SLACK, ISOLATED = 2, 3, 4  # values of BUS_TYPE


def buses_of(bus: Floats, names: Sequence[str]) -> list[Bus]:
    """With all of a bus's demand as its load."""
    if not np.isfinite(bus[:, [PD, QD, GS, BS, VA, BASE_KV]]).all() or (bus[:, BASE_KV] <= 0).any():
        raise InputError("every bus needs a nominal voltage above 0, and finite powers. Complete the bus data.")
    return [
        Bus(
            name,
            row[BASE_KV],
            1000 * complex(row[PD], row[QD]),
            0j,
            1000 * complex(row[GS], -row[BS]),
            slack_pu=row[VM] if row[BUS_TYPE] == SLACK else None,
            slack_rad=np.radians(row[VA]) if row[BUS_TYPE] == SLACK else 0.0,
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
    scale = BASE_KVA / (1000 * base_mva)  # per-unit impedance grows with the base power
    impedance = complex(row[BR_R], row[BR_X])
    if not np.isfinite([impedance, row[BR_B], row[TAP], row[SHIFT]]).all() or not impedance or ends[0] == ends[1]:
        raise InputError(
            f"{name} needs two different ends and a finite impedance above 0. Correct it, or use a switch."
        )
    charging = complex(conductance, row[BR_B]) / scale
    return Branch(name, ends, impedance * scale, rating_kva, charging, row[TAP] or 1.0, np.radians(row[SHIFT]))
