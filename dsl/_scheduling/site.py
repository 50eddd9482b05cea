"""Where a device builds itself: its units, its parameters as arrays, and its corner of the model."""

from __future__ import annotations

import inspect
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright.dsl._algebra.distributions import Normal, Samples
from flexwright.dsl._algebra.expression import Comparison, Expression, as_expression, concatenate
from flexwright.dsl._algebra.formulas import parse_expression
from flexwright.dsl._algebra.model import Model, Wording, plainly
from flexwright.dsl._algebra.origins import Axis, Origin, Origins
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._algebra.terms import ConvexTerm, Exclusion
from flexwright.dsl._base.arrays import Floats, Mask, Shape, spread
from flexwright.dsl._base.errors import Faults, InputError, Key, suggestion, under
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._data.reading import reading_for
from flexwright.dsl._data.samples import source_of
from flexwright.dsl._data.series import unit_values
from flexwright.dsl._scheduling.device_data import DeviceData, by_unit, is_by_bus
from flexwright.dsl._scheduling.forecast_error import normal_errors, sampled_errors
from flexwright.dsl._scheduling.loads import FixedLoads
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.dsl._scheduling.sustained import Calls
from flexwright.dsl._scheduling.units import BAND_ENDS, Placed, read_units, setting, unit_labels
from flexwright.dsl._surrogates.surrogate import Surrogate


