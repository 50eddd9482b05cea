"""Operating points with what was measured at them, from a simulated feeder or from a meter file."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._base.progress import log
from flexwright.dsl._data.layout import plain
from flexwright.dsl._data.table import Table, read_table
from flexwright.dsl._scheduling.feeder import Feeder
from flexwright.grid._grid import CURRENT, Grid

_MOST_GAPS = 0.25  # of a row's readings
_FILLING_ROUNDS = 3
_LEAST_ROWS = 200
_MOST_COLUMN_GAPS = 0.5  # a column with more would be mostly estimated
_MOST_LOSS_SHARE = 0.5  # of the power injected and drawn; more than that is a wrong sign, not a loss
_RIDGE = 1e-6  # keeps the covariance invertible where columns move as one
_LEAST_METERS_TO_DENOISE = 20  # with fewer, the median eigenvalue need not be noise
_SIGNAL_OVER_NOISE = 2  # times the median eigenvalue, for an axis to be kept


@dataclass(frozen=True, eq=False)
class Readings:
    """`points` are the kW, then the kvar, injected at the buses. Distances are negative past a limit."""

    points: Floats
    labels: dict[str, Floats]  # `voltage` in pu, `current` as a share of the rating, and `loss` in kW

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, rows: Ints | Mask) -> Readings:
        return Readings(self.points[rows], {name: values[rows] for name, values in self.labels.items()})

    def __add__(self, other: Readings) -> Readings:
        labels = {name: np.concatenate([values, other.labels[name]]) for name, values in self.labels.items()}
        return Readings(np.vstack([self.points, other.points]), labels)

    @property
    def distance(self) -> Floats:
        """To the nearest limit of either kind, each as a share of itself."""
        distances = [values for name, values in self.labels.items() if name != "loss"]
        return np.asarray(np.min([np.full(len(self), np.inf), *distances], axis=0))


def simulate_readings(grid: Grid, buses: Ints, points: Floats) -> Readings:
    """The grid has a step for each point. A point with no power flow solution gets NaN."""
    injection_kva = np.zeros((len(points), len(grid.network)), complex)
    injection_kva[:, buses] = points[:, : len(buses)] + 1j * points[:, len(buses) :]
    flows = grid.power_flow(injection_kva)
    excess = grid.excess_of(flows).max(axis=-1)
    labels = {"loss": flows.loss_kw}
    if grid.has_voltage_limits or grid.max_unbalance:
        labels["voltage"] = -np.delete(excess, CURRENT, axis=1).max(axis=1)
    if np.isfinite(grid.network.rating_kva).any():
        labels["current"] = -excess[:, CURRENT]
    return Readings(points, labels)


@dataclass(frozen=True, eq=False)
class History:
    """A meter file's columns by quantity, then by bus or line."""

    table: Table
    columns: dict[str, dict[str, str]]

    @staticmethod
    def read(source: Any) -> History:
        table = read_table(source, ["substation_kw"])
        columns: dict[str, dict[str, str]] = {kind: {} for kind in ("p_kw", "q_kvar", "v_pu", "i_ka")}
        for name in table.header:
            if match := re.fullmatch(r"(?i)(p[_ ]kw|q[_ ]kvar|v[_ ]pu|i[_ ]ka)[_:. ](.+)", name):
                columns[plain(match[1])][match[2]] = name
        if not columns["p_kw"] or columns["p_kw"].keys() != columns["q_kvar"].keys():
            odd = columns["p_kw"].keys() ^ columns["q_kvar"].keys()
            raise InputError(
                f"{table.name} needs the columns p_kw_BUS and q_kvar_BUS for each bus. "
                f"Add them for {listing(sorted(odd)) or 'all'}."
            )
        return History(table, columns)

    @property
    def buses(self) -> list[str]:
        return sorted(self.columns["p_kw"], key=lambda name: (len(name), name))

    def readings(self, feeder: Feeder, ratings_ka: Mapping[str, float], state: str) -> Readings:
        table = self.table.where({"state": state} if state else {})
        columns, buses = self.columns, self.buses
        if not state and table.has("state") and len(set(table.texts("state"))) > 1:
            raise InputError(f"{table.name} has several switching states. Say which holds in each step, with `states`.")
        if unknown := ratings_ka.keys() - columns["i_ka"].keys():
            raise InputError(
                f"{table.name} has no current for the rated line {listing(sorted(unknown))}. Add i_ka_LINE."
            )
        ratings = {
            line: ka for line in sorted(columns["i_ka"]) if (ka := feeder.max_current_ka or ratings_ka.get(line))
        }
        injection_columns = [columns[kind][bus] for kind in ("p_kw", "q_kvar") for bus in buses]
        voltage_columns = sorted(columns["v_pu"].values()) if feeder.voltage_pu else []
        current_columns = [columns["i_ka"][line] for line in ratings]
        for limit, group, column in (
            (feeder.voltage_pu, voltage_columns, "v_pu_BUS"),
            (feeder.max_current_ka, current_columns, "i_ka_LINE"),
        ):
            if limit and not group:
                raise InputError(
                    f"{table.name} has no {column} column to learn that limit from. Add one, or drop the limit."
                )
        values = _filled(table, [*injection_columns, *voltage_columns, *current_columns, "substation_kw"])
        ends = np.cumsum([len(injection_columns), len(voltage_columns), len(current_columns)])
        points, voltage_pu, current_ka, substation_kw = np.split(values, ends, axis=1)
        injection_kw = points[:, : len(buses)]
        labels = {"loss": substation_kw[:, 0] + injection_kw.sum(axis=1)}
        if np.median(abs(labels["loss"])) > _MOST_LOSS_SHARE * np.median(abs(injection_kw).sum(axis=1)):
            raise InputError(
                f"in {table.name}, substation_kw does not balance the injections. "
                "Count generation as positive, and loads as negative."
            )
        if feeder.voltage_pu:
            voltage_pu = _denoised(voltage_pu)
            floor_pu, ceiling_pu = feeder.voltage_pu
            labels["voltage"] = np.minimum(voltage_pu - floor_pu, ceiling_pu - voltage_pu).min(axis=1)
        if ratings:
            labels["current"] = 1 - (abs(current_ka) / list(ratings.values())).max(axis=1)
        return Readings(points, labels)


