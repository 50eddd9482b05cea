"""Forecast errors of renewables and buildings: their declarations, and the distributions read from them."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from flexwright.dsl._algebra.distributions import Normal, Samples
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._base.progress import log
from flexwright.dsl._base.section import Name, Number, Section
from flexwright.dsl._data.clock import read_clock
from flexwright.dsl._data.horizon import Horizon, Moment
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.samples import source_of
from flexwright.dsl._data.series import Series, step_values
from flexwright.dsl._data.table import Table, TableSource, read_table
from flexwright.dsl._data.time_column import DAY_S
from flexwright.dsl._data.timestamps import timed_values


class ForecastError(Section):
    """How a forecast errs. Give exactly one of `std`, `samples` and `history`.

    Errors of renewables and loads are relative to the forecast. Those of a building are in °C or kW.

    Args:
        std: The standard deviation of normal errors; a series. Default: none.
        correlation: Of normal errors in successive steps, 0 to 1. Default: 0.
        samples: A table of errors: a column for each device, and optionally `step` and `draw`. Default: none.
        history: For renewables, a timestamped table with `NAME_forecast` and `NAME_actual`. Default: none.
        columns: For each device, its column; in a history, a prefix or [forecast, actual]. Default: the device's name.
        since: The time from which the history is used, such as "2025-01-01". Default: its start.
        until: The time up to which the history is used. Default: its end.
    """

    std: Series | None = None
    correlation: Annotated[Number, Field(ge=0, le=1)] = 0.0
    samples: TableSource | None = None
    history: TableSource | None = None
    columns: dict[Name, Name | list[Name]] = {}
    since: Moment | None = None
    until: Moment | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        if sum(source is not None for source in (self.std, self.samples, self.history)) != 1:
            raise ValueError("give exactly one of std, samples and history.")
        if (self.correlation and self.std is None) or ((self.since or self.until) and self.history is None):
            raise ValueError("correlation goes with std, and since and until go with history. Remove the rest.")
        return self


def normal_errors(declared: ForecastError, horizon: Horizon, units: int) -> Normal:
    """e[t] = std[t] z[t], with z[t] = ρ z[t - 1] + √(1 - ρ²) n[t], z[0] = n[0], and n standard normal.

    The vector is `(steps, units)`, flattened, with units independent.
    """
    with under("std"):
        whole, steps = horizon._in_whole
        std = step_values(declared.std, whole)[steps]
        if (std < 0).any():
            raise InputError("a standard deviation cannot be negative.")
    factor = sparse.eye_array(horizon.steps)
    if correlation := declared.correlation:
        lag = np.subtract.outer(np.arange(horizon.steps), np.arange(horizon.steps))
        innovation_std = np.full(horizon.steps, math.sqrt(1 - correlation**2))
        innovation_std[0] = 1.0  # the first step inherits no variance
        factor = np.tril(correlation ** abs(lag)) * innovation_std
    unit_factor = sparse.diags_array(std) @ sparse.csr_array(factor)
    factor = sparse.csr_array(sparse.kron(unit_factor, sparse.eye_array(units)))
    factor.eliminate_zeros()
    return Normal(np.zeros(horizon.steps * units), factor)


def sampled_errors(declared: ForecastError, horizon: Horizon, names: Sequence[str]) -> tuple[Floats, bool]:
    """An array `(draws, steps, names)`, and whether each draw is one path through the steps."""
    with under("samples"):
        table = read_table(declared.samples, [str(declared.columns.get(name, name)) for name in names])
        values = np.column_stack([table.numbers(str(declared.columns.get(name, name))) for name in names])
        if not table.has("step"):
            return np.repeat(values[:, None], horizon.steps, axis=1), horizon.steps == 1
        steps = table.numbers("step").copy()
        if steps.min() == 1 and steps.max() == horizon._in_whole[0].steps:  # numbered from 1
            steps -= 1
        steps -= horizon._first_step
        if missing := np.setdiff1d(np.arange(horizon.steps), steps).tolist():
            raise InputError(f"{table.name} has no samples for step {missing[0]}. Steps count from 0.")
        rows = [np.flatnonzero(steps == step) for step in range(horizon.steps)]
        if table.has("draw"):
            draws = np.array(table.texts("draw"))
            rows = [own[np.argsort(draws[own])] for own in rows]
            if any(not np.array_equal(draws[own], np.unique(draws)) for own in rows):
                raise InputError(f"{table.name} must have one row for each draw and step. Complete it, or drop `draw`.")
            return values[np.column_stack(rows)], True
        if (count := min(map(len, rows))) < max(map(len, rows)):
            log.warning(
                "%s has only %d samples for some step, so that many are used for every step.", table.name, count
            )
        # Sorting first makes the result the same however the rows were ordered.
        rng = np.random.default_rng(0)
        shuffled = [rng.permutation(own[np.lexsort(values[own].T)])[:count] for own in rows]
        return values[np.column_stack(shuffled)], horizon.steps == 1


def historical_errors(declared: ForecastError, horizon: Horizon, names: Sequence[str]) -> Floats:
    """(actual - forecast) / capacity, as `(days, steps, names)`, with each day aligned by its clock time.

    The capacity is taken to be a plant's largest value in the file.
    """
    with under("history"):
        table = read_table(declared.history)
        pairs = [_forecast_and_actual(table, declared.columns.get(name, name)) for name in names]
        if (clock := read_clock(table)) is None or not clock.has_date:
            raise InputError(f"{table.name} needs timestamps, to tell the days apart. Add a `timestamp` column.")
        by_plant = [
            (table.numbers(forecast, gaps=True), table.numbers(actual, gaps=True)) for forecast, actual in pairs
        ]
        values = np.array(by_plant).T  # (rows, forecast and actual, names)
        capacity = np.nanmax(values, axis=(0, 1))
        relative = (values[:, 1] - values[:, 0]) / np.where(capacity > 0, capacity, 1.0)
        columns = [table.position(column) for pair in pairs for column in pair]
        errors = timed_values(table, clock, columns, relative, horizon)
        start_s = errors.starts_s[0] if declared.since is None else _seconds(declared.since, horizon)
        end_s = errors.ends_s[-1] if declared.until is None else _seconds(declared.until, horizon)
        edges_s = horizon.edges_s()
        epoch = datetime(1970, 1, 1, tzinfo=horizon.zone or UTC)
        skipped = horizon._first_step * horizon.step
        first = datetime.fromtimestamp(edges_s[0], horizon.zone or UTC) if horizon.start else epoch + skipped
        stride = max(1, round((edges_s[-1] - edges_s[0]) / DAY_S + 0.45))
        offsets = range(int((start_s - edges_s[0]) // DAY_S) - 1, int((end_s - edges_s[0]) // DAY_S) + 2, stride)
        day_starts_s = np.array([(first + timedelta(days=day)).timestamp() for day in offsets])
        windows_s = day_starts_s[:, None] + edges_s - edges_s[0]
        days = errors.over(windows_s[(windows_s[:, 0] >= start_s) & (windows_s[:, -1] <= end_s)])
        if not len(days := days[np.isfinite(days).all(axis=(1, 2))]):
            raise InputError(f"{table.name} has no complete day in the period. Check since and until.")
        return np.asarray(days)


def _seconds(moment: datetime, horizon: Horizon) -> float:
    return moment.replace(tzinfo=moment.tzinfo or horizon.zone or UTC).timestamp()


def _forecast_and_actual(table: Table, named: str | list[str]) -> list[str]:
    if isinstance(named, list) and len(named) == 2:
        return named
    forecasts = [name for name in table.header if plain(name).startswith(plain(f"{named}_forecast"))]
    actuals = [name for name in table.header if plain(name).startswith(plain(f"{named}_actual"))]
    if len(forecasts) != 1 or len(actuals) != 1:
        raise InputError(
            f"{table.name} needs the columns {named}_forecast and {named}_actual. Name others under `columns`, "
            f"as a prefix or as [forecast, actual]. {suggestion(f'{named}_forecast', table.header)}"
        )
    return [forecasts[0], actuals[0]]


@dataclass(frozen=True, eq=False)
class Plants:
    """The renewables' units, with arrays of shape `(steps, units)`."""

    names: list[str]
    forecast_kw: Floats
    capacity_kw: Floats

    @property
    def base_kw(self) -> Floats:
        """What a relative error multiplies: the forecast, or the capacity where the forecast is zero."""
        return np.where(
            self.forecast_kw > 0, self.forecast_kw, np.where(np.isfinite(self.capacity_kw), self.capacity_kw, 1.0)
        )

    @property
    def error_range(self) -> tuple[Floats, Floats]:
        """Output stays between zero and the capacity."""
        return -self.forecast_kw / self.base_kw, (self.capacity_kw - self.forecast_kw) / self.base_kw


