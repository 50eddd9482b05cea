"""Power that the user's own expressions put into the feeder."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from flexwright.dsl._algebra.expression import Expression, aligned, as_expression
from flexwright.dsl._algebra.labels import Labels, Role, key_of
from flexwright.dsl._base.arrays import is_pandas
from flexwright.dsl._base.errors import InputError, listing, under
from flexwright.dsl._data.series import Series, SeriesFile, check_series
from flexwright.dsl._scheduling.device import Behaviour, Device
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.units import unit_labels

POWERS = ("p_kw", "q_kvar")
TIE = "expression"
"""Ends the name of the rows that tie a power to the user's expression."""


def _has_algebra(value: Any) -> bool:
    return isinstance(value, Expression) or (isinstance(value, list | tuple) and any(map(_has_algebra, value)))


def _check_power(value: Any, info: ValidationInfo) -> Any:
    return value if isinstance(value, str) or _has_algebra(value) else check_series(value, info)


Power = Annotated[Any, PlainValidator(_check_power, json_schema_input_type=Series | str)]


class Injection(Device):
    """Power that your own expressions put into the feeder. Its quantities are `p_kw` and `q_kvar`.

    Each power broadcasts to `(steps, units)`, and may also be `(steps,)` or `(units,)`. Under regulation it is the
    same in all scenarios, unless it is `(3, steps, units)`.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        p_kw: Active power, in kW, with generation positive: an expression, a spec's formula or a series. Default: 0.
        q_kvar: Reactive power, in kvar, likewise. Default: 0.
    """

    p_kw: Power = 0.0
    q_kvar: Power = 0.0

    def build(self, site: Site) -> Behaviour:
        wanted = {name: self._power(site, name) for name in POWERS}
        site.checked()
        powers = {}
        for name, value in wanted.items():
            powers[name] = value if value.is_constant else site.variable(name, site.shape)
            if not value.is_constant:  # a schedule then says what is injected, whatever the user's variables are
                site.require(f"{name}.{TIE}", powers[name] == value, parameter=name, wording=_wording)
        return Behaviour(powers["p_kw"], powers["q_kvar"], powers)

    def _power(self, site: Site, name: str) -> Expression:
        given, buses = getattr(self, name), tuple(map(key_of, unit_labels(site.buses)))
        is_replaced = site._data.has(name) or bool(site._table and site._table.has(name))
        is_by_bus = is_pandas(given) and given.ndim == 1 and set(map(key_of, given.index)) == set(buses)
        if is_replaced or isinstance(given, SeriesFile) or (is_pandas(given) and not is_by_bus):
            return as_expression(site.series(name))
        with under(name):
            if isinstance(given, str):
                raise InputError("only a spec takes a formula. Pass the expression itself.")
            value = as_expression(given)
            site._model.own(value)
            if site._model.is_random(value):
                raise InputError("an injection cannot have a random term. Use a renewable with a `forecast_error`.")
            return _spread(value, site, buses)


def _spread(value: Expression, site: Site, buses: tuple[Any, ...]) -> Expression:
    """To `(scenarios, steps, units)`, with labelled entries in the order of the buses."""
    shape, (_, steps, units) = value.shape, site.shape
    if value.ndim == 1 and _runs_over_steps(value, steps, buses):
        value = value[:, None]
    lengths = zip(value.shape[::-1], site.shape[::-1], strict=False)
    if value.ndim > 3 or any(own not in (1, full) for own, full in lengths):
        raise InputError(f"the shape {shape} is not (steps, units), which is {(steps, units)}. Index or sum it.")
    named = value._labels[-1] if value._labels and value.shape[-1] > 1 else None
    if named and named.role is Role.NAMED and all(site.buses) and set(named.keys or buses) != set(buses):
        raise InputError(
            f"the labels {listing(named.keys or ())} are not the buses {listing(buses)}. Label the data by bus, or "
            'pick the entries in the order of the buses, as in x[..., ["north", "south"]].'
        )
    by_step = Labels(Role.DEVICE, range(steps), "step", foreign=buses)
    by_bus = Labels(Role.NAMED, buses, "bus") if all(site.buses) else None
    return aligned(as_expression(np.zeros(site.shape))._labelled((None, by_step, by_bus)), value)[1]._labelled(())


def _runs_over_steps(vector: Expression, steps: int, buses: tuple[Any, ...]) -> bool:
    labels = vector._labels[0] if vector._labels else None
    if labels and labels.kind:
        return labels.kind == "step"
    if labels and labels.role is not Role.DEFAULT and set(labels.keys or ()) == set(buses):
        return False
    if len(vector) == steps == len(buses) > 1:
        raise InputError(
            f"these {steps} entries may be for the steps or for the units. Write x[:, None] for steps, or x[None, :]."
        )
    return len(vector) == steps


def _wording(index: tuple[int, ...], excess: float) -> str:
    side = "more" if excess > 0 else "less"
    return f"would have to give {abs(excess):.4g} {side} than it can. Widen the bounds of its variables."
