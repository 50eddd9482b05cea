"""The runs of a deferrable appliance: one for each unit and each time that its window opens."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.stays import Stays
from flexwright.dsl._scheduling.site import Site

_SLACK = 1e-9  # of a step
_METER_ERROR = 0.15  # a run whose energy is within this share of the plan's has gone as planned


def on_steps(profile: Floats, steps: float) -> Floats:
    """The mean in each step of a profile whose equal parts together last `steps`, which need not be whole."""
    edges = np.linspace(0, steps, len(profile) + 1)
    areas = np.append(0.0, np.cumsum(profile * np.diff(edges)))
    return np.asarray(np.diff(np.interp(np.arange(np.ceil(steps - _SLACK) + 1), edges, areas)))


@dataclass(frozen=True, eq=False)
class Run:
    """It may use the steps from `first` up to `stop`, which may lie beyond the horizon."""

    unit: int
    opens_s: float
    closes_s: float
    first: int
    stop: int
    steps_done: int  # of its profile, in earlier windows of a rolling run
    remark: str = ""


def runs_of(site: Site, window: Stays, length: int) -> Iterator[Run]:
    """`length` is the run's, in steps."""
    horizon, carried = site.horizon, site._carried("runs")
    start_s, step_s = horizon.edges_s()[0], horizon.step.total_seconds()
    _, opens_s, closes_s = window.touching(horizon)
    earlier = np.empty((0, 4)) if carried is None else np.reshape(carried, (-1, 4))
    progress = {(unit, *ends): 0 for ends in zip(opens_s, closes_s, strict=True) for unit in range(len(site.buses))}
    last_finished: dict[int, tuple[float, float]] = {}  # its window is over, but a later plan may extend it
    for unit, opened_s, closed_s, done in earlier[earlier[:, 3] > 0]:
        shared_s = np.minimum(closes_s, closed_s) - np.maximum(opens_s, opened_s)
        if (is_same := shared_s > np.minimum(closes_s - opens_s, closed_s - opened_s) / 2).any():
            at = (shared_s * is_same).argmax()
            key = int(unit), opens_s[at], closes_s[at]
            progress[key] = max(progress[key], int(done))
        elif done < length:
            progress[int(unit), opened_s, closed_s] = int(done)
        else:
            last_finished[int(unit)] = max((opened_s, closed_s), last_finished.get(int(unit), (-np.inf, -np.inf)))
    for unit, (opened_s, closed_s) in last_finished.items():
        yield Run(unit, opened_s, closed_s, first=0, stop=0, steps_done=length)
    for (unit, opened_s, closed_s), done in progress.items():
        first = int(np.ceil((opened_s - start_s) / step_s - _SLACK))
        stop = int(np.floor((closed_s - start_s) / step_s + _SLACK))
        span, remark = f"from {horizon.time_label(opened_s)} to {horizon.time_label(closed_s)}", ""
        if stop - first < length:
            raise InputError(
                f"the run takes {length} steps, and the window {span} holds {max(stop - first, 0)} whole ones. "
                "Widen it, or take shorter steps.",
                ("window",),
            )
        if stop + horizon._first_step < length:
            done, remark = length, f"is taken to have run before the horizon in the window {span}."
        elif done < length and stop < length - done:
            stop, remark = length - done, f"has fallen behind, and runs on after its window {span}."
        yield Run(unit, opened_s, closed_s, max(first, 0), stop, done, remark)


def carried_runs(
    runs: list[Run], profile_kw: Floats, done_kw: Floats, planned_kw: Floats, began: Ints
) -> Mapping[str, Floats]:
    """How far each run has come: as planned, or where the meter disagrees, as far as its energy and the time allow.

    `profile_kw` is `(length, units)`. `began` counts each run's planned steps among those that are done.
    """
    rows = []
    for run, planned_steps in zip(runs, began, strict=True):
        done, own = run.steps_done + planned_steps, (slice(run.first, max(min(run.stop, len(done_kw)), 0)), run.unit)
        left_kw, standby_kw = profile_kw[run.steps_done :, run.unit], 0.01 * profile_kw[:, run.unit].max()
        if not np.isclose(done_kw[own].sum(), planned_kw[own].sum(), rtol=_METER_ERROR, atol=standby_kw):
            energies = np.append(0.0, np.cumsum(left_kw[: len(done_kw[own])]))
            done = run.steps_done + abs(energies - done_kw[own].sum()).argmin()
        rows.append([run.unit, run.opens_s, run.closes_s, done])
    return {"runs": np.array(rows, float).reshape(-1, 4)}
