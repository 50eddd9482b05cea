"""A schedule's AC power flow, against the feeder's limits."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.grid._grid import BREACH_TOLERANCE, CURRENT, LOW_VOLTAGE, UNBALANCE, Grid
from flexwright.grid._powerflow import Flows


@dataclass(frozen=True, eq=False)
class AcCheck:
    grid: Grid
    market: Market
    unit_kva: np.ndarray  # (scenarios, steps, units)
    flows: Flows
    excess: Floats  # (scenarios, steps, kinds of limit, buses)

    @staticmethod
    def run(grid: Grid, market: Market, unit_kva: np.ndarray, buses: Sequence[str]) -> AcCheck:
        flows = grid.flows(unit_kva, buses)
        return AcCheck(grid, market, unit_kva, flows, grid.excess_of(flows))

    @property
    def breaches(self) -> int:
        return int((self.excess > BREACH_TOLERANCE).sum() + (~self.flows.converged).sum())

    def _when(self, scenario: int, step: int) -> str:
        step += self.market.horizon._first_step
        return f"step {step}" + (f" ({self.market.scenarios[scenario]})" if len(self.market.scenarios) > 1 else "")

    def _describe(self, scenario: int, step: int, kind: int, bus: int) -> str:
        network, excess, when = (self.grid.network, self.excess[scenario, step, kind, bus], self._when(scenario, step))
        if kind == CURRENT:
            return f"line {network.branch_labels()[bus]} is {100 * excess:.3g} % over its rating in {when}"
        if kind == UNBALANCE:
            site, limit = self.grid.phased.three_phase_sites()[bus], self.grid.max_unbalance or 0.0
            return f"bus {site} has an unbalance of {100 * (limit + excess):.4g} %, above {100 * limit:g} %, in {when}"
        side = "below the floor" if kind == LOW_VOLTAGE else "above the ceiling"
        return f"bus {network.buses[bus]} is {excess:.2g} pu {side} of {self.grid.voltage_pu[kind, bus]:g} pu in {when}"

    def worst(self, count: int) -> list[str]:
        """The worst breaches in words, after any power flow that has no solution."""
        where = np.argwhere(self.excess > BREACH_TOLERANCE)
        found = [f"the power flow has no solution in {self._when(*at)}" for at in np.argwhere(~self.flows.converged)]
        return found + [self._describe(*at) for at in where[np.argsort(-self.excess[tuple(where.T)])[:count]]]

    def figures(self) -> dict[str, float]:
        """Those of a `Verification`, if every power flow has a solution."""
        if not (flows := self.flows).converged.all():
            return {}
        voltage_pu = flows.voltage_pu[..., ~self.grid.network.is_slack]
        return {
            "min_voltage_pu": float(voltage_pu.min()),
            "max_voltage_pu": float(voltage_pu.max()),
            "max_loading": float(flows.loading.max()),
            "loss_kwh": float(flows.loss_kw[BASELINE].sum() * self.market.horizon.step_h),
        }
