"""Finds the rest of a point of which only a part is known, such as the states that go with a schedule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright._search.solve_model import solve_model
from flexwright.compilers._units import column_units
from flexwright.dsl._algebra.blocks import Rows, term_sizes
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.terms import Call, Chance, ConvexTerm
from flexwright.dsl._base.arrays import Floats, Mask, row_of_entry, touches, widen
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._scheduling.options import SolveOptions

_FIRM = 1e3  # how much dearer it is to bend a device's own equation than any limit
# Of a row's size, so that the least slacks can be met a second time. The first may be within a solver's tolerance.
_SLACK_ROOMS = (1e-9, 1e-6)


@dataclass(eq=False)
class Partial:
    """Values with NaN where unknown, and how far each known one may be off through rounding in a file."""

    values: Floats
    rounding: Floats

    @staticmethod
    def of(model: Model) -> Partial:
        """With only the columns that can take one value."""
        columns = model.columns()
        values = np.where(columns.lower == columns.upper, columns.lower, np.nan)
        return Partial(np.where(model.random_mask(), 0.0, values), np.zeros(model.width))

    @property
    def is_open(self) -> Mask:
        return np.isnan(self.values)


def pin(model: Model, partial: Partial, rows: Rows, rounding: Floats) -> None:
    """Set the columns that these equalities determine. The sign of a battery's power says which way it goes."""
    matrix = widen(rows.matrix, model.width)
    for pair in model.exclusions:
        partner = np.full(model.width, -1)
        partner[pair.first], partner[pair.second] = pair.second, pair.first
        starts = matrix.indptr[:-1][is_two := np.diff(matrix.indptr) == 2]
        is_pair = partner[matrix.indices[starts]] == matrix.indices[starts + 1]
        idle = starts + (rows.upper[is_two] * matrix.data[starts] > 0)
        partial.values[matrix.indices[idle[is_pair]]] = 0.0
    _solve_single_unknowns(partial, rows, rounding)


def simulate_forwards(model: Model, partial: Partial, equations: Rows) -> None:
    """Solve each equation with one unknown left, and evaluate each term whose inputs are known, until none is."""
    terms: list[Call | ConvexTerm] = [*model.calls, *model.convex_terms]
    inputs = [call.inputs for call in model.calls] + [term.arguments for term in model.convex_terms]
    while True:
        equations = equations[touches(equations.matrix, partial.is_open)]
        has_moved = _solve_single_unknowns(partial, equations, np.zeros(len(equations)))
        for term, arguments in zip(terms, inputs, strict=True):
            outputs = term.outputs.reshape(len(arguments), -1)
            is_waiting = touches(arguments.matrix, partial.is_open).reshape(arguments.shape).any(axis=1)
            if (is_ready := partial.is_open[outputs[:, 0]] & ~is_waiting).any():
                known = np.nan_to_num(partial.values)
                outwards = known + np.copysign(partial.rounding, known)  # so that roundings do not cancel in a norm
                values, shaken = (term.value(at).reshape(outputs.shape) for at in (known, outwards))
                partial.values[outputs[is_ready]] = values[is_ready]
                partial.rounding[outputs[is_ready]] = abs(shaken - values)[is_ready]
                has_moved = True
        if not has_moved:
            return


def _solve_single_unknowns(partial: Partial, rows: Rows, rounding: Floats) -> bool:
    """`x_j = (b - Σ_{k≠j} a_k x_k) / a_j`, with the rounding of the others carried along."""
    matrix, row = widen(rows.matrix, len(partial.values)), row_of_entry(rows.matrix)
    is_unknown = partial.is_open[matrix.indices]
    is_alone = np.bincount(row[is_unknown], minlength=len(rows))[row] == 1
    entries = np.flatnonzero(is_unknown & is_alone)
    rest = rows.upper - matrix @ np.nan_to_num(partial.values)
    doubt = rounding + abs(matrix) @ partial.rounding
    partial.values[matrix.indices[entries]] = rest[row[entries]] / matrix.data[entries]
    partial.rounding[matrix.indices[entries]] = doubt[row[entries]] / abs(matrix.data[entries])
    return bool(entries.size)


