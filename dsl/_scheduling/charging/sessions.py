"""The sessions that have a part in the horizon, with what each has taken before it."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.time_column import HOUR_S
from flexwright.dsl._scheduling.charging.table import NUMBERS, SessionTable
from flexwright.dsl._scheduling.site import Site

# Of `Sessions.identities`: all values; then with a new departure or energy; then with a corrected arrival.
_MATCHES = ([0, 1, 2, 3], [0, 1, 3], [0, 1, 2], [0, 1], [0, 2, 3])


@dataclass(frozen=True, eq=False)
class Past:
    """What the steps before the horizon leave to each session, as `(sessions,)`."""

    taken_kwh: Floats
    forgone_kwh: Floats  # the shortfall that the regulation sold so far has counted on
    has_stopped: Floats  # 1 if it went below `min_kw` to get full, and so rests
    unlisted: Floats  # the carried rows of cars that are still there, but not in this table


@dataclass(frozen=True, eq=False)
class Sessions:
    """Arrays are `(sessions,)`. Those in `numbers` are NaN where nothing gives them."""

    source: str
    lines: Ints
    unit: Ints
    arrival_s: Floats
    departure_s: Floats
    numbers: Mapping[str, Floats]

    @staticmethod
    def of(table: SessionTable, site: Site) -> Sessions:
        """An empty cell takes the device's key of the same name."""
        rows, arrival_s, departure_s = table.stays.touching(site.horizon)
        units = {bus: at for at, bus in enumerate(site.buses)}
        unit = np.array([units[table.buses[row]] if table.buses else 0 for row in rows], np.int64)
        numbers = {}
        for name in NUMBERS:
            own = table.numbers[name][rows] if name in table.numbers else np.full(len(rows), np.nan)
            has_key = name != "energy_kwh" and site.given(name)
            numbers[name] = np.where(np.isnan(own), site.number(name, least=0)[unit], own) if has_key else own
        site.checked()
        found = Sessions(table.name, table.lines[rows], unit, arrival_s, departure_s, numbers)
        found._check()
        return found

    def __len__(self) -> int:
        return len(self.lines)

    def _check(self) -> None:
        numbers = self.numbers
        self._refuse(self.departure_s < self.arrival_s, "the departure is before the arrival. Correct one.")
        self._refuse(np.isnan(numbers["energy_kwh"]), "energy_kwh is empty. Give a number.")
        self._refuse(np.isnan(numbers["max_kw"]), "there is no max_kw. Set it on the device, or as a column.")
        for name, values in numbers.items():
            self._refuse(values < 0, f"{name} is negative. Correct it.")
        self._refuse(numbers["min_kw"] > numbers["max_kw"], "min_kw is above max_kw. Lower it.")
        for name in ("capacity_kwh", "arrival_kwh"):
            is_missing = (numbers["discharge_kw"] > 0) & np.isnan(numbers[name])
            self._refuse(is_missing, f"discharging needs the car's {name}. Set it on the device, or as a column.")
        self._refuse(numbers["arrival_kwh"] > numbers["capacity_kwh"], "arrival_kwh is above capacity_kwh. Lower it.")

    def _refuse(self, is_wrong: Mask, message: str) -> None:
        if is_wrong.any():
            raise InputError(f"{self.source}:{self.lines[is_wrong.argmax()]}: {message}", ("sessions",))

    @property
    def identities(self) -> Floats:
        """What tells a session in another table, as `(sessions, 4)`."""
        return np.column_stack([self.unit, self.arrival_s, self.departure_s, self.numbers["energy_kwh"]])

    def hours_after(self, moment_s: float) -> Floats:
        return np.asarray((self.departure_s - moment_s).clip(0) / HOUR_S)

    def past(self, site: Site) -> Past:
        """What an earlier window carried; else the even share of the stay before the whole horizon.

        A carried row has the `identities`, and then the first three fields of `Past`. A session whose row has changed
        keeps only what it has taken.
        """
        horizon = site.horizon
        began_s = horizon.edges_s()[0] - horizon._first_step * horizon.step.total_seconds()
        share = (began_s - self.arrival_s).clip(0) / np.maximum(self.departure_s - self.arrival_s, 1e-9)
        taken_kwh: Floats = share * self.numbers["energy_kwh"]
        carried, ties = site._carried("under_way"), site._carried("ties")
        earlier = np.empty((0, 5)) if carried is None else np.reshape(carried, (-1, 5))
        earlier = np.hstack([earlier, np.zeros((len(earlier), 2)) if ties is None else np.reshape(ties, (-1, 2))])
        forgone_kwh, has_stopped = np.zeros((2, len(self)))
        identities, is_new, is_left = self.identities, np.ones(len(self), bool), np.ones(len(earlier), bool)
        for columns in _MATCHES:
            waiting = defaultdict[tuple[float, ...], list[int]](list)
            for at in np.flatnonzero(is_left):
                waiting[tuple(earlier[at, columns])].append(int(at))
            for session in np.flatnonzero(is_new) if waiting else ():
                if alike := waiting.get(tuple(identities[session, columns])):
                    match = alike.pop(0)
                    taken_kwh[session], is_new[session], is_left[match] = earlier[match, 4], False, False
                    if columns == _MATCHES[0]:
                        forgone_kwh[session], has_stopped[session] = earlier[match, 5:]
        return Past(taken_kwh, forgone_kwh, has_stopped, earlier[is_left & (earlier[:, 2] > horizon.edges_s()[0])])
