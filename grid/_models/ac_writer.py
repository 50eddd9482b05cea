"""What all parts of one linearisation share: the power flow's slopes, their prices, and how limits give way."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import Expression, as_expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._grid import Grid
from flexwright.grid._models.curvature import add_curvature
from flexwright.grid._models.tangent import Tangent

PU_PER_SHARE = 0.1
"""Weighs breaches against each other: 1 % too much current or power counts as 0.001 pu of voltage."""

NEAR_PU = 2e-3


@dataclass(frozen=True, eq=False)
class Expansion:
    """Where the power flow is linearised, and how."""

    point: Floats | None = None  # over the declared model; without one, the devices are idle
    radius: float = np.inf  # how far each input may move, as a share of its range
    cushion_pu: float = 1e-7  # kept from each limit, for what the linearisation and the solver leave out
    suspects: Mask | None = None  # limits that earlier rounds broke, in the layout of an excess
    floor_pu: float = 0.0  # a floor for every bus, to lead away from a collapse
    is_elastic: bool = False  # whether the limits give way, and the cost is their breach
    is_whole: bool = False  # whether every limit must be written


@dataclass(frozen=True, eq=False)
class _Probe:
    """Columns that are fixed at 0 and added to gauges, so that their marginal costs are the gauges' prices."""

    columns: Ints
    point: Ints
    weights: Sparse  # (columns, nodes)


@dataclass(eq=False)
class Writer:
    model: Model
    market: Market
    grid: Grid
    tangent: Tangent
    expansion: Expansion
    uncertain_rows: list[Rows] = field(default_factory=list)
    uncertain_discs: list[Cones] = field(default_factory=list)
    probes: list[_Probe] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.network, self.points = self.grid.network, len(self.tangent.voltage)
        self.size_kw = max(float(abs(self.tangent.flows.given_kva).sum(axis=-1).max()), 1e-9)
        self.size_kw += float(self.tangent.inputs.span[..., ~self.tangent.inputs.is_slack].max(initial=0.0))
        self.give_pu: Expression | None = None
        if self.expansion.is_elastic:  # it may go below zero, which keeps the steps with room away from their limits
            self.give_pu = self.model.variable(Origin("feeder.give_pu", self.market.shape, self.market.axes), -NEAR_PU)
        self.gives_pu = [] if self.give_pu is None else [self.give_pu]

    def origin(self, name: str, axis: str, labels: Any, key: str = "source") -> Origin:
        axes = (*self.market.axes, Axis(axis, labels))
        return Origin(f"feeder.{name}", (*self.market.shape, len(labels)), axes, self.model.locate(("feeder", key)))

    def write_power(self, injections: Injections) -> Expression:
        """Price the losses, and return the substation's power."""
        model, market, flows = self.model, self.market, self.tangent.flows
        self._power_weights = flows.power_weights()
        every, weights = np.arange(self.points), self._power_weights.reshape(2 * self.points, -1)
        change_kw = self.tangent.change(np.repeat(every, 2), weights)[0].reshape((*market.shape, 2))
        dissipated_kw = flows.substation_kw + flows.given_kva.real.sum(axis=-1)
        fixed_kw = self.grid.fixed_injection_kva.real.sum(axis=-1)
        origin = Origin("feeder.substation", market.shape, market.axes)
        self._substation_probe = model.add_columns(origin.part("probe"), 0.0, 0.0)
        substation_kw: Expression = change_kw[..., 0] - injections.kw.sum(-1) + (dissipated_kw - fixed_kw)
        substation_kw += model.column(self._substation_probe)
        leeway_kw = self.leeway(Origins.of(origin), every, PU_PER_SHARE / self.size_kw, 2 * self.size_kw)
        substation_kw += leeway_kw.reshape(market.shape)
        if self.expansion.is_elastic:
            return substation_kw
        if market.loss_per_kwh.any():
            loss_kw = change_kw[BASELINE, :, 1] + flows.loss_kw[BASELINE]
            model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * loss_kw)
        add_curvature(model, market, self.tangent, market.cost_per_lost_kw(flows.substation_kw))
        return substation_kw

    def changes(self, point: Ints, gauges: Sparse, turns: np.ndarray) -> tuple[Expression, Expression]:
        """Re(conj(turn) · gauge · dV) for each gauge, at its `point`: by decisions, and by errors."""
        return self.tangent.change(point, (gauges.conj() * turns[:, None]).tocsr())

    def probe(self, origins: Origins, is_near: Mask, point: Ints, gauges: Sparse, turns: np.ndarray) -> Expression:
        """An entry for each of `origins`. Only a limit that is near, or under a risk, can have a price."""
        probed = np.flatnonzero((is_near | self.tangent.has_errors) & (self.expansion.point is not None))
        columns = self.model.add_columns(origins[probed].part("probe"), 0.0, 0.0)
        self.probes.append(_Probe(columns, point[probed], gauges[probed].conj() * turns[probed, None]))
        probes: Expression = self.model.column(columns) @ selector(probed, len(origins))
        return probes

    def leeway(self, origins: Origins, point: Ints, pu_per_value: float, most: float = np.inf) -> Expression:
        """By how much a quantity that the user's constraints may name is allowed to be off. Only if elastic."""
        if not self.expansion.is_elastic:
            return as_expression(np.zeros(len(point)))
        model, market = self.model, self.market
        leeway = model.variable(origins.part("give"), -most, most)
        needed_pu = model.variable(Origin(f"{origins.arrays[0].name}.give_pu", market.shape, market.axes), 0.0)
        for side, sign in (("give_up", 1), ("give_down", -1)):
            model.require(origins.part(side), sign * pu_per_value * leeway <= needed_pu.reshape(-1)[point])
        self.gives_pu.append(needed_pu)
        return leeway

    def give(self, point: Ints) -> Expression:
        return as_expression(0.0) if self.give_pu is None else self.give_pu.reshape(-1)[point]

    def nodal_prices(self, marginal_costs: Floats) -> Floats:
        """Σ price · ∂gauge/∂load, over the substation's power, the losses and the limits, and over the scenarios."""
        market, per_kw = self.market, np.zeros((*self.market.shape, 2))
        per_kw[..., 0] = marginal_costs[self._substation_probe]
        per_kw[BASELINE, :, 1] = market.horizon.step_h * market.loss_per_kwh
        weights = np.einsum("pg,pgn->pn", per_kw.reshape(-1, 2), self._power_weights)
        for probe in self.probes:
            weights += (selector(probe.point, self.points).T * marginal_costs[probe.columns]) @ probe.weights
        per_pu = np.vstack([slopes.backwards(weights[points, None])[0] for points, slopes in self.tangent.slopes])
        self.tangent.release()
        per_load_kw = per_kw[..., :1] - per_pu.real.reshape(*market.shape, -1) / BASE_KVA
        return np.asarray(per_load_kw.sum(axis=0) / market.horizon.step_h)
