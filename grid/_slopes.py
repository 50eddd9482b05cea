"""How a circuit's voltages move with its injections, at many operating points at once."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from flexwright.dsl._base.arrays import Floats
from flexwright.grid._circuit import Circuit


class Slopes:
    """The Jacobian of F = Y V - Cᵀ conj(S / U), where U = C V, in per unit and factorised once for all points::

        dF = Y dV + Cᵀ conj(S / U²) C conj(dV) - Cᵀ conj(dS / U)

    It is real, since conj is not linear. A held terminal adds its reactive power as an unknown, and d|U| = 0.
    `voltage` is `(points, nodes)` and `power` `(points, terminals)`. Methods take `(points, cases, ...)`.
    """

    def __init__(self, circuit: Circuit, voltage: np.ndarray, power: np.ndarray) -> None:
        from scipy.sparse.linalg import splu

        self._circuit, self._across = circuit, circuit.across(voltage)
        each, free = sparse.eye_array(len(voltage)), circuit.free
        terminals = sparse.kron(each, circuit.terminals[:, free], "csr")
        own = sparse.kron(each, circuit.admittance[free][:, free], "csr")
        loads = terminals.T @ sparse.diags_array((power / self._across**2).conj().ravel()) @ terminals
        blocks = [[(own + loads).real, (loads - own).imag], [(own + loads).imag, (own - loads).real]]
        if len(circuit.held):
            held, across = sparse.kron(each, circuit.terminals[circuit.held][:, free]), self._across[:, circuit.held]
            by_reactive = held.T @ sparse.diags_array(1j / across.conj().ravel())
            direction = sparse.diags_array((across / abs(across)).ravel()) @ held
            blocks = [[*blocks[0], by_reactive.real], [*blocks[1], by_reactive.imag]]
            blocks.append([direction.real, direction.imag, None])
        self._factors = splu(sparse.block_array(blocks, format="csc"), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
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