def share_rounding(partial: Partial, equations: Rows) -> None:
    """Unknowns that add up to a rounded value, as a bus's sessions do to its power, may each be off by as much."""
    matrix, row = widen(equations.matrix, len(partial.values)), row_of_entry(equations.matrix)
    doubt = abs(matrix) @ partial.rounding
    entries = np.flatnonzero(partial.is_open[matrix.indices] & (matrix.data != 0))
    np.maximum.at(partial.rounding, matrix.indices[entries], doubt[row[entries]] / abs(matrix.data[entries]))


def complete(
    model: Model, partial: Partial, chances: Sequence[Chance], options: SolveOptions, deadline: float
) -> Floats | None:
    """The cheapest values for the open columns that meet their constraints, or else that break them least."""
    if not (is_open := partial.is_open).any():
        return partial.values
    rest = _with_the_known_held(model, partial)
    options = options._for_a_side_question(decompose="none")

    def solved(candidate: Model) -> Floats | None:
        try:
            return solve_model(candidate, options, deadline).solution.point
        except FlexwrightError:  # such as a network whose input only a loosened constraint bounded
            return None

    is_decided = is_open.copy()
    for products in model.products:
        is_decided[products.columns] = is_open[products.decision]
    uncertain = rest.copy()
    uncertain.chances = [
        replace(chance, rows=rows)
        for chance in chances
        if chance.is_enforced and len(rows := chance.rows[touches(chance.rows.matrix, is_decided)])
    ]
    point = solved(uncertain) if uncertain.chances else None
    point = solved(rest) if point is None else point
    if point is None:
        elastic, slacks = _elastic(rest)
        if (point := solved(elastic)) is not None:
            for room in _SLACK_ROOMS:
                upper = elastic.columns().upper.copy()
                upper[slacks] = point[slacks].clip(0) + room
                elastic.blocks, elastic.costs = [replace(elastic.columns(), upper=upper)], rest.costs
                if (cheapest := solved(elastic)) is not None:
                    point = cheapest
                    break
    return None if point is None else np.where(is_open, point[: model.width], partial.values)


def _with_the_known_held(model: Model, partial: Partial) -> Model:
    rest, is_free = model.copy(), partial.is_open | model.random_mask()
    rest.calls = [call for call in model.calls if is_free[call.outputs].any()]
    rest.convex_terms = [term for term in model.convex_terms if is_free[term.outputs].any()]
    is_free |= rest.term_mask()
    columns, values = model.columns(), partial.values
    lower, upper = (np.where(is_free, bound, values) for bound in (columns.lower, columns.upper))
    rest.blocks = [replace(columns, lower=lower, upper=upper, integer=columns.integer & is_free)]
    rest.rows = [rows[touches(rows.matrix, partial.is_open)] for rows in model.rows]
    rest.exclusions = [pair for pair in model.exclusions if is_free[pair.first].any()]
    rest.chances, rest.known_ranges = [], []
    return rest


def _elastic(model: Model) -> tuple[Model, slice]:
    """Every row gets a slack each way, in units of its own size. The cost is their sum."""
    elastic, limits = model.copy(), {origin for origin, _ in model.wordings}
    units = column_units(model.columns(), Rows.join(model.rows, model.width))
    elastic.rows, elastic.costs = [], []
    for rows in filter(len, model.rows):
        sizes = term_sizes(rows.matrix, units)
        # A square may only be limited from above, so a side that the row lacks gets no slack.
        raised, lowered = (
            elastic.variable(rows.origins.part(side), 0.0, np.where(np.isfinite(limit), np.inf, 0.0))
            for side, limit in (("under", rows.lower), ("over", rows.upper))
        )
        slack = elastic.own((raised - lowered) * sizes)
        elastic.rows.append(replace(rows, matrix=widen(rows.matrix, elastic.width) + slack.matrix))
        is_firm = (rows.lower == rows.upper) & (rows.origins.origin(0) not in limits)
        elastic.add_cost("slack", (raised + lowered) * np.where(is_firm, _FIRM, 1.0))
    return elastic, slice(model.width, elastic.width)
