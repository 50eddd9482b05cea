"""The charts of a result. Each draws on the axes it is given, for the report and for `Result.plot` alike."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from flexwright._checking.verification import Certificate
from flexwright._report.charging import charging_charts
from flexwright._report.drawing import (
    BLUE,
    GREEN,
    GREY,
    MOST_DEVICES,
    ORANGE,
    RED,
    Chart,
    band,
    dress,
    edges_of,
    finish,
    stairs,
)
from flexwright._report.feeder_map import draw_feeder, draw_prices
from flexwright._report.phases import phase_charts
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import DeviceSchedule, Schedule
from flexwright.dsl._base.arrays import Floats

_MOST_LINES = 12
_MOST_VARIABLES = 12
_MOST_NAMED_LINES = 4  # that one row of the legend holds


def charts_of(result: ResultRecord) -> Iterator[Chart]:
    schedule, data = result._schedule, result._charts
    if schedule is None or not schedule.times:
        return
    source = "under AC power flow" if "step_voltage_pu" in data else "in the model"
    yield Chart(f"Substation power {source}", partial(_substation, schedule, data))
    for quantity, title, unit in (
        ("temperature_c", "Temperature and comfort", "°C"),
        ("energy_kwh", "Stored energy", "kWh"),
    ):
        devices = [device for device in schedule.devices if quantity in device.quantities]
        for group in [[device] for device in devices] if len(devices) <= MOST_DEVICES else [devices]:
            name = group[0].name if len(group) == 1 else f"{len(group)} devices"
            yield Chart(f"{title}: {name}", partial(_states, schedule, group, quantity, unit))
    yield from itertools.islice(_charts_of_nodes(schedule), MOST_DEVICES)
    if plants := [device for device in schedule.devices if "curtailed_kw" in device.quantities]:
        yield Chart("Use of renewables", partial(_renewables, schedule, plants))
    for device in [device for device in schedule.devices if "simulated_p_kw" in device.quantities][:MOST_DEVICES]:
        yield Chart(f"A finite population follows the policy: {device.name}", partial(_tracking, schedule, device))
    yield from charging_charts(result, schedule)
    if powered := [device for device in schedule.devices if "p_kw" in device.quantities]:
        yield Chart("Power of the devices", partial(_power, schedule, powered))
    yield from itertools.islice(_charts_of_variables(result, schedule), _MOST_VARIABLES)
    if "step_voltage_pu" in data:
        by_phase = "profile_at" in data
        yield Chart("The feeder" + ", by its worst phases and conductors" * by_phase, partial(draw_feeder, data))
        if "bus_price_per_kwh" in data:
            title = f"Nodal prices in step {data['price_step']}, where they differ most"
            title += "; each bus by its extreme phase" * by_phase
            yield Chart(title, partial(draw_prices, data))
        yield Chart("Lowest and highest voltage", partial(_voltages, schedule, data))
        if data["step_loading"].any():
            yield Chart("Most loaded line", partial(_loading, schedule, data))
        yield from phase_charts(result, schedule)
    for certificate in result.verification.certificates[:MOST_DEVICES]:
        yield Chart(f"Violation rate: {certificate.name}", partial(_violations, certificate))


def _charts_of_nodes(schedule: Schedule) -> Iterator[Chart]:
    for device in schedule.devices:
        for quantity in device.quantities:
            if (node := quantity.removesuffix("_temperature_c")) != quantity:
                yield Chart(f"Temperature: {device.name}, {node}", partial(_states, schedule, [device], quantity, "°C"))


def _charts_of_variables(result: ResultRecord, schedule: Schedule) -> Iterator[Chart]:
    """One for each of the user's variables that runs over the steps."""
    for name, values in result.variables.items():
        axes = result._labelling.of_variable(name, values.shape, schedule)
        if values.size and (time := {"kind": "step", "keys": None}) in axes:
            at = [axis == time for axis in axes].index(True)
            keys = [axis["keys"] or range(size) for axis, size in zip(axes, values.shape, strict=True)]
            entries = [", ".join(map(str, key)) for key in itertools.product(*keys[:at], *keys[at + 1 :])]
            lines = np.moveaxis(values, at, -1).reshape(len(entries), -1)
            yield Chart(f"Variable: {name}", partial(_variable, schedule, name, entries, lines))


def _substation(schedule: Schedule, data: dict[str, Any], axes: Any) -> None:
    power_kw = data["substation_kw"]
    stairs(axes, schedule, power_kw[0], color=BLUE, label="baseline" if len(power_kw) > 1 else "drawn from the grid")
    if len(power_kw) > 1:
        band(axes, schedule, power_kw[2], power_kw[1], color=BLUE, label="regulation band")
    limits_kw = [sign * np.array(data[name]) for name, sign in (("import_kw", 1), ("export_kw", -1)) if name in data]
    for label, limit_kw in zip(("limits", None), limits_kw, strict=False):
        stairs(axes, schedule, limit_kw, color=RED, linestyle="--", linewidth=1, label=label)
    if "peak_so_far_kw" in data:
        axes.axhline(peak_kw := np.max(power_kw[0]), color=ORANGE, linestyle=":", label=f"peak {peak_kw:,.1f}")
    if "foresight_kw" in data:
        stairs(axes, schedule, data["foresight_kw"], color=GREY, linewidth=0.8, label="with perfect foresight")
    if (broken := np.flatnonzero(data.get("broken_steps", []))).size:
        axes.plot(schedule.step_h * (broken + 0.5), power_kw[0, broken], ".", color=RED, label="a limit is broken")
    finish(axes, schedule, "kW")


