"""On/off operation: a least power when on, and least times on and off."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator
from scipy import sparse

from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.parts import Part

_TIMES = ("min_on_h", "min_off_h")
_NOTHING = 1e-9  # of a step, or of the least power


def _check_flag(value: Any) -> float:
    if not isinstance(value, int | float | np.number | np.bool_) or value not in (0, 1):
        raise ValueError(f"expected true or false, not {value!r:.60}.")
    return float(value)


Flag = Annotated[float, BeforeValidator(_check_flag, json_schema_input_type=bool | int)]


def switch_of(site: Site, part: Part, p_kw: Expression, max_kw: Floats) -> Switch | None:
    """There is none without `min_kw`."""
    if site.given(part.key("min_kw")):
        return Switch(site, part, p_kw, max_kw)
    for key in map(part.key, (*_TIMES, "initial_on", "initial_for_h")):
        remedy = "Add min_kw, which for a fixed power equals max_kw."
        site.insist(key, np.array(not site.given(key)), "needs a least power when on", remedy)
    return None


class Switch:
    """A binary `on` for each step and unit. All scenarios share it, so regulation modulates but never switches.

    min_kw on[t] ≤ p[t] ≤ max_kw on[t],   start[t] - stop[t] = on[t] - on[t - 1]
    Σ start ≤ on[t] over the last min_on_h,   Σ stop ≤ 1 - on[t] over the last min_off_h
    """

    def __init__(self, site: Site, part: Part, p_kw: Expression, max_kw: Floats) -> None:
        def number(name: str, default: Any) -> Floats:
            key = part.key(name)
            return site.number(key, least=0) if site.given(key) else np.broadcast_to(default, site.shape[2:])

        self._part, self.step_h, self.max_kw = part, site.horizon.step_h, max_kw
        min_kw = site.series(part.key("min_kw"), above=0)
        self.min_on_h, self.min_off_h = (number(name, 0.0) for name in _TIMES)
        self.initial_on = number("initial_on", 0.0)
        self.initial_for_h = number("initial_for_h", np.maximum(self.min_on_h, self.min_off_h))
        site.checked()
        self.min_kw = snapped(min_kw, most=np.where(max_kw > 0, max_kw, np.inf))
        site.insist(part.key("min_kw"), (self.min_kw <= max_kw) | (max_kw == 0), "is more than max_kw", "Lower it.")
        site.insist(part.key("initial_on"), np.isin(self.initial_on, (0, 1)), "must be 0 or 1", "Correct the value.")

        self.on = site.variable(part.named("on"), site.shape[1:], 0, 1, integer=True)
        site.require(part.named("least_power"), p_kw >= self.on * self.min_kw)
        site.require(part.named("most_power"), p_kw <= self.on * max_kw)
        if any(site.given(part.key(name)) for name in _TIMES):
            self._require_times(site)

    def steps_of(self, hours: Floats) -> Ints:
        """Rounded up, since it switches only between steps."""
        return np.ceil(np.clip(hours / self.step_h - _NOTHING, 0, len(self.max_kw))).astype(np.int64)

    def _require_times(self, site: Site) -> None:
        part, on = self._part, self.on
        start, stop = (site.variable(part.named(name), on.shape, 0.0) for name in ("start", "stop"))
        site.require(part.named("switching"), start - stop == on - concatenate([self.initial_on[None], on[:-1]]))
        for word, least_h, entered, holds, held in (
            ("on", self.min_on_h, start, on, self.initial_on),
            ("off", self.min_off_h, stop, 1 - on, 1 - self.initial_on),
        ):
            is_owed = np.arange(len(on))[:, None] < self.steps_of(least_h - self.initial_for_h)
            recent = _trailing_sums(entered, np.maximum(self.steps_of(least_h), 1))
            name, key = part.named(f"min_{word}"), part.key(f"min_{word}_h")
            site.require(name, recent + held * is_owed <= holds, parameter=key, wording=partial(_too_soon, word, key))

    def carry(self, done: Mapping[str, Floats]) -> dict[str, Floats]:
        """Whether it is on after these steps, and for how long it has been so."""
        relay = Relay(self)
        for on in done[self._part.named("on")]:
            relay.record(on.round())
        return {self._part.key("initial_on"): relay.is_on.astype(float), self._part.key("initial_for_h"): relay.for_h}


def _too_soon(word: str, key: str, _index: tuple[int, ...], _excess: float) -> str:
    return f"must stay {word} here, and cannot. Lower {key}, or check initial_on and initial_for_h."


def _trailing_sums(values: Expression, lengths: Ints) -> Expression:
    """sums[t, u] = Σ values[k, u] over t - lengths[u] < k ≤ t. Both are `(steps, units)`."""
    steps, units = values.shape
    backs = np.arange(lengths.max())
    diagonals = [np.tile(back < lengths, steps - back).astype(float) for back in backs]
    weights = sparse.csr_array(sparse.diags(diagonals, -units * backs, shape=(values.size, values.size)))
    return values._mapped(weights, values.shape)


class Relay:
    """A `Switch` as a thermostat works it, step by step. Arrays are `(units,)`."""

    def __init__(self, switch: Switch) -> None:
        self._switch, self.is_on, self.for_h = switch, switch.initial_on > 0, switch.initial_for_h

    def allowed_kw(self, step: int, wanted_kw: Floats) -> Floats:
        """It runs if any power is wanted, unless a least time forbids that or `max_kw` would cut the run short."""
        switch = self._switch
        is_held = switch.steps_of(np.where(self.is_on, switch.min_on_h, switch.min_off_h) - self.for_h) > 0
        run_steps = np.where(self.is_on, 1, np.maximum(switch.steps_of(switch.min_on_h), 1))
        is_barred = switch.max_kw[step : step + run_steps.max()] == 0
        may_run = ~(is_barred & (np.arange(len(is_barred))[:, None] < run_steps)).any(axis=0)
        runs = np.where(is_held, self.is_on, wanted_kw > _NOTHING * switch.min_kw[step]) & may_run
        return np.asarray(runs * np.maximum(wanted_kw, switch.min_kw[step]))

    def record(self, p_kw: Floats) -> None:
        """A step has passed at this power."""
        self.for_h = np.where(self.is_on == (p_kw > 0), self.for_h, 0.0) + self._switch.step_h
        self.is_on = p_kw > 0
