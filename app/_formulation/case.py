"""A problem as declared so far, and its formulation with the feeder and the market."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.exposure import Exposure
from flexwright._formulation.gauges import in_use, refuse_limits_on
from flexwright._formulation.meter import Meter
from flexwright._formulation.probes import NamedConstraint
from flexwright._formulation.restoration import minimise_breach
from flexwright.dsl._algebra.binding import bound
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.risk import Risk
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError, Key, under
from flexwright.dsl._scheduling.feeder import Feeder
from flexwright.dsl._scheduling.fleet import Injections, Installed
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.market import BASELINE, Market, Metered
from flexwright.dsl._scheduling.participation import add_forecast_errors
from flexwright.grid._grid import Grid
from flexwright.grid._models.ac import AcFormulation, formulate_ac
from flexwright.grid._models.ac_gauges import Gauged
from flexwright.grid._models.formulation import Formulation
from flexwright.grid._models.learned import LearnedFeeder, RiskLevel, formulate_learned
from flexwright.grid._models.lindistflow import formulate_lindistflow, lossless_substation_kw
from flexwright.grid._models.socp import formulate_socp
from flexwright.learning._readings import History

T = TypeVar("T")

LIMITS: Key = ("risk",)
"""The key of the chance constraint on the feeder, the devices and the user's ordinary constraints."""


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
    constraints: set[Origin] = field(default_factory=set)  # the user's own, with no risk of their own
    named_constraints: dict[str, NamedConstraint] = field(default_factory=dict)  # all of the user's own
    substation_kw: Expression | None = None  # exists once the user's algebra names it, or the meter needs it
    meter: Meter = field(default_factory=Meter)  # of a bound case
    gauges: dict[str, Gauged] = field(default_factory=dict)  # voltages and loadings, likewise
    tap_changer: Installed | None = None  # has the substation's voltage, where that is a decision
    is_ac: bool = False  # whether the feeder's model is the AC power flow, linearised
    memory: dict[str, Any] = field(default_factory=dict)  # shared by all copies

    @property
    def scheduled(self) -> list[Installed]:
        """All that has rows in a schedule."""
        return [*self.fleet, *filter(None, [self.tap_changer])]

    @property
    def slack_pu(self) -> Expression | None:
        return self.tap_changer.quantities["slack_pu"][BASELINE, :, 0] if self.tap_changer else None

    def grid_at(self, point: Floats) -> Grid:
        """With the substation's voltage as it is at a point, or as under plain control where that is NaN."""
        assert self.grid is not None
        if (slack_pu := self.slack_pu) is None:
            return self.grid
        values = point[slack_pu.matrix.indices]
        return self.grid.with_slack(np.where(np.isnan(values), self.grid.slack_pu, values))  # type: ignore[arg-type]

    def bound(self) -> Case:
        """With today's data in place of the parameters. Later declarations and updates leave it as it is."""
        return replace(self, model=bound(self.model), fleet=[*self.fleet])._metered() if self.model.defers else self

    def _metered(self) -> Case:
        if (market := self.market) is None or not market.is_metered:
            return self
        if (substation_kw := self.substation_kw) is None:
            substation_kw = self.model.variable(Origin("substation.p_kw", market.shape, market.axes))
        is_at_risk = self.risk is not None and self._has_uncertain_injections
        meter = Meter.of(self.model, market, self.model.own(substation_kw), is_at_risk=is_at_risk)
        return replace(self, substation_kw=substation_kw, meter=meter)

    @property
    def _has_uncertain_injections(self) -> bool:
        return self.forecast_error is not None or any(unit.behaviour.error for unit in self.fleet)

    def flow_columns(self) -> list[Ints]:
        """The user's columns whose true values only a power flow gives."""
        of_power = [] if self.substation_kw is None else [self.substation_kw.matrix.indices]
        return of_power + [one.columns.ravel() for one in self.gauges.values()]

    def _with_a_model_for_gauges(self) -> Case:
        """Only AC power flow has voltages and loadings that the judge will confirm."""
        if not (gauged := in_use(self.model, self.gauges)):
            return self
        assert self.feeder is not None
        if not self.is_ac and self.feeder.model_fields_set & {"model", "learned"}:
            raise InputError(
                f"{gauged[0].origin.name} is used, which `model: {self.feeder.model}` does not give. Use `model: ac`.",
                ("feeder", "model"),
            )
        refuse_limits_on(self.model, gauged, [chance.rows for chance in self.model.chances], "a risk of its own")
        if self._has_uncertain_injections:
            refuse_limits_on(self.model, gauged, self.model.rows, "forecast errors")
        return replace(self, is_ac=True)

    def with_errors(self) -> Case:
        """With the plants' errors, the generators' response, and what both do to the user's constraints.

        These need the whole problem to be known.
        """
        if self.model.defers:
            return self.bound().with_errors()
        return self._with_a_model_for_gauges()._exposed()

    def _exposed(self) -> Case:
        if self.forecast_error is None and not self.model.random_vectors:
            return self
        model, fleet = self.model.copy(), self.fleet
        if self._has_uncertain_injections and self.market is not None:
            with under("forecast_error" if self.forecast_error else "risk"):
                if self.learned and self.risk and self.risk.method not in ("auto", "quantile"):
                    raise InputError(
                        "a learned feeder carries its risk in a quantile network. Set risk.method to quantile."
                    )
                if self.feeder and self.feeder.model == "socp" and self.risk:
                    raise InputError("`model: socp` takes no chance constraints. Use ac, lindistflow or learned.")
                respond = bool(self.risk and not self.learned)
                fleet = add_forecast_errors(model, self.market.horizon, fleet, self.forecast_error, respond=respond)
            if self.substation_kw is not None:
                self.meter.cover_errors(model, self.market, self.substation_kw, fleet)
        exposure, has_risk = (
            Exposure(model, fleet, self.substation_kw, has_losses=self.grid is not None),
            self.risk is not None,
        )
        exposure.refuse_moved_injections(fleet)
        if self.market is not None:
            limits = self.constraints.union(self.meter.limits)
            exposure.add_to_limits(limits, self.market.horizon.steps, is_enforced=has_risk)
        exposed = [exposure.of_chance(chance, has_risk) for chance in model.chances]
        model.chances = [chance for chance in exposed if len(chance.rows) or not chance.has_parameters]
        return replace(self, model=model, fleet=fleet, forecast_error=None)

    @property
    def has_errors(self) -> bool:
        """Whether errors move any quantity of a device."""
        return self.forecast_error is not None or any(unit.behaviour.deviations for unit in self.fleet)

    def chances(self, feeder: Formulation | None = None) -> list[Chance]:
        """All chance constraints, also those that are only reported."""
        model, chances = self.model, [*self.model.chances]
        risk, is_enforced = self.risk or Risk(epsilon=0.05), self.risk is not None
        if model.uncertain_limits or any(unit.error_kw is not None for unit in self.fleet):
            on_feeder, discs = (feeder.uncertain_rows, feeder.uncertain_discs) if feeder else ([], None)
            blocks = [*model.uncertain_limits, *on_feeder]
            rows = Rows.join(blocks, max([model.width, *(block.matrix.shape[1] for block in blocks)]))
            chances.append(Chance("limits", LIMITS, risk, rows, discs, sum(map(len, on_feeder)), is_enforced))
        for key, rows, as_written in model.soft_limits:
            name = ".".join(map(str, key[1:]))
            chances.append(Chance(name, key, risk, rows, is_enforced=is_enforced, as_written=as_written))
        return chances

    def risk_level(self, scales: Mapping[int, float]) -> RiskLevel | None:
        """What a learned feeder's quantile network must serve, if there are errors and a risk."""
        units = [(unit, label) for unit in self.fleet for label in unit.unit_labels]
        plants = {f"{unit.name}@{label}": at for at, (unit, label) in enumerate(units) if unit.error_kw is not None}
        if self.risk is None or self.market is None or not plants:
            return None
        return RiskLevel(
            self.risk.epsilon / (self.market.horizon.steps if self.risk.scope == "horizon" else 1), plants, scales
        )

    def formulate(self, adjustments: Adjustments | None = None) -> Formulated:
        adjustments, model = adjustments or Adjustments(), self.model.copy()
        injections = feeder = metered = None
        feeder_costs = []
        if self.market is not None:
            injections = self.injections.within(model)
            feeder = self._formulate_feeder(model, self.market, injections, adjustments)
            feeder_costs = model.costs[len(self.model.costs) :]
            metered = self._formulate_market(model, self.market, injections, feeder, adjustments)
            if isinstance(feeder, AcFormulation) and feeder.give_pu is not None:
                minimise_breach(model, feeder.give_pu)
        model.rows = [_tightened(rows, adjustments) for rows in model.rows]
        chances = [
            replace(chance, scales=adjustments.scales_of(chance.key), fitted=adjustments.fitted)
            for chance in self.chances(feeder)
        ]
        model.chances = [chance for chance in chances if chance.is_enforced]
        return Formulated(model, injections, feeder, chances, metered, feeder_costs)

    def repriced(self, old: Formulated) -> Formulated | None:
        """The formulation of a case that differed only in its prices, with this one's; if it can take them."""
        model = old.model.copy()
        model.lineage.pop()  # it has the same columns, so it can stand for the old one however often this is done
        model.costs = [(name, Expression(model, cost.matrix, cost.offset)) for name, cost in self.model.costs]
        model.costs += old.feeder_costs
        if self.market is not None and old.metered is not None:
            if not self.market.can_price(old.metered):
                return None
            self.market.add_costs(model, old.metered)
        return replace(old, model=model)

    @cached_property
    def injections(self) -> Injections:
        """Of a bound case, whose fleet no longer changes."""
        assert self.market is not None
        basis = (self.market.shape, self.model.width, *self.fleet)
        return self.remembered("injections", basis, partial(Injections.of, self.model, self.market, self.fleet)).within(
            self.model
        )

    def remembered(self, name: str, basis: tuple[object, ...], compute: Callable[[], T]) -> T:
        """`compute()`, or what it gave in an earlier solve if all that it rests on is still the same."""
        known: tuple[object, T] | None = self.memory.get(name)
        if known is None or known[0] != basis:
            known = self.memory[name] = basis, compute()
        return known[1]

    def _formulate_market(
        self, model: Model, market: Market, injections: Injections, feeder: Formulation, adjustments: Adjustments
    ) -> Metered:
        if self.substation_kw is not None:
            balance = Origin("substation.balance", market.shape, market.axes)
            model.require(balance, self.substation_kw == feeder.substation_kw + adjustments.unseen_loss_kw)
        priced_kw = feeder.substation_kw
        if adjustments.has_lossless_band:
            priced_kw = priced_kw[BASELINE] - (injections.kw - injections.kw[BASELINE]).sum(-1)
        metered = market.formulate(model, priced_kw)
        if adjustments.without_band is not None:
            for power in (injections.kw, injections.kvar):
                change = (power - power[BASELINE])[adjustments.without_band]
                model.require(Origin("regulation.no_band", change.shape), change == 0)
        return metered

    def _formulate_feeder(
        self, model: Model, market: Market, injections: Injections, adjustments: Adjustments
    ) -> Formulation:
        margins, scales = adjustments.margins, adjustments.scales_of(LIMITS)
        if self.is_ac and self.grid is not None:
            gauged = in_use(self.model, self.gauges)
            return formulate_ac(model, market, self.grid, injections, self.slack_pu, adjustments.expansion, gauged)
        if self.learned is not None and self.learned.sets:
            return formulate_learned(model, market, self.learned, injections, margins, self.risk_level(scales))
        if self.learned is not None:  # not trained yet
            self.learned.placement(injections.buses)  # refuses devices that it cannot see
            return Formulation(self.learned.lossless_substation_kw(injections))
        if self.feeder is None or self.grid is None:
            return Formulation(-injections.kw.sum(-1))
        if self.feeder.model == "socp":
            return formulate_socp(model, market, self.grid, injections, margins)
        if self.feeder.model == "none":
            return Formulation(
                lossless_substation_kw(self.grid, injections), stands_for="a feeder with no losses or limits"
            )
        return formulate_lindistflow(model, market, self.grid, injections, margins)


def _tightened(rows: Rows, adjustments: Adjustments) -> Rows:
    if not len(rows) or (margins := adjustments.own_margins.get(rows.origins.origin(0))) is None:
        return rows
    below, above = margins[:, rows.origins.entry]
    return replace(rows, lower=rows.lower + below, upper=rows.upper - above)


@dataclass(frozen=True, eq=False)
class Formulated:
    model: Model
    injections: Injections | None
    feeder: Formulation | None
    chances: list[Chance]  # also those that are only reported
    metered: Metered | None
    feeder_costs: list[tuple[str, Expression]]

    def unit_kva(self, point: Floats) -> np.ndarray:
        assert self.injections is not None
        return np.asarray(self.injections.kw.at(point) + 1j * self.injections.kvar.at(point))
