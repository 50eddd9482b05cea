"""What publishers say of their files in their documentation, and not in the files."""

from __future__ import annotations

import re
from dataclasses import dataclass
from typing import Literal

from flexwright.dsl._data.layout import Row, plain, without_unit

HORIZON = "horizon"
"""Among the zones that a file may keep: that of the horizon."""


@dataclass(frozen=True)
class Publisher:
    """Known by `columns`, patterns that must each match a name in the header, and by a pattern in its `remarks`."""

    name: str = ""
    columns: tuple[str, ...] = ()
    remarks: str = ""
    zones: tuple[str, ...] = ()  # several if it depends on the download
    label: Literal["end", "middle", "change"] | None = None
    label_columns: str = ".*"  # the values to which `label` applies
    label_below_s: float = 86400.0  # and the steps
    day_first: bool | None = None
    missing: float | None = None


_MEANS_OF_THE_PAST = r"(?!.*instant).*(radiation|irradiance|precipitation|rain|showers|snowfall|sunshine|gusts|et0).*"
_PUBLISHERS = (
    Publisher("AEMO", ("settlementdate", "region|regionid|duid|rrp|totaldemand"), zones=("+10:00",), label="end"),
    Publisher(
        "ERCOT",
        ("delivery_?date|oper_?day", "repeated_?hour_?flag|dst_?flag"),
        zones=("America/Chicago",),
        label="end",
        day_first=False,
    ),
    Publisher(
        "NYISO",
        ("time_stamp", "ptid"),
        zones=("America/New_York",),
        label="end",
        label_columns="lbmp.*|marginal_cost.*",
        label_below_s=3600.0,
        day_first=False,
    ),
    Publisher("PJM", ("datetime_beginning_(utc|ept)",), day_first=False),
    Publisher("EIA", ("period", "respondent|value_units"), zones=("UTC", HORIZON)),
    Publisher("IESO", ("hour", "ontario_demand|hoep"), zones=("-05:00",), label="end"),
    Publisher("Elexon", ("settlement_?date", "settlement_?period"), zones=("Europe/London", HORIZON)),
    Publisher("OMIE", remarks="^omie ", zones=("Europe/Madrid",), day_first=True),
    Publisher("Open-Meteo", remarks="utc_offset_seconds", label="end", label_columns=_MEANS_OF_THE_PAST),
    Publisher("NSRDB", ("minute",), remarks="nsrdb", label="middle"),
    Publisher("NASA POWER", remarks="nasa/power", missing=-999.0),
    Publisher("DWD", ("stations_id", "mess_datum"), zones=("UTC",), missing=-999.0),
    Publisher("Meteostat", ("temp", "dwpt", "rhum", "wspd"), zones=("UTC", HORIZON)),
    Publisher("Home Assistant", ("entity_id", "state", "last_changed"), label="change"),
)


def publisher_of(header: list[str], remarks: list[Row]) -> Publisher:
    names = {spell(name) for name in header for spell in (plain, without_unit)}
    text = "\n".join(" ".join(cells) for _, cells in remarks).casefold()
    for publisher in _PUBLISHERS:
        has_columns = all(any(re.fullmatch(pattern, name) for name in names) for pattern in publisher.columns)
        if has_columns and re.search(publisher.remarks, text, re.MULTILINE):
            return publisher
    return Publisher()
