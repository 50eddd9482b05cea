"""A feeder that is known through networks: safe distances that must stay positive, and losses."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._arrays import Floats
from flexwright.dsl._devices.fleet import Injections
from flexwright.dsl._errors import Faults, InputError, listing
from flexwright.dsl._expression import Expression, concatenate
from flexwright.dsl._feeder import Learned
from flexwright.dsl._market import BASELINE, Market
from flexwright.dsl._model import Model
from flexwright.dsl._origins import Axis, Origin
from flexwright.dsl._surrogates.surrogate import Surrogate, as_surrogate
from flexwright.grid._formulation import Formulation, Margins
from flexwright.grid._grid import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Grid
from flexwright.grid._lindistflow import lossless_substation_kw
from flexwright.grid._network import selector


@dataclass(frozen=True, eq=False)
class LearnedFeeder:
    buses: list[str]
    safe_distance: list[Surrogate]
    loss_kw: Surrogate | None


def read_learned(learned: Learned) -> LearnedFeeder:
    if not learned.buses:
        raise InputError("list the buses whose injections the networks take, in their order.", ("buses",))
    if len(set(learned.buses)) < len(learned.buses):
        raise InputError("a bus is listed twice. List each once.", ("buses",))
    faults, surrogates = Faults(), []
    keyed = [(("safe_distance", at), source) for at, source in enumerate(learned.safe_distance)]
    for key, source in [*keyed, *([(("loss_kw",), learned.loss_kw)] if learned.loss_kw is not None else [])]:
        with faults.gather(*key):
            surrogate = as_surrogate(source)
            if surrogate.input_size != 2 * len(learned.buses):
                raise InputError(
                    f"{surrogate.name} takes {surrogate.input_size} inputs, but {len(learned.buses)} buses give "
                    f"{2 * len(learned.buses)}: kW, then kvar. List the buses it was trained on."
                )
            if key == ("loss_kw",) and surrogate.output_size != 1:
                raise InputError(f"{surrogate.name} must have one output: the losses in kW.")
            surrogates.append(surrogate)
    faults.raise_any()
    return LearnedFeeder(learned.buses, surrogates[: len(keyed)], surrogates[-1] if surrogates[len(keyed) :] else None)


def formulate_learned(
    model: Model, market: Market, grid: Grid, feeder: LearnedFeeder, injections: Injections, margins: Margins
) -> Formulation:
    inputs = _inputs(grid, feeder.buses, injections)
    substation_kw = lossless_substation_kw(grid, injections)
    model.place = model.locate(("feeder", "learned"))
    if feeder.loss_kw is not None:
        loss_kw = feeder.loss_kw._apply(inputs, market.axes)[..., 0]
        substation_kw += loss_kw
        if market.loss_per_kwh.any():
            model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * loss_kw[BASELINE])
    elif market.loss_per_kwh.any():
        raise InputError("losses have a price, so a learned feeder needs `loss_kw`.", ("feeder", "learned"))
    if not feeder.safe_distance:
        return Formulation(substation_kw)

    distance = concatenate([net._apply(inputs, market.axes) for net in feeder.safe_distance], axis=-1)
    labels = [net.name for net in feeder.safe_distance for _ in range(net.output_size)]
    axes = (*market.axes, Axis("", labels))
    place = model.locate(("feeder", "learned", "safe_distance"))
    model.require(Origin("feeder.safe_distance", distance.shape, axes, place), distance >= margins)
    return Formulation(substation_kw, lambda point, excess: _needed_margins(distance.at(point), excess))


def _inputs(grid: Grid, buses: Sequence[str], injections: Injections) -> Expression:
    position = {bus: at for at, bus in enumerate(buses)}
    if unseen := [bus for bus in dict.fromkeys(injections.buses) if bus not in position]:
        message = f"the networks cannot see the devices at bus {listing(unseen)}. Use networks trained with them."
        raise InputError(message, ("feeder", "learned", "buses"))
    at_buses = selector(np.array([position[bus] for bus in injections.buses], np.int64), len(buses))
    fixed_kva = grid.fixed_injection_kva[:, grid.network.index(buses)]
    return concatenate([injections.kw @ at_buses + fixed_kva.real, injections.kvar @ at_buses + fixed_kva.imag], -1)


def _needed_margins(distance: Floats, excess: Floats) -> Floats:
    """A given network does not say which limit it guards, so each limit takes the output that tracks it best."""
    worst = excess.max(axis=-1)
    margins = np.zeros(distance.shape)
    sides = [worst[..., LOW_VOLTAGE], worst[..., HIGH_VOLTAGE]]
    for true_excess, candidates in ((worst[..., CURRENT], []), *((side, [np.maximum(*sides)]) for side in sides)):
        if (true_excess > 0).any():
            fits = [_fit(-target, distance) for target in (true_excess, *candidates)]
            _, output, slope = max(fits)
            needed = np.where(true_excess > 0, distance[..., output] + slope * true_excess, 0.0)
            margins[..., output] = np.maximum(margins[..., output], needed)
    return margins


def _fit(true_distance: Floats, distance: Floats) -> tuple[float, int, float]:
    """The score, position and slope of the output that follows `true_distance` best."""
    known = np.isfinite(true_distance)
    truth, outputs = true_distance[known], distance[known]
    if len(truth) < 4 or truth.std() < 1e-6:  # too little to correlate: take the nearest in value
        errors = abs(outputs - truth[:, None]).mean(axis=0)
        return -float(errors.min()), int(errors.argmin()), 1.0
    slopes = (truth - truth.mean()) @ (outputs - outputs.mean(axis=0)) / (len(truth) * truth.var())
    correlations = slopes * truth.std() / np.maximum(outputs.std(axis=0), 1e-12)
    best = int(correlations.argmax())
    return float(correlations[best]), best, float(slopes[best]) if slopes[best] > 0 else 1.0
