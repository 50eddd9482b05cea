"""A problem as declared so far, and its formulation with the feeder and the market."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._devices.fleet import Injections, Installed
from flexwright.dsl._expression import Expression
from flexwright.dsl._feeder import Feeder
from flexwright.dsl._market import Market
from flexwright.dsl._model import Model
from flexwright.dsl._origins import Origin
from flexwright.dsl._random import Risk
from flexwright.grid._formulation import Formulation, Margins
from flexwright.grid._grid import Grid
from flexwright.grid._learned import LearnedFeeder, formulate_learned
from flexwright.grid._lindistflow import formulate_lindistflow, lossless_substation_kw
from flexwright.grid._socp import formulate_socp


@dataclass(eq=False)
class Case:
    """`model` holds the devices and the user's own algebra. The feeder is added afresh for each solve."""

    model: Model
    market: Market | None = None
    feeder: Feeder | None = None
    grid: Grid | None = None
    learned: LearnedFeeder | None = None
    risk: Risk | None = None
    fleet: list[Installed] = field(default_factory=list)
    variables: dict[str, Expression] = field(default_factory=dict)
    substation_kw: Expression | None = None  # exists once the user's algebra names it

    def formulate(self, margins: Margins = 0.0) -> Formulated:
        model = self.model.copy()
        if self.market is None:
            return Formulated(model, None, None)
        injections = Injections.of(model, self.market, self.fleet)
        feeder = self._formulate_feeder(model, self.market, injections, margins)
        if self.substation_kw is not None:
            balance = Origin("substation.balance", self.market.shape, self.market.axes)
            model.require(balance, self.substation_kw == feeder.substation_kw)
        self.market.formulate(model, feeder.substation_kw)
        return Formulated(model, injections, feeder)

    def _formulate_feeder(self, model: Model, market: Market, injections: Injections, margins: Margins) -> Formulation:
        if self.feeder is None or self.grid is None:
            return Formulation(-injections.kw.sum(-1))
        if self.learned is not None:
            return formulate_learned(model, market, self.grid, self.learned, injections, margins)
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

    def costs(self, point: Floats) -> dict[str, float]:
        costs: dict[str, float] = {}
        for name, cost in self.model.costs:
            costs[name] = costs.get(name, 0.0) + float(cost.at(point))
        return costs

    def unit_kva(self, point: Floats) -> np.ndarray:
        assert self.injections is not None
        return np.asarray(self.injections.kw.at(point) + 1j * self.injections.kvar.at(point))
