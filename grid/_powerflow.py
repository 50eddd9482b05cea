"""AC power flow for many operating points at once."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.grid._circuit import BASE_KVA, Circuit, read
from flexwright.grid._network import Network
from flexwright.grid._slopes import Slopes

_BATCH_VALUES = 8_000  # points times nodes at a time, so that they stay in the processor's cache
TOLERANCE_PU = 1e-10  # far below any breach that is reported
_FIXED_POINT_ROUNDS, _NEWTON_ROUNDS = 40, 25
_DIVERGED_PU = 10.0
_STALLED_PU = 1e-8  # switches of almost no impedance leave Newton's steps this much rounding


@dataclass(frozen=True, eq=False)
class Flows:
    """Leading axes are those of the operating points. Values are NaN where there is no solution."""

    network: Network
    phasor_pu: np.ndarray  # the complex voltage of each bus
    injection_kva: np.ndarray  # with the reactive power of generators that hold a voltage
    given_kva: np.ndarray  # without it

    @cached_property
    def converged(self) -> Mask:
        return np.asarray(np.isfinite(self.phasor_pu[..., 0]))

    @cached_property
    def voltage_pu(self) -> Floats:
        return np.asarray(abs(self.phasor_pu))

    @cached_property
    def current_ka(self) -> Floats:
        """In each branch, at its second end."""
        network, branches = self.network, len(self.network.ratio)
        current_pu = abs(read(network.circuit.currents[branches:], self.phasor_pu))
        return np.asarray(current_pu * BASE_KVA / (np.sqrt(3) * network.vn_kv[network.ends[1]] * 1000))

    @cached_property
    def loading(self) -> Floats:
        """Each branch's current as a share of its rating, at the end where that is higher."""
        branch, gauges = self.network.rated_ends
        loading = np.zeros((*self.converged.shape, len(self.network.ratio)))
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

    @property
    def substation_kw(self) -> Floats:
        return np.asarray(self._dissipated_kw[..., 1] - self.injection_kva.real.sum(axis=-1))

    def slopes(self) -> Slopes:
        """With the points in one row. Each must have a solution."""
        voltage, power = (values.reshape(-1, values.shape[-1]) for values in (self.phasor_pu, self.injection_kva))
        return Slopes(self.network.circuit, voltage, power / BASE_KVA)


def power_flow(
    network: Network, injection_kva: np.ndarray, slack_pu: Floats | None = None, tolerance_pu: float = TOLERANCE_PU
) -> Flows:
    """Solve for constant-power injections `(..., buses)`. `slack_pu`, as `(...)`, replaces the network's own."""
    circuit, power = network.circuit, injection_kva.reshape(-1, len(network)).astype(complex) / BASE_KVA
    slack_pu = None if slack_pu is None else np.broadcast_to(slack_pu, injection_kva.shape[:-1]).ravel()
    voltage, size = np.empty(power.shape, complex), max(8, _BATCH_VALUES // len(network))
    rise: np.ndarray | float = 0.0  # draws are alike, so each batch starts where the last one ended
    with np.errstate(all="ignore"):
        for batch in (slice(first, first + size) for first in range(0, len(power), size)):
            no_load = circuit.no_load(None if slack_pu is None else slack_pu[batch])
            no_load, given = np.broadcast_to(no_load, voltage[batch].shape), power[batch].copy()
            voltage[batch] = _fixed_point(circuit, no_load, no_load + rise, power[batch], tolerance_pu)
            rise = np.nan_to_num((voltage[batch] - no_load).mean(axis=0))
            if (pending := np.flatnonzero(np.isnan(voltage[batch, 0]))).size:
                voltage[batch][pending], power[batch][pending] = _newton(circuit, no_load[pending], given[pending])
    shape = injection_kva.shape
    return Flows(network, voltage.reshape(shape), BASE_KVA * power.reshape(shape), injection_kva)


def _fixed_point(
    circuit: Circuit, no_load: np.ndarray, start: np.ndarray, power: np.ndarray, tolerance_pu: float
) -> np.ndarray:
    """V ← V₀ + Z Cᵀ conj(S / C V), as `(points, nodes)`; NaN where that does not settle.

    Held terminals move their Q in `power` by X⁻¹ times their voltage errors, where X = ∂|U|/∂Q with no load.
    """
    voltage, held = start, circuit.held
    if len(held):
        across = circuit.across(no_load[0])[held]
        rises = circuit.voltage_rise(circuit.terminals[held].toarray() * (1j / across[:, None]).conj())
        per_pu = np.linalg.pinv((circuit.across(rises)[:, held] * across.conj() / abs(across)).real)
    for _ in range(_FIXED_POINT_ROUNDS):
        before = voltage
        across = circuit.across(voltage)
        current = across * (1 / (across.real**2 + across.imag**2))  # a complex division takes several times as long
        current *= power.conj()
        voltage = circuit.voltage_rise(circuit.into_nodes(current))
        voltage += no_load
        change = abs((voltage - before).view(float))
        if len(held):
            error_pu = circuit.held_pu - abs(circuit.across(voltage)[:, held])
            power[:, held] += 1j * error_pu @ per_pu
            change = np.hstack([change, abs(error_pu)])
        if change.max() < tolerance_pu:
            return np.asarray(voltage)
    return np.where(change.max(axis=1, keepdims=True) < tolerance_pu, voltage, np.nan)


def _newton(circuit: Circuit, no_load: np.ndarray, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Voltages and powers by Newton's method, which reaches nearer to collapse; NaN where it fails too."""
    voltage, solved, pending = no_load.copy(), np.full(no_load.shape, np.nan, complex), np.arange(len(power))
    for _ in range(_NEWTON_ROUNDS):
        across = circuit.across(voltage[pending])
        mismatch = read(circuit.admittance, voltage[pending]) - circuit.into_nodes((power[pending] / across).conj())
        try:
            slopes = Slopes(circuit, voltage[pending], power[pending])
        except RuntimeError:  # singular
            break
        change, reactive = slopes.newton_step(mismatch, abs(across[:, circuit.held]) - circuit.held_pu)
        voltage[pending] += change
        power[np.ix_(pending, circuit.held)] += 1j * reactive
        length = abs(change).max(axis=1)
        solved[pending[length < _STALLED_PU]] = voltage[pending[length < _STALLED_PU]]
        if not (pending := pending[(length >= _STALLED_PU) & (length < _DIVERGED_PU)]).size:
            break
    return solved, power
