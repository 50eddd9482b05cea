"""A week of re-dispatch.

The `precool` example's devices on `ieee33`, at quarter-hourly steps with prices, weather and loads that differ from day
to day. Each of 672 plans covers 96 steps, and begins one step after the last. "Anew" is the loop that one would write
by hand: load the spec with a later start and the present states, from the same timestamped file, and solve. It is
timed on every 12th window, and compared with `Rolling` on those. The difference is the greatest between their
objectives. Memory is the process's resident size after the first day and after the last.
"""

import gc
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import flexwright as fw
from benchmarks.common import example, isolated, table, timed

PLANS, WINDOW, SAMPLED = 672, 96, 12
TIMES = pd.date_range("2026-07-06", periods=PLANS + WINDOW, freq="15min")


def write_week(folder: Path) -> Path:
    day, rng = pd.read_csv(example("precool").parent / "day.csv"), np.random.default_rng(0)
    hours, week = np.arange(len(TIMES)) / 4, pd.DataFrame({"time": TIMES})
    for column, spread in (("price", 0.2), ("load", 0.03), ("outdoor_c", 0.03), ("gains_kw", 0.1), ("sun", 0.05)):
        factors = 1 + np.interp(hours, np.arange(0, 200, 8), rng.uniform(-spread, spread, 25))
        week[column] = np.interp(hours, np.arange(24) + 0.5, day[column], period=24) * factors
    week.to_csv(folder / "day.csv", index=False)
    (folder / "spec.yaml").write_text(example("precool").read_text("utf-8"), "utf-8")
    return folder / "spec.yaml"


def horizon(first: int, steps: int) -> dict[str, Any]:
    return {"horizon": {"steps": steps, "step": "15min", "start": TIMES[first].isoformat()}}


def solved_anew(spec: Path, settings: dict[str, Any], first: int, states: pd.Series) -> Any:
    pd.DataFrame({"initial_c": states["temperature_c"]}).to_csv(spec.parent / "offices.csv")
    storage = {"devices.storage.initial_kwh": states["energy_kwh"].item(), "devices.storage.final_kwh": 500}
    changes = horizon(first, WINDOW) | storage | {"devices.offices.table": "offices.csv"}
    return timed(lambda: fw.load(spec, settings | changes).solve())


def measure(settings: dict[str, Any], plans: int = PLANS) -> list[Any]:
    with tempfile.TemporaryDirectory() as folder:
        spec = write_week(Path(folder))
        rolling = fw.Rolling(fw.load(spec, settings | horizon(0, len(TIMES))), window=WINDOW)
        last, total_s, fallbacks, samples, resident_mb = rolling.next(), 0.0, 0, [], []
        for first in range(1, plans):
            plan, seconds = timed(rolling.next)
            total_s, fallbacks = total_s + seconds, fallbacks + plan.is_fallback
            if first % SAMPLED == 0:
                states = last.schedule.query(f"step == {first - 1}").set_index(["quantity", "bus"]).value
                samples.append((first, states, seconds, plan.result.objective))
            if first in (WINDOW - 1, plans - 1):
                gc.collect()
                resident_mb.append(round(psutil.Process().memory_info().rss / 2**20))
            last = plan
        pairs = []
        for first, states, seconds, objective in samples:  # afterwards, so that the memory is that of rolling alone
            result, anew_s = solved_anew(spec, settings, first, states)
            pairs.append((seconds, anew_s, abs(result.objective / objective - 1)))
    own_s, anew_s, differences = np.transpose(pairs)
    ratio = anew_s.mean() / own_s.mean()
    return [
        total_s,
        1000 * own_s.mean(),
        1000 * anew_s.mean(),
        ratio,
        f"{differences.max():.0e}",
        fallbacks,
        *resident_mb,
    ]


def run() -> Iterator[str]:
    models = {"LinDistFlow, no repair": {"verify.repair": False}, "AC, the default": {}}
    header = ["Feeder model", "Week, s", "A plan, ms", "Anew, ms", "Ratio", "Difference", "Fallbacks"]
    rows = ([name, *isolated(measure, settings)[0]] for name, settings in models.items())
    yield table([*header, "MB, first day", "MB, last day"], rows)
