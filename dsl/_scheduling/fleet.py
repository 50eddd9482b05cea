"""Devices once they are built, and their injections bus by bus."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._base.arrays import Floats, widen
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.device import Behaviour, Device
from flexwright.dsl._scheduling.device_data import DeviceData
from flexwright.dsl._scheduling.loads import FixedLoads
from flexwright.dsl._scheduling.market import Market
from flexwright.dsl._scheduling.site import Site


@dataclass(frozen=True, eq=False)
class Installed:
    """A device in a model. Its arrays all have the shape `(scenarios, steps, units)`."""

    device: Device | None  # none for the substation
    origin: Origin
    buses: list[str]
    is_single: bool
    behaviour: Behaviour
    data: DeviceData | None = None
    has_state: bool = False  # which ties its steps together
    error_kw: Expression | None = None  # the random deviation from the scheduled injection
    error_kvar: Expression | None = None
    output_kw: Expression | None = None  # a fixed variable in place of a constant output, for errors to attach to
    room_kw: Expression | None = None  # the output that an inverter's rating leaves beside its reactive power

    @property
    def quantities(self) -> Mapping[str, Expression]:
        """As the user's algebra sees them."""
        return (
            self.behaviour.quantities
            if self.output_kw is None
            else {**self.behaviour.quantities, "p_kw": self.output_kw}
        )

    @property
    def name(self) -> str:
        return self.origin.name

    @property
    def unit_labels(self) -> list[str]:
        return [str(label) for label in self.origin.axes[-1].labels]


def install(
    model: Model,
    market: Market,
    name: str,
    device: Device,
    surrogates: Mapping[str, Any],
    loads: FixedLoads | None,
    data: DeviceData | None = None,
) -> Installed:
    site, chains = Site(model, market, name, device, surrogates, loads, data), len(model.chains)
    built = device.build(site)
    site.checked()
    if "p_kw" not in built.quantities:
        raise InputError(f"{type(device).__name__}.build must give a `p_kw` quantity.")

    def full(value: object) -> Expression:
        own = as_expression(value)
        return (model.resolved(own) if model.is_deferred(own) else own).broadcast_to(site.shape)

    quantities = {quantity: full(value) for quantity, value in built.quantities.items()}
    behaviour = replace(
        built, injection_kw=full(built.injection_kw), injection_kvar=full(built.injection_kvar), quantities=quantities
    )
    site._calls.sustain([behaviour.injection_kw, full(built.injection_kvar)])
    if built.cost is not None:
        model.add_cost(name, built.cost)
    has_state = site._has_state or len(model.chains) > chains
    unit = Installed(device, site._origin, site.buses, site._is_single, behaviour, site._data, has_state)
    if (error := built.error) is None:
        return unit
    return replace(unit, error_kw=full(error.kw), error_kvar=full(error.kw * error.q_per_p))


def install_tap_changer(model: Model, market: Market, band_pu: Floats) -> Installed:
    """The substation's voltage as a decision within `band_pu`, `(2, steps)`. All scenarios share it."""
    origin = Origin("substation", (*market.shape, 1), (*market.axes, Axis("bus", [""])), model.locate(("feeder",)))
    slack_pu = model.variable(Origin("substation.slack_pu", band_pu.shape[1:], (market.horizon.axis,)), *band_pu)
    behaviour = Behaviour(as_expression(0.0), 0.0, {"slack_pu": slack_pu[:, None].broadcast_to(origin.shape)})
    return Installed(None, origin, [""], True, behaviour)


def with_traceable_output(model: Model, unit: Installed) -> Installed:
    """A plant that cannot be curtailed has a constant output, which would leave no trace in a constraint."""
    output_kw = unit.behaviour.quantities["p_kw"]
    if unit.behaviour.forecast is None or not output_kw.is_constant:
        return unit
    return replace(unit, output_kw=model.variable(unit.origin.part("p_kw"), output_kw.offset, output_kw.offset))


@dataclass(frozen=True, eq=False)
class Injections:
    """What all units put into the feeder, with the shape `(scenarios, steps, units)`."""

    kw: Expression
    kvar: Expression
    error_kw: Expression
    error_kvar: Expression
    buses: list[str]

    @staticmethod
    def of(model: Model, market: Market, fleet: Sequence[Installed]) -> Injections:
        if not fleet:
            nothing = model.own(np.empty((*market.shape, 0)))
            return Injections(nothing, nothing, nothing, nothing, [])

        def joined(power: Callable[[Installed], Any]) -> Expression:
            parts = [
                as_expression(0.0 if (value := power(unit)) is None else value).broadcast_to(unit.origin.shape)
                for unit in fleet
            ]
            return model.own(concatenate([np.empty((*market.shape, 0)), *parts], axis=-1))

        powers = map(attrgetter, ("behaviour.injection_kw", "behaviour.injection_kvar", "error_kw", "error_kvar"))
        kw, kvar, error_kw, error_kvar = map(joined, powers)
        return Injections(kw, kvar, error_kw, error_kvar, [bus for unit in fleet for bus in unit.buses])

    def within(self, model: Model) -> Injections:
        """As expressions of a copy of their model, to which terms built on them then go."""
        powers = self.kw, self.kvar, self.error_kw, self.error_kvar
        kw, kvar, error_kw, error_kvar = (Expression(model, widen(x.matrix, model.width), x.offset) for x in powers)
        return Injections(kw, kvar, error_kw, error_kvar, self.buses)

    @property
    def constant_kva(self) -> np.ndarray:
        return np.asarray(self.kw.offset + 1j * self.kvar.offset)

    def decided(self) -> Injections:
        """The part that depends on variables, of the units that have one."""
        terms = sum(np.diff(power.matrix.indptr) for power in (self.kw, self.kvar, self.error_kw))
        units = np.flatnonzero(np.reshape(terms, self.kw.shape).any(axis=(0, 1)))
        kw, kvar, *errors = (
            (power - power.offset)[..., units] for power in (self.kw, self.kvar, self.error_kw, self.error_kvar)
        )
        return Injections(kw, kvar, errors[0], errors[1], [self.buses[unit] for unit in units])
