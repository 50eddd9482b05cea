"""Reads a feeder's `source`, whatever its kind, and applies the declaration to it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.series import step_values
from flexwright.dsl._scheduling.feeder import BUILT_IN_FEEDERS, Feeder
from flexwright.grid._grid import Grid
from flexwright.grid._network import Network
from flexwright.grid._readers.matpower import read_matpower
from flexwright.grid._readers.tables import read_feeder_folder


def read_network(source: Any) -> Network:
    """From a built-in name, a folder of tables, a MATPOWER case, or a pandapower file or object."""
    if isinstance(source, str | Path):
        path = Path(__file__).parents[1] / "feeders" / source if isinstance(source, str) else source
        if path.is_dir():
            return read_feeder_folder(path)
        if path.suffix.lower() in (".m", ".mat"):
            return read_matpower(path)
        if not path.suffix:
            raise InputError(f"there is no feeder at {path}. {suggestion(path.name, BUILT_IN_FEEDERS)}")
        if path.suffix.lower() not in (".json", ".xlsx"):
            raise InputError(
                f"{path.name} is not .json, .xlsx, .m or .mat. A pickle can run code, so save it with to_json."
            )
        from flexwright.grid._readers.pandapower_files import load_network

        source = load_network(path)
    from flexwright.grid._readers.pandapower import from_pandapower

    return from_pandapower(source)


def read_grid(feeder: Feeder, horizon: Horizon) -> Grid:
    with under("source"):
        network = read_network(feeder.source)
    if feeder.slack_pu is not None:
        network = replace(network, slack_pu=np.where(network.is_slack, feeder.slack_pu, 0.0))
    if feeder.max_current_ka is not None:
        end_kv = np.stack([network.vn_kv[network.parent], network.vn_kv])
        rating_kva = np.sqrt(3) * end_kv * feeder.max_current_ka * 1000
        network = replace(
            network, rating_kva=np.where(network.is_slack | (end_kv[0] != end_kv[1]), network.rating_kva, rating_kva)
        )
    with under("load_scale"):
        load_kva = step_values(feeder.load_scale, horizon)[:, None] * network.load_kva
    return Grid(network, load_kva, feeder.voltage_pu or (0.0, np.inf))
