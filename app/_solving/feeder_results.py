"""What a result keeps of the judge's AC power flow: tables for the user, and the data of the report's charts."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright._checking.ac_check import AcCheck
from flexwright._results.step_table import StepTable
from flexwright._solving.phase_charts import phase_charts, site_map, worst_phases
from flexwright.dsl._base.arrays import Floats
from flexwright.grid._gauges import bus_names, line_names
from flexwright.grid._phased import PhasedNetwork

_DECIMALS = 8  # more would be the power flow's tolerance, and double the files


def feeder_tables(check: AcCheck, prices_per_kwh: Floats | None) -> dict[str, StepTable]:
    """By their names on `Result`."""
    flows, network = check.flows, check.grid.network
    buses, lines = bus_names(network), line_names(network)
    at_buses = network.index(buses)
    loading = np.where(np.isfinite(network.rating_kva).any(axis=0), flows.loading, np.nan)
    tables = {
        "voltages_pu": _table(buses, flows.voltage_pu[..., at_buses]),
        "loadings": _table([*lines.values()], loading[..., [*lines]]),
        "losses_kw": _table(["losses_kw"], flows.loss_kw[..., None]),
        "substation_kw": _table(["substation_kw"], flows.substation_kw[..., None]),
    }
    if prices_per_kwh is not None:
        tables["prices_per_kwh"] = _table(buses, prices_per_kwh[None, :, at_buses], _price_decimals(prices_per_kwh))
    if isinstance(network, PhasedNetwork):
        if network.three_phase_buses.size:
            tables["unbalance"] = _table(network.three_phase_sites(), abs(network.unbalance(flows.phasor_pu)))
        if network.settings is not None:
            positions = network.settings.positions[check.grid.conditions.setting]
            tables["control_positions"] = _table(list(network.settings.names), positions[None].astype(float))
    return tables


def _table(columns: list[str], values: Floats, decimals: int = _DECIMALS) -> StepTable:
    return StepTable(columns, values.round(decimals) + 0.0)  # no -0.0


def _price_decimals(prices_per_kwh: Floats) -> int:
    """Money has any unit, so small prices keep as many digits as usual ones."""
    greatest = np.nanmax(abs(prices_per_kwh), initial=0.0)
    return _DECIMALS + (int(-np.log10(greatest)) if 0 < greatest < 1 else 0)


def feeder_charts(check: AcCheck, prices_per_kwh: Floats | None) -> dict[str, Any]:
    """Every power flow must have a solution. These go into `result.json`, so none is by both step and bus."""
    flows, network = check.flows, check.grid.network
    fed = ~network.is_slack
    voltage_pu = flows.voltage_pu[..., fed]
    lowest, highest = flows.voltage_pu.min(axis=(0, 1)), flows.voltage_pu.max(axis=(0, 1))
    charts = {
        "substation_kw": flows.substation_kw,
        "voltage_limits_pu": np.array([check.grid.voltage_pu[0, fed].min(), check.grid.voltage_pu[1, fed].max()]),
        "step_voltage_pu": np.array([voltage_pu.min(axis=(0, 2)), voltage_pu.max(axis=(0, 2))]),
        "step_loading": flows.loading.max(axis=(0, 2), initial=0.0),
    }
    worst_pu = np.where(highest - 1 > 1 - lowest, highest, lowest).round(5)
    loading = flows.loading.max(axis=(0, 1)).round(4)
    if isinstance(network, PhasedNetwork):
        charts |= site_map(network, worst_pu, loading) | phase_charts(check)
    else:
        charts |= {
            "parent": network.parent,
            "ties": network.ends[:, len(network) :],
            "position": network.position,
            "bus_voltage_pu": worst_pu,
            "bus_loading": loading,  # by branch; stored results have this name
        }
    if prices_per_kwh is not None:
        step = np.ptp(prices_per_kwh, axis=1).argmax()
        prices = prices_per_kwh[step]
        if isinstance(network, PhasedNetwork):
            prices = worst_phases(network, prices, float(prices[network.is_slack].mean()))
        charts |= {"price_step": step, "bus_price_per_kwh": prices.round(_price_decimals(prices))}
    return charts
