"""Learning the feeder.

The `regulation` example with its networks taken away. Every schedule is judged by AC power flow on the true feeder,
where a local optimum costs 1258.49. The history has 20,000 rows with 0.2 % meter noise; its spec has no topology, so
nothing is repaired. The cache starts empty.
"""

import os
import tempfile
from collections.abc import Iterator
from typing import Any

import flexwright as fw
from benchmarks.common import example, table

SPEC = example("regulation")


def row(name: str, overrides: dict[str, Any]) -> list[Any]:
    result = fw.load(SPEC, overrides).solve()
    judged, seconds = fw.load(SPEC).verify(result.schedule), result.seconds
    cost = [judged.cost, 100 * (judged.cost / 1258.49 - 1), 100 * judged.max_loading]
    return [name, seconds["train"], seconds["solve"], result.size["binaries"], result.gap and 100 * result.gap, *cost]


def run() -> Iterator[str]:
    with tempfile.TemporaryDirectory() as os.environ["FLEXWRIGHT_CACHE"]:
        simulated = {"feeder.learned": None, "solve.effort": "exact", "solve.gap": 0.005}
        meters = fw.load(SPEC).simulate_meters(20_000, noise=0.002)
        metered = {
            "feeder": {"model": "learned", "voltage_pu": [0.94, 1.06], "max_current_ka": 0.421, "learned": meters}
        }
        runs = {
            "Simulation, proven to 0.5 %": simulated | {"verify.repair": False},
            "The same, cached, with repair": simulated,
            "History alone": metered,
            "History alone, classifier (B3)": metered | {"feeder.learned.training.classifier": True},
            "No network limits (B1)": {"feeder.model": "none", "verify.repair": False},
        }
        header = ["Run", "Train s", "Solve s", "Binaries", "Gap %", "Cost under AC", "Above 1258.49, %", "Worst line %"]
        yield table(header, [row(name, overrides) for name, overrides in runs.items()])
