"""Ensembles and utility scale.

Variants of the `ensembles` example under LinDistFlow, each in its own process, with no repair unless stated. Seconds
are for compiling and solving; the AC check with its draws is apart. On the larger feeders, ensembles replace the load
at the buses with the most of it, PV stands at 5, 10 or 20 of those, and there is one generator. The rate of the worst
limit is under AC power flow, against a budget of 5 %.
LinDistFlow is too hopeful about low voltages, and repair tightens it.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

import flexwright as fw
from benchmarks.common import example, isolated, table
from flexwright._bench.families import loaded_buses

SPEC = example("ensembles")


def with_states(count: int) -> dict[str, Any]:
    ahead = (np.arange(count) - np.arange(count)[:, None]) % count
    weights = np.select([ahead == 0, ahead == 1], [0.2, 0.5], 0.3 / (count - 2))
    homes = {"levels": np.linspace(0.1, 2, count), "initial": None, "transitions": weights}
    return {f"devices.homes.{key}": value for key, value in homes.items()}


def on_feeder(feeder: str, count: int | None, plants: int, floor_pu: float, **settings: Any) -> dict[str, Any]:
    buses = loaded_buses(feeder, count)
    return {
        "feeder": {"source": feeder, "model": "lindistflow", "voltage_pu": [floor_pu, 1.06], **settings},
        "devices.homes.bus": buses,
        "devices.solar.bus": buses[:: len(buses) // plants][:plants],
        "devices.solar.forecast_kw": 60,
        "devices.engine": {
            "type": "generator",
            "bus": buses[1],
            "p_kw": [0, 300],
            "q_kvar": [-200, 200],
            "cost_per_kwh": 0.3,
        },
    }


def solve(overrides: dict[str, Any]) -> list[Any]:
    result = fw.load(SPEC, overrides).solve(time_limit_s=150)
    seconds, found = result.seconds, result.verification.certificates
    iterations = result.decomposition and result.decomposition["iterations"]
    rate = f"{100 * found[0].violation_rate:.1f} % of {found[0].draws:,}" if found else None
    return [result.status, result.objective, iterations, seconds["compile"] + seconds["solve"], seconds["verify"], rate]


CASES = {
    "`ieee33`, 4 ensembles": dict,
    **{f"`ieee33`, {count} states": lambda count=count: with_states(count) for count in (4, 12, 24)},
    "`ieee37`, 25 ensembles": lambda: on_feeder("ieee37", None, 5, 0.98),
    "`ieee123`, 85 ensembles": lambda: on_feeder("ieee123", None, 10, 0.955),
    "`ieee8500`, 123 ensembles": lambda: on_feeder("ieee8500", 123, 20, 0.985, slack_pu=1.05, load_scale=0.65),
}
WAYS = {"one program": ("none", False), "ST-D2": ("std2", False), "ST-D2, repaired": ("std2", True)}


def run() -> Iterator[str]:
    rows = []
    for name, overrides in CASES.items():
        for way, (decompose, repair) in WAYS.items():
            figures, peak_mb = isolated(solve, overrides() | {"solve.decompose": decompose, "verify.repair": repair})
            rows.append([name, way, *figures, round(peak_mb)])
    yield table(
        ["Case", "Way", "Status", "Objective", "Iterations", "Seconds", "AC check s", "Worst limit", "Peak MB"], rows
    )
