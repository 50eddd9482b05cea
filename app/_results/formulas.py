"""Values a formula at a solution. Each name stands for its numbers, so nothing is added to the problem."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from flexwright._results.labelling import labels_from
from flexwright._results.record import ResultRecord
from flexwright._results.schedule import Schedule
from flexwright.dsl._algebra.expression import Expression, as_expression
from flexwright.dsl._algebra.formulas import parse_expression
from flexwright.dsl._algebra.quantities import Quantities, by_step_and_bus
from flexwright.dsl._base.arrays import Floats


def evaluated(formula: str, result: ResultRecord, value: Callable[[Expression], Floats]) -> Expression:
    """`value` gives the numbers of the problem's own names, which a loaded result lacks."""
    names = _recorded_names(result)
    words = set(re.findall(r"\w+", formula)) - names.keys()
    declared = result._names_in(" ".join(words)) if result._names_in else {}

    def numbers(expression: Expression) -> Expression:
        return as_expression(value(expression))._labelled(expression._labels)

    for name in words & declared.keys():
        if isinstance(own := declared[name], Expression):
            names[name] = numbers(own)
        elif isinstance(own, Quantities) and (used := [key for key in own._arrays if key in formula]):
            names[name] = Quantities(name, {key: numbers(own._arrays[key]) for key in used}, own._scenarios)
    if result._schedule and result._schedule.times:
        names.setdefault("step_h", as_expression(result._schedule.step_h))
    return parse_expression(formula, declared | names)


def _recorded_names(result: ResultRecord) -> dict[str, Any]:
    """The user's variables, and the quantities of the schedule."""
    schedule, labelling = result._schedule or Schedule(), result._labelling
    arrays: dict[str, dict[str, Expression]] = {}
    for device in schedule.devices:
        is_single = labelling.is_single.get(device.name, len(device.buses) == 1)
        arrays[device.name] = {
            key: by_step_and_bus(as_expression(values[..., 0] if is_single else values), device.buses)
            for key, values in device.quantities.items()
        }
    if (substation_kw := _substation_kw(result)) is not None:
        arrays.setdefault("substation", {})["p_kw"] = by_step_and_bus(as_expression(substation_kw))
    if result._solved is None and "feeder" not in arrays and "voltages_pu" in result._tables:
        arrays["feeder"] = dict(_feeder_arrays(result))
    names: dict[str, Any] = {name: Quantities(name, own, schedule.scenarios) for name, own in arrays.items()}
    for name, values in result.variables.items():
        axes = labelling.of_variable(name, values.shape, schedule)
        names[name] = as_expression(values)._labelled(labels_from(axes, values.shape))
    return names


def _feeder_arrays(result: ResultRecord) -> Iterator[tuple[str, Expression]]:
    """From a saved result's tables, where a line with no rating has no numbers."""
    for name, table in (("voltage_pu", result._tables["voltages_pu"]), ("loading", result._tables["loadings"])):
        if (known := np.flatnonzero(np.isfinite(table.values).all(axis=(0, 1)))).size:
            yield name, by_step_and_bus(as_expression(table.values[..., known]), [table.columns[at] for at in known])


def _substation_kw(result: ResultRecord) -> Floats | None:
    """With no repair, a formula means the model's figure, and the files have only that of AC power flow."""
    if result._solved is not None:
        return result._solved[2] if result._solved[2].size else None
    return result._charts.get("substation_kw") if result.options["repair"] or not result._tables else None
