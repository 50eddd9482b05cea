"""Changes a declared problem's data in place. Every column keeps its number, so the user's expressions stay valid."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._formulation.declarations import Declarations, is_plain, marks_of, may_move
from flexwright._formulation.moving import make_way, with_width
from flexwright._formulation.parameters import refresh_bounds, set_parameter
from flexwright.dsl._algebra.blocks import Columns
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import joined
from flexwright.dsl._base.errors import InputError, suggestion, under
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.grid._readers.source import slack_range_pu

_FEEDER_DATA = ("load_scale", "slack_pu", "voltage_pu", "max_current_ka", "max_unbalance")
_AGAIN = "Declare the problem again."

Changes = dict[tuple[str, ...], dict[str, Any]]
"""New values by their section, such as `("devices", "storage")`, and then by their key."""


def update(declarations: Declarations, values: Mapping[str, Any]) -> None:
    """All of the changes are made, or none."""
    changes, restore = sorted_out(declarations, values), declarations.snapshot()
    try:
        _apply(declarations, changes)
        for section, own in changes.items():
            declarations.note_actuals(".".join(section), own.items())
    except BaseException:
        restore()
        raise


def sorted_out(declarations: Declarations, values: Mapping[str, Any]) -> Changes:
    """A key is as in a spec, where `parameters.` and `devices.` may be left out."""
    if not isinstance(values, Mapping):
        raise InputError("expected new values by name, such as {'tariff.buy_per_kwh': prices}.")
    case, known = declarations.case, list[tuple[str, ...]]()
    known += [("parameters", name) for name in declarations.parameters]
    known += [("devices", unit.name, key) for unit in case.fleet if unit.device for key in unit.device._keys()]
    known += case.market.changeable() if case.market else []
    known += [("feeder", key) for key in _FEEDER_DATA if case.feeder]
    short = {".".join(path[1:] if path[0] in ("parameters", "devices") else path): path for path in known}
    paths, changes = (
        short | {".".join(path): path for path in known},
        defaultdict[tuple[str, ...], dict[str, Any]](dict),
    )
    for key, value in values.items():
        if key not in paths:
            raise InputError(f"there is no data named {key!r} to change. {suggestion(key, short)}")
        changes[paths[key][:-1]][paths[key][-1]] = value
    return dict(changes)


def _apply(declarations: Declarations, changes: Changes) -> None:
    case = declarations.case
    for name, value in changes.get(("parameters",), {}).items():
        with under("parameters", name):
            set_parameter(declarations, name, value)
    if (market := case.market) is None:
        refresh_bounds(declarations)
        return
    case.market = market.changed({(path[0], key): x for path, own in changes.items() for key, x in own.items()})
    declarations.publish_prices()
    if new := changes.get(("feeder",)):
        with under("feeder"):
            _change_feeder(declarations, new)
    refresh_bounds(declarations)
    concerns_all = bool(new) or not np.array_equal(market.price_is_negative, case.market.price_is_negative)
    for at, unit in enumerate(case.fleet):
        own = changes.get(("devices", unit.name), {})
        if own or concerns_all or declarations.footprints[unit.name].looks_outside:
            with under("devices", unit.name):
                is_moved = own and may_move(unit) and not _is_watched(declarations, at)
                case.fleet[at] = (_moved if is_moved else _rebuilt)(declarations, unit, own)
            refresh_bounds(declarations)


def _change_feeder(declarations: Declarations, new: dict[str, Any]) -> None:
    case, horizon = declarations.case, declarations.market.horizon
    assert case.feeder is not None
    feeder = case.feeder.changed(**new)
    if "slack_pu" in new and (case.tap_changer or slack_range_pu(feeder, horizon) is not None):
        raise InputError(f"a range is a decision, not data. {_AGAIN}", ("slack_pu",))
    declarations.set_feeder(feeder, horizon)


def _is_watched(declarations: Declarations, at: int) -> bool:
    """Whether a later device may have been built on this one's very columns."""
    return any(declarations.footprints[unit.name].looks_outside for unit in declarations.case.fleet[at + 1 :])


def _moved(declarations: Declarations, old: Installed, changes: dict[str, Any]) -> Installed:
    """Build the device at the model's end, where it may have any variables."""
    assert old.device is not None and old.data is not None
    model = declarations.case.model
    width = model.width
    make_way(declarations, old.name)
    unit, declarations.footprints[old.name] = declarations.built(old.name, old.device, old.data.changed(changes))
    with_width(model, width)
    _check_all_used(unit, changes)
    return unit


def _check_all_used(unit: Installed, changes: dict[str, Any]) -> None:
    assert unit.data is not None
    for name in changes.keys() - unit.data.events.keys() - {name for name, _ in unit.data.values}:
        raise InputError(f"this is no number or series that the device is built from. {_AGAIN}", (name,))


def _rebuilt(declarations: Declarations, old: Installed, changes: dict[str, Any]) -> Installed:
    """Cut the model back to where the device began, build it, and put back what followed."""
    model, footprint = declarations.case.model, declarations.footprints[old.name]
    assert old.device is not None and old.data is not None
    whole, columns, first = model.copy(), model.columns(), footprint.before["width"]
    lists = [name for name in footprint.before if name != "width"]
    vars(model).update({name: getattr(whole, name)[: footprint.before[name]] for name in lists})
    model.blocks, model.width = [columns[np.arange(first)]], first
    if declarations.loads is not None:
        declarations.loads = replace(declarations.loads, replaced=set())
    unit, _ = declarations.built(old.name, old.device, old.data.changed(changes))
    _check_all_used(unit, changes)
    new = model.columns()
    is_same = marks_of(model) == footprint.after and _names(new, first) == _names(columns[np.arange(len(new))], first)
    keys = [f"{old.name}.{key}" for key in old.quantities]
    if not is_same or not all(_is_alike(whole.data[key], model.data[key]) for key in keys):
        raise InputError(f"these values change which variables and constraints the device has. {_AGAIN}")
    vars(model).update({name: getattr(model, name) + getattr(whole, name)[footprint.after[name] :] for name in lists})
    lower, upper = (joined([getattr(new, end), getattr(columns, end)[len(new) :]]) for end in ("lower", "upper"))
    model.blocks, model.width = [replace(columns, lower=lower, upper=upper)], whole.width
    return unit


def _names(columns: Columns, first: int) -> list[tuple[str, bytes]]:
    origins = columns.origins[np.arange(first, len(columns))]
    return [(origin.name, origins.entry[items].tobytes()) for origin, items in origins.groups()]


def _is_alike(old: Expression, new: Expression) -> bool:
    """Whether what the user's algebra has made of a quantity still holds."""
    if is_plain(old):
        return is_plain(new) and np.array_equal(old.matrix.indices, new.matrix.indices)
    return new.is_constant or not old.is_constant
