"""How forecast errors reach the feeder, and how generators make up for them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright.dsl._algebra.expression import Expression, between, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.dsl._scheduling.forecast_error import ForecastError, Plants, plant_errors

Totals = list[tuple[Expression, Expression]]
"""Errors of what is available, in kW and in kvar, each summed over some units to `(steps,)`."""


def add_forecast_errors(
    model: Model, horizon: Horizon, fleet: list[Installed], declared: ForecastError | None, *, respond: bool
) -> list[Installed]:
    """The fleet with its deviations from the schedule, each `(scenarios, steps, units)`.

        plant:      Δp = e · p, for the relative error e
        generator:  Δp = -α Σ e · base_kw, over all plants and loads, with α ≥ 0 and Σ α ≤ 1

    A curtailed plant keeps its share of what is available, so its error shrinks with its output. A generator
    takes on its participation factor α of the total error of what is available; the substation takes the rest.
    """
    own = [unit.behaviour.error for unit in fleet if unit.behaviour.error]
    totals: Totals = [(model.own(error.kw).sum(-1), model.own(error.kw * error.q_per_p).sum(-1)) for error in own]
    if declared is not None:
        fleet, of_plants = _with_plant_errors(model, horizon, fleet, declared)
        totals += of_plants
    return _with_responses(model, fleet, totals) if respond else fleet


def _with_plant_errors(
    model: Model, horizon: Horizon, fleet: list[Installed], declared: ForecastError
) -> tuple[list[Installed], Totals]:
    forecasts = {unit: unit.behaviour.forecast for unit in fleet if unit.behaviour.forecast is not None}
    if not forecasts:
        raise InputError(
            "there is no renewable to have errors. Add one, or remove this section. A load has a key of its own."
        )
    names = [unit.name for unit in forecasts for _ in unit.buses]
    forecast_kw = np.hstack([forecast.kw for forecast in forecasts.values()])
    plants = Plants(names, forecast_kw, np.hstack([forecast.capacity_kw for forecast in forecasts.values()]))
    distribution, entry = plant_errors(declared, horizon, plants)
    errors = model.random(Origin("forecast_error", (horizon.steps, int(entry.max()) + 1)), distribution)[:, entry]
    available_kw = errors * plants.base_kw
    q_per_p = np.concatenate([forecast.q_per_p for forecast in forecasts.values()])

    changed = {}
    for unit, forecast in forecasts.items():
        own = np.array(names) == unit.name
        scheduled_kw = unit.behaviour.injection_kw
        error_kw = (
            available_kw[:, own].broadcast_to(scheduled_kw.shape)
            if scheduled_kw.is_constant
            else errors[:, own] * scheduled_kw
        )
        behaviour = replace(unit.behaviour, deviations=[(unit.quantities["p_kw"], error_kw)])
        changed[unit] = replace(unit, behaviour=behaviour, error_kw=error_kw, error_kvar=error_kw * forecast.q_per_p)
        if forecast.max_kva is not None:
            changed[unit] = _within_rating(model, changed[unit], error_kw, forecast.max_kva)
    return [changed.get(unit, unit) for unit in fleet], [(available_kw.sum(-1), (available_kw * q_per_p).sum(-1))]


def _with_responses(model: Model, fleet: list[Installed], totals: Totals) -> list[Installed]:
    kw, kvar = (sum(parts[1:], parts[0]) for parts in zip(*totals, strict=True))
    total, changed, shares = {"p_kw": kw, "q_kvar": kvar}, {}, []
    for unit in fleet:
        if unit.behaviour.participates:
            share = model.variable(unit.origin.part("participation"), 0.0, 1.0)
            shares.append(share)
            changed[unit] = _responding(model, unit, share, total)
    if shares:
        summed = sum((share.sum(-1) for share in shares[1:]), shares[0].sum(-1))
        model.require(Origin("participation", summed.shape, fleet[0].origin.axes[:2]), summed <= 1)
    return [changed.get(unit, unit) for unit in fleet]


def _within_rating(model: Model, unit: Installed, error_kw: Expression, max_kva: Floats) -> Installed:
    """q keeps its schedule, so (p + Δp)² + q² ≤ max_kva² is p + Δp ≤ room, with room² + q² ≤ max_kva².

    Only the first has errors, and it is linear, so every chance method takes it.
    """
    behaviour, origin = unit.behaviour, unit.origin
    room_kw = model.variable(origin.part("room_kw"), 0.0, max_kva)
    full_kva = model.convex("norm", stack([room_kw, behaviour.quantities["q_kvar"]], axis=-1), origin.part("full_kva"))
    model.require(origin.part("max_kva.room"), full_kva <= max_kva)
    limits = behaviour.injection_kw + error_kw <= room_kw
    model.uncertain_limits.append(model.as_rows(origin.part("max_kva.under_errors"), limits))
    return replace(unit, room_kw=room_kw)


def with_all_room(fleet: list[Installed], point: Floats) -> Floats:
    """The point with room = √(max_kva² - q²). A solver may leave less, which would count as breaches what are none."""
    filled = point.copy()
    for unit in fleet:
        if unit.room_kw is not None and (forecast := unit.behaviour.forecast) and forecast.max_kva is not None:
            squares = forecast.max_kva**2 - unit.quantities["q_kvar"].at(point) ** 2
            filled[unit.room_kw.matrix.indices] = np.sqrt(squares.clip(0)).ravel()
    return filled


def _responding(model: Model, unit: Installed, share: Expression, total: dict[str, Expression]) -> Installed:
    """lower ≤ output - share · total ≤ upper, in p and in q. Each `total` error is `(steps,)`."""
    behaviour, errors = unit.behaviour, []
    for name, error in total.items():
        lower, upper = behaviour.limits[name]
        # A generator with no reactive range still answers in active power.
        responds = True if name == "p_kw" else np.asarray(lower < upper)
        errors.append(-share * (error[:, None] * responds))
        limits = between(lower, behaviour.quantities[name] + errors[-1], upper)
        if not errors[-1].is_constant:
            model.uncertain_limits.append(model.as_rows(unit.origin.part(f"{name}.limits"), limits))
    quantities = {**behaviour.quantities, "participation": share}
    deviations = [(behaviour.quantities[name], error) for name, error in zip(total, errors, strict=True)]
    return replace(
        unit,
        behaviour=replace(behaviour, quantities=quantities, deviations=deviations),
        error_kw=errors[0],
        error_kvar=errors[1],
    )
