"""AC power flow for many operating points at once, on power-grid-model."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import power_grid_model as pgm

from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.grid._network import BASE_KVA, Network

# All voltage levels are mapped to this one, so that a transformer is a branch with a ratio.
_BASE_V = 10_000.0
_BASE_OHM = _BASE_V**2 / (BASE_KVA * 1000)
_BASE_A = BASE_KVA * 1000 / (np.sqrt(3) * _BASE_V)
_BATCH_VALUES = 2_000_000  # points times buses in one call, which bounds the memory
_THREADED_VALUES = 50_000  # a smaller batch is not worth starting threads for
_ALL_CORES, _NO_THREADS = 0, -1  # power-grid-model's codes
_SHORT_CIRCUIT_VA = 1e30  # so great that the source has no impedance, and holds its voltage
_TOLERANCE_PU = 1e-10  # far below any breach that is reported
_MOST_ITERATIONS = 60
_OUTPUTS = {"node": ["u_pu"], "generic_branch": ["i_from", "i_to", "p_from", "p_to"]}


@dataclass(frozen=True, eq=False)
class Flows:
    """Leading axes are those of the operating points. Values are NaN where there is no solution."""

    voltage_pu: Floats
    current_ka: Floats  # in the branch that feeds each bus, at the bus's end
    loading: Floats  # that branch's current as a share of its rating
    substation_kw: Floats
    loss_kw: Floats

    @property
    def converged(self) -> Mask:
        return np.asarray(np.isfinite(self.loss_kw))


def power_flow(network: Network, injection_kva: np.ndarray) -> Flows:
    """Solve for net constant-power injections of shape `(..., buses)`."""
    points = injection_kva.reshape(-1, len(network))
    model = pgm.PowerGridModel(_components(network))
    size = max(1, _BATCH_VALUES // len(network))
    batches = [_solve(model, network, points[first : first + size]) for first in range(0, len(points), size)]
    voltage_pu, current_pu, loss_kw = (np.concatenate(parts) for parts in zip(*batches, strict=True))
    loading = (current_pu * BASE_KVA / network.rating_kva).max(axis=1)
    current_ka = current_pu[:, 1] * BASE_KVA / (np.sqrt(3) * network.vn_kv * 1000)
    substation_kw = loss_kw + voltage_pu**2 @ network.shunt_kva.real - points.real.sum(axis=1)
    return Flows(
        voltage_pu=voltage_pu.reshape(injection_kva.shape),
        current_ka=current_ka.reshape(injection_kva.shape),
        loading=loading.reshape(injection_kva.shape),
        substation_kw=substation_kw.reshape(injection_kva.shape[:-1]),
        loss_kw=loss_kw.reshape(injection_kva.shape[:-1]),
    )


def _components(network: Network) -> dict[Any, Any]:
    """The network as power-grid-model's input, in SI units. No two components may share an id."""
    count = len(network)
    fed, slack = np.flatnonzero(~network.is_slack), np.flatnonzero(network.is_slack)
    buses = np.arange(count)
    impedance = network.impedance_pu[fed] * _BASE_OHM
    charging = network.charging_pu[fed] / _BASE_OHM
    shunt = network.shunt_kva.conj() * 1000 / _BASE_V**2
    values: dict[str, dict[str, Any]] = {
        "node": {"id": buses, "u_rated": _BASE_V},
        "sym_gen": {"id": count + buses, "node": buses, "status": 1, "type": pgm.LoadGenType.const_power},
        "shunt": {"id": 2 * count + buses, "node": buses, "status": 1, "g1": shunt.real, "b1": shunt.imag},
        "source": {
            "id": 3 * count + slack,
            "node": slack,
            "status": 1,
            "u_ref": network.slack_pu[slack],
            "sk": _SHORT_CIRCUIT_VA,
        },
        "generic_branch": {
            "id": 3 * count + fed,
            "from_node": network.parent[fed],
            "to_node": fed,
            "from_status": 1,
            "to_status": 1,
            "k": network.ratio[fed],
            "theta": 0.0,
            "r1": impedance.real,
            "x1": impedance.imag,
            "g1": charging.real,
            "b1": charging.imag,
        },
    }
    components = {}
    for kind, attributes in values.items():
        components[kind] = pgm.initialize_array("input", kind, len(attributes["id"]))
        for attribute, value in attributes.items():
            components[kind][attribute] = value
    return components


def _solve(model: Any, network: Network, points: np.ndarray) -> tuple[Floats, Floats, Floats]:
    """Voltages `(points, buses)`, currents at both ends `(points, 2, buses)`, and losses `(points,)`."""
    voltage_pu, loss_kw = np.full(points.shape, np.nan), np.full(len(points), np.nan)
    current_pu = np.full((len(points), 2, len(network)), np.nan)
    fed, pending = np.flatnonzero(~network.is_slack), np.arange(len(points))
    # The fixed-point method is several times faster; Newton's is kept for the points it leaves unsolved.
    for method in ("iterative_current", "newton_raphson"):
        if not len(pending):
            break
        injections = {"p_specified": points[pending].real * 1000, "q_specified": points[pending].imag * 1000}
        output = model.calculate_power_flow(
            update_data={"sym_gen": {name: np.ascontiguousarray(watts) for name, watts in injections.items()}},
            calculation_method=method,
            error_tolerance=_TOLERANCE_PU,
            max_iterations=_MOST_ITERATIONS,
            output_component_types=_OUTPUTS,
            continue_on_batch_error=True,
            threading=_ALL_CORES if points.size > _THREADED_VALUES else _NO_THREADS,
        )
        solved = np.isfinite(output["node"]["u_pu"]).all(axis=1)
        if model.batch_error is not None:
            solved[model.batch_error.failed_scenarios] = False
        done, branches = pending[solved], output["generic_branch"]
        voltage_pu[done] = output["node"]["u_pu"][solved]
        current_pu[done] = 0.0
        for end, name in enumerate(("i_from", "i_to")):
            current_pu[done[:, None], end, fed] = branches[name][solved] / _BASE_A
        loss_kw[done] = (branches["p_from"] + branches["p_to"])[solved].sum(axis=1) / 1000
        pending = pending[~solved]
    return voltage_pu, current_pu, loss_kw
