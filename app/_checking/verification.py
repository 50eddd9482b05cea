"""The AC check of a schedule."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.market import Market
from flexwright.grid._grid import CURRENT, LOW_VOLTAGE, Grid
from flexwright.grid._powerflow import Flows, power_flow

BREACH_TOLERANCE = 1e-9
_LISTED_BREACHES = 10


@dataclass(frozen=True, kw_only=True)
class Certificate:
    """How often draws of the errors break a chance constraint. Rates are probabilities, from 0 to 1.

    The bound assumes that the draws are independent and come from the distribution that the schedule will meet.

    Attributes:
        name: The chance constraint's name.
        summary: The finding, as a sentence.
        certified: Whether held-out draws bound the rate by `epsilon`.
        exceeded: Whether the rate is clearly above `epsilon`.
        epsilon: The rate that is allowed; `None` if no risk was set.
        scope: What counts as a breach: "individual", "joint" or "horizon", as in `Risk`.
        violation_rate: The share of draws with a breach: in the worst step, or under "horizon" in any.
        upper_bound: A bound on the true rate; `None` unless the draws were held out.
        confidence: The probability with which `upper_bound` holds.
        draws: How many draws were played.
        held_out: Whether the draws had no part in making the schedule.
        under_ac: Whether they were played under AC power flow.
        steps: The steps that were tested, counted from 0; -1 stands for limits that have no step.
        step_rates: The share of draws with a breach in each of `steps`.
    """

    name: str
    summary: str
    certified: bool
    exceeded: bool
    epsilon: float | None
    scope: str
    violation_rate: float
    upper_bound: float | None
    confidence: float
    draws: int
    held_out: bool
    under_ac: bool
    steps: list[int]
    step_rates: list[float]


@dataclass(frozen=True, kw_only=True)
class Verification:
    """What AC power flow says of a schedule, at the forecast, in every step and scenario.

    Voltages, loading, losses and cost are `None` if there was no check, or a power flow had no solution.

    Attributes:
        summary: The finding, in words.
        secure: Whether all limits hold and no risk is clearly exceeded under AC; `None` if there was no check.
        breaches: How many limits are broken, plus power flows with no solution, over all steps and scenarios.
        worst_breaches: Up to ten of them in words, the worst first.
        min_voltage_pu: The lowest voltage at any bus but the slack, in pu.
        max_voltage_pu: The highest voltage at any bus but the slack, in pu.
        max_loading: The highest current of any line over its rating, so 1 at the limit.
        loss_kwh: The baseline's losses over the horizon, in kWh.
        cost: The total with the substation's true power, losses included, in the currency of the prices.
        repair_rounds: How many rounds of repair were run.
        certificates: A `Certificate` for each chance constraint.
    """

    summary: str
    secure: bool | None = None
    breaches: int = 0
    worst_breaches: list[str] = field(default_factory=list)
    min_voltage_pu: float | None = None
    max_voltage_pu: float | None = None
    max_loading: float | None = None
    loss_kwh: float | None = None
    cost: float | None = None
    repair_rounds: int = 0
    certificates: list[Certificate] = field(default_factory=list)

    def _with_certificates(self, certificates: list[Certificate]) -> Verification:
        if not certificates:
            return self
        summary, secure = (
            self.summary.replace("under AC power flow", "under AC power flow at the forecast"),
            self.secure,
        )
        if secure and any(found.exceeded and found.under_ac for found in certificates):
            summary, secure = f"{summary} But errors break the limits more often than allowed.", False
        return replace(self, summary=summary, secure=secure, certificates=certificates)


@dataclass(frozen=True, eq=False)
class AcCheck:
    grid: Grid
    market: Market
    flows: Flows
    excess: Floats  # (scenarios, steps, kinds of limit, buses)

    @staticmethod
    def run(grid: Grid, market: Market, unit_kva: np.ndarray, buses: Sequence[str]) -> AcCheck:
        flows = power_flow(grid.network, grid.injection_kva(unit_kva, buses))
        return AcCheck(grid, market, flows, grid.excess(flows.voltage_pu, flows.loading))

    @property
    def breaches(self) -> int:
        return int((self.excess > BREACH_TOLERANCE).sum() + (~self.flows.converged).sum())

    def _when(self, scenario: int, step: int) -> str:
        return f"step {step}" + (f" ({self.market.scenarios[scenario]})" if len(self.market.scenarios) > 1 else "")

    def _describe(self, scenario: int, step: int, kind: int, bus: int) -> str:
        network, excess, when = (self.grid.network, self.excess[scenario, step, kind, bus], self._when(scenario, step))
        if kind == CURRENT:
            return f"line {network.branch_labels()[bus]} is {100 * excess:.3g} % over its rating in {when}"
        side = "below the floor" if kind == LOW_VOLTAGE else "above the ceiling"
        return f"bus {network.buses[bus]} is {excess:.2g} pu {side} of {self.grid.voltage_pu[kind]:g} pu in {when}"

    def verification(self, other_costs: Mapping[str, float], repair_rounds: int = 0) -> Verification:
        """`other_costs` are the model's; those that the market sets are replaced by their AC values."""
        flows, where = self.flows, np.argwhere(self.excess > BREACH_TOLERANCE)
        worst = [f"the power flow has no solution in {self._when(*at)}" for at in np.argwhere(~flows.converged)]
        worst += [self._describe(*at) for at in where[np.argsort(-self.excess[tuple(where.T)])[:_LISTED_BREACHES]]]
        limited = np.isfinite(self.excess).any() and (
            np.isfinite(self.grid.voltage_pu[1]) or np.isfinite(self.grid.network.rating_kva).any()
        )
        summary = (
            "No limit is broken under AC power flow."
            if limited
            else "AC power flow converges; the feeder has no limits."
        )
        if worst:
            count = f"{self.breaches} limits are" if self.breaches > 1 else "1 limit is"
            summary = f"{count} broken under AC power flow. Worst: {worst[0]}."
        figures: dict[str, Any] = {}
        if flows.converged.all():
            voltage_pu = flows.voltage_pu[..., ~self.grid.network.is_slack]
            figures = {
                "min_voltage_pu": float(voltage_pu.min()),
                "max_voltage_pu": float(voltage_pu.max()),
                "max_loading": float(flows.loading.max()),
                "loss_kwh": float(flows.loss_kw[0].sum() * self.market.horizon.step_h),
                "cost": sum({**other_costs, **self.market.costs(flows.substation_kw, flows.loss_kw)}.values()),
            }
        return Verification(
            summary=summary,
            secure=not worst,
            breaches=self.breaches,
            worst_breaches=worst[:_LISTED_BREACHES],
            repair_rounds=repair_rounds,
            **figures,
        )
