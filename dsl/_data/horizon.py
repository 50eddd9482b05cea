"""The steps of a schedule."""

from __future__ import annotations

import re
from datetime import UTC, date, datetime, timedelta, tzinfo
from typing import Annotated, Any, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PrivateAttr, WithJsonSchema, model_validator

from flexwright.dsl._algebra.origins import Axis
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.section import Count, Section

_SECONDS = {"s": 1, "sec": 1, "m": 60, "min": 60, "minute": 60, "h": 3600, "hour": 3600, "d": 86400, "day": 86400}


def _duration(value: Any) -> timedelta:
    if isinstance(value, str) and (match := re.fullmatch(r"(\d{1,6}\.?\d*) *([a-z]+?)s?", value.strip().lower())):
        value = timedelta(seconds=float(match[1]) * _SECONDS.get(match[2], 0))
    if not isinstance(value, timedelta) or value < timedelta(seconds=1):
        raise ValueError("expected a duration with its unit, such as 1h, 15min or 30s.")
    return value


def _moment(value: Any) -> datetime:
    try:
        return datetime.fromisoformat(value.isoformat() if isinstance(value, date) else value)
    except (TypeError, ValueError):
        raise ValueError(f"expected a time such as 2025-07-15T00:00, not {value!r:.60}.") from None


def _zone_name(name: str) -> str:
    time_zone(name)
    return name


def time_zone(name: str) -> tzinfo:
    """A named zone, or a fixed offset such as `-05:00`."""
    try:
        if offset := re.fullmatch(r"(?:UTC)?([+-]\d\d:\d\d)", name):
            return datetime.fromisoformat(f"2000-01-01T00:00{offset[1]}").tzinfo or UTC
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}. Use a name such as Europe/Berlin, or '-05:00'.") from None


Duration = Annotated[timedelta, BeforeValidator(_duration), WithJsonSchema({"type": "string"})]
Moment = Annotated[datetime, BeforeValidator(_moment), WithJsonSchema({"type": "string"})]
ZoneName = Annotated[str, AfterValidator(_zone_name)]


class Horizon(Section):
    """Steps of equal length. Inputs are constant within a step.

    Args:
        steps: How many steps. Required without `days`.
        step: Their length, such as "1h", "15min" or a `timedelta`.
        start: When the first begins, such as "2025-07-15T00:00"; timestamped data needs it. Default: no date.
        timezone: A name such as "Europe/Berlin", or an offset such as "-05:00". Default: that of `start`, if any.
        days: How many calendar days to fill with steps, instead of `steps`. Default: none.
    """

    steps: Annotated[Count, Field(le=1_000_000)]
    step: Duration
    start: Moment | None = None
    timezone: ZoneName | None = None
    days: Annotated[Count, Field(le=3660)] | None = None
    _first_step: int = PrivateAttr(0)  # of a window, in the whole horizon
    _whole: Horizon | None = PrivateAttr(None)

    @model_validator(mode="before")
    @classmethod
    def _count_steps(cls, data: Any) -> Any:
        days = data.get("days") if isinstance(data, dict) else None
        if not isinstance(days, int | float | np.number) or days not in range(1, 3661):
            return data
        start = _moment(data.get("start") or "2000-01-01")
        start = start.astimezone(time_zone(str(data["timezone"]))) if start.tzinfo and data.get("timezone") else start
        start = start.replace(tzinfo=start.tzinfo or time_zone(str(data.get("timezone") or "UTC")))
        steps = ((start + timedelta(days=int(days))).timestamp() - start.timestamp()) / _duration(
            data.get("step")
        ).total_seconds()
        if steps % 1 or data.get("steps", steps) != steps:
            raise ValueError(f"these days have {steps:g} steps. Give a step that divides them, and leave out `steps`.")
        return data | {"steps": int(steps)}

    @model_validator(mode="after")
    def _start_exists_once(self) -> Self:
        if not 1900 < (self.start.year if self.start else 2000) < 9000 or self.steps * self.step_h > 1e6:
            raise ValueError("the horizon must begin after 1900 and last less than a century.")
        if self.start and not self.start.tzinfo and self.zone:
            earlier, later = (self.start.replace(tzinfo=self.zone, fold=fold) for fold in (0, 1))
            if earlier.utcoffset() != later.utcoffset():
                raise ValueError("start falls in a change of the clocks. Give its offset, as in 02:30+01:00.")
        return self

    @property
    def step_h(self) -> float:
        """The length of a step, in hours."""
        return self.step.total_seconds() / 3600

    @property
    def axis(self) -> Axis:
        """The steps, as labels for an array's axis."""
        return Axis("step", range(self._first_step, self._first_step + self.steps))

    @property
    def zone(self) -> tzinfo | None:
        """The zone of `timezone`, or else of `start`, or `None`."""
        return time_zone(self.timezone) if self.timezone else self.start.tzinfo if self.start else None

    def edges_s(self) -> Floats:
        """Seconds since 1970 at which the steps begin, and the last one ends. No zone counts as UTC."""
        start = self.start or datetime.fromtimestamp(0, UTC)
        first_s = start.replace(tzinfo=start.tzinfo or self.zone or UTC).timestamp()
        skipped = 0 if self.start else self._first_step
        return first_s + self.step.total_seconds() * (skipped + np.arange(self.steps + 1.0))

    def _window(self, first: int, steps: int) -> Horizon:
        """These of its steps, which keep their numbers and their times."""
        start = self.start and datetime.fromisoformat(
            self.time_label(self.edges_s()[0] + first * self.step.total_seconds())
        )
        window = self.model_copy(update={"steps": steps, "start": start, "days": None})
        window._first_step, window._whole = self._first_step + first, self._whole or self
        return window

    @property
    def _in_whole(self) -> tuple[Horizon, slice]:
        """For data that is given over the whole horizon: that horizon, and these steps in it."""
        return self._whole or self, slice(self._first_step, self._first_step + self.steps)

    def time_label(self, seconds: float) -> str:
        """A moment in ISO 8601, in the horizon's zone.

        Args:
            seconds: The time since 1970 UTC, in seconds.
        """
        moment = datetime.fromtimestamp(seconds, self.zone or UTC)
        return (moment if self.zone else moment.replace(tzinfo=None)).isoformat()

    def time_labels(self) -> list[str]:
        """When each step begins: ISO 8601, or the time since the start where there is no `start`."""
        starts_s = self.edges_s()[:-1]
        if self.start:
            return [self.time_label(seconds) for seconds in starts_s]
        return [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in starts_s.astype(int)]
