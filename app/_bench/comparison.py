"""What a table of runs shows: who disagrees, who is fastest, and by how much."""

from __future__ import annotations

import itertools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats

Row = dict[str, Any]

SHIFT_S = 1.0
_TOLERANCE = {False: 1e-5, True: 5e-3}  # between exact programs, and where one is an approximation


def _range(row: Row) -> list[float]:
    """An optimum of a chance method's counterpart has no bound, but all runs of the method share it."""
    if row.get("bound") is not None:
        return sorted([row["objective"], row["bound"]])
    return [row["objective"]] * 2 if row["status"] == "optimal" else []


def _contradict(first: Row, second: Row) -> bool:
    """The optimum lies between a run's objective and its bound, so two runs' ranges must meet."""
    claims = [row["status"].replace("optimal", "feasible") for row in (first, second)]
    if not set(claims) <= {"feasible", "infeasible", "unbounded"}:
        return False
    if claims != ["feasible"] * 2:
        return len(set(claims)) > 1
    ranges = [found for row in (first, second) if (found := _range(row))]
    allowed = _TOLERANCE[bool(first["approximated"] or second["approximated"])] * max(1.0, abs(first["objective"]))
    return len(ranges) == 2 and bool(max(ranges[0][0], ranges[1][0]) - min(ranges[0][1], ranges[1][1]) > allowed)


def flag_disagreements(rows: list[Row]) -> None:
    """Runs that differ only in solver or formulation have the same optimum."""
    groups = defaultdict(list)
    for row in rows:
        groups[row["instance"], row["method"], row["settings"], row["seed"]].append(row)
        row["disagrees"] = False
    for group in groups.values():
        for first, second in itertools.combinations(group, 2):
            if _contradict(first, second):
                first["disagrees"] = second["disagrees"] = True


def configuration(row: Row) -> str:
    return ", ".join(filter(None, (row["solver"], row["formulation"], row["method"], row["settings"])))


@dataclass(frozen=True, eq=False)
class Standing:
    name: str
    finished: int
    runs: int
    mean_s: float  # shifted geometric
    ratios: Floats  # to the fastest configuration on each instance; infinite where it did not finish


def standings(rows: list[Row], time_limit_s: float) -> list[Standing]:
    """Fastest first. A run that did not finish counts at the time limit."""
    names = list(dict.fromkeys(map(configuration, rows)))
    cases = list(dict.fromkeys((row["instance"], row["seed"]) for row in rows))
    seconds = np.full((len(names), len(cases)), np.inf)
    for row in rows:
        if row.get("finished"):
            seconds[names.index(configuration(row)), cases.index((row["instance"], row["seed"]))] = (
                row["compile_s"] + row["solve_s"]
            )
    finished = np.isfinite(seconds)
    means = np.exp(np.log(np.where(finished, seconds, time_limit_s) + SHIFT_S).mean(axis=1)) - SHIFT_S
    ratios = seconds / np.where(finished.any(axis=0), seconds.min(axis=0), 1.0)
    found = [
        Standing(name, int(finished[at].sum()), len(cases), float(means[at]), ratios[at])
        for at, name in enumerate(names)
    ]
    return sorted(found, key=lambda standing: standing.mean_s)
