"""A feeder that is known through networks: distances to its limits that must stay positive, and its losses."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, between, concatenate
from flexwright.dsl._algebra.model import Model, plainly
from flexwright.dsl._algebra.origins import Axis, Origin, Origins
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Sparse, selector
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.dsl._surrogates.card import Card
from flexwright.dsl._surrogates.surrogate import Surrogate
from flexwright.grid._models.attribution import margins_for_breaches
from flexwright.grid._models.formulation import Formulation, Margins
from flexwright.grid._network import Network

_KEY = ("feeder", "learned")
_BINDING = 1e-6  # a solver meets a limit only to about this
_ROUNDING = 1e-9  # relative; a risk that was computed must still match the level that it was trained at


@dataclass(frozen=True, eq=False)
class NetworkSet:
    """The networks of one switching state."""

    distances: list[Surrogate]
    loss_kw: Surrogate | None


@dataclass(frozen=True, eq=False)
class LearnedFeeder:
    buses: list[str]
    fixed_kva: np.ndarray  # (steps, buses)
    unseen_kw: Floats  # drawn at the substation by fixed loads at other buses
    state_steps: dict[str, Ints]
    has_ac_check: bool
    sets: dict[str, NetworkSet] = field(default_factory=dict)  # empty until trained
    is_given: bool = True  # whether the networks are the user's own, and so part of the problem
    network: Network | None = None  # which knows the phases and the other names of a bus

    def placement(self, buses: list[str]) -> Sparse:
        """The `(units, buses)` matrix that adds up units at the networks' inputs, if they can see them all."""
        if self.network is None:
            index = {bus: at for at, bus in enumerate(self.buses)}
            placement = selector(np.array([index.get(bus, -1) for bus in buses], np.int64), len(index))
        else:
            placement = self.network.placement(buses)[:, self.network.index(self.buses)]
        if unseen := list(dict.fromkeys(np.compress(~np.isclose(placement.sum(axis=1), 1), buses))):
            remedy, site = "Use networks, or meter data, that include them.", unseen[0].lower().partition(".")[0]
            if self.network is None and (seen := [bus for bus in self.buses if bus.lower().startswith(f"{site}.")]):
                remedy = f"With no `source`, each unit must be at one of the phases that they know: {listing(seen)}."
            raise InputError(f"the networks cannot see the devices at bus {listing(unseen)}. {remedy}", _KEY)
        return placement

    def lossless_substation_kw(self, injections: Injections) -> Expression:
        fixed_kw: Floats = self.unseen_kw - self.fixed_kva.real.sum(axis=1)
        return -injections.kw.sum(-1) + fixed_kw


@dataclass(frozen=True, eq=False)
class RiskLevel:
    """For a quantile network: each step's risk, the uncertain units, and the scales that tuning has set."""

    epsilon: float
    plants: dict[str, int]
    scales: Mapping[int, float]


def formulate_learned(
    model: Model,
    market: Market,
    feeder: LearnedFeeder,
    injections: Injections,
    margins: Margins,
    risk: RiskLevel | None,
) -> Formulation:
    at_buses = feeder.placement(injections.buses)
    inputs = concatenate(
        [injections.kw @ at_buses + feeder.fixed_kva.real, injections.kvar @ at_buses + feeder.fixed_kva.imag], -1
    )
    writer = _Writer(model, market, feeder, inputs, injections.kw, risk)
    by_step = np.argsort(np.concatenate(list(feeder.state_steps.values())))  # undoes the grouping by state
    parts = [writer.apply(feeder.sets[state], steps) for state, steps in feeder.state_steps.items()]
    distances, losses_kw = zip(*parts, strict=True)
    distance = concatenate(distances, axis=1)[:, by_step]
    loss_kw = concatenate(losses_kw, axis=1)[:, by_step]
    if market.loss_per_kwh.any():
        model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * loss_kw[BASELINE])
    axes = (*market.axes, Axis("", writer.labels))
    limits = Origin("feeder.safe_distance", distance.shape, axes, model.locate((*_KEY, "safe_distance")))
    model.require(limits, distance >= margins)
    model.wordings.append(
        (limits, lambda _, excess: f"is at best {excess:.3g}, past the learned limit. Widen the feeder's limits.")
    )

    def needed_margins(point: Floats, excess: Floats) -> Floats:
        return margins_for_breaches(distance.at(point), excess)

    def binding_steps(point: Floats) -> Mask:
        return np.asarray((distance.at(point) - margins < _BINDING).any(axis=(0, 2)))

    substation_kw = feeder.lossless_substation_kw(injections) + loss_kw
    return Formulation(
        substation_kw,
        needed_margins if distance.size else None,
        caveats=writer.caveats,
        binding_steps=binding_steps,
        stands_for="the networks that stand in for the feeder",
        bounds_the_truth=feeder.is_given,
    )


