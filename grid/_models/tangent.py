"""The AC power flow near one schedule, as linear expressions of the decisions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.grid._circuit import BASE_KVA, read
from flexwright.grid._grid import Grid
from flexwright.grid._powerflow import Flows
from flexwright.grid._slopes import Slopes

_LIGHTER, _MOST_LIGHTENINGS = 0.7, 40  # for a point that has no power flow
_CROWD, _CROWD_ON_BUSES = 200, 200_000  # inputs a step, and that times the buses
_ROUNDING = 1e-10  # of a row's greatest slope
_NO_SLOPE = 1e-13  # of a limited quantity, over an input's whole range
_KEPT_VALUES = 200_000  # points times nodes
_SOLVED_VALUES = 1_000_000  # points times nodes times gauges at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the decisions can change on the feeder. Arrays are `(scenarios, steps, inputs)`.

    A unit with a fixed power factor is one input, and any other is two. The substation's voltage may be the last.
    """

    values: Expression
    placement: Sparse  # (inputs, buses), with an empty row for the substation's voltage
    kva_per_value: np.ndarray
    idle: Floats
    span: Floats

    def __len__(self) -> int:
        return int(self.placement.shape[0])

    @property
    def is_slack(self) -> Mask:
        return np.asarray(np.diff(self.placement.indptr) == 0)

    @property
    def are_crowded(self) -> bool:
        """Whether dense rows over them all are slow to find or to solve, so that few may be written."""
        return _is_crowd(self.placement)

    @staticmethod
    def of(model: Model, grid: Grid, injections: Injections, slack_pu: Expression | None) -> Inputs:
        decided, probes = injections.decided(), np.random.default_rng(0).uniform(1, 2, (2, model.width))
        kw, kvar = (np.array([power.at(probe) for probe in probes]) for power in (decided.kw, decided.kvar))
        q_per_p = np.divide(kvar[0], kw[0], out=np.zeros(kw[0].shape), where=kw[0] != 0)
        is_tied = np.isclose(kvar, q_per_p * kw, rtol=1e-9, atol=0).all(axis=(0, 1, 2))
        at, shape, free = grid.network.placement(decided.buses), kw.shape[1:3], np.flatnonzero(~is_tied)
        parts = [(decided.kw, at, 1 + 1j * q_per_p * is_tied), (decided.kvar[..., free], at[free], 1j)]
        if slack_pu is not None:
            parts.append((slack_pu[:, None].broadcast_to((*shape, 1)), sparse.csr_array((1, len(grid.network))), 0j))
        values = model.own(concatenate([part for part, _, _ in parts], axis=-1))
        least, greatest = model.range_of(values)
        idle = np.clip(0.0, least, greatest)
        placement = sparse.vstack([own for _, own, _ in parts], format="csr")
        if _is_crowd(placement):  # only limits near the start are written, and idle devices show few of them
            idle = np.where(np.isfinite(greatest - least), (least + greatest) / 2, idle)
        if slack_pu is not None:
            idle[..., -1] = grid.slack_pu
        return Inputs(
            values,
            placement,
            np.concatenate([np.broadcast_to(direction, part.shape) for part, _, direction in parts], axis=-1),
            idle,
            np.where(np.isfinite(greatest - least), greatest - least, BASE_KVA),
        )


