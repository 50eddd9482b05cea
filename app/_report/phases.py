"""The charts of a three-phase feeder: voltage profiles by phase, the unbalance, and the taps and capacitors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from flexwright._report.drawing import BLUE, GREEN, GREY, ORANGE, RED, Chart, dress, finish, stairs
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import Schedule
from flexwright.dsl._base.arrays import Floats

_COLOURS = {(0, 1): BLUE, (0, 2): ORANGE, (0, 3): GREEN, (1, 2): BLUE, (2, 3): ORANGE, (1, 3): GREEN}
_MOST_DOTS = 150
_CONTROLS_A_CHART, _MOST_CONTROL_CHARTS = 3, 4
_CONTROLS = (
    ("transformer.", "Regulator taps", "steps from neutral"),
    ("capacitor.", "Switched capacitors", "steps that are on"),
)


def phase_charts(result: ResultRecord, schedule: Schedule) -> Iterator[Chart]:
    if "profile_at" not in (data := result._charts):
        return
    is_one_step = (data["profile_at"][0] == data["profile_at"][1]).all()
    for at, extreme in enumerate(["lowest and highest"] if is_one_step else ["lowest", "highest"]):
        scenario, step = data["profile_at"][at]
        when = f"step {step}" + f" ({schedule.scenarios[scenario]})" * (len(schedule.scenarios) > 1)
        yield Chart(f"Each phase in {when}, which has the {extreme} voltage", partial(_profile, data, at))
    if "step_unbalance" in data:
        yield Chart("Voltage unbalance", partial(_unbalance, schedule, data))
    if (table := result._tables.get("control_positions")) is None:
        return
    for prefix, title, unit in _CONTROLS:
        named = zip(table.columns, table.values[0].T, strict=True)
        own = [(name.removeprefix(prefix), values) for name, values in named if name.startswith(prefix)]
        for first in range(0, len(own), _CONTROLS_A_CHART)[:_MOST_CONTROL_CHARTS]:
            group = dict(own[first : first + _CONTROLS_A_CHART])
            part = f", {first + 1} to {first + len(group)} of {len(own)}" * (len(own) > len(group))
            yield Chart(title + part, partial(_positions, schedule, group, unit))


def _profile(data: dict[str, Any], at: int, axes: Any) -> None:
    points = np.column_stack([data["profile_distance"], data["profile_voltage_pu"][at]])
    parent, phases = data["profile_parent"], data["profile_phases"].T
    is_small, has_wye = len(points) <= _MOST_DOTS, (phases[parent >= 0, 0] == 0).any()
    for pair in np.unique(phases, axis=0):
        own = np.flatnonzero((phases == pair).all(axis=1) & (parent >= 0))
        if not own.size:
            continue
        # One path with gaps is far quicker to write than thousands.
        path = np.stack([points[parent[own]], points[own], np.full((len(own), 2), np.nan)], axis=1).reshape(-1, 2)
        label = f"{pair[0]}–{pair[1]}" if pair[0] else f"phase {pair[1]}"
        style = {"color": _COLOURS.get(tuple(pair), GREY), "linestyle": "--" if pair[0] and has_wye else "-"}
        axes.plot(*path.T, linewidth=1.2 if is_small else 0.7, marker="." * is_small, label=label, **style)
    limits_pu = [limit for limit in data["voltage_limits_pu"] if 0 < limit < np.inf]
    for name, limit_pu in zip(("limits", None), limits_pu, strict=False):
        axes.axhline(limit_pu, color=RED, linestyle="--", linewidth=1, label=name)
    unit = data["distance_unit"] or "in the source's unit"
    axes.set(xlabel=f"distance from the substation, {unit}", ylabel="pu")
    dress(axes, columns=7)


def _unbalance(schedule: Schedule, data: dict[str, Any], axes: Any) -> None:
    stairs(axes, schedule, 100 * data["step_unbalance"], color=BLUE, label="at the worst bus")
    if data["max_unbalance"]:
        axes.axhline(100 * data["max_unbalance"], color=RED, linestyle="--", linewidth=1, label="limit")
    axes.update_datalim([(0, 0)])
    finish(axes, schedule, "negative over positive sequence, %")


def _positions(schedule: Schedule, positions: dict[str, Floats], unit: str, axes: Any) -> None:
    styles = zip((BLUE, ORANGE, GREEN), ("-", "--", ":"), strict=True)  # so that equal positions all show
    for (name, values), (colour, dashes) in zip(positions.items(), styles, strict=False):
        stairs(axes, schedule, values, color=colour, linestyle=dashes, label=" " + name[:16].replace("$", r"\$"))
    finish(axes, schedule, unit)
    axes.locator_params("y", integer=True, min_n_ticks=1)
