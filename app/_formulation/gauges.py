"""The feeder's voltages and loadings in the user's algebra: their columns, and which of them a problem uses."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._algebra.piecewise import Greatest
from flexwright.dsl._base.arrays import Floats, Mask, Sparse, row_of_entry, touches
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.market import Market
from flexwright.grid._gauges import GAUGES
from flexwright.grid._models.ac_gauges import Gauged
from flexwright.grid._network import Network
from flexwright.grid._powerflow import Flows


def declare_gauge(model: Model, market: Market, network: Network, name: str) -> Gauged:
    gauge = GAUGES[name](network)
    shape, axes = (*market.shape, len(gauge.labels)), (*market.axes, Axis(gauge.axis, gauge.labels))
    origin, unused = Origin(f"feeder.{name}", shape, axes), np.zeros(shape, bool)
    return Gauged(gauge, origin, model.add_columns(origin), unused, unused)


def on_network(declared: Mapping[str, Gauged], network: Network) -> dict[str, Gauged]:
    """The same columns, for a network with other ratings."""
    moved = {name: replace(one, gauge=GAUGES[name](network)) for name, one in declared.items()}
    if any(moved[name].gauge.labels != one.gauge.labels for name, one in declared.items()):
        raise InputError("other lines have a rating now than `feeder.loading` was made for. Declare the problem again.")
    return moved


def read_into(point: Floats, declared: Mapping[str, Gauged], flows: Flows) -> list[int]:
    """Give the columns their values under a power flow. Returns the first column of each array."""
    for one in on_network(declared, flows.network).values():
        point[one.columns] = one.gauge.values(flows.phasor_pu)
    return [int(one.columns.min()) for one in declared.values()]


def in_use(model: Model, declared: Mapping[str, Gauged]) -> list[Gauged]:
    """Those that a constraint or a cost rests on, marked with how it does."""
    if not declared:
        return []
    may_want_less, may_want_more = _pressures(model)
    is_used, is_capped = may_want_less | may_want_more, may_want_less & ~may_want_more
    marked = [replace(one, is_used=is_used[one.columns], is_capped=is_capped[one.columns]) for one in declared.values()]
    return [one for one in marked if one.is_used.any()]


def _pressures(model: Model) -> tuple[Mask, Mask]:
    """Which columns could gain by being lower, and which by being higher.

    A maximum rises with its inputs, and so passes on what is wanted of it. Through any other term, both could.
    """
    less, more = np.zeros(model.width, bool), np.zeros(model.width, bool)

    def press(matrix: Sparse, is_pressed_down: Mask, is_pressed_up: Mask) -> None:
        for sign, is_pressed in ((1, is_pressed_down), (-1, is_pressed_up)):
            weights = sign * matrix.data * is_pressed[row_of_entry(matrix)]
            less[matrix.indices[weights > 0]], more[matrix.indices[weights < 0]] = True, True

    press(model.total_cost().matrix, np.ones(1, bool), np.zeros(1, bool))
    for rows in [*model.rows, *(chance.rows for chance in model.chances)]:
        press(rows.matrix, np.isfinite(rows.upper), np.isfinite(rows.lower))
    maxima = {call.outputs.min() for call in model.calls if isinstance(call.predictor, Greatest)}
    for outputs, inputs in reversed(model.inputs_of_terms()):
        down, up = (np.repeat(side[outputs].any(axis=1), inputs.shape[1]) for side in (less, more))
        if outputs.min() not in maxima:
            down = up = down | up
        press(inputs.matrix, down, up)
    return less, more


def refuse_limits_on(model: Model, gauged: Sequence[Gauged], blocks: Sequence[Rows], cause: str) -> None:
    """No draw of an error is followed into these columns, so a certificate would not cover such a limit."""
    for one in gauged:
        is_reached = with_terms_fed(model, np.isin(np.arange(model.width), one.columns))
        for rows in blocks:
            if (found := np.flatnonzero(touches(rows.matrix, is_reached))).size:
                raise rows.origins.origin(found[0]).refusal(
                    f"a constraint on {one.origin.name} cannot be kept with {cause}. Set the limit in the feeder's "
                    "`voltage_pu` or `max_current_ka`, which the risk covers, or remove the uncertainty."
                )


def with_terms_fed(model: Model, is_reached: Mask) -> Mask:
    """These columns, and the non-linear terms that depend on them."""
    is_reached = is_reached.copy()
    for outputs, inputs in model.inputs_of_terms():
        is_reached[outputs[touches(inputs.matrix, is_reached).reshape(inputs.shape).any(axis=1)]] = True
    return is_reached
