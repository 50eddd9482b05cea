"""Reads a feeder's `source`, whatever its kind, and applies the declaration to it."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.series import step_values
from flexwright.dsl._scheduling.feeder import BUILT_IN_FEEDERS, Feeder
from flexwright.grid._circuit import Conditions
from flexwright.grid._grid import Grid
from flexwright.grid._network import INNER_POINT, Network
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._readers.matpower import read_matpower
from flexwright.grid._readers.tables import read_feeder_folder


def read_network(source: Any) -> Network:
    """From a built-in name, a folder of tables, an OpenDSS master, a MATPOWER case, or a pandapower file or object."""
    if isinstance(source, str | Path):
        path = Path(__file__).parents[1] / "feeders" / source if isinstance(source, str) else source
        if _is_opendss(path):
            from flexwright.grid._readers.opendss.reader import read_opendss

            return read_opendss(path)
        if path.is_dir():
            return read_feeder_folder(path)
        if path.suffix.lower() in (".m", ".mat"):
            return read_matpower(path)
        if not path.suffix:
            raise InputError(f"there is no feeder at {path}. {suggestion(path.name, BUILT_IN_FEEDERS)}")
        if path.suffix.lower() not in (".json", ".xlsx"):
            raise InputError(
                f"{path.name} is not .dss, .json, .xlsx, .m or .mat. A pickle can run code, so save it with to_json."
            )
        from flexwright.grid._readers.pandapower_files import load_network

        source = load_network(path)
    from flexwright.grid._readers.pandapower import from_pandapower

    return from_pandapower(source)


def _is_opendss(path: Path) -> bool:
    if not path.is_dir():
        return path.suffix.lower() == ".dss"
    scripts = sorted(file.name for file in path.iterdir() if file.suffix.lower() == ".dss")
    if not scripts or any(file.stem.lower() == "buses" and file.name not in scripts for file in path.iterdir()):
        return False
    masters = [name for name in scripts if "master" in name.lower()] or scripts
    raise InputError(f"{path.name} is a folder of OpenDSS files. Name its master, such as {path.name}/{masters[0]}.")


def read_grid(feeder: Feeder, horizon: Horizon, network: Network | None = None) -> Grid:
    """`network` is the source, where that has been read before."""
    with under("source"):
        network = network or read_network(feeder.source)
    slack_pu = None
    if isinstance(feeder.slack_pu, float):
        network = network.with_slack(feeder.slack_pu)
    elif (band := slack_range_pu(feeder, horizon)) is not None:
        slack_pu = np.clip(network.slack_pu[0], *band)  # where plain control leaves it
    elif feeder.slack_pu is not None:
        with under("slack_pu"):
            slack_pu = _voltages_pu(feeder.slack_pu, horizon)
    if feeder.max_current_ka is not None:
        network = network.with_line_rating(feeder.max_current_ka)
    with under("load_scale"):
        conditions = Conditions(np.array(step_values(feeder.load_scale, horizon)), np.zeros(horizon.steps, np.int64))
    voltage_pu = network.voltage_limits_pu
    if not (is_own := isinstance(feeder.voltage_pu, str)):
        voltage_pu = np.tile(np.array(feeder.voltage_pu or (0.0, np.inf))[:, None], len(network))
        voltage_pu[:, np.char.startswith(network.buses, INNER_POINT)] = [[0.0], [np.inf]]  # no bus of the user's
    grid = Grid(network, conditions, voltage_pu, slack_pu, feeder.max_unbalance)
    if is_own and not grid.has_voltage_limits:
        raise InputError("the source has no voltage limits. Give [lower, upper].", ("voltage_pu",))
    if feeder.max_unbalance and not (isinstance(network, PhasedNetwork) and network.three_phase_buses.size):
        message = (
            "the source has no three-phase bus whose phases can differ. Use an OpenDSS master or a pandapower "
            "network with asymmetric loads, or remove this key."
        )
        raise InputError(message, ("max_unbalance",))
    _require_fitting_model(feeder, grid, horizon)
    return _settled(grid, feeder, slack_range_pu(feeder, horizon))


def _settled(grid: Grid, feeder: Feeder, band_pu: Floats | None) -> Grid:
    """With the taps and switched capacitors of each step."""
    network, load_scale = grid.network, grid.conditions.load_scale
    if not isinstance(network, PhasedNetwork) or network.controls is None:
        return grid
    slack_pu = np.full(len(load_scale), feeder.slack_pu) if isinstance(feeder.slack_pu, float) else grid.slack_pu
    with under("load_scale"):
        settings, setting = network.controls.settle(load_scale, slack_pu)
        at_the_ends = [] if band_pu is None else [network.controls.settle(load_scale, end_pu) for end_pu in band_pu]
    if any((own.positions[steps] != settings.positions[setting]).any() for own, steps in at_the_ends):
        raise InputError(
            "the taps or capacitors would move within this range, and the optimiser cannot follow that. Give a number "
            "or a series, or hold them with `Set ControlMode=OFF` at the end of the master.",
            ("slack_pu",),
        )
    return replace(grid, network=replace(network, settings=settings), conditions=Conditions(load_scale, setting))


def slack_range_pu(feeder: Feeder, horizon: Horizon) -> Floats | None:
    """`(2, steps)`, if the optimiser is to choose the substation's voltage. On two steps, a list of two is a series."""
    given = feeder.slack_pu
    is_pair = isinstance(given, np.ndarray) and given.ndim > 0 and len(given) == 2
    if not isinstance(given, tuple) and not (is_pair and (horizon.steps != 2 or given.shape == (2, 2))):
        return None
    with under("slack_pu"):
        band = np.array([_voltages_pu(end, horizon) for end in given])
        if (band[0] > band[1]).any():
            raise InputError("a range must be [lower, upper], with the lower limit first.")
    return band


def _voltages_pu(series: Any, horizon: Horizon) -> Floats:
    if ((values := step_values(series, horizon)) <= 0).any():
        raise InputError("must be above 0. Correct the value.")
    return np.array(values)


def _require_fitting_model(feeder: Feeder, grid: Grid, horizon: Horizon) -> None:
    reason = ""
    if "model" in feeder.model_fields_set and feeder.model in ("lindistflow", "socp"):
        reason = why_only_ac(feeder, grid, horizon)
    elif feeder.model in ("learned", "none") and slack_range_pu(feeder, horizon) is not None:
        reason = "slack_pu is a range"
    elif feeder.model == "learned" and (grid.slack_pu is not None or isinstance(feeder.voltage_pu, str)):
        reason = "slack_pu is a series" if grid.slack_pu is not None else "the voltage limits are the source's"
    if reason:
        raise InputError(f"{reason}, which `{feeder.model}` cannot describe. Use `model: ac`.", ("model",))


def why_only_ac(feeder: Feeder, grid: Grid, horizon: Horizon) -> str:
    """Why neither LinDistFlow nor its cone relaxation can stand for this feeder; empty if they can."""
    return grid.network.why_not_radial() or "slack_pu is a range" * (slack_range_pu(feeder, horizon) is not None)
