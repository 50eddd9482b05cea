"""One round of successive linearisation: the AC power flow near a schedule, with the feeder's limits on it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._algebra.blocks import Cones
from flexwright.dsl._algebra.expression import Expression, between, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, padded
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import Market
from flexwright.grid._grid import Grid
from flexwright.grid._models.ac_gauges import Gauged, write_gauge
from flexwright.grid._models.ac_limits import write_currents, write_unbalance, write_voltages
from flexwright.grid._models.ac_writer import PU_PER_SHARE, Expansion, Writer
from flexwright.grid._models.formulation import Formulation
from flexwright.grid._models.tangent import Inputs, Tangent
from flexwright.grid._powerflow import Flows


@dataclass(frozen=True, eq=False, kw_only=True)
class AcFormulation(Formulation):
    tangent: Tangent
    give_pu: Expression | None  # (kinds, scenarios, steps), if elastic: of the limits, then of each leeway
    size_kw: float  # typical of the substation's power
    gauged: Sequence[Gauged]
    nodal_prices: Callable[[Floats], Floats]  # from each column's marginal cost, to (steps, buses) per kWh

    def missed_pu(self, point: Floats, flows: Flows) -> Floats:
        """How far what the user's constraints saw at a solution is from its power flow, as `(scenarios, steps)`."""
        of_power = PU_PER_SHARE * abs(flows.substation_kw - self.substation_kw.at(point)) / self.size_kw
        return np.asarray(np.max([of_power, *(one.missed_pu(point, flows) for one in self.gauged)], axis=0))

    def length(self, point: Floats) -> float:
        """How far a solution is from the expansion: the greatest share of an input's range."""
        inputs = self.tangent.inputs
        moved = abs(inputs.values.at(point) - self.tangent.centre)
        return float(np.max(moved[inputs.span > 0] / inputs.span[inputs.span > 0], initial=0.0))


def formulate_ac(
    model: Model,
    market: Market,
    grid: Grid,
    injections: Injections,
    slack_pu: Expression | None,
    expansion: Expansion,
    gauged: Sequence[Gauged],
) -> AcFormulation:
    """For each scenario and step, with dV linear in the decisions::

    floor ≤ |V₀| + Re(conj(V₀) dV) / |V₀| ≤ ceiling        |I₀ + dI| ≤ rating
    substation = dissipated(V₀) + 2 Re(V₀ᴴ G dV) - Σ injections
    """
    if expansion.floor_pu:
        grid = replace(grid, voltage_pu=np.maximum(grid.voltage_pu, [[expansion.floor_pu], [0.0]]))
    inputs = Inputs.of(model, grid, injections, slack_pu)
    centre = inputs.idle if expansion.point is None else inputs.values.at(padded(expansion.point, model.width))
    centre = np.where(np.isnan(centre), inputs.idle, centre)
    tangent = Tangent(model, grid, injections, inputs, centre)
    writer = Writer(model, market, grid, tangent, expansion)
    if np.isfinite(expansion.radius):
        origin, reach = writer.origin("trust_region", "", range(len(inputs))), expansion.radius * inputs.span
        model.require(origin, between(centre - reach, inputs.values, centre + reach))
    substation_kw = writer.write_power(injections)
    write_voltages(writer)
    write_currents(writer)
    write_unbalance(writer)
    for one in gauged:
        write_gauge(writer, one)
    tangent.release()
    detail = "AC power flow is linearised, with the losses' curvature. It holds near one schedule only."
    model.has_dense_rows = inputs.are_crowded
    model.linearisations.append(("feeder", detail))
    return AcFormulation(
        substation_kw,
        uncertain_rows=writer.uncertain_rows,
        uncertain_discs=Cones.join(writer.uncertain_discs, model.width) if writer.uncertain_discs else None,
        stands_for="AC power flow, locally",
        tangent=tangent,
        give_pu=stack(writer.gives_pu) if writer.gives_pu else None,
        size_kw=writer.size_kw,
        gauged=gauged,
        nodal_prices=writer.nodal_prices,
    )
