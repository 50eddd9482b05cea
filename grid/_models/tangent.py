"""The AC power flow near one schedule, as linear expressions of the decisions."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, block_diagonal, selector
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._grid import Grid
from flexwright.grid._powerflow import Flows, power_flow

_LIGHTER, _MOST_LIGHTENINGS = 0.7, 40  # for a point that has no power flow
_CROWD = 200  # inputs a step
_ROUNDING = 1e-10  # of a row's greatest slope
_NO_SLOPE = 1e-13  # of a limited quantity, over an input's whole range
_SOLVED_VALUES = 1_000_000  # points times nodes times gauges at a time, which bounds the memory


@dataclass(frozen=True, eq=False)
class Inputs:
    """What the decisions can change on the feeder. Arrays are `(scenarios, steps, inputs)`.

    A unit with a fixed power factor is one input, and any other is two. The substation's voltage may be the last.
    """

    values: Expression
    bus: Ints  # -1 for the substation's voltage
    kva_per_value: np.ndarray
    idle: Floats
    span: Floats

    @property
    def are_crowded(self) -> bool:
        """Whether a general solver would be slow on dense rows over them all, so that few may be written."""
        return len(self.bus) > _CROWD

    @staticmethod
    def of(model: Model, grid: Grid, injections: Injections, slack_pu: Expression | None) -> Inputs:
        decided, probes = injections.decided(), np.random.default_rng(0).uniform(1, 2, (2, model.width))
        kw, kvar = (np.array([power.at(probe) for probe in probes]) for power in (decided.kw, decided.kvar))
        q_per_p = np.divide(kvar[0], kw[0], out=np.zeros(kw[0].shape), where=kw[0] != 0)
        is_tied = np.isclose(kvar, q_per_p * kw, rtol=1e-9, atol=0).all(axis=(0, 1, 2))
        bus, shape = grid.network.index(decided.buses), kw.shape[1:3]
        parts = [(decided.kw, bus, 1 + 1j * q_per_p * is_tied), (decided.kvar[..., ~is_tied], bus[~is_tied], 1j)]
        if slack_pu is not None:
            parts.append((slack_pu[:, None].broadcast_to((*shape, 1)), np.array([-1]), 0j))
        values = model.own(concatenate([part for part, _, _ in parts], axis=-1))
        least, greatest = model.range_of(values)
        idle = np.clip(0.0, least, greatest)
        if values.shape[-1] > _CROWD:  # only limits near the start are written, and idle devices show few of them
            idle = np.where(np.isfinite(greatest - least), (least + greatest) / 2, idle)
        if slack_pu is not None:
            idle[..., -1] = grid.slack_pu
        return Inputs(
            values,
            np.concatenate([buses for _, buses, _ in parts]),
            np.concatenate([np.broadcast_to(direction, part.shape) for part, _, direction in parts], axis=-1),
            idle,
            np.where(np.isfinite(greatest - least), greatest - least, BASE_KVA),
        )


class Tangent:
    """f(V) ≈ f(V₀) + Re(wᴴ dV), for any gauge f with the weights w at the power flow V₀ of the inputs `centre`.

    Weights are `(points, gauges, nodes)`, with the scenarios and steps in one row of points.
    """

    def __init__(self, model: Model, grid: Grid, injections: Injections, inputs: Inputs, centre: Floats) -> None:
        self.inputs, self.centre, self._model = inputs, centre, model
        self._at_buses = selector(inputs.bus, len(grid.network))
        injection_kva = grid.injection_kva(injections.constant_kva, injections.buses) + self.injected_kva(centre)
        slack_pu = centre[..., -1] if (inputs.bus < 0).any() else grid.slack_pu
        self.flows, share = _nearest_flows(grid, injection_kva, slack_pu)
        self.is_lightened = bool((share < 1).any())
        self._left_out_kva = _in_a_row((1 - share) * injection_kva)
        self.slopes = self.flows.slopes()
        has_error = np.diff(injections.error_kw.matrix.indptr).reshape(injections.kw.shape)
        uncertain = np.flatnonzero(has_error.any(axis=(0, 1)))
        self.uncertain_buses = grid.network.index(injections.buses)[uncertain]
        self._errors = concatenate([injections.error_kw[..., uncertain], injections.error_kvar[..., uncertain]], -1)

    @property
    def voltage(self) -> np.ndarray:
        return _in_a_row(self.flows.phasor_pu)

    def injected_kva(self, values: Floats) -> np.ndarray:
        """From `(scenarios, steps, ..., inputs)` to the buses."""
        direction = np.expand_dims(self.inputs.kva_per_value, tuple(range(2, values.ndim - 1)))
        unit_kva = (values * direction).reshape(int(np.prod(values.shape[:-1])), values.shape[-1])
        return np.asarray((unit_kva @ self._at_buses).reshape(*values.shape[:-1], -1))

    def batches(self, gauges: int) -> list[slice]:
        size = max(1, _SOLVED_VALUES // self.voltage.size)
        return [slice(first, first + size) for first in range(0, gauges, size)]

    def per_input(self, per_pu: np.ndarray, per_slack_pu: Floats) -> Floats:
        """Slopes by terminal, as `Slopes.backwards` gives them, into slopes by input."""
        direction = _in_a_row(self.inputs.kva_per_value)[:, None]
        per_value = (per_pu[..., self.inputs.bus].conj() * direction).real / BASE_KVA
        return np.where(self.inputs.bus < 0, per_slack_pu[..., None], per_value)

    def change(self, weights: np.ndarray) -> tuple[Expression, Expression]:
        """Re(wᴴ dV) as `(scenarios, steps, gauges)`: what the decisions cause, and what the forecast errors add."""
        per_pu, per_slack_pu = self.slopes.backwards(weights)
        slopes = self.per_input(per_pu, per_slack_pu)
        effects = abs(slopes) * _in_a_row(self.inputs.span)[:, None]
        slopes[effects < np.maximum(_ROUNDING * effects.max(axis=-1, keepdims=True, initial=0.0), _NO_SLOPE)] = 0.0
        left_out = (per_pu.conj() * self._left_out_kva[:, None]).real.sum(axis=-1) / BASE_KVA
        decided = self.combined(slopes, self.inputs.values - self.centre)
        per_error = per_pu[..., self.uncertain_buses] / BASE_KVA
        per_error[abs(per_error) * BASE_KVA < _NO_SLOPE] = 0.0
        errors = self.combined(np.concatenate([per_error.real, per_error.imag], axis=-1), self._errors)
        return decided + left_out.reshape(decided.shape), errors

    def combined(self, factors: Floats, values: Expression) -> Expression:
        """Each point's `(gauges, entries)` factors times its entries of `values`."""
        (points, _, entries), shape = factors.shape, (*values.shape[:2], factors.shape[1])
        if not factors.size:
            return as_expression(np.zeros(shape))
        blocks = block_diagonal(factors).tocsr()
        blocks.eliminate_zeros()
        matrix = blocks @ self._model.own(values).matrix
        offset = np.einsum("pge,pe->pg", factors, values.offset.reshape(points, entries))
        return Expression(self._model, sparse.csr_array(matrix), offset.reshape(shape))


def _in_a_row(values: np.ndarray) -> np.ndarray:
    return values.reshape(values.shape[0] * values.shape[1], *values.shape[2:])


def _nearest_flows(grid: Grid, injection_kva: np.ndarray, slack_pu: Floats | None) -> tuple[Flows, Floats]:
    """The power flow of as great a share of each point's injections as has one, and that share."""
    share = np.ones((*injection_kva.shape[:-1], 1))
    for _ in range(_MOST_LIGHTENINGS):
        flows = power_flow(grid.network, share * injection_kva, slack_pu)
        if flows.converged.all():
            return flows, share
        share[~flows.converged] *= _LIGHTER
    raise InputError("the power flow has no solution even with no load. Check the voltages that are held.", ("feeder",))
