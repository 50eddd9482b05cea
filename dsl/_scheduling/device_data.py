"""The numbers that a device was built from, so that it can be built again with some of them changed."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from flexwright.dsl._algebra.labels import key_of
from flexwright.dsl._base.arrays import Floats, is_pandas
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._data.series import check_numbers, checked_series
from flexwright.dsl._data.table import Table

Slot = tuple[str, int | None]
"""A parameter's name, and for a `[lower, upper]` pair which end."""


@dataclass(eq=False)
class DeviceData:
    """`changes` come before `values`, and those before the device's table and fields. No file is read twice."""

    table: Table | None
    buses: list[str]
    values: dict[Slot, Floats] = field(default_factory=dict)  # (steps, units), or (1, units) of a number
    changes: Mapping[str, Any] = field(default_factory=dict)
    carried: Mapping[str, Floats] = field(default_factory=dict)  # from the steps before a rolling window
    derived: dict[str, Any] = field(default_factory=dict)  # what the device has made of its files, for all windows
    events: Mapping[str, Any] = field(default_factory=dict)  # tables as read, by parameter; they outlast an update
    defaults: dict[str, Floats] = field(default_factory=dict)  # that rest on the first state; windows keep them

    def changed(self, changes: Mapping[str, Any]) -> DeviceData:
        kept = {slot: values for slot, values in self.values.items() if slot[0] not in changes}
        return replace(self, values=kept, changes=changes, derived={} if changes else self.derived, defaults={})

    def window(self, steps: slice, carried: Mapping[str, Floats]) -> DeviceData:
        """For a part of the horizon. What is carried under a number's name replaces that number."""
        values = {slot: own if len(own) == 1 else own[steps] for slot, own in self.values.items()}
        values |= {(name, None): own[None] for name, own in {**self.defaults, **carried}.items()}
        return DeviceData(self.table, self.buses, values, carried=carried, derived=self.derived, events=self.events)

    def has(self, name: str) -> bool:
        return name in self.changes or any(name == known for known, _ in self.values)

    def changed_series(self, name: str, end: int | None) -> Any:
        value = self.changes[name]
        if end is not None and (not isinstance(value, list | tuple) or len(value) != 2):
            raise InputError("expected a pair. Write (lower, upper).")
        return checked_series(value if end is None else value[end])


def is_by_bus(value: Any) -> bool:
    return isinstance(value, Mapping) and not value.keys() & {"file", "forecast", "actual"}


def by_unit(value: Any, labels: list[str]) -> Floats:
    """One number for all units, or one for each by its bus, as `(units,)`."""
    if isinstance(value, Mapping) or (is_pandas(value) and value.ndim == 1):
        given = {key_of(label): number for label, number in value.items()}
        if len(given) != len(value) or set(given) != set(map(key_of, labels)):
            raise InputError(f"values are given for {listing(value.keys())}. Give one for each of {listing(labels)}.")
        value = [given[key_of(label)] for label in labels]
    try:
        numbers = check_numbers(value)
    except ValueError as error:
        raise InputError(str(error)) from None
    if numbers.shape not in ((), (len(labels),)):
        raise InputError(f"expected one number, or one for each of the {len(labels)} units, by bus.")
    return np.broadcast_to(numbers, len(labels))
