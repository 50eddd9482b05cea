"""The charts of charging sessions and of deferrable appliances."""

from __future__ import annotations

from collections.abc import Iterator
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np

from flexwright._report.drawing import BLUE, GREEN, MOST_DEVICES, RED, Chart, band, edges_of, finish, stairs
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import DeviceSchedule, Schedule


def charging_charts(result: ResultRecord, schedule: Schedule) -> Iterator[Chart]:
    columns = {name: np.array(values) for name, values in result._sessions.items()}
    for name in list(dict.fromkeys(result._sessions.get("device", ())))[:MOST_DEVICES]:
        own = {key: values[columns["device"] == name] for key, values in columns.items()}
        device = next(device for device in schedule.devices if device.name == name)
        yield Chart(f"Charging: {name}", partial(_energy, schedule, device, own))
    for device in [device for device in schedule.devices if device.type == "appliance"][:MOST_DEVICES]:
        yield Chart(f"Runs: {device.name}", partial(_runs, schedule, device))


def _energy(schedule: Schedule, device: DeviceSchedule, sessions: dict[str, np.ndarray], axes: Any) -> None:
    """What has been drawn lies between the needs of the cars that have left and of all that have come."""
    first, edges_h = schedule.times[0], edges_of(schedule)
    start = datetime.fromisoformat(first if "T" in first else f"1970-01-01T{first}")
    needs_kwh, sums_kwh = sessions["energy_kwh"] - sessions["before_kwh"], []
    for end in ("departure", "arrival"):
        moments = [datetime.fromisoformat(text) for text in sessions[end]]
        hours = [
            (moment.replace(tzinfo=start.tzinfo and moment.tzinfo) - start).total_seconds() / 3600 for moment in moments
        ]
        sums_kwh.append((np.array(hours) <= edges_h[:, None]) @ needs_kwh)
    axes.fill_between(edges_h, *sums_kwh, color=GREEN, alpha=0.2, linewidth=0, label="wanted by plugged-in cars")
    drawn_kwh = np.append(0.0, schedule.step_h * device.quantities["p_kw"][0].sum(axis=1).cumsum())
    axes.plot(edges_h, drawn_kwh, color=BLUE, label="drawn so far")
    if short_kwh := sessions["short_kwh"].sum():
        axes.plot(edges_h, sums_kwh[0], color=RED, linestyle="--", linewidth=1, label=f"due ({short_kwh:.4g} short)")
    finish(axes, schedule, "kWh")


def _runs(schedule: Schedule, device: DeviceSchedule, axes: Any) -> None:
    total_kw = device.quantities["p_kw"][0].sum(axis=1)
    is_open = device.limits["p_kw"][1] > 0
    band(axes, schedule, 0 * total_kw, is_open * (total_kw.max() or 1.0), color=GREEN, alpha=0.12, label="window")
    stairs(axes, schedule, total_kw, color=BLUE, label="drawn")
    finish(axes, schedule, "kW")
