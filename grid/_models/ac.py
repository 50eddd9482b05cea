"""One round of successive linearisation: the AC power flow near a schedule, with the feeder's limits on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import Expression, as_expression, between, concatenate, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, padded, selector
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.grid._circuit import BASE_KVA, read
from flexwright.grid._grid import BREACH_TOLERANCE, CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Grid
from flexwright.grid._models.curvature import add_curvature
from flexwright.grid._models.formulation import Formulation, current_wording, voltage_wording
from flexwright.grid._models.tangent import Inputs, Tangent
from flexwright.grid._models.watched import REGIONS, as_slots, fits_whole, nearest_by_region, thinned
from flexwright.grid._powerflow import power_flow

PU_PER_SHARE = 0.1
"""Weighs breaches against each other: 1 % too much current or power counts as 0.001 pu of voltage."""

_NEAR_PU = 2e-3
_AT_THE_LIMIT_PU = 1e-4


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


@dataclass(frozen=True, eq=False, kw_only=True)
class AcFormulation(Formulation):
    tangent: Tangent
    give_pu: Expression | None  # (2, scenarios, steps), if elastic: of the limits, and of the substation's power
    size_kw: float  # typical of the substation's power
    nodal_prices: Callable[[Floats], Floats]  # from each column's marginal cost, to (steps, buses) per kWh

    def length(self, point: Floats) -> float:
        """How far a solution is from the expansion: the greatest share of an input's range."""
        inputs = self.tangent.inputs
        moved = abs(inputs.values.at(point) - self.tangent.centre)
        return float(np.max(moved[inputs.span > 0] / inputs.span[inputs.span > 0], initial=0.0))


def formulate_ac(
    model: Model, market: Market, grid: Grid, injections: Injections, slack_pu: Expression | None, expansion: Expansion
) -> AcFormulation:
    """For each scenario and step, with dV linear in the decisions::

    floor ≤ |V₀| + Re(conj(V₀) dV) / |V₀| ≤ ceiling        |I₀ + dI| ≤ rating
    substation = dissipated(V₀) + 2 Re(V₀ᴴ G dV) - Σ injections
    """
    if expansion.floor_pu:
        grid = replace(grid, voltage_pu=np.maximum(grid.voltage_pu, [[expansion.floor_pu], [0.0]]))
    inputs = Inputs.of(model, grid, injections, slack_pu)
    centre = inputs.idle if expansion.point is None else inputs.values.at(padded(expansion.point, model.width))
    tangent = Tangent(model, grid, injections, inputs, centre)
    writer = _Writer(model, market, grid, tangent, expansion)
    if np.isfinite(expansion.radius):
        origin, reach = writer.origin("trust_region", "", range(len(inputs.bus))), expansion.radius * inputs.span
        model.require(origin, between(centre - reach, inputs.values, centre + reach))
    substation_kw = writer.write_power(injections)
    writer.write_voltages()
    writer.write_currents()
    detail = "AC power flow is linearised, with the losses' curvature. It holds near one schedule only."
    model.has_dense_rows = inputs.are_crowded
    model.linearisations.append(("feeder", detail))
    return AcFormulation(
        substation_kw,
        uncertain_rows=writer.uncertain_rows,
        uncertain_discs=writer.uncertain_discs,
        stands_for="AC power flow, locally",
        tangent=tangent,
        give_pu=stack(writer.gives_pu) if writer.gives_pu else None,
        size_kw=writer.size_kw,
        nodal_prices=writer.nodal_prices,
    )


@dataclass(frozen=True, eq=False)
class _Probe:
    """Columns that are fixed at 0 and added to gauges, so that their marginal costs are the gauges' prices."""

    columns: Ints
    point: Ints
    weights: Sparse  # (columns, nodes)


