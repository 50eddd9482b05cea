"""A dispatch on a `Mesh` as one nonlinear program, for SciPy's SLSQP. Powers are in MVA, and V = e + jf is in pu.

    minimise   Δt Σ buy · bought - sell · sold + price · output
    with       V conj(Y V) = injection - load      floor² ≤ |V|² ≤ ceiling²      |y ΔV|² ≤ rating²      p² + q² ≤ s²

A point is `(steps, columns)`. Every function is quadratic, so central differences are its exact derivatives.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from crosscheck.devices import STEPS, Battery, Generator
from crosscheck.mesh import KVA_PER_KA
from crosscheck.radial import NOMINAL_KV

_MARGIN = 1e-8  # kept from each limit, so that a solution is a witness
_PER_PU = 100.0  # voltages are stated as per cent off 1 pu, which makes the columns alike in size


class Plan(NamedTuple):
    p_kw: np.ndarray  # (devices, steps), drawn by a battery and put out by the others
    q_kvar: np.ndarray
    slack_pu: np.ndarray


class Solution(NamedTuple):
    plan: Plan
    cost: float
    point: np.ndarray


class Nlp:
    def __init__(self, dispatch):
        self.dispatch, self.mesh, self.devices = dispatch, dispatch.mesh, dispatch.devices
        mesh, buses, count = self.mesh, np.eye(self.mesh.size), len(self.devices)
        incidence = buses[mesh.ends[0]] - buses[mesh.ends[1]]
        self.line_admittance = (NOMINAL_KV**2 / mesh.ohm)[:, None] * incidence
        self.admittance = incidence.T @ self.line_admittance + np.diag(1j * mesh.shunt_kvar / 1000)
        self.cuts = np.cumsum([mesh.size, mesh.size, count, count, count])
        self.lower, self.upper = np.zeros((STEPS, self.cuts[-1] + 2)), np.full((STEPS, self.cuts[-1] + 2), 10.0)
        for side, bound in enumerate((self.lower, self.upper)):
            e, f, forward, backward, q, _ = self._split(bound)
            e[:], f[:] = (-20, 20)[side], (-20, 20)[side]
            e[:, 0], f[:, 0] = _PER_PU * (mesh.slack_pu[side] - 1), 0
            q[:] = (-1, 1)[side] * dispatch.most_kvar / 1000
            for at, device in enumerate(self.devices):
                forward[:, at] = _band_kw(device)[side] / 1000
                backward[:, at] = forward[:, at] * isinstance(device, Battery)
        self.is_exclusive = False  # whether the batteries' directions had to be fixed

    def _split(self, point):
        """Views of e, f, each device's power in its own direction and against it, its q, and (bought, sold)."""
        return np.split(point, self.cuts, axis=-1)

    def _functions(self, point, extra_load_kw):
        """The cost, what must be zero, and what must not be negative, for `(points, steps, columns)`."""
        dispatch, mesh = self.dispatch, self.mesh
        e, f, forward, backward, q, traded = self._split(point)
        voltage, power = 1 + (e + 1j * f) / _PER_PU, forward - backward + 1j * q
        fixed_kva = mesh.held_kw - mesh.load_scale[:, None] * mesh.load_kva - extra_load_kw
        lacking = voltage * (voltage @ self.admittance).conj() - power @ dispatch.placement - fixed_kva / 1000
        lacking[..., 0] -= traded @ [1, -1]
        squares = abs(voltage) ** 2
        held = np.where(mesh.is_held, _PER_PU * (squares - mesh.held_pu**2), lacking.imag)
        zero = [lacking.real, held[..., 1:]]

        (floor_pu, ceiling_pu), rated = mesh.voltage_pu, np.isfinite(mesh.rating_ka)
        current_ka = abs(voltage @ self.line_admittance[rated].T) * 1000 / KVA_PER_KA
        room = [_PER_PU * (squares[..., 1:] - floor_pu**2), _PER_PU * (ceiling_pu**2 - squares[..., 1:])]
        room.append(1 - (current_ka / mesh.rating_ka[rated]) ** 2)
        room.append(1 - (1000 * abs(power) / dispatch.max_kva)[..., np.isfinite(dispatch.max_kva)] ** 2)
        per_mwh = dispatch.buy * traded[..., 0] - dispatch.sell * traded[..., 1]
        for at, device in enumerate(self.devices):
            if isinstance(device, Generator):
                per_mwh += device.price * forward[..., at]
            if isinstance(device, Battery):
                stored = device.efficiency * forward[..., at] - backward[..., at] / device.efficiency
                energy = device.initial_kwh / 1000 + dispatch.hours * stored.cumsum(axis=-1)
                room += [energy, device.capacity_kwh / 1000 - energy, energy[:, -1] - device.final_kwh / 1000]
        zero, room = (np.hstack([part.reshape(len(point), -1) for part in parts]) for parts in (zero, room))
        return 10 * per_mwh.sum(axis=-1, keepdims=True), zero, room - _MARGIN

    def _minimise(self, start, extra_load_kw):
        is_free = self.lower < self.upper
        moves, known = np.eye(is_free.sum()), {}

        def placed(free):
            point = np.tile(self.lower, (len(free), 1, 1))
            point[:, is_free] = free
            return point

        def evaluated(free):
            if free.tobytes() not in known:
                values = self._functions(placed(np.vstack([free, free + moves, free - moves])), extra_load_kw)
                slopes = [np.subtract(*np.split(part[1:], 2)).T.copy() / 2 for part in values]
                known[free.tobytes()] = [part[0] for part in values], slopes
            return known[free.tobytes()]

        def constraint(kind, at):
            return {"type": kind, "fun": lambda x: evaluated(x)[0][at], "jac": lambda x: evaluated(x)[1][at]}

        found = minimize(
            lambda x: (evaluated(x)[0][0][0], evaluated(x)[1][0][0]),
            np.clip(start, self.lower, self.upper)[is_free],
            jac=True,
            method="SLSQP",
            bounds=np.column_stack([self.lower[is_free], self.upper[is_free]]),
            constraints=[constraint("eq", 1), constraint("ineq", 2)],
            options={"maxiter": 200, "ftol": 1e-10},
        )
        _, zero, room = evaluated(found.x)[0]
        if max(abs(zero).max(), -room.min()) > _MARGIN:
            return None
        point = placed(found.x[None])[0]
        e, _, forward, backward, q, _ = self._split(point)
        plan = Plan(1000 * (forward - backward).T, 1000 * q.T, 1 + e[:, 0] / _PER_PU)
        return Solution(plan, 100 * self.dispatch.hours * found.fun, point)

    def solve(self, start=0.0, extra_load_kw=0.0):
        """A local optimum, or None. If a battery burns energy by going both ways, all keep their net directions."""
        found = self._minimise(start, extra_load_kw)
        if found is None:
            return None
        (forward, backward), (most_forward, most_backward) = (self._split(x)[2:4] for x in (found.point, self.upper))
        is_lossy = np.array([isinstance(device, Battery) and device.efficiency < 1 for device in self.devices])
        if (np.minimum(forward, backward) * is_lossy).max() <= _MARGIN:
            return found
        most_forward[is_lossy & (forward < backward)] = most_backward[is_lossy & (forward >= backward)] = 0
        self.is_exclusive = True
        return self._minimise(found.point, extra_load_kw)


def _band_kw(device):
    if isinstance(device, Battery):
        return 0.0, device.max_kw
    return device.least_kw, device.max_kw if isinstance(device, Generator) else device.plain_kw
