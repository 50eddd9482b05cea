"""A feeder over a horizon: its network, fixed loads and limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._data.series import step_values
from flexwright.dsl._errors import InputError, suggestion, under
from flexwright.dsl._feeder import BUILT_IN_FEEDERS, Feeder
from flexwright.dsl._horizon import Horizon
from flexwright.grid._matpower import read_matpower
from flexwright.grid._network import Network
from flexwright.grid._tables import read_feeder_folder

LOW_VOLTAGE, HIGH_VOLTAGE, CURRENT = range(3)
"""The kinds of limit. An array of excesses has them on its last axis but one, and the buses on its last."""


@dataclass(frozen=True, eq=False)
class Grid:
    network: Network
    load_kva: np.ndarray  # complex, (steps, buses)
    voltage_pu: tuple[float, float]

    @property
    def fixed_injection_kva(self) -> np.ndarray:
        return np.asarray(self.network.generation_kva - self.load_kva)

    def at_step(self, step: int) -> Grid:
        return replace(self, load_kva=self.load_kva[step : step + 1])

    def injection_kva(self, unit_kva: np.ndarray, buses: Sequence[str]) -> np.ndarray:
        """Net injections `(..., steps, buses)`, given those of units `(..., steps, units)`."""
        flat = unit_kva.reshape(int(np.prod(unit_kva.shape[:-1])), len(buses)) @ self.network.placement(buses)
        return np.asarray(flat.reshape(*unit_kva.shape[:-1], -1) + self.fixed_injection_kva)

    def excess(self, voltage_pu: Floats, loading: Floats) -> Floats:
        """How far each limit is exceeded: in pu of voltage, and as a share of a line's rating."""
        lower, upper = self.voltage_pu
        excess = np.stack([lower - voltage_pu, voltage_pu - upper, loading - 1.0], axis=-2)
        excess[..., self.network.is_slack] = -np.inf
        return excess


def read_network(source: Any) -> Network:
    """From a built-in name, a folder of tables, a MATPOWER case, or a pandapower file or object."""
    if isinstance(source, str | Path):
        path = Path(__file__).parent / "feeders" / source if isinstance(source, str) else source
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
        from flexwright.grid._pandapower_files import load_network

        source = load_network(path)
    from flexwright.grid._pandapower import from_pandapower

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