@dataclass(eq=False)
class _Writer:
    model: Model
    market: Market
    grid: Grid
    tangent: Tangent
    expansion: Expansion
    uncertain_rows: list[Rows] = field(default_factory=list)
    uncertain_discs: Cones | None = None
    probes: list[_Probe] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.network, self.points = self.grid.network, len(self.tangent.voltage)
        self.size_kw = max(float(abs(self.tangent.flows.injection_kva).sum(axis=-1).max()), 1e-9)
        self.size_kw += float(self.tangent.inputs.span[..., self.tangent.inputs.bus >= 0].max(initial=0.0))
        self.give_pu: Expression | None = None
        if self.expansion.is_elastic:  # it may go below zero, which keeps the steps with room away from their limits
            self.give_pu = self.model.variable(Origin("feeder.give_pu", self.market.shape, self.market.axes), -_NEAR_PU)
        self.gives_pu = [] if self.give_pu is None else [self.give_pu]

    def origin(self, name: str, axis: str, labels: Any, key: str = "source") -> Origin:
        axes = (*self.market.axes, Axis(axis, labels))
        return Origin(f"feeder.{name}", (*self.market.shape, len(labels)), axes, self.model.locate(("feeder", key)))

    def write_power(self, injections: Injections) -> Expression:
        """Price the losses, and return the substation's power."""
        model, market, flows, circuit = self.model, self.market, self.tangent.flows, self.network.circuit
        drops = read(circuit.drops, self.tangent.voltage)[:, None]
        conductances = np.array([circuit.conductance_pu, circuit.conductance_pu * circuit.is_loss])
        self._power_weights = 2 * BASE_KVA * read(circuit.drops.conj().T, conductances * drops)
        change_kw, _ = self.tangent.change(self._power_weights)
        dissipated_kw = flows.substation_kw + flows.injection_kva.real.sum(axis=-1)
        fixed_kw = self.grid.fixed_injection_kva.real.sum(axis=-1)
        origin = Origin("feeder.substation", market.shape, market.axes)
        self._substation_probe = model.add_columns(origin.part("probe"), 0.0, 0.0)
        substation_kw: Expression = change_kw[..., 0] - injections.kw.sum(-1) + (dissipated_kw - fixed_kw)
        substation_kw += model.column(self._substation_probe)
        if self.give_pu is not None:
            give_kw = model.variable(origin.part("give_kw"), -2 * self.size_kw, 2 * self.size_kw)
            needed_pu = model.variable(origin.part("give_pu"), 0.0)
            sides = stack([give_kw, -give_kw], -1) * (PU_PER_SHARE / self.size_kw)
            model.require(origin.part("give", 2), sides <= needed_pu[..., None])
            self.gives_pu.append(needed_pu)
            return substation_kw + give_kw
        if market.loss_per_kwh.any():
            loss_kw = change_kw[BASELINE, :, 1] + flows.loss_kw[BASELINE]
            model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * loss_kw)
        add_curvature(model, market, self.tangent, market.cost_per_lost_kw(flows.substation_kw))
        return substation_kw

    def _watched(self, excesses: list[Floats], place: Ints, suspects: Mask | None, rows_each: int) -> tuple[Ints, Mask]:
        inputs, limits = len(self.tangent.inputs.bus), len(place)
        if fits_whole(self.points, rows_each * limits, inputs, len(self.network)):
            return as_slots(np.ones((self.points, limits), bool))
        if self.expansion.is_whole:
            raise InputError("this feeder is too large to export under `ac`. Name another model.", ("feeder", "model"))
        chosen = nearest_by_region(excesses, place, REGIONS)
        if self.tangent.inputs.are_crowded and not len(self.tangent.uncertain_buses):
            chosen = thinned(chosen, excesses, _NEAR_PU / (PU_PER_SHARE if rows_each > 1 else 1.0))
        return as_slots(chosen if suspects is None else chosen | suspects.reshape(chosen.shape))

    def _changes(self, gauges: Sparse, slots: Ints, turns: np.ndarray) -> tuple[Expression, Expression]:
        """Re(conj(turn) · gauge · dV) for each of the `(points, slots)`, flat: by decisions, and by errors."""
        parts = []
        for batch in self.tangent.batches(slots.shape[1]):
            rows = gauges[slots[:, batch].ravel()].conj().toarray().reshape(self.points, -1, gauges.shape[1])
            parts.append(self.tangent.change(rows * turns[:, batch, None]))
        decided, errors = (concatenate(list(kind), axis=-1).reshape(-1) for kind in zip(*parts, strict=True))
        return decided, errors

    def _probe(self, origins: Origins, is_near: Mask, point: Ints, gauges: Sparse, turns: np.ndarray) -> Expression:
        """An entry for each of `origins`. Only a limit that is near, or under a risk, can have a price."""
        probed = np.flatnonzero(
            (is_near | bool(len(self.tangent.uncertain_buses))) & (self.expansion.point is not None)
        )
        columns = self.model.add_columns(origins[probed].part("probe"), 0.0, 0.0)
        self.probes.append(_Probe(columns, point[probed], gauges[probed].conj() * turns[probed, None]))
        probes: Expression = self.model.column(columns) @ selector(probed, len(origins))
        return probes

    def _cushioned(self, excess: Floats, per_pu: float) -> Floats:
        """How far inside each limit to stay. One that is kept may stay where it is, so none gets too tight."""
        cushion = self.expansion.cushion_pu * per_pu
        return np.where(excess <= BREACH_TOLERANCE, np.minimum(cushion, -excess), cushion)

    def _give(self, point: Ints) -> Expression:
        return as_expression(0.0) if self.give_pu is None else self.give_pu.reshape(-1)[point]

    def write_voltages(self) -> None:
        model, network, grid, suspects = self.model, self.network, self.grid, self.expansion.suspects
        limited = np.flatnonzero(~network.is_slack & ((grid.voltage_pu[0] > 0) | np.isfinite(grid.voltage_pu[1])))
        if not limited.size:
            return
        phasor, (floor_pu, ceiling_pu) = self.tangent.voltage[:, limited], grid.voltage_pu[:, limited]
        excesses = [floor_pu - abs(phasor), abs(phasor) - ceiling_pu]
        suspects = None if suspects is None else suspects[:, :, LOW_VOLTAGE] | suspects[:, :, HIGH_VOLTAGE]
        slots, is_used = self._watched(excesses, network.walk[limited], _among(suspects, limited), 1)
        origin = self.origin("voltage", "bus", np.take(network.buses, limited), "voltage_pu")
        alone_pu = power_flow(network, grid.fixed_injection_kva, grid.slack_pu).voltage_pu[:, limited]
        model.wordings.append((origin, voltage_wording(grid.voltage_pu[:, limited], None, alone_pu)))
        if not is_used.any():
            return
        gauges, turns = network.circuit.terminals[limited], np.take_along_axis(phasor / abs(phasor), slots, axis=1)
        change, errors = (part[is_used.ravel()] for part in self._changes(gauges, slots, turns))
        point, bus = np.nonzero(is_used)[0], slots[is_used]
        origins, (under, over) = Origins.of(origin, point * len(limited) + bus), (one[point, bus] for one in excesses)
        probe = self._probe(origins, np.maximum(under, over) > -_NEAR_PU, point, gauges[bus], turns[is_used])
        voltage_pu, give_pu = change + abs(phasor[point, bus]) + probe, self._give(point)
        lower, upper = floor_pu[bus] + self._cushioned(under, 1.0), ceiling_pu[bus] - self._cushioned(over, 1.0)

        def rows_for(values: Expression) -> Rows:
            if self.give_pu is None:
                return model.as_rows(origins, between(lower, values, upper))
            sides = between(lower, values + give_pu, np.inf), between(-np.inf, values - give_pu, upper)
            return Rows.join([model.as_rows(origins, side) for side in sides], model.width)

        rows = rows_for(voltage_pu)
        is_binding = np.resize(np.maximum(under, over) > -_AT_THE_LIMIT_PU, len(rows)) & (
            self.expansion.point is not None
        )
        model.rows.append(rows[is_binding])
        model.rarely_binding.append(rows[~is_binding])
        if not errors.is_constant:
            rows = rows_for(voltage_pu + errors)
            self.uncertain_rows.append(rows[model.random_rows(rows.matrix)])

    def write_currents(self) -> None:
        model, network, (branch, gauges) = self.model, self.network, self.network.rated_ends
        if not branch.size:
            return
        phasor, suspects = read(gauges, self.tangent.voltage), self.expansion.suspects
        suspects = _among(None if suspects is None else suspects[:, :, CURRENT], branch)
        slots, is_used = self._watched([abs(phasor) - 1], network.walk[network.ends[1, branch]], suspects, 2)
        if not is_used.any():
            return
        turns = np.exp(1j * np.angle(np.take_along_axis(phasor, slots, axis=1)))
        along, across = (
            [part[is_used.ravel()] for part in self._changes(gauges, slots, turns * quarter)] for quarter in (1, 1j)
        )
        point, end = np.nonzero(is_used)[0], slots[is_used]
        origin = self.origin("current", "line", np.take(network.branch_labels(), branch), "max_current_ka")
        origins, loading = Origins.of(origin, point * len(branch) + end), abs(phasor[point, end])
        probe = self._probe(origins, loading - 1 > -_NEAR_PU / PU_PER_SHARE, point, gauges[end], turns[is_used])
        allowed = 1 - self._cushioned(loading - 1, 1 / PU_PER_SHARE) + self._give(point) / PU_PER_SHARE
        members = stack([as_expression(allowed).broadcast_to(loading.shape), along[0] + loading + probe, across[0]], -1)
        rating_kva = network.rating_kva.min(axis=0)[branch]
        model.wordings.append((origin, current_wording(rating_kva)))
        if self.tangent.inputs.are_crowded:  # the cone's tangent; later rounds turn it
            model.rarely_binding.append(model.as_rows(origins, (members[:, 1] - members[:, 0]) * rating_kva[end] <= 0))
        else:
            model.cones.append(model.as_cones(origins, members * rating_kva[end, None]))
        if not (errors := stack([np.zeros(len(point)), along[1], across[1]], -1)).is_constant:
            discs = model.as_cones(origins, (members + errors) * rating_kva[end, None])
            self.uncertain_discs = discs[np.flatnonzero(model.random_rows(discs.matrix).reshape(-1, 3).any(axis=1))]

    def nodal_prices(self, marginal_costs: Floats) -> Floats:
        """Σ price · ∂gauge/∂load, over the substation's power, the losses and the limits, and over the scenarios."""
        market, per_kw = self.market, np.zeros((*self.market.shape, 2))
        per_kw[..., 0] = marginal_costs[self._substation_probe]
        per_kw[BASELINE, :, 1] = market.horizon.step_h * market.loss_per_kwh
        weights = np.einsum("pg,pgn->pn", per_kw.reshape(-1, 2), self._power_weights)
        for probe in self.probes:
            weights += (selector(probe.point, self.points).T * marginal_costs[probe.columns]) @ probe.weights
        per_pu, _ = self.tangent.slopes.backwards(weights[:, None])
        per_load_kw = per_kw[..., :1] - per_pu.real.reshape(*market.shape, -1) / BASE_KVA
        return np.asarray(per_load_kw.sum(axis=0) / market.horizon.step_h)


def _among(suspects: Mask | None, limits: Ints) -> Mask | None:
    return None if suspects is None else suspects[..., limits]
