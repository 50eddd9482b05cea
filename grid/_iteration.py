"""The two ways to a power flow: a fixed point on one factorisation, and Newton's method where that fails."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.grid._circuit import Circuit, Conditions, read
from flexwright.grid._slopes import Frame, Slopes

_FIXED_POINT_ROUNDS, _NEWTON_ROUNDS = 40, 25
_SLOW_RATE, _REMEMBERED_ROUNDS, _RIDGE = 0.25, 6, 1e-10
_DENSE_PORTS = 400  # up to here a dense matrix is the faster way from their currents to their voltages
_DIVERGED_PU = 10.0
_STALLED_PU = 1e-8  # switches of almost no impedance leave Newton's steps this much rounding


class Ports:
    """Where current enters a circuit: the `active` terminals, then the loads. Their voltages are U = A V.

    Most nodes of a large feeder carry no load, so the rounds work on U alone.
    """

    def __init__(self, circuit: Circuit, active: Ints, is_dense: bool) -> None:
        self.circuit, self.active, self.held = circuit, active, np.searchsorted(active, circuit.held)
        loads = [] if circuit.loads is None else [circuit.loads.terminals]
        self._matrix = sparse.vstack([circuit.terminals[active], *loads], format="csr", dtype=complex)
        self._into_nodes, self._rises, self._impedance = self._matrix.T.tocsr(), None, None
        if is_dense:
            self._rises = circuit.voltage_rise(self._matrix.toarray())
            self._impedance = self.across(self._rises)

    @staticmethod
    def of(circuit: Circuit, active: Ints, solves: int) -> Ports:
        """`solves` is about how many rounds they will serve. The circuit's next flows mostly have the same ports."""
        count = len(active) + (0 if circuit.loads is None else len(circuit.loads.power_pu))
        key = active.tobytes(), count <= min(_DENSE_PORTS, solves)
        if (last := circuit.memory.get("ports")) is None or last[0] != key:
            last = circuit.memory["ports"] = key, Ports(circuit, active, key[1])
        return cast(Ports, last[1])

    def __len__(self) -> int:
        return int(self._matrix.shape[0])

    def across(self, at_nodes: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((self._matrix @ at_nodes.T).T)

    def rise_at_nodes(self, current_pu: np.ndarray) -> np.ndarray:
        """Z Aᵀ I, from `(points, ports)` to `(points, nodes)`."""
        if self._rises is not None:
            return np.asarray(current_pu @ self._rises)
        return self.circuit.voltage_rise((self._into_nodes @ current_pu.T).T)

    def rise(self, current_pu: np.ndarray) -> np.ndarray:
        """A Z Aᵀ I."""
        return self.across(self.rise_at_nodes(current_pu)) if self._impedance is None else current_pu @ self._impedance


def fixed_point(
    ports: Ports, no_load: np.ndarray, start: np.ndarray, power: np.ndarray, load_scale: Floats, tolerance_pu: float
) -> tuple[np.ndarray, np.ndarray]:
    """U ← U₀ + A Z Aᵀ conj(S(U) / U). Returns U and the currents, as `(points, ports)`; NaN where it does not settle.

    On a heavily loaded feeder a few modes of the error die slowly, and Anderson's mixing removes them.

    Held terminals move their Q in `power` by X⁻¹ times their voltage errors, where X = ∂|U|/∂Q with no load.
    """
    circuit, held, active = ports.circuit, ports.held, len(ports.active)
    mirrored = power[:, ports.active].conj()
    if circuit.loads is not None:
        mirrored = np.hstack([mirrored, -circuit.loads.scaled_pu(load_scale).conj()])
    per_pu = _reactive_per_pu(ports, no_load[0]) if len(held) else None
    voltage, mixer, last_pu = start, None, np.inf
    for _ in range(_FIXED_POINT_ROUNDS):
        before = voltage
        squared = voltage.real**2 + voltage.imag**2
        admittance = 1 / squared  # a complex division takes several times as long
        if circuit.loads is not None:
            admittance[:, active:] *= circuit.loads.share(np.sqrt(squared[:, active:]))
        current = voltage * admittance
        current *= mirrored
        voltage = ports.rise(current)
        voltage += no_load
        change = abs(residual := (voltage - before).view(float))
        if per_pu is not None:
            error_pu = circuit.held_pu - abs(voltage[:, held])
            mirrored[:, held] -= 1j * error_pu @ per_pu
            change = np.hstack([change, abs(error_pu)])
        if (worst_pu := change.max(initial=0.0)) < tolerance_pu:
            break
        if mixer is None and per_pu is None and worst_pu > _SLOW_RATE * last_pu:
            mixer = _Mixer(residual.shape)
        voltage, last_pu = mixer.mixed(voltage, residual) if mixer else voltage, worst_pu
    else:
        is_settled = change.max(axis=1, keepdims=True) < tolerance_pu
        voltage, current = np.where(is_settled, voltage, np.nan), np.where(is_settled, current, np.nan)
    power[:, circuit.held] = mirrored[:, held].conj()
    return voltage, current


def _reactive_per_pu(ports: Ports, no_load: np.ndarray) -> Floats:
    """X⁻¹."""
    across, currents = no_load[ports.held], np.zeros((len(ports.held), len(ports)), complex)
    currents[np.arange(len(across)), ports.held] = (1j / across).conj()
    return np.linalg.pinv((ports.rise(currents)[:, ports.held] * across.conj() / abs(across)).real)


class _Mixer:
    """Anderson's G - Σ γ ΔG over the last rounds' images G, where γ leaves the least of the residual r - Σ γ Δr."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self._images, self._residuals = np.zeros((2, shape[0], _REMEMBERED_ROUNDS, shape[1]))
        self._last: tuple[Floats, Floats] | None = None
        self._rounds = 0

    def mixed(self, voltage: np.ndarray, residual: Floats) -> np.ndarray:
        image, last, self._last = voltage.view(float), self._last, (voltage.view(float), residual)
        if last is None:
            return voltage
        slot, self._rounds = self._rounds % _REMEMBERED_ROUNDS, self._rounds + 1
        self._images[:, slot], self._residuals[:, slot] = image - last[0], residual - last[1]
        gram = self._residuals @ self._residuals.swapaxes(1, 2)
        gram += np.eye(_REMEMBERED_ROUNDS) * (_RIDGE * gram + np.finfo(float).tiny)
        weights = np.linalg.solve(gram, self._residuals @ residual[..., None])
        return np.asarray((image - (weights.swapaxes(1, 2) @ self._images)[:, 0]).view(complex))


def newton(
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
