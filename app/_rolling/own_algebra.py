"""Brings the user's own variables, constraints and costs into a window.

They are written over the whole horizon. In a window, earlier steps are constants at the values that they came to, and
whatever names a later step waits for a later window. A decision with no steps stays as it is
once a step that rests on it is done.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flexwright._formulation.declarations import Declarations, is_plain
from flexwright._formulation.gauges import declare_gauge
from flexwright._rolling.followers import Followers
from flexwright._rolling.windows import Whole
from flexwright.dsl._algebra.binding import bound
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression, as_expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._algebra.terms import Call, ConvexTerm
from flexwright.dsl._base.arrays import Floats, Ints, Sparse, padded, row_maximum, row_of_entry, selector, widen
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.devices.injection import Injection

_NO_STEP = -1
_LISTS = ("rows", "costs", "calls", "convex_terms")

Outcome = Mapping[str, Mapping[str, Floats]]
"""Quantities by device and name, over a window's steps."""


@dataclass(eq=False)
class Link:
    """The whole model's columns in terms of a window's: `matrix @ x + offset`."""

    model: Model  # the window's
    matrix: Sparse
    offset: Floats
    step: Ints  # of each of the whole model's columns; for a term, the latest among its inputs

    def tie(self, columns: Ints, values: Expression) -> None:
        placed = selector(columns.ravel(), len(self.offset)).T
        self.matrix = widen(self.matrix, self.model.width) + placed @ self.model.own(values).matrix
        self.offset[columns.ravel()] = values.offset.ravel()

    def of(self, values: Expression) -> Expression:
        matrix = widen(values.matrix, len(self.offset))
        shift = (matrix @ self.offset).reshape(values.shape)
        return Expression(self.model, sparse.csr_array(matrix @ self.matrix), values.offset + shift)

    def latest(self, matrix: Sparse) -> Ints:
        return np.nan_to_num(row_maximum(matrix, self.step[matrix.indices].astype(float)), nan=_NO_STEP).astype(
            np.int64
        )

    def at(self, point: Floats) -> Floats:
        return np.asarray(self.matrix @ padded(point, self.matrix.shape[1]) + self.offset)


