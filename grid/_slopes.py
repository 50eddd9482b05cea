"""How a circuit's voltages move with its injections, at many operating points at once."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats, Sparse
from flexwright.grid._circuit import Circuit, Conditions, factorised, read

_NODES_AT_A_TIME = 5_000  # over several points: larger factors leave the processor's cache


def slopes_in_parts(
    circuit: Circuit, voltage: np.ndarray, power: np.ndarray, conditions: Conditions
) -> list[tuple[slice, Slopes]]:
    """For runs of neighbouring points. On a large feeder each point is a part of its own."""
    size = max(1, _NODES_AT_A_TIME // voltage.shape[1])
    parts = [slice(first, min(first + size, len(voltage))) for first in range(0, len(voltage), size)]
    frames = {points: Frame(circuit, points) for points in {part.stop - part.start for part in parts}}
    return [
        (part, Slopes(frames[part.stop - part.start], voltage[part], power[part], conditions[part])) for part in parts
    ]


def _as_real(matrix: Sparse) -> Sparse:
    """For the real parts of a vector, followed by its imaginary parts."""
    return sparse.block_array([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]], format="csr")


class Frame:
    """What the Jacobians of any so many points share: Y, and C above the loads' D, over the free nodes and real."""

    def __init__(self, circuit: Circuit, points: int) -> None:
        each, free = sparse.eye_array(points), circuit.free
        terminals = sparse.vstack([circuit.terminals, *([circuit.loads.terminals] if circuit.loads else [])], "csr")
        self.circuit = circuit
        self.admittance = _as_real(sparse.kron(each, circuit.admittance[free][:, free], "csr"))
        self.terminals = _as_real(sparse.kron(each, terminals[:, free], "csr"))
        self.terminals.eliminate_zeros()


class Slopes:
    """The Jacobian of F = Y V - Cᵀ conj(S / U), where U = C V, in per unit and factorised once for all points::

        dF = Y dV + Cᵀ conj(S / U²) C conj(dV) - Cᵀ conj(dS / U)

    It is real, since conj is not linear. A held terminal adds its reactive power as an unknown, and d|U| = 0.
    `voltage` is `(points, nodes)` and `power` `(points, terminals)`. Methods take `(points, cases, ...)`.
    """

    def __init__(self, frame: Frame, voltage: np.ndarray, power: np.ndarray, conditions: Conditions) -> None:
        circuit, free = frame.circuit, frame.circuit.free
        self._circuit, self._across = circuit, circuit.across(voltage)
        direct, mirrored = _current_slopes(circuit, voltage, (power / self._across**2).conj(), conditions.load_scale)
        diagonals = np.append((direct + mirrored).real, (direct - mirrored).real)
        crossed = (mirrored - direct).imag, (mirrored + direct).imag
        local = sparse.diags_array([diagonals, *crossed], offsets=[0, len(direct), -len(direct)], format="csr")
        jacobian = frame.admittance + frame.terminals.T @ (local @ frame.terminals)
        if circuit.settings:
            jacobian += _as_real(
                sparse.block_diag([circuit.settings[one][free][:, free] for one in conditions.setting])
            )
        if len(circuit.held):
            held = sparse.kron(sparse.eye_array(len(voltage)), circuit.terminals[circuit.held][:, free])
            across = self._across[:, circuit.held].ravel()
            by_reactive = held.T @ sparse.diags_array(1j / across.conj())
            direction = sparse.diags_array(across / abs(across)) @ held
            column = sparse.vstack([by_reactive.real, by_reactive.imag])
            jacobian = sparse.block_array([[jacobian, column], [sparse.hstack([direction.real, direction.imag]), None]])
        self._factors = factorised(jacobian)
        self._size = len(voltage) * len(free)
        self._per_slack = np.zeros(voltage.shape[1], complex)
        self._per_slack[circuit.sources] = circuit.source_pu / abs(circuit.source_pu)

    def _solve(self, at_nodes: np.ndarray, trans: str, at_held: Floats | float = 0.0) -> tuple[np.ndarray, Floats]:
        (points, cases, _), size, free = at_nodes.shape, self._size, self._circuit.free
        given = np.empty((cases, self._factors.shape[0]))
        flat = at_nodes[..., free].swapaxes(0, 1).reshape(cases, size)
        given[:, :size], given[:, size : 2 * size], given[:, 2 * size :] = flat.real, flat.imag, at_held
        found = self._factors.solve(given.T, trans).T
        solution = np.zeros(at_nodes.shape, complex)
        flat = found[:, :size] + 1j * found[:, size : 2 * size]
        solution[..., free] = flat.reshape(cases, points, len(free)).swapaxes(0, 1)
        return solution, found[:, 2 * size :]

    def newton_step(self, mismatch: np.ndarray, held_error_pu: Floats) -> tuple[np.ndarray, Floats]:
        """The change of V and of the held terminals' Q that removes F, `(points, nodes)`, and their voltage errors."""
        change, reactive = self._solve(-mismatch[:, None], "N", -held_error_pu.ravel())
        return change[:, 0], reactive.reshape(held_error_pu.shape)

    def forwards(self, power: np.ndarray, slack_pu: Floats | float = 0.0) -> np.ndarray:
        """dV for changes of the injections, and of the sources' magnitude as `(points, cases)`."""
        circuit, moved = self._circuit, np.asarray(slack_pu)[..., None]
        current = circuit.into_nodes((power / self._across[:, None]).conj())
        change, _ = self._solve(current - moved * (circuit.admittance @ self._per_slack), "N")
        return np.asarray(change + moved * self._per_slack)

    def backwards(self, weights: np.ndarray) -> tuple[np.ndarray, Floats]:
        """The slopes of Re(weightsᴴ dV): as ∂/∂P + j ∂/∂Q at each terminal, and by the sources' magnitude."""
        circuit, (adjoint, _) = self._circuit, self._solve(weights, "T")
        by_slack = weights @ self._per_slack.conj() - adjoint @ (circuit.admittance @ self._per_slack).conj()
        return (circuit.across(adjoint) / self._across[:, None]).conj(), by_slack.real


def _current_slopes(
    circuit: Circuit, voltage: np.ndarray, of_constant_power: np.ndarray, load_scale: Floats
) -> tuple[np.ndarray, np.ndarray]:
    """The factors of dU and of conj(dU) in the current drawn at each terminal, and then by each load; flat.

    A load draws I = conj(S) f(v) U / v², so dI = conj(S) (f' / 2v · dU + (f' / 2v - f / v²) U² / v² · conj(dU)).
    """
    direct, mirrored = [np.zeros(of_constant_power.shape)], [of_constant_power]
    if (loads := circuit.loads) is not None:
        across, drawn = read(loads.terminals, voltage), loads.scaled_pu(load_scale).conj()
        size = np.abs(across)
        half_slope = loads.slope(size) / (2 * size)
        direct.append(drawn * half_slope)
        mirrored.append(drawn * (half_slope - loads.share(size) / size**2) * (across / size) ** 2)
    return np.hstack(direct).ravel(), np.hstack(mirrored).ravel()
