"""What a device is: parameters, and a `build` that writes its behaviour in the algebra."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.registry import Registry
from flexwright.dsl._data.series import Series, check_series
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.storage import Storage
from flexwright.dsl._scheduling.units import Placed

DEVICES = Registry(
    "flexwright.devices",
    "device type",
    {
        name: f"flexwright.dsl._scheduling.devices.{name}:{name.title()}"
        for name in (
            "appliance",
            "battery",
            "building",
            "ensemble",
            "ev",
            "generator",
            "injection",
            "load",
            "renewable",
            "tank",
        )
    },
)


def is_function(value: Any) -> bool:
    return isinstance(value, str) or callable(value)


def _check_function(value: Any) -> Any:
    if not is_function(value):
        raise ValueError(f"expected a formula, such as net(temperature_c, p_kw), not {value!r:.60}.")
    return value


def _check_series_or_function(value: Any, info: ValidationInfo) -> Any:
    return value if is_function(value) else check_series(value, info)


Function = Annotated[Any, PlainValidator(_check_function, json_schema_input_type=str)]
SeriesOrFunction = Annotated[Any, PlainValidator(_check_series_or_function, json_schema_input_type=Series | str)]


Derive = Callable[[Callable[[Expression], Floats], np.random.Generator], Mapping[str, Floats]]


Carry = Callable[[Mapping[str, Floats], Callable[[Expression], Floats]], Mapping[str, Floats]]
"""What the next window of a rolling run must know, as arrays by name.

It gets the baseline's quantities as they came out in the steps that are done, each `(steps done, units)`, and a
function that gives any expression's value in the plan.
"""


@dataclass(frozen=True, eq=False)
class Forecast:
    """What makes a plant subject to the problem's `forecast_error`. Powers are `(steps, units)`."""

    kw: Floats
    capacity_kw: Floats
    q_per_p: Floats
    max_kva: Floats | None = None  # (units,), where `q_kvar` is a decision


@dataclass(frozen=True, eq=False)
class InjectionError:
    """A device's own random deviation from its scheduled injection."""

    kw: Expression  # (steps, units)
    q_per_p: Floats  # (units,)


@dataclass(frozen=True, eq=False)
class Unmanaged:
    """What a device injects in each step under plain control, and what that costs it."""

    injection_kva: Any
    cost: float | None = None  # left out where the device has no cost, or its states must tell
    keeps_limits: bool = True  # the device's own hard ones


@dataclass(frozen=True, eq=False)
class Behaviour:
    """What a device does. Arrays have the shape `(scenarios, steps, units)`, or broadcast to it.

    Args:
        injection_kw: Active power, in kW, positive into the feeder.
        injection_kvar: Reactive power, in kvar, positive into the feeder.
        quantities: The expressions that go into the schedule, by name. They must include `p_kw`.
        cost: Money, summed over all its entries into the objective. Default: none.
    """

    injection_kw: Expression
    injection_kvar: Expression | float
    quantities: Mapping[str, Expression]
    cost: Expression | None = None
    limits: Mapping[str, tuple[Any, Any]] = field(default_factory=dict)  # of quantities, for the report
    unmanaged: Unmanaged | None = None
    derived: Derive | None = None  # more quantities for the schedule, which are not linear in the variables
    forecast: Forecast | None = None
    participates: bool = False  # in making up for errors, within the limits of `p_kw` and `q_kvar`
    deviations: Sequence[tuple[Expression, Expression]] = ()  # variables, and how far errors carry them from the plan
    carry: Carry | None = None  # needed by a device with a state, to be rolled
    notes: Callable[[Callable[[Expression], Floats]], Iterable[str]] | None = None  # on a solution, for the result
    decisions: Sequence[str] = ()  # quantities that a schedule must give because `p_kw` does not determine them
    totals: Sequence[str] = ()  # decisions that equal a sum of others
    sessions: Callable[[Callable[[Expression], Floats]], Mapping[str, list[Any]]] | None = None  # likewise, by column
    error: InjectionError | None = None
    saturate: Callable[[Floats], Floats] | None = None  # as much of a wanted `p_kw` as its store allows
    storage: Storage | None = None  # of a battery, whose return to its limits may have to be slowed


class Device(Placed):
    """The base of all devices. A subclass declares the spec's keys as fields, and writes `build`.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
    """

    @abstractmethod
    def build(self, site: Site) -> Behaviour:
        """Declare the device's variables and constraints, and return what it does.

        Args:
            site: The device's parameters as arrays, and its part of the model.
        """
