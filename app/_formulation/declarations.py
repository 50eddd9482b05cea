"""Puts sections, devices and parameters into a case, and remembers enough to do it again with other data."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from flexwright._formulation.case import Case
from flexwright._formulation.gauges import declare_gauge, on_network
from flexwright.dsl._algebra.expression import Expression, as_expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.quantities import Quantities, by_step_and_bus
from flexwright.dsl._base.errors import Faults, InputError, under
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.reading import reading_for
from flexwright.dsl._data.series import actual_of
from flexwright.dsl._scheduling.device import Device
from flexwright.dsl._scheduling.device_data import DeviceData
from flexwright.dsl._scheduling.feeder import Feeder, Learned
from flexwright.dsl._scheduling.fleet import Installed, install, install_tap_changer, with_traceable_output
from flexwright.dsl._scheduling.loads import FixedLoads
from flexwright.dsl._scheduling.market import Market
from flexwright.dsl._scheduling.units import BAND_ENDS, setting
from flexwright.grid._gauges import GAUGES
from flexwright.grid._network import Network
from flexwright.grid._readers.learned import read_learned
from flexwright.grid._readers.source import read_grid, read_network, slack_range_pu, why_only_ac
from flexwright.learning._readings import History

Marks = dict[str, int]
"""How far a model has grown: its width, and the length of each of its lists."""


def marks_of(model: Model) -> Marks:
    lists = {name: len(value) for name, value in vars(model).items() if isinstance(value, list)}
    return {name: count for name, count in lists.items() if name not in ("blocks", "lineage")} | {"width": model.width}


@dataclass(frozen=True, eq=False)
class Footprint:
    """What a device added to the model lies between two marks."""

    before: Marks
    after: Marks
    looks_outside: bool  # at parameters or at the variables of others, so that any change may concern it


@dataclass(eq=False)
class Declarations:
    case: Case
    surrogates: dict[str, Any] = field(default_factory=dict)  # that the formulas of a spec's devices can name
    network: Network | None = None  # as its source has it
    loads: FixedLoads | None = None
    footprints: dict[str, Footprint] = field(default_factory=dict)
    parameters: dict[str, Expression] = field(default_factory=dict)
    moving_bounds: dict[str, tuple[Expression | None, Expression | None]] = field(default_factory=dict)  # by variable
    actuals: dict[str, Any] = field(default_factory=dict)  # of the series that have them, by their keys in a spec

    @property
    def market(self) -> Market:
        if self.case.market is None:
            message = "devices, feeders and prices need a horizon. Add one with `steps` and `step`."
            raise InputError(message, ("horizon",))
        return self.case.market

    def note_actuals(self, section: str, values: Iterable[tuple[str, Any]]) -> None:
        """A series that is given anew without actuals loses those that it had."""
        given = {f"{section}.{key}": actual_of(value) for key, value in values}
        self.actuals = {key: value for key, value in (self.actuals | given).items() if value is not None}

    def substation_kw(self) -> Expression:
        """Its columns are made when they are first asked for."""
        case, market = self.case, self.market
        if case.substation_kw is None:
            case.substation_kw = case.model.variable(Origin("substation.p_kw", market.shape, market.axes))
        return case.substation_kw

    def set_feeder(self, feeder: Feeder, horizon: Horizon) -> None:
        case = self.case
        case.feeder = feeder
        if feeder.source is not None:
            with under("source"):
                self.network = self.network or read_network(feeder.source)
            with reading_for("feeder"):
                case.grid = grid = read_grid(feeder, horizon, self.network)
            case.gauges = on_network(case.gauges, grid.network)
            self.loads = FixedLoads(
                grid.network.placement, grid.network.load_kva, grid.load_kva, grid.network.circuit.loads is None
            )
            is_open = not feeder.model_fields_set & {"model", "learned"}
            case.is_ac |= feeder.model == "ac" or (is_open and bool(why_only_ac(feeder, grid, horizon)))
            if (band_pu := slack_range_pu(feeder, horizon)) is not None and case.tap_changer is None:
                case.tap_changer = install_tap_changer(case.model, self.market, band_pu)
        if feeder.model == "learned":
            with under("learned", "history"):
                source = (feeder.learned or Learned()).history
                case.history = case.history or (None if source is None else History.read(source))
            with under("learned"):
                case.learned = read_learned(feeder, horizon, case.grid, case.history.buses if case.history else None)

    def built(self, name: str, device: Device, data: DeviceData | None = None) -> tuple[Installed, Footprint]:
        """A device at the end of the model, built from today's data."""
        case, model, faults = self.case, self.case.model, Faults()
        if device.bus is not None:
            self._check_buses(faults, device.bus if isinstance(device.bus, list) else [device.bus])
        before, model.defers, model.has_read_data = marks_of(model), False, False
        try:
            with faults.gather():
                unit = install(model, self.market, name, device, self.surrogates, self.loads, data)
                self._check_buses(faults, unit.buses)
        finally:
            model.defers = True
        faults.raise_any()
        unit = with_traceable_output(model, unit) if case.forecast_error else unit
        is_tied = any((rows.matrix.indices < before["width"]).any() for rows in model.rows[before["rows"] :])
        model.data = model.data | {f"{name}.{key}": value for key, value in _as_users_see(unit).items()}
        return unit, Footprint(before, marks_of(model), model.has_read_data or is_tied)

    def _check_buses(self, faults: Faults, buses: list[str]) -> None:
        with faults.gather("bus"):
            if self.case.feeder is not None and "" in buses:
                raise InputError("a device on a feeder needs a bus. Add one.")
            if self.case.grid is not None:
                self.case.grid.network.placement(buses)

    def add(self, name: str, device: Device, data: DeviceData | None = None) -> Quantities:
        unit, self.footprints[name] = self.built(name, device, data)
        self.case.fleet.append(unit)
        return self._quantities(name, list(unit.quantities), unit.unit_labels, self.market.scenarios, may_move(unit))

    def prices(self, section: str) -> Quantities:
        """The series of `tariff` or `regulation`, for the user's algebra."""
        self.publish_prices()
        keys = [key.partition(".")[2] for key in self.case.model.data if key.startswith(f"[{section}].")]
        return self._quantities(f"[{section}]", keys, [], ())

    def feeder(self) -> Quantities:
        """Its voltages and loadings, for the user's algebra."""
        return Quantities("feeder", _OnDemand(list(GAUGES), self._gauge), self.market.scenarios)

    def _gauge(self, name: str) -> Expression:
        case = self.case
        if case.grid is None:
            raise InputError(f"feeder.{name} needs a network. Add a feeder with a `source`.")
        if name not in case.gauges:
            case.gauges = case.gauges | {name: declare_gauge(case.model, self.market, case.grid.network, name)}
        return by_step_and_bus(case.model.column(case.gauges[name].columns), case.gauges[name].gauge.labels)

    def publish_prices(self) -> None:
        """Under names that no device can have."""
        self.case.model.data = self.case.model.data | {
            f"[{section}].{name}": as_expression(np.array(values)[None])
            for (section, name), values in self.market.prices().items()
        }

    def _quantities(
        self, name: str, keys: list[str], buses: list[str], scenarios: tuple[str, ...], moves: bool = False
    ) -> Quantities:
        model = self.case.model
        labelled = {key: by_step_and_bus(model.data[f"{name}.{key}"], buses) for key in keys}
        current = partial(_current, model, name, labelled, moves)  # no closure, so that a problem can be copied
        return Quantities(name.strip("[]"), _OnDemand(keys, current), scenarios)

    def arrays(self) -> dict[str, Expression]:
        """The user's variables, and the baseline of each device's quantities, by the names that formulas use."""
        data = self.case.model.data
        names = {f"{unit.name}.{key}": unit.unit_labels for unit in self.case.fleet for key in unit.quantities}
        return self.case.variables | {name: by_step_and_bus(data[name], buses)[0] for name, buses in names.items()}

    def snapshot(self) -> Callable[[], None]:
        """A function that puts everything back as it is now."""
        case, model = self.case, self.case.model
        saved = replace(self, footprints=dict(self.footprints)), replace(case, fleet=[*case.fleet]), model.copy()

        def restore() -> None:
            vars(model).update(vars(saved[2]), lineage=model.lineage)
            vars(case).update(vars(saved[1]))
            vars(self).update(vars(saved[0]))

        return restore


