"""The data of a three-phase feeder's charts: its map by site, and its voltages by phase in the worst steps."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright._checking.ac_check import AcCheck
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.grid._phased import PhasedNetwork

_MOST_BUSES = 1200  # of a profile; more would not show, and swell the files


def worst_phases(network: PhasedNetwork, by_bus: Floats, usual: float) -> Floats:
    """For each site, the value that is furthest from the usual one."""
    order = np.lexsort((-abs(by_bus - usual), network.site))
    return np.asarray(by_bus[order[np.unique(network.site[order], return_index=True)[1]]])


def site_map(network: PhasedNetwork, voltage_pu: Floats, loading: Floats) -> dict[str, Any]:
    """From values by bus and by conductor. As on a balanced feeder, site k's branch is the k-th, and ties follow."""
    first_bus = np.unique(network.site, return_index=True)[1]
    parent = np.where(network.is_slack[first_bus], -1, network.site[network.parent[first_bus]])
    branch_of = {(above, site): site for site, above in enumerate(parent.tolist())}
    pairs = [(near, far) for near, far in np.sort(network.site[network.ends], axis=0).T.tolist()]
    ties = [pair for pair in dict.fromkeys(pairs) if pair[0] != pair[1] and pair not in branch_of]
    branch_of |= {pair: len(parent) + at for at, pair in enumerate(ties)}
    worst = np.zeros(len(parent) + len(ties) + 1)  # the last takes those that are not drawn
    np.maximum.at(worst, np.array([branch_of.get(pair, -1) for pair in pairs], np.int64), loading)
    return {
        "parent": parent,
        "ties": np.array(ties, np.int64).reshape(-1, 2).T,
        "position": network.position[first_bus],
        "bus_voltage_pu": worst_phases(network, voltage_pu, 1.0),
        "bus_loading": worst[:-1],
    }


def phase_charts(check: AcCheck) -> dict[str, Any]:
    """The profiles are of the steps with the lowest and the highest voltage, which may be one."""
    network, voltage_pu = check.grid.phased, check.flows.voltage_pu
    fed = np.flatnonzero(~network.is_slack)
    fed_pu = voltage_pu[..., fed]
    scenarios, steps, buses = np.unravel_index([fed_pu.argmin(), fed_pu.argmax()], fed_pu.shape)
    shown, parent = _thinned(network, fed[buses])
    charts = {
        "profile_at": np.array([scenarios, steps]).T,
        "profile_voltage_pu": voltage_pu[scenarios, steps][:, shown].round(5),
        "profile_distance": network.distance[network.site[shown]],
        "profile_phases": np.sort(network.phases[:, shown], axis=0),
        "profile_parent": parent,
        "distance_unit": network.distance_unit,
    }
    if network.three_phase_buses.size:
        charts["step_unbalance"] = abs(network.unbalance(check.flows.phasor_pu)).max(axis=(0, 2)).round(6)
        charts["max_unbalance"] = check.grid.max_unbalance or 0.0
    return charts


def _thinned(network: PhasedNetwork, needed: Ints) -> tuple[Ints, Ints]:
    """A sample of the buses, and for each the place in it of the nearest one upstream, or -1."""
    stride = 1 + len(network) // _MOST_BUSES
    is_shown = network.is_slack | (network.walk % stride == 0)
    is_shown[needed] = True
    nearest = np.append(np.cumsum(is_shown) - 1, -1)
    for bus in np.flatnonzero(~is_shown):
        nearest[bus] = nearest[network.parent[bus]]
    return np.flatnonzero(is_shown), nearest[network.parent[is_shown]]
