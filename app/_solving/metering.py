"""Writes the meter history that a known feeder would have given, so that learning can be tried out."""

from __future__ import annotations

from typing import Any

import numpy as np

from flexwright._formulation.case import Case
from flexwright._solving.training import training_task
from flexwright.dsl._base.errors import InputError
from flexwright.grid._models.learned import LearnedFeeder
from flexwright.grid._readers.learned import with_only_active_buses

_MOST_READINGS = 200_000_000


def simulate_meters(case: Case, rows: int, noise: float, gaps: float, seed: int) -> dict[str, Any]:
    """DataFrames: `history`, and the fixed loads `load_kw` and `load_kvar` for each step and metered bus."""
    import pandas as pd

    if (grid := case.grid) is None:
        raise InputError("simulating meters needs a feeder with a `source`. Add one.")
    if grid.slack_pu is not None:
        raise InputError("a meter history needs one voltage at the substation. Give slack_pu as a number.")
    network, rng, steps = grid.network, np.random.default_rng(seed), len(grid.load_kva)
    if not (0 < rows * len(network) <= _MOST_READINGS and 0 <= noise < 1 and 0 <= gaps < 1):
        raise InputError(f"give 1 to {_MOST_READINGS // len(network):,} rows, and noise and gaps from 0 to below 1.")
    states = {"": np.arange(steps)}
    whole = LearnedFeeder(list(network.buses), grid.fixed_injection_kva, np.zeros(steps), states, True, network=network)
    feeder = with_only_active_buses(whole, [bus for unit in case.fleet for bus in unit.buses])
    task = training_task(case, feeder, "", seed)
    drawn_steps, unit_kva = task.draw(rows, rng)
    points, at = task.points(drawn_steps, unit_kva, rng), network.index(feeder.buses)
    injection_kva = np.zeros((rows, len(network)), complex)
    injection_kva[:, at] = points[:, : len(at)] + 1j * points[:, len(at) :]
    flows, fed = grid.at_steps(drawn_steps).power_flow(injection_kva), ~network.is_slack
    is_line = network.ends[0] >= 0

    names = [f"{kind}_{bus}" for kind in ("p_kw", "q_kvar") for bus in feeder.buses]
    names += [f"v_pu_{bus}" for bus in np.array(network.buses)[fed]] + [
        f"i_ka_{line}" for line in np.array(network.branch_labels())[is_line]
    ]
    values = np.column_stack([points, flows.voltage_pu[:, fed], flows.current_ka[:, is_line], flows.substation_kw])[
        flows.converged
    ]
    values = np.where(rng.random(values.shape) < gaps, np.nan, values * (1 + noise * rng.normal(size=values.shape)))
    loads = {
        name: pd.DataFrame(0.0 - part, columns=feeder.buses)
        for name, part in (("load_kw", feeder.fixed_kva.real), ("load_kvar", feeder.fixed_kva.imag))
    }
    return {"history": pd.DataFrame(values.round(5), columns=[*names, "substation_kw"]), **loads}