def _current(model: Model, name: str, labelled: dict[str, Expression], moves: bool, key: str) -> Expression:
    if is_plain(labelled[key]) and not moves:
        return labelled[key]
    return model.datum(f"{name}.{key}")._labelled(labelled[key]._labels)


def declared_series(unit: Installed) -> Iterator[tuple[str, Any]]:
    """A device's keys with their values. Its table comes before a forecast and an actual alike."""
    assert unit.device is not None and unit.data is not None
    table, values = unit.data.table, unit.data.values
    for key in unit.device._keys():
        value = setting(unit.device, key)
        if table and isinstance(value, tuple) and (key, 0) in values:
            ends = [np.broadcast_to(values[key, end], unit.origin.shape[1:]) for end in (0, 1)]
            value = tuple(ends[at] if table.has(f"{key}_{end}") else value[at] for at, end in enumerate(BAND_ENDS))
        if not (table and table.has(key)):
            yield key, value


def is_plain(quantity: Expression) -> bool:
    """Whether each entry is one variable, and so stays what it is whatever the device's data."""
    matrix = quantity.matrix
    return bool((np.diff(matrix.indptr) == 1).all() and (matrix.data == 1).all() and not quantity.offset.any())


def may_move(unit: Installed) -> bool:
    """Whether its variables come and go with its events. Users then get its quantities by name, never by column."""
    return bool(unit.data and unit.data.events)


def _as_users_see(unit: Installed) -> dict[str, Expression]:
    return {key: value[..., 0] if unit.is_single else value for key, value in unit.quantities.items()}


class _OnDemand(Mapping[str, Expression]):
    """So that only the quantities that are used cost columns."""

    def __init__(self, keys: list[str], find: Callable[[str], Expression]) -> None:
        self._keys, self._find = keys, find

    def __getitem__(self, key: str) -> Expression:
        return self._find(key)

    def __contains__(self, key: object) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[str]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)
