"""What a power flow breaks of the limits that the feeder's source gives, but that no schedule was held to."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._circuit import BASE_KVA, read
from flexwright.grid._grid import Grid
from flexwright.grid._phased import PhasedNetwork
from flexwright.grid._powerflow import Flows

_TOLERANCE_PU = 1e-6
_TOLERANCE_KVAR = 0.01  # less than a meter shows


def remarks(grid: Grid, flows: Flows) -> list[str]:
    """A remark for each kind of limit that is broken. The flows are `(..., steps, buses)`."""
    on_its_kind = _on_transformers if isinstance(grid.network, PhasedNetwork) else _on_reactive_power
    return [*_on_voltages(grid, flows), *on_its_kind(grid, flows)]


def _on_voltages(grid: Grid, flows: Flows) -> list[str]:
    network, (lower, upper) = grid.network, grid.network.voltage_limits_pu
    # Where the spec is as strict, the check itself reports the breach.
    is_unasked = np.array([lower > grid.voltage_pu[0], upper < grid.voltage_pu[1]]) & ~network.is_slack
    limits_pu = np.where(is_unasked, network.voltage_limits_pu, [[-np.inf], [np.inf]])
    if (worst := _worst(flows.voltage_pu, limits_pu, _TOLERANCE_PU)) is None:
        return []
    side, step, bus, excess_pu = worst
    return [
        f"The source's own voltage limits are broken. Worst: bus {network.buses[bus]} is {excess_pu:.2g} pu "
        f"{('below its floor', 'above its ceiling')[side]} of {limits_pu[side, bus]:g} pu in step {step}. "
        "Set `feeder.voltage_pu: source` to keep them."
    ]


def _on_reactive_power(grid: Grid, flows: Flows) -> list[str]:
    """What holds a voltage supplies all that leaves its bus, less what was given there: Im(V conj(Y V) - S)."""
    network, voltage = grid.balanced, flows.phasor_pu
    if not np.isfinite(network.held_kvar).any():
        return []
    leaving_kva = BASE_KVA * voltage * read(network.circuit.admittance, voltage).conj()
    if (worst := _worst((leaving_kva - flows.given_kva).imag, network.held_kvar, _TOLERANCE_KVAR)) is None:
        return []
    side, step, bus, excess_kvar = worst
    return [
        f"Holding a voltage takes more reactive power than the source allows. Worst: the generator at bus "
        f"{network.buses[bus]} is {excess_kvar:,.2f} kvar {('below', 'above')[side]} its limit of "
        f"{network.held_kvar[side, bus]:,.2f} kvar in step {step}. The voltages shown rest on that power: "
        "change the generator's set point, or give it a fixed reactive power."
    ]


def _on_transformers(grid: Grid, flows: Flows) -> list[str]:
    network = grid.phased
    nameplate_kva = network.nameplate_kva.ravel()
    if not (ends := np.flatnonzero(np.isfinite(nameplate_kva))).size:
        return []
    branches = ends % len(network.branch_names)
    loading = BASE_KVA * abs(read(network.circuit.currents[ends], flows.phasor_pu)) / nameplate_kva[ends]
    if (worst := _worst(loading, np.array([[-np.inf], [1.0]]), _TOLERANCE_PU)) is None:
        return []
    _, step, at, excess = worst
    return [
        f"A transformer carries more than OpenDSS's default rating, which is no limit here. Worst: "
        f"{network.branch_names[branches[at]]} is {100 * excess:.3g} % over it in step {step}. Set its `normhkva` in "
        "the master to have it kept."
    ]


def _worst(values: Floats, limits: Floats, tolerance: float) -> tuple[int, int, int, float] | None:
    """The side (0 for the lower), step, bus and size of the greatest excess over `(2, buses)` limits, if any."""
    excess = np.nan_to_num([limits[0] - values, values - limits[1]])  # NaN where a power flow has no solution
    if excess.max() <= tolerance:
        return None
    place = np.unravel_index(excess.argmax(), excess.shape)
    return int(place[0]), int(place[-2]), int(place[-1]), float(excess.max())
