"""Regulation that is called for several steps in a row.

A device writes one step of a call, from the baseline's state x. With x_j the state after j steps of scenario s::

    x_1[s, t] = f(x[t - 1], u[s, t]),    x_j[s, t] = f(x_(j - 1)[s, t - 1], u[s, t])

So each of its rows about scenario s and step t is written again for j = 2, ..., k with other columns. Where the row
looks back by less than j steps, it finds the call's states and decisions in place of the baseline's.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Ints, Mask, joined, row_maximum, row_of_entry, touches
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.market import BASELINE, Market


@dataclass(eq=False)
class Calls:
    """The states of one device under a call. It is made before the device adds anything to `model`."""

    model: Model
    market: Market
    _states: list[tuple[Ints, Ints]] = field(default_factory=list)  # the baseline's (n,), and the called (2, n)
    _equations: list[Rows] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._first_column = self.model.width
        self._firsts = len(self.model.rows), len(self.model.uncertain_limits), len(self.model.soft_limits)

    @property
    def steps(self) -> int:
        return min(self.market.sustain_steps, self.market.horizon.steps)

    def state(self, origins: Origins, baseline: Expression, after: Expression) -> Expression:
        """What stands for `after`: the state at the end of one called step, as `(2, *baseline.shape)`."""
        if self.steps == 1:
            return after
        columns = self.model.add_columns(origins).reshape(after.shape)
        self._equations.append(self.model.as_rows(origins.part("dynamics"), self.model.column(columns) == after))
        self._states.append((baseline.matrix.indices, columns.reshape(len(columns), -1)))
        return self.model.column(columns)

    def sustain(self, injections: Sequence[Expression]) -> None:
        """Make the limits of the device, which is now built, hold throughout a call."""
        if self.steps == 1:
            return
        model, (first_row, first_uncertain, first_soft) = self.model, self._firsts
        longer = _LongerCalls(model, self.market, self._first_column, self._states, self.steps)
        if any(longer.rests_on_the_past(power) for power in injections):
            raise _refusal("its power is a function of its state")
        model.rows[first_row:] = map(longer.with_repeats, model.rows[first_row:])
        model.uncertain_limits[first_uncertain:] = map(longer.with_repeats, model.uncertain_limits[first_uncertain:])
        model.soft_limits[first_soft:] = [
            (key, longer.with_repeats(rows), longer.with_repeats(as_written))
            for key, rows, as_written in model.soft_limits[first_soft:]
        ]
        model.rows += [longer.with_repeats(rows, are_dynamics=True) for rows in self._equations]


class _LongerCalls:
    """Adds the states x_j. Its arrays run over the model's columns, with -1 for none."""

    def __init__(
        self, model: Model, market: Market, first_column: int, states: list[tuple[Ints, Ints]], steps: int
    ) -> None:
        self._model, self._steps, origins = model, steps, model.columns().origins
        width, self._baseline = model.width, joined([baseline for baseline, _ in states], np.int64)
        called = np.hstack([np.empty((2, 0), np.int64), *(columns for _, columns in states)])
        self._scenario, self._step = np.full(width, -1), np.full(width, -1)
        self._twin = np.full((len(market.scenarios), width), -1)  # of a baseline's decision, in each scenario
        for origin, items in origins[np.arange(first_column, width)].groups():
            if _is_by_scenario(origin, market):
                self._place(origin, first_column + items, origins.entry[first_column + items])
        self._step[self._baseline] = self._step[called[0]]
        self._state = np.full(width, -1)  # its place among the states
        self._state[self._baseline] = self._state[called] = np.arange(len(self._baseline))
        later = [model.add_columns(origins[called.ravel()].part(_after(j))) for j in range(2, steps + 1)]
        self._after = np.reshape([called.ravel(), *later], (steps, *called.shape))  # [j - 1, s - 1]: x_j[s]
        self._is_fed = _terms_fed(model, (self._state >= 0) | (self._scenario == BASELINE))
        self._is_fed_by_a_call = _terms_fed(model, (self._state >= 0) & (self._scenario > BASELINE))

    def _place(self, origin: Origin, columns: Ints, entries: Ints) -> None:
        scenario, within = np.divmod(entries, origin.size // origin.shape[0])
        self._scenario[columns], self._step[columns] = scenario, np.unravel_index(entries, origin.shape)[1]
        for own, twins in enumerate(self._twin):
            of_baseline, of_own = np.flatnonzero(scenario == BASELINE), np.flatnonzero(scenario == own)
            _, first, second = np.intersect1d(within[of_baseline], within[of_own], return_indices=True)
            twins[columns[of_baseline[first]]] = columns[of_own[second]]

    def rests_on_the_past(self, power: Expression) -> bool:
        columns = power[BASELINE + 1 :].matrix.indices
        return bool(((self._state[columns] >= 0) | self._is_fed[columns]).any())

    def with_repeats(self, rows: Rows, *, are_dynamics: bool = False) -> Rows:
        """The rows, and after them those that read otherwise in the later steps of a call."""
        matrix, row, columns = rows.matrix, row_of_entry(rows.matrix), rows.matrix.indices
        is_called = self._scenario[columns] > BASELINE
        scenario, step = (
            row_maximum(matrix, np.where(is_called, x[columns], 0.0))[row].clip(0).astype(np.int64)
            for x in (self._scenario, self._step)
        )
        if (((scenario > BASELINE) & self._is_fed[columns]) | self._is_fed_by_a_call[columns]).any():
            raise _refusal("its state passes through a surrogate or another function that is not linear")
        scenario = np.where(is_called, self._scenario[columns], scenario)
        back, state = step - self._step[columns], self._state[columns]
        is_open = (scenario > BASELINE) & (is_called | (back > 0))
        parts, twin = [rows], self._twin[scenario, columns]
        for j in range(2, self._steps + 1):
            new, is_in_call = columns.copy(), is_open & (back < j)
            is_state, is_decision = is_in_call & (state >= 0), is_in_call & (state < 0) & (twin >= 0)
            new[is_state] = self._after[j - 1 - back[is_state], scenario[is_state] - 1, state[is_state]]
            new[is_decision] = twin[is_decision]
            if not (changed := np.unique(row[new != columns])).size:
                continue
            if not are_dynamics and (rows.lower == rows.upper)[changed].any():
                raise _refusal("its steps are tied together by more than the linear dynamics of a state")
            again = sparse.csr_array((matrix.data, (row, new)), (len(rows), self._model.width))
            parts.append(replace(rows, matrix=again, origins=rows.origins.part(_after(j)))[changed])
        return Rows.join(parts, self._model.width) if len(parts) > 1 else rows


def _after(steps: int) -> str:
    return f"after_{steps}_called_steps"


def _is_by_scenario(origin: Origin, market: Market) -> bool:
    return origin.axes[:2] == market.axes if origin.axes else origin.shape == market.shape


def _terms_fed(model: Model, is_source: Mask) -> Mask:
    is_reached = np.pad(is_source, (0, model.width - len(is_source)))
    is_fed = np.zeros(model.width, bool)
    for outputs, inputs in model.inputs_of_terms():
        is_fed[outputs[touches(inputs.matrix, is_reached | is_fed).reshape(inputs.shape).any(axis=1)]] = True
    return is_fed


def _refusal(reason: str) -> InputError:
    return InputError(
        f"this device cannot keep up regulation for several steps, since {reason}. Set regulation.sustain_steps to 1."
    )