def plant_errors(declared: ForecastError, horizon: Horizon, plants: Plants) -> tuple[Normal | Samples, Any]:
    """The distribution of relative errors over `(steps, entries)`, and the entry of each unit."""
    if unknown := [name for name in declared.columns if name not in plants.names]:
        raise InputError(f"there is no such renewable. {suggestion(unknown[0], plants.names)}", ("columns", unknown[0]))
    lowest, highest = plants.error_range
    if declared.std is not None:
        normal = normal_errors(declared, horizon, len(plants.names))
        has_forecast = (plants.forecast_kw > 0).ravel()
        factor = sparse.csr_array(sparse.diags_array(has_forecast.astype(float)) @ normal.factor)
        return Normal(normal.mean, factor, (lowest.ravel(), highest.ravel())), np.arange(len(plants.names))
    if declared.samples is not None:
        errors, paths = sampled_errors(declared, horizon, plants.names)
        errors = errors * (plants.forecast_kw > 0)
    else:
        if unrated := [name for name, kw in zip(plants.names, plants.capacity_kw[0], strict=True) if np.isinf(kw)]:
            raise InputError(
                f"errors from a history scale with capacity. Give {unrated[0]} a capacity_kw.", ("history",)
            )
        errors = historical_errors(declared, horizon, plants.names) * plants.capacity_kw / plants.base_kw
        paths = True
    errors = np.clip(errors, lowest, highest)
    seen: dict[bytes, int] = {}  # units that err alike share an entry
    twin = [seen.setdefault(errors[:, :, unit].tobytes(), unit) for unit in range(errors.shape[2])]
    distinct, entry = np.unique(twin, return_inverse=True)
    physical = (lowest[:, distinct].ravel(), highest[:, distinct].ravel()) if np.isfinite(highest).all() else None
    return Samples(
        errors[:, :, distinct].reshape(len(errors), -1), horizon.steps, paths, physical, source_of(declared.samples)
    ), entry
