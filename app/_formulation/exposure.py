"""Carries the errors into the user's own constraints.

A constraint names scheduled quantities, but it is meant for what happens. With `D` the deviation of each column from
its schedule, the row `a @ x` becomes `a @ x + a @ D`, and joins the limits under risk.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from flexwright._formulation.gauges import with_terms_fed
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.functions import entries_of_maximum
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Axis, Origin, Origins
from flexwright.dsl._algebra.piecewise import Waiver
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._algebra.uncertain import set_columns
from flexwright.dsl._base.arrays import (
    Mask,
    Sparse,
    joined,
    row_maximum,
    row_of_entry,
    scale_rows,
    selector,
    touches,
    widen,
)
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.devices.injection import POWERS, TIE
from flexwright.dsl._scheduling.fleet import Installed

_MOST_CASES = 64  # into which the maxima and absolute values of one row may split it


class Exposure:
    """`model` has the errors of `fleet`, and is changed in place."""

    def __init__(
        self, model: Model, fleet: Sequence[Installed], substation_kw: Expression | None, *, has_losses: bool
    ) -> None:
        self._has_losses = has_losses
        self._model = model
        self._responses = self._operator([unit for unit in fleet if "participation" in unit.behaviour.quantities])
        self._deviations = self._operator(fleet)
        self._is_substation = np.zeros(model.width, bool)
        errors_kw = [unit.error_kw.sum(-1) for unit in fleet if unit.error_kw is not None]
        if substation_kw is not None and errors_kw:
            self._is_substation[substation_kw.matrix.indices] = True
            self._deviations += self._placed(substation_kw, -sum(errors_kw[1:], errors_kw[0]))
        self._is_moved = np.diff(self._deviations.indptr) > 0
        self._is_moved_term = with_terms_fed(model, self._is_moved) & model.term_mask()

    def _placed(self, variable: Expression, deviation: Expression) -> Sparse:
        return self._model.own(variable).matrix.T @ self._model.own(deviation.broadcast_to(variable.shape)).matrix

    def _operator(self, units: Sequence[Installed]) -> Sparse:
        nothing = selector(np.full(self._model.width, -1), self._model.width)
        return sum((self._placed(*pair) for unit in units for pair in unit.behaviour.deviations), nothing).tocsr()

    def _moved(self, rows: Rows) -> Mask:
        return touches(rows.matrix, self._is_moved | self._is_moved_term)

    def refuse_moved_injections(self, fleet: Sequence[Installed]) -> None:
        """An injection keeps its schedule in every draw, so it cannot follow what the errors move."""
        ties = {f"{unit.name}.{power}.{TIE}" for unit in fleet for power in POWERS}
        for rows in filter(len, self._model.rows):
            if (origin := rows.origins.origin(0)).name in ties and self._moved(rows).any():
                raise origin.refusal(
                    "forecast errors move what this injection names, and it cannot follow them. Write it with "
                    "variables and data of your own."
                )

    def of_chance(self, chance: Chance, has_risk: bool) -> Chance:
        """A constraint with a risk of its own. Its rows that nothing moves become ordinary ones."""
        model, rows = self._model, Rows.join([chance.rows], self._model.width)
        is_moved = self._moved(rows) & (has_risk or not set_columns(model)[rows.matrix.indices].any())
        if not (is_uncertain := is_moved | model.random_rows(rows.matrix)).any() and not chance.has_parameters:
            message = "no random term or forecast error moves this constraint. Remove its `epsilon`."
            raise InputError(message, chance.key)
        is_equality = rows.lower == rows.upper
        model.rows.append(rows[~is_uncertain | is_equality])
        self._hold_equalities(rows[is_moved & is_equality])
        parts = [rows[is_uncertain & ~is_moved], self._actual(rows[is_moved & ~is_equality], is_enforced=True)]
        return replace(chance, rows=Rows.join(parts, model.width))

    def add_to_limits(self, constraints: Collection[Origin], steps: int, *, is_enforced: bool) -> None:
        """The user's ordinary constraints stay as they are, and also join the limits under the problem's risk."""
        model = self._model
        for block in [rows for rows in model.rows if len(rows) and rows.origins.origin(0) in constraints]:
            rows = Rows.join([block], model.width)
            is_moved, is_equality = self._moved(rows), rows.lower == rows.upper
            if is_enforced:
                self._hold_equalities(rows[is_moved & is_equality])
            if len(actual := self._actual(rows[is_moved & ~is_equality], is_enforced=is_enforced)):
                model.uncertain_limits.append(self._with_steps(actual, steps))

    def _actual(self, rows: Rows, *, is_enforced: bool) -> Rows:
        if touches(rows.matrix, self._is_moved_term).any():
            rows = self._without_maxima(rows)
        if is_enforced:
            self._hold_still(rows[touches(rows.matrix, self._is_moved_term)])
        # A waiver brings its row right up to the limit, which errors would then seem to break.
        waivers = [call.outputs.ravel() for call in self._model.calls if isinstance(call.predictor, Waiver)]
        rows = rows[~touches(rows.matrix, np.isin(np.arange(self._model.width), joined(waivers, np.int64)))]
        actual = replace(rows, matrix=rows.matrix + rows.matrix @ self._deviations)
        return actual[self._model.random_rows(actual.matrix)]

    def _without_maxima(self, rows: Rows) -> Rows:
        """`a + max(b, d) <= c` is `a + b <= c` and `a + d <= c`, which errors pass through."""
        above, below = rows[np.isfinite(rows.upper)], rows[np.isfinite(rows.lower)]
        below = replace(below, matrix=-below.matrix, upper=-below.lower)
        sides, width = Rows.join([above, below], self._model.width), self._model.width
        maxima = [(call, entries) for call in self._model.calls if (entries := entries_of_maximum(call)) is not None]
        most = _MOST_CASES * len(sides) * max((call.inputs.shape[1] for call, _ in maxima), default=1)
        for call, entries in reversed(maxima):
            copy_of = np.full(width, -1)
            copy_of[call.outputs[:, 0]] = np.arange(len(call.outputs))
            while len(sides) <= most:
                matrix = sides.matrix
                is_open = (copy_of[matrix.indices] >= 0) & self._is_moved_term[matrix.indices] & (matrix.data > 0)
                split, first = np.unique(row_of_entry(matrix)[is_open], return_index=True)
                if not split.size:
                    break
                columns, weights = matrix.indices[is_open][first], matrix.data[is_open][first]
                off = replace(sides[split], matrix=matrix[split] - scale_rows(selector(columns, width), weights))
                cases = [
                    replace(off, matrix=off.matrix + widen(level.matrix, width), upper=off.upper - level.offset)
                    for level in entries[copy_of[columns]].T * weights
                ]
                sides = Rows.join([sides[np.setdiff1d(np.arange(len(sides)), split)], *cases], width)
        return replace(sides, lower=np.full(len(sides), -np.inf))

    def _hold_still(self, rows: Rows) -> None:
        """Errors cannot be followed through other functions. So a generator that feeds one takes on none."""
        if not len(rows):
            return
        is_used = np.zeros(self._model.width, bool)
        is_used[rows.matrix.indices] = self._is_moved_term[rows.matrix.indices]
        for outputs, inputs in reversed(self._model.inputs_of_terms()):
            is_used[inputs[is_used[outputs].any(axis=1)].matrix.indices] = True
        columns = np.flatnonzero(is_used & self._is_moved)
        if not np.diff(self._responses.indptr)[columns].all():
            raise rows.origins.origin(0).refusal(
                "forecast errors move what this constraint limits, and cannot be followed through a square, a norm, "
                "a surrogate, a curve, a binary's switch or a maximum that is limited from below. Write it with "
                "linear limits, or remove `risk`."
            )
        self._require_no_exposure(self._responses[columns], rows.origins[np.zeros(len(columns), np.int64)])

    def _hold_equalities(self, rows: Rows) -> None:
        """An equality holds in every outcome only if the errors cancel in it. A plant's own is its set point."""
        if len(rows := rows[~self._defines_a_variable(rows)]):
            self._hold_still(rows[touches(rows.matrix, self._is_moved_term)])
            at_substation = touches(rows.matrix, self._is_substation)
            if self._has_losses and at_substation.any():
                raise (
                    rows[at_substation]
                    .origins.origin(0)
                    .refusal(
                        "forecast errors change the losses, so the substation's power cannot equal one value in every "
                        "outcome. Allow a band, with <= and >=."
                    )
                )
            for picked, operator in ((at_substation, self._deviations), (~at_substation, self._responses)):
                self._require_no_exposure(rows.matrix[picked] @ operator, rows.origins[picked])

    def _defines_a_variable(self, rows: Rows) -> Mask:
        """Rows with an unbounded variable that no other constraint uses, which follows the errors at no risk."""
        model, columns = self._model, self._model.columns()
        matrices = [block.matrix for block in (*model.rows, *(chance.rows for chance in model.chances))]
        matrices += [inputs.matrix for _, inputs in model.inputs_of_terms()]
        uses = np.bincount(np.concatenate([matrix.indices for matrix in matrices]), minlength=model.width)
        is_free = (uses == 1) & ~columns.integer & ~self._is_moved & ~model.term_mask()
        sign, at = np.sign(rows.matrix.data), rows.matrix.indices
        endless = [sign * is_free[at] * np.isinf(columns.upper[at]), -sign * is_free[at] * np.isinf(columns.lower[at])]
        can_rise, can_fall = (
            row_maximum(rows.matrix, np.maximum(*(side * e for e in endless))) > 0 for side in (1, -1)
        )
        return np.asarray(can_rise & can_fall)

    def _require_no_exposure(self, deviations: Sparse, origins: Origins) -> None:
        if not deviations.nnz:
            return
        terms = RandomTerms(self._model)
        values = Expression(self._model, deviations, np.zeros(deviations.shape[0]))
        parts = []
        for row, value in enumerate(values):
            exposure = terms.split(value, terms.entries(value.matrix))[1]
            if (exposure.offset[np.diff(exposure.matrix.indptr) == 0] != 0).any():
                raise origins.origin(row).refusal(
                    "forecast errors move this equality, so it cannot hold for every outcome: something must absorb "
                    "them. Add a generator that participates, or allow a band."
                )
            parts.append(exposure)
        each = origins[np.repeat(np.arange(len(parts)), [len(part) for part in parts])].part("under_errors")
        self._model.require(each, concatenate(parts) == 0)

    def _with_steps(self, rows: Rows, steps: int) -> Rows:
        """A row with no step of its own, such as a ramp limit, shares the risk of the latest step that it names."""
        if (rows.origins.steps() >= 0).all():
            return rows
        column_steps = self._model.columns().origins.steps()[rows.matrix.indices]
        latest = row_maximum(rows.matrix, column_steps.astype(float)).astype(np.int64).clip(0)
        own = rows.origins.origin(0)
        origin = Origin(own.name, (steps, own.size), (Axis("step", range(steps)), Axis("", range(own.size))), own.place)
        return replace(rows, origins=Origins.of(origin, latest * own.size + rows.origins.entry))
