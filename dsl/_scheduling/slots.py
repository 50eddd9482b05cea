"""Sparse arrays over steps and events: a slot is one step of one event, such as a charging session."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.expression import Comparison, Expression, as_expression
from flexwright.dsl._algebra.model import Wording
from flexwright.dsl._algebra.origins import Axis, Origin, Origins
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._base.arrays import Floats, Ints, Sparse
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site


def summing(targets: Ints, count: int) -> Sparse:
    """The matrix that adds entry `i` of a vector to entry `targets[i]` of `count` sums."""
    return sparse.csr_array((np.ones(len(targets)), (targets, np.arange(len(targets)))), (count, len(targets)))


class Slots:
    """Event `e` has the steps from `first[e]` up to `stop[e]`. Slots run event by event, and in time within each."""

    def __init__(self, site: Site, events: Axis, first: Ints, stop: Ints) -> None:
        self._site, self._events = site, events
        counts = (stop - first).clip(0)
        moderate((int(counts.sum()),))
        self.event = np.repeat(np.arange(len(counts)), counts)
        self._start = (np.cumsum(counts) - counts)[self.event]
        self._place = np.arange(len(self.event)) - self._start
        self.step = first[self.event] + self._place
        self.is_first, self.is_last = self._place == 0, self._place == counts[self.event] - 1
        self._totals = summing(self.event, len(counts))

    def __len__(self) -> int:
        return len(self.event)

    def total(self, values: Any) -> Any:
        """Of `(slots,)`, for each event."""
        return self._totals @ values

    def so_far(self, values: Floats) -> Floats:
        """The running sum within each event, with the slot's own value."""
        sums = np.cumsum(values)
        return np.asarray(sums - (sums - values)[self._start])

    def before(self, state: Expression, initial: Floats) -> Expression:
        """A `(slots,)` state at the start of each slot, where `initial` has one value for each event."""
        earlier = state[np.arange(len(self)) - 1] * np.where(self.is_first, 0.0, 1.0)
        return as_expression(earlier + initial[self.event] * self.is_first)

    def called(self, name: str, state: Expression, after: Expression) -> Expression:
        """The called scenarios of `after`, whose limits then hold throughout a longer call."""
        called = after[BASELINE + 1 :]
        return self._site._calls.state(self._origins(name, called.shape, BASELINE + 1), state, called)

    def _origins(self, name: str, shape: tuple[int, ...], first_scenario: int = 0) -> Origins:
        whole, events = self._site._origin, len(self._events.labels)
        origin = Origin(
            f"{whole.name}.{name}", (*whole.shape[:2], events), (*whole.axes[:2], self._events), whole.place
        )
        scenarios = first_scenario + np.arange(shape[0] if len(shape) > 1 else 1)[:, None]
        return Origins.of(origin, ((scenarios * whole.shape[1] + self.step) * events + self.event).ravel())

    def variable(
        self, name: str, shape: tuple[int, ...], lower: Any, upper: Any, *, integer: bool = False
    ) -> Expression:
        """As `(slots,)` of the baseline, or as `(scenarios, slots)`."""
        lower, upper = (np.broadcast_to(bound, shape).ravel() for bound in (lower, upper))
        return self._site._model.variable(self._origins(name, shape), lower, upper, integer=integer).reshape(shape)

    def require(self, name: str, comparison: Comparison, first_scenario: int = 0) -> None:
        self._site._model.require(self._origins(name, comparison.body.shape, first_scenario), comparison)

    def of_events(self, name: str) -> Origin:
        whole = self._site._origin
        return Origin(f"{whole.name}.{name}", (len(self._events.labels),), (self._events,), whole.place)

    def variable_of_events(self, name: str, lower: Any, upper: Any) -> Expression:
        return self._site._model.variable(self.of_events(name), lower, upper)

    def require_of_events(self, name: str, comparison: Comparison, limit: tuple[str, Wording] | None = None) -> None:
        """`limit` has the parameter that sets it, and the words for its breach."""
        model, origin = self._site._model, self.of_events(name)
        if limit and origin.size:
            origin = replace(origin, place=model.locate((*self._site._key, limit[0])))
            model.wordings.append((origin, limit[1]))
        if origin.size:
            model.require(origin, comparison)


def power_by_unit(site: Site, parts_kw: Sequence[Expression], lower_kw: Floats, upper_kw: Floats) -> Expression:
    """`p_kw`, tied to each scenario's `(steps · units,)` sum. It is a variable only where its bounds leave room.

    So the feeder and the meter see one term for a bus, and a schedule's row fixes one column.
    """
    model, origin, size = site._model, site._origin, lower_kw.size
    # With no variable at all it would pass for data, which an update could not turn into a decision.
    cells = np.flatnonzero(upper_kw > lower_kw) if (upper_kw > lower_kw).any() else np.zeros(1, np.int64)
    entries = (size * np.arange(len(parts_kw))[:, None] + cells).ravel()
    bounds = (bound.ravel()[entries % size] for bound in (lower_kw, upper_kw))
    p_kw = model.variable(Origins.of(origin.part("p_kw"), entries), *bounds)
    for own, own_kw, part_kw in zip(
        entries.reshape(-1, len(cells)), p_kw.reshape(-1, len(cells)), parts_kw, strict=True
    ):
        model.require(Origins.of(origin.part("total"), own), own_kw == part_kw[cells])
    return as_expression(summing(entries, origin.size) @ p_kw).reshape(site.shape)
