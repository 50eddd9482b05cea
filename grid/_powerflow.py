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
_BATCH_VALUES = 2_000_000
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
    per_bus = (values.reshape(injection_kva.shape) for values in (voltage_pu, current_ka, loading))
    return Flows(*per_bus, *(values.reshape(injection_kva.shape[:-1]) for values in (substation_kw, loss_kw)))


def _components(network: Network) -> dict[Any, Any]:
    count, fed, slack = len(network), np.flatnonzero(~network.is_slack), np.flatnonzero(network.is_slack)
    buses = np.arange(count)
    impedance, charging = network.impedance_pu[fed] * _BASE_OHM, network.charging_pu[fed] / _BASE_OHM
    shunt = network.shunt_kva.conj() * 1000 / _BASE_V**2
    values: dict[str, dict[str, Any]] = {
        "node": {"id": buses, "u_rated": _BASE_V},
        "sym_gen": {"id": count + buses, "node": buses, "status": 1, "type": pgm.LoadGenType.const_power},
        "shunt": {"id": 2 * count + buses, "node": buses, "status": 1, "g1": shunt.real, "b1": shunt.imag},
        "source": {"id": 3 * count + slack, "node": slack, "status": 1, "u_ref": network.slack_pu[slack], "sk": 1e30},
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
            error_tolerance=1e-10,
            max_iterations=60,
            output_component_types=_OUTPUTS,
            continue_on_batch_error=True,
            threading=0 if points.size > 50_000 else -1,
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
