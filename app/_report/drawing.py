"""What all charts of a result are drawn with."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright._results.schedule import Schedule
from flexwright.dsl._base.arrays import Floats

BLUE, ORANGE, GREEN, RED, GREY = "#1f6fb2", "#e08a1e", "#2e8b57", "#c0392b", "#6b7280"
MOST_DEVICES = 6


@dataclass(frozen=True)
class Chart:
    title: str
    draw: Callable[[Any], None]


def edges_of(schedule: Schedule) -> Floats:
    return schedule.step_h * np.arange(len(schedule.times) + 1.0)


def finish(axes: Any, schedule: Schedule, unit: str) -> None:
    start = schedule.times[0].replace("T", " ") if "T" in schedule.times[0] else "the start"
    axes.set(xlabel=f"hours from {start}", ylabel=unit, xlim=(0, edges_of(schedule)[-1]))
    axes.locator_params(nbins=6, steps=[1, 2, 4, 5, 10])
    dress(axes)


def dress(axes: Any, columns: int = 4) -> None:
    axes.ticklabel_format(useOffset=False)
    axes.grid(color="#e5e7eb", linewidth=0.7)
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    spacing = {"columnspacing": 1.2} if columns <= 4 else {"columnspacing": 0.8, "handlelength": 1.2}
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderaxespad=0.2, **spacing)


def stairs(axes: Any, schedule: Schedule, values: Floats, **style: Any) -> None:
    axes.plot(edges_of(schedule), np.append(values, values[-1]), drawstyle="steps-post", **style)


def band(axes: Any, schedule: Schedule, lower: Floats, upper: Floats, **style: Any) -> None:
    ends = [np.append(values, values[-1]) for values in (lower, upper)]
    axes.fill_between(edges_of(schedule), *ends, step="post", linewidth=0, **{"alpha": 0.2} | style)