class OwnAlgebra:
    def __init__(self, whole: Whole, window_steps: int) -> None:
        self._whole, declared = whole, whole.case.model
        self._own = _without_devices(whole.declarations)
        self.is_empty = not any(getattr(self._own, name) for name in _LISTS) and not whole.case.variables
        if (
            any(not vector.origin.name.startswith(self._device_names) for vector in declared.random_vectors)
            or declared.chances
        ):
            raise InputError("your own random vectors and risks cannot be rolled. Use `forecast_error` and `risk`.")
        self.quantities = self._quantity_columns()
        self._step = declared.columns().origins.steps()
        for columns in self.quantities.values():
            self._step[columns] = np.arange(columns.shape[1]).reshape(-1, *[1] * (columns.ndim - 2))
        if not self.is_empty:
            self._require_within(window_steps)
            self.followers = Followers(model := self._bound(None, slice(0)), whole.case.variables, self._step)
            self._first_use = self._first_uses(model)

    def _first_uses(self, model: Model) -> Floats:
        """For a decision with no steps, the earliest step that shares a row or a term with it. Otherwise infinite."""
        first, matrices = np.full(self.width, np.inf), [rows.matrix for rows in filter(len, model.rows)]
        for _, inputs in model.inputs_of_terms():
            copies = sparse.kron(sparse.identity(len(inputs)), np.ones((1, inputs.size // len(inputs))))
            matrices.append(sparse.csr_array(copies @ abs(inputs.matrix)))
        is_stepless = self._step < 0
        for matrix in matrices:
            earliest = -row_maximum(matrix, np.where(is_stepless, -np.inf, -self._step)[matrix.indices])
            np.fmin.at(first, matrix.indices, earliest[row_of_entry(matrix)])
        return np.where(is_stepless & ~self.followers.mask & ~model.term_mask(), first, np.inf)

    @property
    def no_past(self) -> Floats:
        """A column with no steps is NaN until it is decided."""
        return np.zeros(0) if self.is_empty else np.where(self._step < 0, np.nan, 0.0)

    def followers_in(self, window: Declarations, steps: slice, outcome: Outcome) -> Followers:
        """On a window's data, with the devices' fixed quantities as they came out."""
        return Followers(self._bound(window, steps, outcome), self._whole.case.variables, self._step)

    def after(self, past: Floats, done: slice, values: Floats, followers: Followers) -> Floats:
        """The past once these steps are done. `values` are the plan's, with the devices' as they came out."""
        is_due = (done.start <= self._step) & (self._step < done.stop)
        values = followers.settled(np.where((self._step >= 0) & ~is_due, past, values), is_due)
        is_decided = (self._first_use < done.stop) | (done.stop == self._whole.market.horizon.steps)
        return np.where(is_due | is_decided, values, past)

    @property
    def width(self) -> int:
        return self._own.width

    @property
    def _device_names(self) -> tuple[str, ...]:
        return tuple(f"{unit.name}." for unit in self._whole.case.fleet)

    def _quantity_columns(self) -> dict[str, Ints]:
        """For each device quantity with decisions in it that the user can have named, its columns."""
        model = self._whole.case.model
        data = {key: value for key, value in model.data.items() if key.startswith(self._device_names)}
        found = {key: value.matrix.indices.reshape(value.shape) for key, value in data.items() if is_plain(value)}
        return found | {one.key: one.columns for one in model.deferred if one.key in data and not one.is_data}

    def _bound(self, window: Declarations | None, steps: slice, outcome: Outcome | None = None) -> Model:
        """With the window's data where it has any."""
        model, data = self._own.copy(), dict(self._own.data)
        model.deferred = [one for one in model.deferred if one.key not in self.quantities]
        for key in {one.key for one in model.deferred if one.key} if window else ():
            assert window is not None
            values, fresh = data[key].offset.copy(), window.case.model.data[key].offset
            device, _, quantity = key.rpartition(".")
            if outcome and device in outcome:
                fresh = outcome[device][quantity].reshape(fresh.shape)
            if "." in key:
                values[:, steps] = fresh
            else:
                values[steps if self._whole.runs_over_steps(values.shape) else ...] = fresh
            data[key] = as_expression(values)
        model.data = data
        return bound(model)

    def _require_within(self, window_steps: int) -> None:
        """A row or a term that no window holds whole would be seen too late to be kept."""
        model = self._bound(None, slice(0))
        ends = np.where(self._step < 0, np.nan, [-self._step, self._step])  # the earliest, negated, and the latest
        for term in model.terms():
            inputs = term.inputs if isinstance(term, Call) else term.arguments
            for side in ends:
                of_copies = np.fmax.reduce(
                    row_maximum(inputs.matrix, side[inputs.matrix.indices]).reshape(inputs.shape), 1
                )
                side[term.outputs.reshape(len(inputs), -1)] = of_copies[:, None]
            _require_span(term.origin, ends.sum(axis=0)[term.outputs], window_steps)
        for rows in filter(len, model.rows):
            spans = sum(row_maximum(rows.matrix, side[rows.matrix.indices]) for side in ends)
            _require_span(rows.origins.origin(0), np.asarray(spans), window_steps)
        self._step = np.nan_to_num(ends[1], nan=_NO_STEP).astype(np.int64)

    def write(self, window: Declarations, steps: slice, past: Floats) -> Link:
        """`past` has what each column of the whole model came to, in the steps before."""
        window.publish_prices()
        case, model = window.case, self._bound(window, steps)
        offset = np.where((self._step >= 0) & (self._step < steps.start), past, 0.0)
        link = Link(case.model, sparse.csr_array((self.width, case.model.width)), offset, self._step)
        for key, columns in self.quantities.items():
            link.tie(columns[:, steps], case.model.data[key])
        self._tie_flows(window, link, steps)
        self._tie_variables(window, link, steps, model, past)
        for term in model.terms():
            _write_term(link, term, steps)
        is_stepless, wordings = np.isnan(past), dict(model.wordings)
        for rows in filter(len, model.rows):
            latest, has_stepless = link.latest(rows.matrix), abs(rows.matrix) @ is_stepless[: rows.matrix.shape[1]] > 0
            rows = rows[(latest < steps.stop) & ((latest >= steps.start) | (latest < 0) | has_stepless)]
            if len(rows):
                body = case.model.own(link.of(Expression(None, rows.matrix, np.zeros(len(rows)))))
                origin, origins = rows.origins.origin(0), _by_window_step(rows, window, steps)
                case.model.rows.append(Rows(body.matrix, rows.lower - body.offset, rows.upper - body.offset, origins))
                case.model.wordings += [(origins.arrays[0], wordings[origin])] if origin in wordings else []
                case.constraints |= {origins.arrays[0]} if origin in self._whole.case.constraints else set()
        for name, cost in model.costs:
            is_ahead = (self._step < 0) | (self._step >= steps.start)
            case.model.add_cost(
                name, link.of(Expression(None, cost.matrix * is_ahead[: cost.matrix.shape[1]], cost.offset))
            )
        return link

    def _tie_flows(self, window: Declarations, link: Link, steps: slice) -> None:
        whole, case = self._whole.case, window.case
        if whole.substation_kw is not None:
            link.tie(whole.substation_kw[:, steps].matrix.indices, window.substation_kw())
        for name, gauged in whole.gauges.items():
            assert case.grid is not None
            case.gauges = case.gauges | {name: declare_gauge(case.model, window.market, case.grid.network, name)}
            link.tie(gauged.columns[:, steps], case.model.column(case.gauges[name].columns))

    def _tie_variables(self, window: Declarations, link: Link, steps: slice, bound_model: Model, past: Floats) -> None:
        whole, columns = self._whole, bound_model.columns()
        for name, variable in whole.case.variables.items():
            at = variable.matrix.indices.reshape(variable.shape)
            origin, ends = columns.origins.origin(int(at.flat[0])), [columns.lower[at], columns.upper[at]]
            for side, moving in enumerate(whole.declarations.moving_bounds.get(name, ())):
                ends[side] = ends[side] if moving is None else self._with_data(bound_model, moving)
            if whole.runs_over_steps(at.shape):
                at, ends = at[steps], [end[steps] for end in ends]
                origin = replace(origin, shape=at.shape, axes=(window.market.horizon.axis, *origin.axes[1:]))
            else:
                made = np.where(columns.integer[at], past[at].round(), past[at])
                ends = [np.where(np.isnan(made), end, made) for end in ends]
            window.case.variables[name] = link.model.variable(origin, *ends, integer=bool(columns.integer[at].any()))
            link.tie(at, window.case.variables[name])

    def _with_data(self, bound_model: Model, value: Expression) -> Floats:
        model = self._own.copy()
        model.data = bound_model.data
        return model.resolved(Expression(model, value.matrix, value.offset)).offset


def _without_devices(declarations: Declarations) -> Model:
    """An injection's rows stay, since they are about the user's variables."""
    model = declarations.case.model.copy()
    devices = [unit.name for unit in declarations.case.fleet if not isinstance(unit.device, Injection)]
    for name in _LISTS:
        marks = [(one.before[name], one.after[name]) for one in map(declarations.footprints.get, devices) if one]
        items = enumerate(getattr(model, name))
        setattr(model, name, [item for at, item in items if not any(first <= at < end for first, end in marks)])
    model.uncertain_limits = []
    return model


def _require_span(origin: Origin, spans: Floats, window_steps: int) -> None:
    if (needed := int(np.nan_to_num(spans).max(initial=0)) + 1) > window_steps:
        raise origin.refusal(
            f"this ties {needed} steps together, and a window has {window_steps}. Lengthen `rolling.window`, or write "
            "it step by step, with a variable that carries the total or the peak."
        )


def _write_term(link: Link, term: Call | ConvexTerm, steps: slice) -> None:
    inputs = term.inputs if isinstance(term, Call) else term.arguments
    outputs = term.outputs.reshape(len(inputs), -1)
    latest = link.step[outputs[:, 0]]
    if (copies := np.flatnonzero((latest < 0) | ((steps.start <= latest) & (latest < steps.stop)))).size:
        origin, own = Origin(term.origin.name, copies.shape, place=term.origin.place), link.of(inputs[copies])
        if isinstance(term, Call):
            value = link.model.call(term.predictor, own, origin, built_in=term.built_in, original=term.original)
        else:
            value = link.model.convex(term.kind, own, origin)
        link.tie(outputs[copies], value)


def _by_window_step(rows: Rows, window: Declarations, steps: slice) -> Origins:
    """Rows that run over the steps keep their numbers, and their risk goes to the window's own steps."""
    origin, own_steps = rows.origins.origin(0), rows.origins.steps()
    if (
        not origin.axes
        or origin.axes[0].name != "step"
        or own_steps.min() < steps.start
        or own_steps.max() >= steps.stop
    ):
        return Origins.of(Origin(origin.name, (origin.size,), place=origin.place), rows.origins.entry)
    axes, shape = (window.market.horizon.axis, *origin.axes[1:]), (steps.stop - steps.start, *origin.shape[1:])
    skipped = steps.start * (origin.size // origin.shape[0])
    return Origins.of(replace(origin, shape=shape, axes=axes), rows.origins.entry - skipped)