class Site(Scope):
    """Where a device builds itself: its parameters as arrays, and its part of the model.

    Parameters are read by name. A bad one is noted and read as 1, so that all can be reported at once. A value
    that passes `least` or `most` by rounding alone is put on that limit.

    Attributes:
        horizon: The problem's `Horizon`.
        buses: The bus of each unit.
    """

    def __init__(
        self,
        model: Model,
        market: Market,
        name: str,
        device: Placed,
        surrogates: Mapping[str, Any],
        loads: FixedLoads | None,
        data: DeviceData | None = None,
    ) -> None:
        self._surrogates, self._loads = surrogates, loads
        self._device, self._market = device, market
        self._faults, self._calls, self._has_state = Faults(), Calls(model, market), False
        self._key: Key = ("devices", name)
        with under(*["table"] * (device.table is not None)):
            self._data = data or DeviceData(*read_units(device))
        self._data = device._with_events(self._data, market.horizon)
        self._table, self.buses = self._data.table, self._data.buses
        self._is_single = self._table is None and self.buses == [device.bus or ""] and not isinstance(device.bus, list)
        self.horizon = market.horizon
        moderate((*market.shape, len(self.buses)))
        axes = (*market.axes, Axis("bus", unit_labels(self.buses)))
        super().__init__(model, Origin(name, (*market.shape, len(self.buses)), axes, model.locate(self._key)))

    @property
    def shape(self) -> Shape:
        """`(scenarios, steps, units)`."""
        return self._origin.shape

    @property
    def price_is_negative(self) -> Mask:
        """For each step and unit, whether wasting energy earns money."""
        return np.broadcast_to(self._market.price_is_negative[:, None], self.shape[1:])

    def series(self, name: str, *, least: float = -np.inf, above: float = -np.inf, most: float = np.inf) -> Floats:
        """A parameter as `(steps, units)`, in its own unit.

        Args:
            name: The device's field. A column of that name in its table comes first.
            least: Values must be at least this. Default: no limit.
            above: Values must be above this. Default: no limit.
            most: Values must be at most this. Default: no limit.
        """
        return self._parameter(name, None, least, above, most)

    def number(self, name: str, *, least: float = -np.inf, above: float = -np.inf, most: float = np.inf) -> Floats:
        """A parameter as `(units,)`, in its own unit.

        Args:
            name: The device's field. A column of that name in its table comes first.
            least: Values must be at least this. Default: no limit.
            above: Values must be above this. Default: no limit.
            most: Values must be at most this. Default: no limit.
        """
        return np.asarray(self._parameter(name, None, least, above, most, is_number=True)[0])

    def band(self, name: str) -> tuple[Floats, Floats]:
        """The two ends of a `[lower, upper]` parameter, each `(steps, units)`.

        Args:
            name: The device's field. Its table may give the ends as `<name>_min` and `<name>_max`.
        """
        faults_before = len(self._faults.found)
        lower, upper = (self._parameter(name, end, -np.inf, -np.inf, np.inf) for end in (0, 1))
        lower = snapped(lower, most=upper)
        if len(self._faults.found) == faults_before:
            self.insist(name, lower <= upper, "the lower limit is above the upper one", "Write [lower, upper].")
        return lower, upper

    def evaluate(self, name: str, **quantities: Any) -> Expression:
        """The parameter `name`, which is a function of `quantities`, for each scenario, step and unit.

        It may be a formula, a Python function whose arguments name quantities, or a surrogate that takes the
        first few of them in order.
        """
        function = setting(self._device, name)
        arrays = {key: as_expression(value).broadcast_to(self.shape)[..., None] for key, value in quantities.items()}
        self._model.place = self._model.locate((*self._key, *name.split(".")))
        with under(*name.split(".")):
            if isinstance(function, str):
                value = parse_expression(function, {**self._named_in(function), **arrays})
            elif isinstance(function, Surrogate):
                value = function(*list(arrays.values())[: function.input_size])
            else:
                wanted = inspect.signature(function).parameters
                if unknown := [key for key in wanted if key not in arrays]:
                    raise InputError(f"there is no quantity {unknown[0]!r}. {suggestion(unknown[0], arrays)}")
                value = as_expression(function(**{key: arrays[key] for key in wanted}))
            value = self._model.resolved(value)
            return (value if value.shape == self.shape else value.broadcast_to((*self.shape, 1))).reshape(self.shape)

    def _named_in(self, formula: str) -> dict[str, Any]:
        """The surrogates and the data that a formula may name. A series runs along the steps of each quantity."""
        names: dict[str, Any] = {"step_h": as_expression(self.horizon.step_h)}
        for name in set(re.findall(r"\w+", formula)) & self._model.data.keys():
            value = self._model.datum(name)
            is_series = value.shape in (self.shape[1:2], self.shape[1:])
            names[name] = value.reshape(self.shape[1], -1, 1).broadcast_to((*self.shape, 1)) if is_series else value
        return {**names, **self._surrogates}

    def given(self, name: str) -> bool:
        """Whether a parameter has a value other than `None`.

        Args:
            name: The device's field. A column of that name in its table comes first.
        """
        is_in_table = bool(self._table and self._table.has(name))
        return setting(self._device, name) is not None or is_in_table or self._data.has(name)

    def _carried(self, name: str) -> Floats | None:
        """What `Behaviour.carry` gave under this name; `None` unless this is a later window of a rolling run."""
        return self._data.carried.get(name)

    def insist(self, name: str, holds: Mask, fault: str, remedy: str) -> None:
        """Note a fault of the parameter `name` at the first step and unit where `holds` is false."""
        broken = ~np.broadcast_to(holds, self.shape[1:])
        if broken.any():
            step, unit = np.argwhere(broken)[0]
            place = "" if broken[:, unit].all() else f" in step {step}"
            place += "" if broken[step].all() else f" at bus {self.buses[unit]}"
            with self._faults.gather(*name.split(".")):
                raise InputError(f"{fault}{place}. {remedy}")

    def checked(self) -> None:
        """Raise the faults of all parameters read so far."""
        self._faults.raise_any()

    def _read(self, name: str, end: int | None, is_number: bool) -> Floats:
        column, labels = name if end is None else f"{name}_{BAND_ENDS[end]}", unit_labels(self.buses)
        if name in self._data.changes and (is_number or is_by_bus(self._data.changes[name])):
            return by_unit(self._data.changes[name], labels)[None]
        if name in self._data.changes:
            value = self._data.changed_series(name, end)
        elif self._table and self._table.has(column):
            return np.broadcast_to(self._table.numbers(column), (1, len(labels)))
        elif (value := setting(self._device, name)) is None:
            raise InputError("this is required. Add it, here or as a column of the device's table.")
        elif end is not None:
            value = value[end]
        values = unit_values(value, self.horizon, labels, self._loads.has_bus if self._loads else None)
        return np.array(values[:1] if is_number else values)

    def _parameter(
        self, name: str, end: int | None, least: float, above: float, most: float, *, is_number: bool = False
    ) -> Floats:
        with self._faults.gather(*name.split(".")):
            if (name, end) not in self._data.values:
                with reading_for(*self._key, name, end):
                    self._data.values[name, end] = self._read(name, end, is_number)
            values = np.broadcast_to(self._data.values[name, end], self.shape[1:])
            values = snapped(values, least, most)
            self.insist(name, values >= least, f"must be at least {least:g}", "Correct the value.")
            self.insist(name, values > above, f"must be above {above:g}", "Correct the value.")
            self.insist(name, values <= most, f"must be at most {most:g}", "Correct the value.")
            return values
        return np.ones(self.shape[1:])

    def require(
        self, name: str, comparison: Comparison, *, parameter: str | None = None, wording: Wording = plainly
    ) -> None:
        """Add a constraint, under the problem's `risk` if it has random terms.

        Args:
            name: Its name within the device.
            comparison: Expressions compared by `<=`, `>=`, `==` or `between`.
            parameter: The field that sets this limit, to be named if there is no schedule. Default: none.
            wording: Words such a breach, from its index and its excess. Default: a general sentence.
        """
        origin = self._part(name, comparison.body.shape)
        place = self._model.locate((*self._key, *parameter.split("."))) if parameter else origin.place
        rows = self._model.as_rows(origin := replace(origin, place=place), comparison)
        if self._model.is_random(comparison.body):
            self._model.uncertain_limits.append(rows)
        else:
            self._model.rows.append(rows)
            if parameter:
                self._model.wordings.append((origin, wording))

    def _require_softly(self, name: str, excess: Expression, slack: Expression) -> None:
        """Keep a random `excess` within a priced `slack` at the problem's risk, and report how often it is above 0."""
        origin = self._part(name, excess.shape)
        rows, as_written = (self._model.as_rows(origin, excess <= limit) for limit in (slack, 0.0))
        self._model.soft_limits.append(((*self._key, name), rows, as_written))

    def error(self, name: str, *, shared: bool) -> Expression:
        """The `ForecastError` parameter `name`, as a random `(steps, units)` array; zero if it is not given.

        Normal errors are `shared` by the units, or independent. Samples are in the column `name`, and shared.
        """
        return self._error(name, name, shared=shared, adds_up=True)

    def _error_by_step(self, name: str) -> Expression:
        """As `error`, for one that no state remembers. Its samples are in the column with the device's name."""
        return self._error(name, self._origin.name, shared=False, adds_up=False)

    def _error(self, name: str, column: str, *, shared: bool, adds_up: bool) -> Expression:
        declared = setting(self._device, name)
        if declared is None:
            return as_expression(np.zeros(self.shape[1:]))
        with under(name):
            if declared.history is not None:
                raise InputError("a history serves only renewables. Give std or samples.")
            units = 1 if shared or declared.std is None else self.shape[2]
            distribution: Normal | Samples
            if declared.std is None:
                values, are_paths = sampled_errors(declared, self.horizon, [column])
                if adds_up and not are_paths:
                    raise InputError("errors add up over the steps, so the samples need `step` and `draw` columns.")
                distribution = Samples(
                    values[:, :, 0],
                    self.horizon.steps,
                    are_paths,
                    source="draw" if adds_up else source_of(declared.samples),
                )
            else:
                distribution = normal_errors(declared, self.horizon, units)
        origin = Origin(f"{self._origin.name}.{name}", (self.horizon.steps, units))
        return self._model.random(origin, distribution).broadcast_to(self.shape[1:])

    def state(self, name: str) -> Expression:
        """A variable for a stored quantity of the baseline at the end of each step, as `(steps, units)`.

        Args:
            name: Its name within the device, such as "energy_kwh".
        """
        self._has_state = True
        return self.variable(name, self.shape[1:])

    def before(self, state: Expression, initial: Any) -> Expression:
        """A state at the start of each step, as `(steps, units)`. Every scenario starts from the baseline's.

        Args:
            state: What `state` returned.
            initial: Its value before the first step, in the same unit: one number, or one for each unit.
        """
        return concatenate([as_expression(initial).broadcast_to(self.shape[2:])[None], state[:-1]])

    def advance(self, name: str, state: Expression, after: Expression) -> Expression:
        """Tie a state to the baseline of `after`, and return the end-of-step values of all scenarios.

        Under `regulation.sustain_steps`, the limits that are put on these hold after each step of a longer call too.

        Args:
            name: The constraint's name within the device.
            state: What `state` returned.
            after: Its value at the end of each step, as `(scenarios, steps, units)`.
        """
        self.require(name, state == after[BASELINE])
        origin = self._part(f"{name}.called", after.shape)
        origins = Origins.of(origin, np.arange(state.size, origin.size))
        return concatenate([state[None], self._calls.state(origins, state, after[BASELINE + 1 :])])

    def _relative_entropy(self, name: str, pairs: Expression, where: Mask) -> Expression:
        """`x log(x / y)` for each pair `(x, y)`. They are the entries `where` of an array over steps and units."""
        origins = Origins.of(self._part(name, (self.shape[0], *where.shape)), np.flatnonzero(where))
        columns = self._model.add_columns(origins)
        if len(columns):
            self._model.convex_terms.append(ConvexTerm("relative_entropy", self._model.own(pairs), columns, origins))
        return self._model.column(columns)

    def _norm(self, name: str, vectors: Expression) -> Expression:
        """The length of each vector along the last axis."""
        return self._model.convex("norm", vectors, self._part(name, vectors.shape[:-1]))

    def _replace_fixed_load(self) -> np.ndarray:
        if self._loads is None:
            raise InputError("there is no feeder with a load to replace. Remove this key.", ("replaces_load",))
        return self._loads.replace(self.buses)

    def exclusive(self, name: str, first: Expression, second: Expression, expected: Any) -> None:
        """At most one of two bounded, non-negative variables is positive.

        Binaries go where a conflict is `expected`, and are added wherever else a solution shows one.
        """
        enforced = spread(expected, first.shape).astype(bool)
        pair = (first.matrix.indices, second.matrix.indices)
        self._model.exclusions.append(Exclusion(*pair, enforced, self._part(name, first.shape)))
