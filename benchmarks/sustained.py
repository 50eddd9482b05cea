"""Regulation that can be sustained.

The `regulation` example with `regulation.sustain_steps` at 1, 2 and 4, and `effort: fast`, so each point is good and
not proved best. Capacity is the band between the two called scenarios, as a mean over the day. Calls are then simulated
with the buildings' own equation: from the baseline's state, in each direction, beginning in each step.
Comfort is 24 to 28 °C.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import yaml

import flexwright as fw
from benchmarks.common import example, table

SPEC = example("regulation")
LENGTHS = (1, 2, 4)


def worst_breach_c(schedule: Any, length: int) -> float:
    """Of comfort, over all calls of up to `length` steps."""
    zone = yaml.safe_load(SPEC.read_text("utf-8"))["devices"]["buildings"]
    buses, (lower_c, upper_c) = [str(bus) for bus in zone["bus"]], zone["comfort_c"]
    outdoor_c = pd.read_csv(SPEC.parent / "day.csv").outdoor_c.to_numpy()
    gains_kw = pd.read_csv(SPEC.parent / "gains.csv")[buses].to_numpy()
    rows = schedule[(schedule.device == "buildings") & (schedule.quantity == "p_kw")].astype({"bus": str})
    p_kw = {name: own.pivot_table("value", "step", "bus")[buses].to_numpy() for name, own in rows.groupby("scenario")}

    def after_c(before_c: Any, scenario: str, step: int) -> Any:
        heat_kw = gains_kw[step] - zone["cop"] * p_kw[scenario][step]
        heat_kw += (outdoor_c[step] - before_c) / zone["resistance_c_per_kw"]
        return before_c + heat_kw / zone["capacity_kwh_per_c"]  # steps of an hour

    worst_c, baseline_c = 0.0, np.full(len(buses), float(zone["initial_c"]))
    for first in range(len(outdoor_c)):
        for scenario in ("upper", "lower"):
            called_c = baseline_c
            for step in range(first, min(first + length, len(outdoor_c))):
                called_c = after_c(called_c, scenario, step)
                worst_c = max(worst_c, abs(called_c - called_c.clip(lower_c, upper_c)).max())
        baseline_c = after_c(baseline_c, "baseline", first)
    return float(worst_c)


def run() -> Iterator[str]:
    rows = []
    for steps in LENGTHS:
        result = fw.load(SPEC, {"regulation.sustain_steps": steps}).solve(effort="fast")
        band_kw = result._charts["substation_kw"]
        figures = [result.objective, -result.costs["regulation"], float((band_kw[1] - band_kw[2]).mean())]
        breaches_c = [worst_breach_c(result.schedule, length) for length in LENGTHS]
        rows.append([steps, result.status, result.verification.secure, *figures, *breaches_c])
    header = ["sustain_steps", "Status", "Secure", "Total cost", "Capacity earns", "Capacity, kW"]
    yield table([*header, *(f"Breach in calls of {length}, °C" for length in LENGTHS)], rows)
