"""A problem as declared so far, and its formulation with the feeder and the market."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Chance, Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.risk import Risk
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._scheduling.feeder import Feeder
from flexwright.dsl._scheduling.fleet import Injections, Installed
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.market import Market
from flexwright.dsl._scheduling.participation import add_forecast_errors
from flexwright.grid._grid import Grid
from flexwright.grid._models.formulation import Formulation, Margins
from flexwright.grid._models.learned import LearnedFeeder, RiskLevel, formulate_learned
from flexwright.grid._models.lindistflow import formulate_lindistflow, lossless_substation_kw
from flexwright.grid._models.socp import formulate_socp
from flexwright.learning._readings import History

LIMITS = "limits"
"""The name of the chance constraint on the feeder and the devices."""


@dataclass(eq=False)
class Case:
    """`model` holds the devices and the user's own algebra. The feeder is added afresh for each solve."""

    model: Model
    market: Market | None = None
    feeder: Feeder | None = None
    grid: Grid | None = None
    learned: LearnedFeeder | None = None
    history: History | None = None
    forecast_error: ForecastError | None = None
    risk: Risk | None = None
    fleet: list[Installed] = field(default_factory=list)
    variables: dict[str, Expression] = field(default_factory=dict)
    substation_kw: Expression | None = None  # exists once the user's algebra names it

    def with_errors(self) -> Case:
        """With the renewables' errors and the generators' response, which need the whole fleet to be known."""
        if self.forecast_error is None or self.market is None:
            return self
        model = self.model.copy()
        with under("forecast_error"):
            if self.learned and self.risk and self.risk.method not in ("auto", "quantile"):
                raise InputError(
                    "a learned feeder carries its risk in a quantile network. Set risk.method to quantile."
                )
            if self.feeder and self.feeder.model == "socp" and self.risk:
                raise InputError("`model: socp` takes no chance constraints. Use lindistflow or learned.")
            fleet = add_forecast_errors(
                model,
                self.market.horizon,
                self.fleet,
                self.forecast_error,
                respond=bool(self.risk and not self.learned),
            )
        return replace(self, model=model, fleet=fleet, forecast_error=None)

    def risk_level(self, scales: Mapping[int, float]) -> RiskLevel | None:
        """What a learned feeder's quantile network must serve, if there are errors and a risk."""
        units = [(unit, label) for unit in self.fleet for label in unit.unit_labels]
        plants = {f"{unit.name}@{label}": at for at, (unit, label) in enumerate(units) if unit.error_kw is not None}
        if self.risk is None or self.market is None or not plants:
            return None
        return RiskLevel(
            self.risk.epsilon / (self.market.horizon.steps if self.risk.scope == "horizon" else 1), plants, scales
        )

    def formulate(self, margins: Margins = 0.0, scales: Mapping[int, float] | None = None) -> Formulated:
        model = self.model.copy()
        if self.market is None:
            return Formulated(model, None, None, [*model.chances])
        injections = Injections.of(model, self.market, self.fleet)
        feeder = self._formulate_feeder(model, self.market, injections, margins, scales or {})
        if self.substation_kw is not None:
            balance = Origin("substation.balance", self.market.shape, self.market.axes)
            model.require(balance, self.substation_kw == feeder.substation_kw)
        self.market.formulate(model, feeder.substation_kw)
        chances = [*model.chances]
        if model.uncertain_limits or not injections.error_kw.is_constant:
            rows = Rows.join([*model.uncertain_limits, *feeder.uncertain_rows], model.width)
            own = sum(map(len, feeder.uncertain_rows))
            chances.append(
                Chance(
                    LIMITS,
                    ("risk",),
                    self.risk or Risk(epsilon=0.05),
                    rows,
                    feeder.uncertain_discs,
                    own,
                    self.risk is not None,
                )
            )
        model.chances = [chance for chance in chances if chance.is_enforced]
        return Formulated(model, injections, feeder, chances)

    def _formulate_feeder(
        self, model: Model, market: Market, injections: Injections, margins: Margins, scales: Mapping[int, float]
    ) -> Formulation:
        if self.learned is not None and self.learned.sets:
            return formulate_learned(model, market, self.learned, injections, margins, self.risk_level(scales))
        if self.learned is not None:  # not trained yet
            self.learned.require_sees(injections.buses)
            return Formulation(self.learned.lossless_substation_kw(injections))
        if self.feeder is None or self.grid is None:
            return Formulation(-injections.kw.sum(-1))
        if self.feeder.model == "socp":
            return formulate_socp(model, market, self.grid, injections, margins)
        if self.feeder.model == "none":
            return Formulation(lossless_substation_kw(self.grid, injections))
        return formulate_lindistflow(model, market, self.grid, injections, margins)


@dataclass(frozen=True, eq=False)
class Formulated:
    model: Model
    injections: Injections | None
    feeder: Formulation | None
    chances: list[Chance]  # also those that are only reported

    def costs(self, point: Floats) -> dict[str, float]:
        costs: dict[str, float] = {}
        for name, cost in self.model.costs:
            costs[name] = costs.get(name, 0.0) + float(cost.at(point))
        return costs

    def unit_kva(self, point: Floats) -> np.ndarray:
        assert self.injections is not None
        return np.asarray(self.injections.kw.at(point) + 1j * self.injections.kvar.at(point))
