"""AC power flow for many operating points at once."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.grid._circuit import BASE_KVA, Circuit, Conditions, read
from flexwright.grid._network import Network
from flexwright.grid._slopes import Frame, Slopes, slopes_in_parts

_BATCH_VALUES = 8_000  # points times nodes at a time, so that they stay in the processor's cache
TOLERANCE_PU = 1e-10  # far below any breach that is reported
_FIXED_POINT_ROUNDS, _NEWTON_ROUNDS = 40, 25
_ROUNDS_TO_WATCH, _SLOW_RATE, _SLOWEST_RATE = 5, 0.25, 0.9
_DIVERGED_PU = 10.0
_STALLED_PU = 1e-8  # switches of almost no impedance leave Newton's steps this much rounding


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
    rise: np.ndarray | float = 0.0  # draws are alike, so each batch starts where the last one ended
    with np.errstate(all="ignore"):
        for batch in _batches(conditions.setting, max(8, _BATCH_VALUES // len(network))):
            own, given, settled = conditions[batch], power[batch], circuit.in_setting(conditions.setting[batch[0]])
            no_load = settled.no_load(None if slack_pu is None else slack_pu[batch])
            no_load = np.broadcast_to(no_load, (len(batch), voltage.shape[1]))
            found = _fixed_point(settled, no_load, no_load + rise, given, own, tolerance_pu)
            rise = np.nan_to_num((found - no_load).mean(axis=0))
            if (pending := np.flatnonzero(np.isnan(found[:, 0]))).size:
                found[pending], given[pending] = _newton(settled, no_load[pending], power[batch[pending]], own[pending])
            voltage[batch], power[batch] = found, given
    solved_kva = BASE_KVA * power.reshape(injection_kva.shape)
    return Flows(network, voltage.reshape(*points, voltage.shape[1]), solved_kva, injection_kva, conditions)


def _batches(setting: Ints, size: int) -> Iterator[Ints]:
    """The points of one batch have the same admittances."""
    for number in np.unique(setting):
        points = np.flatnonzero(setting == number)
        yield from (points[first : first + size] for first in range(0, len(points), size))


def _fixed_point(
    circuit: Circuit,
    no_load: np.ndarray,
    start: np.ndarray,
    power: np.ndarray,
    conditions: Conditions,
    tolerance_pu: float,
) -> np.ndarray:
    """V ← V₀ + Z (Cᵀ conj(S / C V) - the loads' currents), as `(points, nodes)`; NaN where that does not settle.

    The error changes by a conjugate-linear map, whose eigenvalues are ±ρ. Where that is slow, as on a heavily loaded
    feeder, Chebyshev's step V ← V₋₁ + ω (V - V₋₁), with ω = 2 / (1 + √(1 - ρ²)), about halves the rounds.

    Held terminals move their Q in `power` by X⁻¹ times their voltage errors, where X = ∂|U|/∂Q with no load.
    """
    voltage, held = start, circuit.held
    load_pu = None if circuit.loads is None else circuit.loads.scaled_pu(conditions.load_scale)
    if len(held):
        across = circuit.across(no_load[0])[held]
        rises = circuit.voltage_rise(circuit.terminals[held].toarray() * (1j / across[:, None]).conj())
        per_pu = np.linalg.pinv((circuit.across(rises)[:, held] * across.conj() / abs(across)).real)
    before, weight, changes = start, None, list[Floats]()
    for _ in range(_FIXED_POINT_ROUNDS):
        earlier, before = before, voltage
        across = circuit.across(voltage)
        current = across * (1 / (across.real**2 + across.imag**2))  # a complex division takes several times as long
        current *= power.conj()
        current = circuit.into_nodes(current)
        if load_pu is not None:
            current -= circuit.load_currents(voltage, load_pu)
        voltage = circuit.voltage_rise(current)
        voltage += no_load
        change = abs((voltage - before).view(float))
        if len(held):
            error_pu = circuit.held_pu - abs(circuit.across(voltage)[:, held])
            power[:, held] += 1j * error_pu @ per_pu
            change = np.hstack([change, abs(error_pu)])
        if change.max() < tolerance_pu:
            return np.asarray(voltage)
        if weight is not None:
            voltage = earlier + weight * (voltage - earlier)
        elif not len(held) and len(changes) < _ROUNDS_TO_WATCH:
            changes.append(change.max(axis=1, keepdims=True))
            weight = _chebyshev_weight(changes) if len(changes) == _ROUNDS_TO_WATCH else None
    return np.where(change.max(axis=1, keepdims=True) < tolerance_pu, voltage, np.nan)


def _chebyshev_weight(changes: list[Floats]) -> Floats | None:
    """ω for each point, from the sizes of its last changes; none where plain rounds are quick."""
    squared_rate = np.nan_to_num(changes[-1] / changes[-3]).clip(0.0, _SLOWEST_RATE**2)
    return 2 / (1 + np.sqrt(1 - squared_rate)) if squared_rate.max() > _SLOW_RATE**2 else None


def _newton(
    circuit: Circuit, no_load: np.ndarray, power: np.ndarray, conditions: Conditions
) -> tuple[np.ndarray, np.ndarray]:
    """Voltages and powers by Newton's method, which reaches nearer to collapse; NaN where it fails too."""
    voltage, solved, pending = no_load.copy(), np.full(no_load.shape, np.nan, complex), np.arange(len(power))
    for _ in range(_NEWTON_ROUNDS):
        across = circuit.across(voltage[pending])
        mismatch = read(circuit.admittance, voltage[pending]) - circuit.into_nodes((power[pending] / across).conj())
        if circuit.loads is not None:
            mismatch += circuit.load_currents(voltage[pending], circuit.loads.scaled_pu(conditions.load_scale[pending]))
        try:
            slopes = Slopes(Frame(circuit, len(pending)), voltage[pending], power[pending], conditions[pending])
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
