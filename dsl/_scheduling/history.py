"""Earlier steps of a device's quantities, for learned dynamics: `p_kw_2` is `p_kw` two steps earlier."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._base.section import Number, check_name
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.units import unit_labels
from flexwright.dsl._surrogates.surrogate import Surrogate

History = dict[str, Number | dict[Annotated[str, BeforeValidator(check_name)], Number]]

_EARLIER = re.compile(r"(\w+)_([1-9][0-9]{0,3})")


def earlier_steps(site: Site, function: Any, history: History, present: Mapping[str, Any]) -> dict[str, Expression]:
    """The earlier quantities that `function` names, each `(steps, units)`. Every scenario looks back on the baseline.

    `history` has their values in the first step, so q_k[t] = history[q_(k - t)] for t < k, and q[t - k] from then on.
    """
    for name in history:
        if not _lag(name, present):
            remedy = f"Write one of {listing(present)} and the number of steps back, such as temperature_c_1."
            raise InputError(f"{name!r} is not an earlier step of a quantity. {remedy}", ("history",))
    lags = {name: lag for name in _names(function) if (lag := _lag(name, present))}
    if history and not lags:
        remedy = "Name them in a formula or function, such as net(temperature_c, temperature_c_1, p_kw), or remove it."
        raise InputError(f"`dynamics` names no earlier step. {remedy}", ("history",))
    needed = {name: [f"{quantity}_{k}" for k in range(back, 0, -1)] for name, (quantity, back) in lags.items()}
    if missing := sorted({key for keys in needed.values() for key in keys} - set(history)):
        remedy = f"Give their values in the first step, as history: {{{missing[0]}: ...}}."
        raise InputError(f"`dynamics` looks back before the horizon, on {listing(missing)}. {remedy}", ("history",))
    earlier = {}
    for name, (quantity, _) in lags.items():
        past = np.array([_of_units(site, key, history[key]) for key in needed[name]])
        baseline = as_expression(present[quantity]).broadcast_to(site.shape)[BASELINE]
        earlier[name] = concatenate([past, baseline])[: site.horizon.steps]
    return earlier


def later_history(site: Site, history: History, past: Mapping[str, Floats]) -> dict[str, Floats]:
    """`history` as it stands after the steps of `past`, which has each quantity as `(steps done, units)`."""
    later = {}
    for name in history:
        quantity, _, back = name.rpartition("_")
        steps_back, values = int(back), past[quantity]
        if steps_back <= len(values):
            later[name] = values[-steps_back]
        elif (older := f"{quantity}_{steps_back - len(values)}") in history:
            later[name] = _of_units(site, older, history[older])
    return later


def _lag(name: str, quantities: Mapping[str, Any]) -> tuple[str, int] | None:
    match = _EARLIER.fullmatch(name)
    return (match[1], int(match[2])) if match and match[1] in quantities else None


def _names(function: Any) -> list[str]:
    if function is None or isinstance(function, Surrogate):
        return []
    return re.findall(r"\w+", function) if isinstance(function, str) else list(inspect.signature(function).parameters)


def _of_units(site: Site, name: str, value: float | dict[str, float]) -> Floats:
    if (carried := site._carried(name)) is not None:
        return carried
    labels = unit_labels(site.buses)
    if not isinstance(value, dict):
        return np.full(len(labels), value)
    if set(value) != set(labels):
        raise InputError(f"give one number, or one for each of the buses {listing(labels)}.", ("history", name))
    return np.array([value[label] for label in labels])