class Tangent:
    """f(V) ≈ f(V₀) + Re(wᴴ dV), for any gauge f with the weights w at the power flow V₀ of the inputs `centre`.

    The scenarios and steps are in one row of points. `slopes` has them in parts.
    """

    def __init__(self, model: Model, grid: Grid, injections: Injections, inputs: Inputs, centre: Floats) -> None:
        self.inputs, self.centre, self._model = inputs, centre, model
        injection_kva = grid.injection_kva(injections.constant_kva, injections.buses)
        injection_kva = injection_kva + read(inputs.placement.T, centre * inputs.kva_per_value)
        grid = grid.with_slack(centre[..., -1]) if inputs.is_slack.any() else grid
        self.flows, share = _nearest_flows(grid, injection_kva)
        self.is_lightened = bool((share < 1).any())
        self._left_out_kva = _in_a_row((1 - share) * injection_kva)
        has_error = np.diff(injections.error_kw.matrix.indptr).reshape(injections.kw.shape)
        uncertain = np.flatnonzero(has_error.any(axis=(0, 1)))
        self.has_errors, self._at_errors = bool(uncertain.size), grid.network.placement(injections.buses)[uncertain]
        self._errors = concatenate([injections.error_kw[..., uncertain], injections.error_kvar[..., uncertain]], -1)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "slopes"}  # factors do not pickle

    @cached_property
    def slopes(self) -> list[tuple[slice, Slopes]]:
        return self.flows.slopes()

    def release(self) -> None:
        """Several rounds are kept at a time, and a large feeder's factors take a gigabyte in each."""
        if self.voltage.size > _KEPT_VALUES:
            vars(self).pop("slopes", None)

    @property
    def voltage(self) -> np.ndarray:
        return _in_a_row(self.flows.phasor_pu)

    def injected_kva(self, values: Floats, points: slice) -> np.ndarray:
        """From `(points, cases, inputs)` to the buses."""
        return read(self.inputs.placement.T, values * _in_a_row(self.inputs.kva_per_value)[points, None])

    def per_input(self, point: Ints, per_pu: np.ndarray, per_slack_pu: Floats) -> Floats:
        """Slopes by terminal, as `Slopes.backwards` gives them, into slopes by input. `point` is that of each."""
        direction = _in_a_row(self.inputs.kva_per_value)[point]
        per_value = (read(self.inputs.placement, per_pu).conj() * direction).real / BASE_KVA
        return np.where(self.inputs.is_slack, per_slack_pu[..., None], per_value)

    def backwards(self, point: Ints, weights: Sparse | np.ndarray) -> Iterator[tuple[Ints, np.ndarray, Floats]]:
        """`Slopes.backwards` for `(gauges, nodes)` weights, each at its `point`, in order. Yields runs of gauges."""
        slot, nodes = np.arange(len(point)) - np.searchsorted(point, point), weights.shape[1]
        for points, slopes in self.slopes:
            own, count = np.arange(*np.searchsorted(point, [points.start, points.stop])), points.stop - points.start
            most = max(1, _SOLVED_VALUES // (count * nodes))
            for first in range(0, slot[own].max(initial=-1) + 1, most):
                gauges = own[(first <= slot[own]) & (slot[own] < first + most)]
                places = point[gauges] - points.start, slot[gauges] - first
                given = np.zeros((count, places[1].max() + 1, nodes), complex)
                given[places] = weights[gauges] if isinstance(weights, np.ndarray) else weights[gauges].toarray()
                per_pu, per_slack_pu = slopes.backwards(given)
                yield gauges, per_pu[places], per_slack_pu[places]

    def change(self, point: Ints, weights: Sparse | np.ndarray) -> tuple[Expression, Expression]:
        """Re(wᴴ dV) for each gauge: what the decisions cause, and what the forecast errors add."""
        slopes, left_out = np.empty((len(point), len(self.inputs))), np.zeros(len(point))
        per_error = np.empty((len(point), self._at_errors.shape[0]), complex)
        for gauges, per_pu, per_slack_pu in self.backwards(point, weights):
            slopes[gauges] = self.per_input(point[gauges], per_pu, per_slack_pu)
            per_error[gauges] = read(self._at_errors, per_pu) / BASE_KVA
            if self.is_lightened:
                left_out[gauges] = (per_pu.conj() * self._left_out_kva[point[gauges]]).real.sum(axis=-1) / BASE_KVA
        effects = abs(slopes) * _in_a_row(self.inputs.span)[point]
        slopes[effects < np.maximum(_ROUNDING * effects.max(axis=-1, keepdims=True, initial=0.0), _NO_SLOPE)] = 0.0
        per_error[abs(per_error) * BASE_KVA < _NO_SLOPE] = 0.0
        errors = self.combined(point, np.hstack([per_error.real, per_error.imag]), self._errors)
        return self.combined(point, slopes, self.inputs.values - self.centre) + left_out, errors

    def combined(self, point: Ints, factors: Floats, values: Expression) -> Expression:
        """Each row of `(gauges, entries)` factors, times the entries of `values` at its point."""
        if not factors.size:
            return as_expression(np.zeros(len(point)))
        gauge, entry = np.nonzero(factors)
        places = gauge, point[gauge] * factors.shape[1] + entry
        weights = sparse.csr_array((factors[gauge, entry], places), (len(point), values.offset.size))
        return Expression(self._model, weights @ self._model.own(values).matrix, weights @ values.offset.ravel())


def _is_crowd(placement: Sparse) -> bool:
    inputs, buses = placement.shape
    return bool(inputs > _CROWD or inputs * buses > _CROWD_ON_BUSES)


def _in_a_row(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _nearest_flows(grid: Grid, injection_kva: np.ndarray) -> tuple[Flows, Floats]:
    """The power flow of as great a share of each point's injections as has one, and that share."""
    share = np.ones((*injection_kva.shape[:-1], 1))
    for _ in range(_MOST_LIGHTENINGS):
        flows = grid.power_flow(share * injection_kva)
        if flows.converged.all():
            return flows, share
        share[~flows.converged] *= _LIGHTER
    raise InputError("the power flow has no solution even with no load. Check the voltages that are held.", ("feeder",))
