"""AC power flow for many operating points at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.grid._circuit import BASE_KVA, Conditions, read
from flexwright.grid._iteration import Ports, fixed_point, newton
from flexwright.grid._network import Network
from flexwright.grid._slopes import Slopes, slopes_in_parts

_BATCH_VALUES = 8_000  # points times ports at a time, so that they stay in the processor's cache
TOLERANCE_PU = 1e-10  # far below any breach that is reported
_LEAST_BATCH, _TYPICAL_ROUNDS = 8, 10


@dataclass(frozen=True, eq=False)
class Flows:
    """Leading axes are those of the operating points. Values are NaN where there is no solution."""

    network: Network
    phasor_pu: np.ndarray  # the complex voltage of each node
    injection_kva: np.ndarray  # all that is of constant power, with that of generators that hold a voltage
    given_kva: np.ndarray  # as it was given: with all fixed loads at 1 pu, and without those generators' kvar
    conditions: Conditions  # with the points in one row

    @cached_property
    def converged(self) -> Mask:
        return np.asarray(np.isfinite(self.phasor_pu[..., 0]))

    @cached_property
    def voltage_pu(self) -> Floats:
        return np.asarray(abs(self.network.circuit.across(self.phasor_pu)))

    @cached_property
    def current_ka(self) -> Floats:
        """In each branch, at its second end."""
        network, branches = self.network, self.network.ends.shape[1]
        current_pu = abs(read(network.circuit.currents[branches:], self.phasor_pu))
        return np.asarray(current_pu * BASE_KVA / network.kva_per_ka[1])

    @cached_property
    def loading(self) -> Floats:
        """Each branch's current as a share of its rating, at the end where that is higher."""
        branch, gauges = self.network.rated_ends
        loading = np.zeros((*self.converged.shape, self.network.ends.shape[1]))
        shares, is_first = abs(read(gauges, self.phasor_pu)), np.diff(branch, prepend=-1) > 0
        loading[..., branch[is_first]] = shares[..., is_first]
        loading[..., branch[~is_first]] = np.maximum(loading[..., branch[~is_first]], shares[..., ~is_first])
        loading[~self.converged] = np.nan
        return loading

    @cached_property
    def _dissipated_kw(self) -> Floats:
        """In the branches, and in all: `(..., 2)`."""
        circuit = self.network.circuit
        weights = BASE_KVA * np.column_stack([circuit.conductance_pu * circuit.is_loss, circuit.conductance_pu])
        drops = read(circuit.drops, self.phasor_pu)
        return np.where(self.converged[..., None], (drops.real**2 + drops.imag**2) @ weights, np.nan)

    @property
    def loss_kw(self) -> Floats:
        return self._dissipated_kw[..., 0]

    @cached_property
    def substation_kw(self) -> Floats:
        drawn_kw = self._dissipated_kw[..., 1] - self.injection_kva.real.sum(axis=-1)
        if (loads := self.network.circuit.loads) is not None:
            shares = loads.share(abs(read(loads.terminals, _in_a_row(self.phasor_pu))))
            load_pu = (shares * loads.scaled_pu(self.conditions.load_scale).real).sum(axis=-1)
            drawn_kw += BASE_KVA * load_pu.reshape(drawn_kw.shape)
        return np.asarray(drawn_kw)

    def power_weights(self) -> np.ndarray:
        """w, as `(points, 2, nodes)`, such that Re(wᴴ dV) is what dV adds to the substation's kW and to the losses.

        Conductances give 2 G V, and voltage-dependent loads Dᵀ (P f'(v) U / v).
        """
        circuit, voltage = self.network.circuit, _in_a_row(self.phasor_pu)
        conductances = np.array([circuit.conductance_pu, circuit.conductance_pu * circuit.is_loss])
        weights = 2 * read(circuit.drops.conj().T, conductances * read(circuit.drops, voltage)[:, None])
        if (loads := circuit.loads) is not None:
            across, load_pu = read(loads.terminals, voltage), loads.scaled_pu(self.conditions.load_scale).real
            weights[:, 0] += read(loads.terminals.T, load_pu * loads.slope(abs(across)) * across / abs(across))
        return np.asarray(BASE_KVA * weights)

    def slopes(self) -> list[tuple[slice, Slopes]]:
        """With the points in one row. Each must have a solution."""
        voltage, power = _in_a_row(self.phasor_pu), _in_a_row(self.injection_kva) / BASE_KVA
        return slopes_in_parts(self.network.circuit, voltage, power, self.conditions)


def _in_a_row(values: np.ndarray) -> np.ndarray:
    return values.reshape(-1, values.shape[-1])


def power_flow(
    network: Network,
    injection_kva: np.ndarray,
    slack_pu: Floats | None = None,
    tolerance_pu: float = TOLERANCE_PU,
    conditions: Conditions | None = None,
) -> Flows:
    """Solve for net injections `(..., buses)`. `slack_pu`, as `(...)`, replaces the network's own.

    The injections include the fixed loads at 1 pu. Where those depend on their voltage, the circuit's own take their
    place, and only the rest is of constant power.
    """
    circuit, points = network.circuit, injection_kva.shape[:-1]
    conditions, power = (conditions or Conditions.nominal()).in_a_row(points), _in_a_row(injection_kva).astype(complex)
    if circuit.loads is not None:
        power -= network.fixed_injection_kva(conditions.load_scale)
    power /= BASE_KVA
    slack_pu = None if slack_pu is None else np.broadcast_to(slack_pu, points).ravel()
    voltage = np.empty((len(power), circuit.admittance.shape[0]), complex)
    active = np.union1d(np.flatnonzero(power.any(axis=0)), circuit.held)
    with np.errstate(all="ignore"):
        for setting in np.unique(conditions.setting):
            own = np.flatnonzero(conditions.setting == setting)
            ports = Ports.of(circuit.in_setting(setting), active, _TYPICAL_ROUNDS * len(own))
            _solve(ports, own, voltage, power, slack_pu, conditions, tolerance_pu)
    solved_kva = BASE_KVA * power.reshape(injection_kva.shape)
    return Flows(network, voltage.reshape(*points, voltage.shape[1]), solved_kva, injection_kva, conditions)


def _solve(
    ports: Ports,
    points: Ints,
    voltage: np.ndarray,
    power: np.ndarray,
    slack_pu: Floats | None,
    conditions: Conditions,
    tolerance_pu: float,
) -> None:
    """Fills in these `points` of `voltage`, and of `power` at the held terminals."""
    size = max(_LEAST_BATCH, _BATCH_VALUES // max(len(ports), 1))
    rise: np.ndarray | float = 0.0  # draws are alike, so each batch starts where the last one ended
    for batch in (points[first : first + size] for first in range(0, len(points), size)):
        own, given = conditions[batch], power[batch]
        no_load = ports.circuit.no_load(None if slack_pu is None else slack_pu[batch])
        at_ports = np.broadcast_to(ports.across(no_load), (len(batch), len(ports)))
        across, current = fixed_point(ports, at_ports, at_ports + rise, given, own.load_scale, tolerance_pu)
        found, rise = no_load + ports.rise_at_nodes(current), np.nan_to_num((across - at_ports).mean(axis=0))
        if (pending := np.flatnonzero(np.isnan(current).any(axis=1))).size:
            start = np.broadcast_to(no_load, found.shape)[pending]
            found[pending], given[pending] = newton(ports.circuit, start, power[batch[pending]], own[pending])
        voltage[batch], power[batch] = found, given
