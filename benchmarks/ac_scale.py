"""AC power flow at utility scale.

Each run has its own process, and its seconds are all that follows reading the spec. The buildings are 1,000 homes on
`ieee8500` over 96 steps, with a floor of 0.99 pu and 180 s to solve. The ensembles are those of the
[scale](scale.md) page, with a risk of 5 %; the rate is that of the worst limit under AC power flow, on held-out draws.
Set `FLEXWRIGHT_BASELINE` to the Python of an earlier release, to have it run the ensembles too.
"""

import json
import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import flexwright as fw
from benchmarks.common import example, isolated, table, work_s
from benchmarks.scale import CASES, SPEC
from flexwright._bench.families import loaded_buses

LARGE = CASES["`ieee8500`, 123 ensembles"]()
ENSEMBLES = [  # the case, the way, whether the baseline runs it, and its changes to the example
    ("`ieee33`, 4", "`auto`, `lindistflow`", True, {"risk.method": "auto"}),
    ("`ieee33`, 4", "`auto`, `lindistflow`", False, {"risk.method": "auto"}),
    ("`ieee33`, 4", "`auto`, `ac`", False, {"risk.method": "auto", "feeder.model": "ac"}),
    ("`ieee8500`, 123", "`gaussian`, `lindistflow`, ST-D2", True, LARGE | {"solve.decompose": "std2"}),
    ("`ieee8500`, 123", "`auto`, `ac`", False, LARGE | {"risk.method": "auto", "feeder.model": "ac"}),
]


def buildings(model: str, repair: bool) -> list[Any]:
    day = pd.read_csv(example("precool").parent / "day.csv").loc[np.arange(96) // 4]
    feeder = fw.Feeder(
        "ieee8500", model=model, slack_pu=1.05, load_scale=0.9 * day.load.to_numpy(), voltage_pu=(0.99, 1.06)
    )
    problem = fw.Problem(
        fw.Horizon(steps=96, step="15min"), feeder=feeder, tariff=fw.Tariff(buy_per_kwh=day.price.to_numpy())
    )
    thermal = {"capacity_kwh_per_c": 6, "resistance_c_per_kw": 1.2, "cop": 3.6, "max_kw": 5, "initial_c": 25}
    weather = {"outdoor_c": day.outdoor_c.to_numpy(), "gains_kw": 1.5}
    problem.add("homes", fw.Building(bus=loaded_buses("ieee8500", 1000), comfort_c=(22, 26), **thermal, **weather))
    result = problem.solve(repair=repair, time_limit_s=180)
    return [result.status, result.verification.secure, result.verification.cost, work_s(result)]


def _figures(result: fw.Result) -> list[Any]:
    (found,) = result.verification.certificates
    return [result.verification.cost, found.certified, 100 * found.violation_rate, work_s(result)]


def ensembles(changes: dict[str, Any]) -> list[Any]:
    return _figures(fw.load(SPEC, changes).solve())


def in_the_baseline(python: str, changes: dict[str, Any]) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        settings = [f"--set={key}={json.dumps(value)}" for key, value in changes.items()]
        command = [python, "-I", "-m", "flexwright", "solve", str(SPEC), *settings, "--out", folder]
        subprocess.run(command, capture_output=True, check=False)
        return _figures(fw.load_result(Path(folder)))


def run() -> Iterator[str]:
    rows = []
    for model, repair in (("lindistflow", False), ("lindistflow", True), ("ac", True)):
        figures, peak_mb = isolated(buildings, model, repair)
        rows.append([f"`{model}`" + ", not repaired" * (not repair), *figures, round(peak_mb)])
    yield table(["1,000 buildings", "Status", "Secure", "Cost under AC", "Seconds", "Peak MB"], rows)
    rows, baseline = [], os.environ.get("FLEXWRIGHT_BASELINE")
    for case, way, is_baseline, changes in ENSEMBLES:
        if not is_baseline:
            rows.append([case, way, "this", *isolated(ensembles, changes)[0]])
        elif baseline:
            rows.append([case, way, "first", *in_the_baseline(baseline, changes)])
    yield table(["Ensembles", "Way", "Release", "Cost under AC", "Certified", "Rate %", "Seconds"], rows)