class _Writer:
    def __init__(
        self,
        model: Model,
        market: Market,
        feeder: LearnedFeeder,
        inputs: Expression,
        unit_kw: Expression,
        risk: RiskLevel | None,
    ) -> None:
        self._model, self._market, self._feeder, self._risk = model, market, feeder, risk
        self._inputs, self._unit_kw = inputs, unit_kw
        self._edges: list[tuple[Expression, Floats, Floats]] = []
        self.labels: list[str] = []
        model.place = model.locate(_KEY)

    def apply(self, networks: NetworkSet, steps: Ints) -> tuple[Expression, Expression]:
        """The distances less their calibration, and the losses, in the steps of one state."""
        nothing = as_expression(np.zeros((len(self._market.scenarios), len(steps), 1)))
        distances = [self._distance(network, steps) for network in networks.distances]
        self.labels = []
        for network, part in zip(networks.distances, distances, strict=True):
            self.labels += [network.name] * part.shape[-1]
        if networks.loss_kw is None and self._market.loss_per_kwh.any():
            raise InputError("losses have a price, so a learned feeder needs `loss_kw`.", _KEY)
        loss_kw = self._call(networks.loss_kw, steps) if networks.loss_kw else nothing
        return concatenate([nothing[..., :0], *distances], axis=-1), loss_kw[..., 0]

    def _distance(self, network: Surrogate, steps: Ints) -> Expression:
        card, risk = network._card, self._risk
        if risk is None and not (card and card.epsilons):
            # Where AC power flow can repair a breach, a margin against breaches would only cost money.
            return self._call(network, steps) - (card.margins if card and not self._feeder.has_ac_check else 0.0)
        levels = []
        if risk and card:
            levels = [level for level in card.epsilons if level <= risk.epsilon * (1 + _ROUNDING)]
        if risk is None or card is None or not levels:
            wanted = (
                f"a risk of {risk.epsilon:g} a step needs a quantile network for it"
                if risk
                else "a quantile network needs a `risk`"
            )
            raise InputError(
                f"{network.name} does not fit: {wanted}. Leave the networks out of the spec, to have them trained.",
                _KEY,
            )
        output = card.epsilons.index(max(levels))
        # margin = calibration + spread (scale - 1), so a scale of 1 leaves the network as it was trained.
        tuned = card.spread * (np.array([risk.scales.get(step, 1.0) for step in steps]) - 1)
        margins: Floats = card.margins[output] + tuned[:, None]
        return self._call(network, steps)[..., [output]] - margins

    def _call(self, network: Surrogate, steps: Ints) -> Expression:
        card, inputs = network._card, self._inputs[:, steps]
        if len(self._feeder.state_steps) == 1:
            step_axis = Axis("step", range(self._market.horizon.steps))
        else:
            step_axis = Axis("", [f"step {step}" for step in steps])
        axes = (self._market.axes[0], step_axis)
        if card:
            plants = self._risk.plants if self._risk else {}
            if card.plants and card.plants != list(plants):
                raise InputError(
                    f"{network.name} was trained for errors of {listing(card.plants)}. Train it for these plants.", _KEY
                )
            plant_units = [plants[name] for name in card.plants]
            inputs = concatenate([inputs, self._unit_kw[:, steps][..., plant_units]], axis=-1)
            self._confine(network.name, card, inputs, axes)
        return network._apply(inputs, axes, confine=card is None)

    def _confine(self, name: str, card: Card, inputs: Expression, axes: tuple[Axis, ...]) -> None:
        """Keep each input, and the total kW and kvar, within the range of the training data."""
        sums = inputs[..., : 2 * len(card.buses)].reshape(*inputs.shape[:-1], 2, -1).sum(-1)
        values = concatenate([inputs, sums], axis=-1)
        lower, upper = np.array(card.lower), np.array(card.upper)
        origin = Origin(
            f"{name}.domain",
            values.shape,
            (*axes, Axis("", [*card.input_names, "all kW", "all kvar"])),
            self._model.place,
        )
        least, greatest = self._model.range_of(values)
        if (outside := (least > upper) | (greatest < lower)).any():
            entry = int(outside.argmax())
            raise InputError(
                f"{origin.label(entry)} lies outside the range that the network was trained on, "
                f"{lower[entry % len(lower)]:.4g} to {upper[entry % len(lower)]:.4g}. Train on data that covers it.",
                _KEY,
            )
        can_leave = (least < lower) | (greatest > upper)
        confined = values[can_leave]
        floor = np.broadcast_to(lower, values.shape)[can_leave]
        ceiling = np.broadcast_to(upper, values.shape)[can_leave]
        rows = self._model.as_rows(Origins.of(origin)[can_leave.ravel()], between(floor, confined, ceiling))
        if len(rows):
            self._model.rarely_binding.append(rows)
            self._model.wordings.append((origin, plainly))
        self._edges.append((confined, floor, ceiling))

    def caveats(self, point: Floats) -> list[str]:
        at_edge = any(
            (np.minimum(values.at(point) - lower, upper - values.at(point)) < _BINDING).any()
            for values, lower, upper in self._edges
        )
        if not at_edge:
            return []
        return [
            "The schedule stops at the edge of the region that the training data covers. More data may make it cheaper."
        ]
