"""A load that must run once within a window, at a time that is free.

A run is one block of steps, or, if it may be interrupted, one block for each step. The binary `begun[b, t]` says
whether block `b` has begun by step `t`:

    begun[b, t - 1] <= begun[b, t],    begun[b + 1, t] <= begun[b, t - 1]

These rows are totally unimodular, so an appliance that shares no limit with another needs no branching.
"""

from dataclasses import replace
from datetime import date, time
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, Field
from scipy import sparse

from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._algebra.origins import Axis
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._base.section import NonNegative, Number
from flexwright.dsl._data.horizon import Duration, Horizon
from flexwright.dsl._data.stays import read_stays
from flexwright.dsl._data.table import Table, TableFile
from flexwright.dsl._scheduling.device import Behaviour, Device, Unmanaged
from flexwright.dsl._scheduling.device_data import DeviceData
from flexwright.dsl._scheduling.runs import carried_runs, on_steps, runs_of
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.slots import Slots, power_by_unit
from flexwright.dsl._scheduling.units import unit_labels


def _time_text(value: Any) -> str:
    if not isinstance(value, str | date | time):
        raise ValueError(f'expected a time such as "18:00", not {value!r:.60}. Put it in quotes.')
    return value if isinstance(value, str) else value.isoformat()


Time = Annotated[str, BeforeValidator(_time_text)]


class Appliance(Device):
    """A load that runs once in each window, from the start of a step. Its quantity is `p_kw` (drawn).

    It offers no regulation. A run may be left for after the horizon if it still fits there. In a window that opened
    before the horizon, the run is still to do if it fits into what is left.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        window: The earliest start and the latest end: times of day, which hold on every day, or timestamps. Required.
        power_kw: The power while it runs, in kW. Required without `profile_kw`.
        profile_kw: The power in each of the equal parts of a run, in kW, in place of `power_kw`. Default: none.
        duration: How long a run lasts, such as "90min". Default: a step for each value of `profile_kw`.
        interruptible: Whether a run may pause between steps. Default: False.
    """

    window: tuple[Time, Time]
    power_kw: Number | None = None
    profile_kw: Annotated[list[NonNegative], Field(min_length=1)] | None = None
    duration: Duration | None = None
    interruptible: bool = False

    def _with_events(self, data: DeviceData, horizon: Horizon) -> DeviceData:
        if "window" in data.events and "window" not in data.changes:
            return data
        ends = self.changed(window=data.changes.get("window", self.window)).window
        cells = [np.array([end], object) for end in ends]
        table = Table("the window", ["start", "end"], cells, np.ones(1, np.int64), TableFile(file=Path()))
        with under("window"):
            return replace(data, events={"window": read_stays(table, 0, 1, horizon)})

    def _profile_kw(self, site: Site) -> Floats:
        """As `(steps of a run, units)`."""
        if site.given("power_kw") == (self.profile_kw is not None):
            raise InputError("give either power_kw and duration, or profile_kw.")
        if self.profile_kw is None and self.duration is None:
            raise InputError("this is required with power_kw. Add it, such as 90min.", ("duration",))
        parts = np.array(self.profile_kw or [1.0])
        steps = self.duration / site.horizon.step if self.duration else len(parts)
        scale = np.ones(len(site.buses)) if self.profile_kw else site.number("power_kw", least=0)
        site.checked()
        return np.outer(on_steps(parts, steps), scale)

    def build(self, site: Site) -> Behaviour:
        profile_kw, (steps, units) = self._profile_kw(site), site.shape[1:]
        length, labels = len(profile_kw), unit_labels(site.buses)
        runs = list(runs_of(site, site._data.events["window"], length))
        blocks = []
        for at, run in enumerate(runs):
            is_tied = run.steps_done and not self.interruptible
            delay = 0 if is_tied else run.stop - run.first - (length - run.steps_done)
            for part in range(run.steps_done, length if self.interruptible else min(run.steps_done + 1, length)):
                earliest = run.first + part - run.steps_done
                size = 1 if self.interruptible else length - part
                blocks.append((at, run.unit, part, size, earliest, earliest + delay))
        of_run, unit, first_part, sizes, first, last = np.array(blocks, np.int64).reshape(-1, 6).T
        names = [f"from {site.horizon.time_label(runs[at].opens_s)}" for at in of_run]
        names = [name + f" at bus {labels[at]}" * bool(labels[at]) for name, at in zip(names, unit, strict=True)]
        slots = Slots(site, Axis("window", names), first, np.minimum(last + 1, steps))
        block = slots.event

        begun = slots.variable("begun", (len(slots),), 0.0, 1.0, integer=True)
        starts = begun - slots.before(begun, np.zeros(len(blocks)))
        slots.require("order", starts >= 0)
        if (follows := np.append(False, of_run[1:] == of_run[:-1])[block]).any():
            counts = np.bincount(block, minlength=len(blocks))
            slots.require("sequence", begun <= begun[np.arange(len(slots)) - follows * counts[block - 1]])
        slots.require_of_events("run", as_expression(slots.total(starts)) >= 1.0 * (last < steps), ("window", _no_room))

        slot, into = np.nonzero(np.arange(length) < np.minimum(sizes[block], steps - slots.step)[:, None])
        step, own = slots.step[slot] + into, unit[block[slot]]
        drawn = profile_kw[first_part[block[slot]] + into, own], (step * units + own, slot)
        kw_per_start = sparse.csr_array(drawn, (steps * units, len(slots)))
        most_kw = np.zeros((steps, units))
        most_kw[step, own] = profile_kw.max(axis=0)[own]
        planned_kw = as_expression(kw_per_start @ starts)
        p_kw = power_by_unit(site, [planned_kw] * site.shape[0], 0 * most_kw, most_kw)

        def carry(done: Any, value_of: Any) -> Any:
            is_run = value_of(starts).round()[slot] * (step < len(done["p_kw"]))
            began = np.bincount(of_run[block[slot]], is_run, len(runs)).astype(np.int64)
            return carried_runs(runs, profile_kw, done["p_kw"], value_of(planned_kw).reshape(steps, units), began)

        return Behaviour(
            -p_kw,
            0.0,
            {"p_kw": p_kw},
            limits={"p_kw": (0.0, most_kw)},
            unmanaged=Unmanaged(-(kw_per_start @ slots.is_first).reshape(steps, units)),
            carry=carry,
            notes=lambda _: dict.fromkeys(run.remark for run in runs if run.remark),
        )


def _no_room(index: tuple[int, ...], excess: float) -> str:
    return "finds no room for its run. Widen the window, or let it be interrupted."
