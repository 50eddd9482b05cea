"""Tells the user's decisions, which stay as made, from the variables that only keep account of what happens.

A follower `x_j` is given by its rows: `x_j = (b - Σ_{k≠j} a_k x_k) / a_j` of an equality, or the tightest such value
among inequalities that all push it one way. A variable that cannot be told to be one is a decision.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from flexwright._search.audit import SOURCE_TOLERANCE
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, Mask, row_of_entry, widen
from flexwright.dsl._base.errors import listing
from flexwright.dsl._scheduling.devices.injection import TIE

_SETTLED = 1e-12


class Followers:
    """Of a bound model with only the user's own algebra. `step` is that of each column, or negative if it has none.

    Masks named `entries` are over the non-zeros of the rows.
    """

    def __init__(self, model: Model, variables: Mapping[str, Expression], step: Ints) -> None:
        self._model, self._step, self._columns = model, step, model.columns()
        self._rows = rows = Rows.join(model.rows, model.width)
        is_nonzero = rows.matrix.data != 0
        self._row, self._column = row_of_entry(rows.matrix)[is_nonzero], rows.matrix.indices[is_nonzero]
        self._weight = rows.matrix.data[is_nonzero]
        self._names, self._array = list(variables), np.full(model.width, -1)
        for at, variable in enumerate(variables.values()):
            self._array[variable.matrix.indices] = at
        latest = np.full(len(rows), -1)
        np.maximum.at(latest, self._row, step[self._column])
        self._is_current = (step[self._column] == latest[self._row]) | (step[self._column] < 0)
        self._is_equality = (rows.lower == rows.upper)[self._row]
        is_tie = np.array([origin.name.endswith(f".{TIE}") for origin in rows.origins.arrays], bool)[rows.origins.array]
        is_open = (self._array >= 0) & ~self._columns.integer & (self._columns.lower < self._columns.upper)
        is_open &= ~self._columns_of(is_tie[self._row])  # what is injected has been done
        self._defining, unclear = self._definitions(is_open)
        self._way, self._pushing, self._rivals = self._slacks(is_open)
        self._unclear = unclear | self._rivals
        self.mask: Mask = self._columns_of(self._defining | self._pushing)

    def _columns_of(self, entries: Mask) -> Mask:
        return np.bincount(self._column[entries], minlength=len(self._step)) > 0

    def _in_row(self, entries: Mask) -> Ints:
        """For each entry, how many of these its row has."""
        return np.asarray(np.bincount(self._row[entries], minlength=len(self._rows))[self._row])

    def _definitions(self, is_open: Mask) -> tuple[Mask, Mask]:
        """An equality gives its one open variable, or else the one that it carries on from an earlier step."""
        column, is_stepless = self._column, self._step[self._column] < 0
        pair = self._row * (len(self._names) + 1) + self._array[column] + 1  # a row, and an array in it
        _, which, counts = np.unique(pair, return_inverse=True, return_counts=True)
        is_chained = self._columns_of(self._is_equality & (counts[which] > 1))  # as a state with one entry more is
        uses = np.bincount(column[self._is_equality], minlength=len(is_open))
        is_level = (self._step < 0) & (uses > 1) & ~is_chained  # that every step is measured against
        left = self._is_equality & self._is_current & (is_open & ~is_level)[column]
        block = self._rows.origins.array[self._row] * (len(self._names) + 1) + self._array[column] + 1
        looks_back = np.isin(block, block[~self._is_current])  # by constraint, since its first row has no step before
        defining = np.zeros(len(column), bool)
        while True:
            found = left & (self._in_row(left) == 1)
            if not found.any():
                is_carried = left & (looks_back | np.isin(pair, pair[is_stepless & ~left]))
                is_carried &= is_stepless | (self._in_row(left & is_stepless) == 0)
                found = is_carried & (self._in_row(is_carried) == 1)
            if not found.any():
                return defining, left
            _, firsts = np.unique(column[found], return_index=True)
            defining[np.flatnonzero(found)[firsts]] = True
            left &= ~self._columns_of(defining)[column] & (self._in_row(defining) == 0)

    def _slacks(self, is_open: Mask) -> tuple[Floats, Mask, Mask]:
        """Which way each slack is pushed, the entries that push, and those where several could give way."""
        column, rows, is_open = self._column, self._rows, is_open & ~self._columns_of(self._is_equality)
        for _, inputs in self._model.inputs_of_terms():
            is_open[inputs.matrix.indices] = False
        side = np.isfinite(rows.lower).astype(float) - np.isfinite(rows.upper)
        push, way = np.sign(self._weight) * side[self._row], np.zeros(len(is_open))
        cost = widen(self._model.total_cost().matrix, len(is_open)).toarray().ravel()
        for at in range(len(self._names)):
            is_own, entries = self._array == at, self._array[column] == at
            ways = np.unique(push[entries & self._is_current & (self._in_row(~entries) > 0)])
            if len(ways) == 1 and (ways[0] * cost[is_own] >= 0).all() and is_open[is_own].any():
                way[is_own & is_open] = ways[0]
        pushing = self._is_current & (push * way[column] > 0)
        rivals = pushing & (self._in_row(pushing) > 1)
        return way, pushing & ~np.isin(self._array[column], self._array[column[rivals]]), rivals

    def settled(self, values: Floats, is_due: Mask) -> Floats:
        """With the followers and the terms among the columns `is_due` at what the other values make of them."""
        values, terms = values.copy(), self._model.terms()
        defining, pushing = (entries & is_due[self._column] for entries in (self._defining, self._pushing))
        slacks, lower, upper = self._columns_of(pushing), self._columns.lower, self._columns.upper
        longest_chain = len(np.unique(self._step[is_due])) * (len(self._names) + len(terms))
        for _ in range(longest_chain + 1):
            before = values.copy()
            for term in terms:
                outputs = term.outputs.ravel()
                with np.errstate(all="ignore"):  # steps that are not due have no values yet
                    values[outputs] = np.where(is_due[outputs], np.ravel(term.value(values)), values[outputs])
            needed, least = self._needed(values), np.full(len(values), -np.inf)
            values[self._column[defining]] = needed[defining]
            np.maximum.at(least, self._column[pushing], (self._way[self._column] * needed)[pushing])
            values[slacks] = np.clip(self._way[slacks] * least[slacks], lower[slacks], upper[slacks])
            if np.allclose(values, before, rtol=_SETTLED, atol=_SETTLED, equal_nan=True):
                break
        return values

    def _needed(self, values: Floats) -> Floats:
        """For each entry, the value of its variable that puts the row on its limit."""
        rows = self._rows
        lacking = np.where(np.isfinite(rows.lower), rows.lower, rows.upper) - rows.matrix @ values
        return np.asarray(values[self._column] + lacking[self._row] / self._weight)

    def require_clear(self, values: Floats) -> None:
        """Refuse a row that the actuals have moved, if any of several variables could be the one to take that up."""
        column, rows = self._column, self._rows
        body, allowed = rows.matrix @ values, SOURCE_TOLERANCE * (1 + abs(rows.matrix) @ abs(values))
        is_broken = abs(body - body.clip(rows.lower, rows.upper)) > allowed
        is_tight = np.minimum(abs(body - rows.lower), abs(body - rows.upper)) <= allowed
        rest = np.where(self._way > 0, self._columns.lower, self._columns.upper)
        is_spare = ~self._columns_of(is_tight[self._row]) & (abs(values - rest) > SOURCE_TOLERANCE) & (self._step >= 0)
        is_spare[np.setdiff1d(np.arange(len(values)), self._model.total_cost().matrix.nonzero()[1])] = False
        is_moved = (self._unclear & is_broken[self._row]) | (self._rivals & is_spare[column])
        for row in self._row[is_moved][:1]:
            names = [self._names[at] for at in np.unique(self._array[column[self._unclear & (self._row == row)]])]
            raise rows.origins.origin(int(row)).refusal(
                f"the actuals move this, and a backtest cannot tell which of {listing(names)} is decided beforehand "
                "and which follows. Write what follows as an expression, such as maximum(substation.p_kw - level, 0)."
            )