def _filled(table: Table, names: list[str]) -> Floats:
    """The usable rows of these columns, `(rows, columns)`, with their gaps estimated."""
    values = np.column_stack([table.numbers(name, gaps=True) for name in names])
    values = values[np.isnan(values).mean(axis=1) <= _MOST_GAPS]
    values = values[np.lexsort(values.T[[0, -1]])]  # the file's own order must not matter
    gaps = np.isnan(values)
    gap_share = gaps.mean(axis=0) if len(values) else np.zeros(len(names))
    if len(values) < _LEAST_ROWS or (gap_share > _MOST_COLUMN_GAPS).any():
        empty = f", and {names[int(gap_share.argmax())]} is mostly empty" if len(values) >= _LEAST_ROWS else ""
        raise InputError(
            f"{table.name} has {len(values)} usable rows{empty}. Give at least {_LEAST_ROWS}, mostly complete."
        )
    if len(values) < len(table) or gaps.any():
        log.info(
            "Left out %d rows with many gaps, and estimated %d missing readings", len(table) - len(values), gaps.sum()
        )
    return _imputed(values, gaps)


def _imputed(values: Floats, gaps: Mask) -> Floats:
    """A missing reading gets its best linear estimate from the others of its row, which physics ties closely.

    With Λ the inverse covariance of the standardised columns, a row's missing part m follows from its known part k::

        x_m = -Λ_mm⁻¹ Λ_mk x_k

    Each round estimates Λ again, from the rows as last filled.
    """
    mean = np.nanmean(values, axis=0)
    scale = np.maximum(np.nanstd(values, axis=0), 1e-12)
    standard = np.where(gaps, 0.0, (values - mean) / scale)
    rounds = _FILLING_ROUNDS if gaps.any() else 0
    for _ in range(rounds):
        precision = np.linalg.inv(standard.T @ standard / len(standard) + _RIDGE * np.eye(values.shape[1]))
        pulls = (standard * ~gaps) @ precision
        for row in np.flatnonzero(gaps.any(axis=1)):
            missing = np.flatnonzero(gaps[row])
            standard[row, missing] = -np.linalg.solve(precision[np.ix_(missing, missing)], pulls[row, missing])
    return np.asarray(mean + scale * standard)


def _denoised(voltage_pu: Floats) -> Floats:
    """Project `(rows, meters)` voltages onto their leading principal axes U: mean + (V - mean) U Uᵀ.

    The lowest of many noisy voltages is too low. Neighbours move together, so noise is what does not.
    """
    if voltage_pu.shape[1] < _LEAST_METERS_TO_DENOISE:
        return voltage_pu
    centred = voltage_pu - voltage_pu.mean(axis=0)
    variances, axes = np.linalg.eigh(centred.T @ centred)
    signal = axes[:, variances > _SIGNAL_OVER_NOISE * np.median(variances)]
    return np.asarray(voltage_pu.mean(axis=0) + centred @ signal @ signal.T)