def _states(schedule: Schedule, devices: list[DeviceSchedule], quantity: str, unit: str, axes: Any) -> None:
    values = np.concatenate([device.quantities[quantity] for device in devices], axis=2)
    ends_h, units = edges_of(schedule)[1:], values.shape[2]
    if limits := [device.limits[quantity] for device in devices if quantity in device.limits]:
        band(
            axes,
            schedule,
            np.min(limits, axis=0)[0],
            np.max(limits, axis=0)[1],
            color=GREEN,
            alpha=0.12,
            label="allowed",
        )
    if units <= _MOST_LINES:
        lines = axes.plot(ends_h, values[0], color=BLUE, linewidth=1.2, marker="." if len(ends_h) < 4 else "")
        lines[0].set_label("baseline" if len(values) > 1 else "at the end of each step")
    else:
        least, median, most = np.percentile(values[0], [0, 50, 100], axis=1)
        axes.fill_between(ends_h, least, most, color=BLUE, alpha=0.25, linewidth=0, label=f"all {units:,} units")
        axes.plot(ends_h, median, color=BLUE, label="median")
    if len(values) > 1:
        extremes = np.array([values[1:].min(axis=(0, 2)), values[1:].max(axis=(0, 2))]).T
        axes.plot(ends_h, extremes, color=ORANGE, linewidth=1, linestyle="--")[0].set_label("if called")
    finish(axes, schedule, unit)


def _renewables(schedule: Schedule, plants: list[DeviceSchedule], axes: Any) -> None:
    used, curtailed = (
        np.sum([plant.quantities[name][0].sum(axis=1) for plant in plants], axis=0) for name in ("p_kw", "curtailed_kw")
    )
    share = f" ({100 * used.sum() / (used + curtailed).sum():.1f} %)" if (used + curtailed).any() else ""
    band(axes, schedule, 0 * used, used, color=GREEN, alpha=0.55, label=f"used{share}")
    band(axes, schedule, used, used + curtailed, color=ORANGE, alpha=0.55, label="curtailed")
    finish(axes, schedule, "kW")


def _tracking(schedule: Schedule, device: DeviceSchedule, axes: Any) -> None:
    planned, simulated = (device.quantities[name][0].sum(axis=1) for name in ("p_kw", "simulated_p_kw"))
    stairs(axes, schedule, planned, color=BLUE, label="scheduled")
    stairs(
        axes,
        schedule,
        simulated,
        color=ORANGE,
        linewidth=1,
        label=f"simulated (at most {abs(planned - simulated).max():.3g} kW off)",
    )
    finish(axes, schedule, "kW")


def _power(schedule: Schedule, devices: list[DeviceSchedule], axes: Any) -> None:
    totals: dict[str, Floats] = {}
    for device in devices:
        name = device.name[:16] if len(devices) <= 4 else device.type
        totals[name] = totals.get(name, 0.0) + device.quantities["p_kw"][0].sum(axis=1)
    for name, total_kw in totals.items():
        stairs(axes, schedule, total_kw, label=" " + name.replace("$", r"\$"))  # not a formula, nor hidden by a "_"
    finish(axes, schedule, "kW consumed or generated")


def _variable(schedule: Schedule, name: str, entries: list[str], lines: Floats, axes: Any) -> None:
    if len(lines) <= _MOST_NAMED_LINES:
        for entry, line in zip(entries, lines, strict=True):
            stairs(axes, schedule, line, label=" " + (entry or name)[:16].replace("$", r"\$"))
    else:
        band(axes, schedule, lines.min(axis=0), lines.max(axis=0), color=BLUE, label=f"all {len(lines):,} entries")
        stairs(axes, schedule, lines.mean(axis=0), color=BLUE, label="mean")
    finish(axes, schedule, name[:32].replace("$", r"\$"))


def _voltages(schedule: Schedule, data: dict[str, Any], axes: Any) -> None:
    band(axes, schedule, *data["step_voltage_pu"], color=BLUE, alpha=0.35, label="all buses")
    for device in schedule.devices:
        if (slack_pu := device.quantities.get("slack_pu")) is not None:
            stairs(axes, schedule, slack_pu[0, :, 0], color=ORANGE, label="substation")
    if np.isfinite(data["voltage_limits_pu"]).all():
        axes.hlines(data["voltage_limits_pu"], 0, edges_of(schedule)[-1], RED, "--", label="limits", linewidth=1)
    finish(axes, schedule, "pu")


def _loading(schedule: Schedule, data: dict[str, Any], axes: Any) -> None:
    stairs(axes, schedule, 100 * data["step_loading"], color=BLUE, label="highest loading")
    axes.axhline(100, color=RED, linestyle="--", linewidth=1, label="rating")
    finish(axes, schedule, "% of rating")


def _violations(certificate: Certificate, axes: Any) -> None:
    rates, source = (
        100 * np.array(certificate.step_rates),
        f"{certificate.draws:,} {'held-out ' * certificate.held_out}draws",
    )
    axes.bar(np.maximum(certificate.steps, 0), rates, color=BLUE, label=source)
    if certificate.epsilon is not None:
        label = "ε, for the whole plan" if certificate.scope == "horizon" else "ε"
        axes.axhline(100 * certificate.epsilon, color=RED, linestyle="--", linewidth=1, label=label)
    if certificate.upper_bound is not None:
        axes.axhline(100 * certificate.upper_bound, color=GREY, linestyle=":", label="proven bound")
    axes.set(xlabel="step", ylabel="% of draws", xlim=(-1, max(*certificate.steps, 0) + 1))
    axes.locator_params("x", integer=True)
    dress(axes)
