"""The time zones that a file names, and wall-clock times as real ones."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone, tzinfo

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.horizon import time_zone
from flexwright.dsl._data.layout import Row, is_value, plain, words
from flexwright.dsl._data.moments import OFFSETS_H
from flexwright.dsl._data.numbers import readings
from flexwright.dsl._data.publishers import HORIZON
from flexwright.dsl._data.time_column import DAY_S, HOUR_S

Zones = tuple[tzinfo | None, ...]
"""Every zone that could be meant, with `None` for the horizon's. Empty where a zone is named, but not understood."""

ZONE_KEY = re.compile(
    r"(time_?zone|tz|zeitzone)(_?(name|id|info))?|(utc|gmt)_?offset(_(seconds|minutes|mins?|hours))?|time_standard"
)
_AMERICAN = {"E": "America/New_York", "C": "America/Chicago", "M": "America/Denver", "P": "America/Los_Angeles"}
_ABBREVIATIONS = {
    "CES?T|MES?Z": ("Europe/Berlin",),
    "EES?T": ("Europe/Athens",),
    "BST": ("Europe/London",),
    "AEDT": ("Australia/Sydney",),
    "AEST": ("+10:00", "Australia/Sydney"),
    **{f"{letter}[PD]T": (zone,) for letter, zone in _AMERICAN.items()},
    **{f"{letter}T": (zone, HORIZON) for letter, zone in _AMERICAN.items()},
    # People also write a standard time for the clock that changes, and China has a CST of its own.
    "EST": ("-05:00", _AMERICAN["E"]),
    "CST": ("-06:00", _AMERICAN["C"], HORIZON),
    "MST": ("-07:00", _AMERICAN["M"]),
    "PST": ("-08:00", _AMERICAN["P"]),
    "[A-Z]*UTC0?|GMT|ZULU|UNIVERSAL|(UTC|GMT)(DATE|TIME|STAMP|HOUR|START|END)+|(DATE|TIME|STAMP)+GMT": ("UTC",),
    "LST": (),
}
_OFFSET = r"([+-]?)(\d\d?(?:[.,]\d+)?)(?::?(\d\d))?"
_STATES_ZONE = re.compile(r"(?i)time ?zone|zeitzone|\b(times?|timestamps?|hours?|dates?)\b.*\b(in|are)\b")
_STAMP = re.compile(r"\d:\d\d(:\d\d)? ?([AP]M )?\(?[A-Z]{3,4}\b([+-][\d:]+)?")
_ZONE_IN_WORDS = re.compile(r"(?i)\((Z|UT|TU|UK)\)|\b(eastern|central|mountain|pacific|winterzeit|normalzeit)\b")
_DENIED = re.compile(r"(?i)(?<![a-z])(not|non|nicht|niet)[-_ ]?(in[_ ])?(UTC|GMT)(?![a-z])")
# Windows names a zone by its offset in winter, whether or not its clocks change.
_WINDOWS_NAME = re.compile(
    r"\((UTC|GMT) ?[+−–-]\d\d:\d\d\) (?!Time|Date|Hour|Start|End|Period)[A-Z][a-z]|\((UTC|GMT)\) (Dublin|Greenwich)"
)
_LATEST_S = 250e9  # `datetime` ends with the year 9999


@dataclass(frozen=True)
class StatedZone:
    zones: Zones
    source: str  # where it is said, to follow "from"


def zones_named(names: tuple[str, ...]) -> Zones:
    return tuple(None if name == HORIZON else time_zone(name) for name in names)


def zones_in(text: str, *, any_case: bool = True) -> Zones | None:
    """The zone that a header or a sentence mentions, if any."""
    if _DENIED.search(text):
        return zones_in(_DENIED.sub("", text), any_case=any_case) or ()
    if _WINDOWS_NAME.search(text):
        return ()
    text = re.sub(r"(?i)(UTC|GMT) ?([+-]) ?(?=\d)", r"\1\2", re.sub("[−–]", "-", text))
    text = re.sub(r"(?i)(UTC|GMT)[_ ]minus[_ ]?", r"\1-", re.sub(r"(?i)(UTC|GMT)[_ ]plus[_ ]?", r"\1+", text))
    before = r"(?<!Etc/)(?:UTC|GMT)|\((?=[+-]\d\d:?\d\d\))|(?<=[+-]\d)/|(?<=[+-]\d\d)/"
    offsets_s = {_offset_s(offset) for offset in re.finditer(rf"(?i)(?:{before})(?=[+-]){_OFFSET}", text)}
    if offsets_s:  # two do not say when the clocks change
        return _fixed(offsets_s.pop()) if len(offsets_s) == 1 else ()
    for name in re.findall(r"Etc/GMT[+-]\d+|\b[A-Z][a-z]+(?:/[A-Z][A-Za-z_-]+)+|\bUS/[A-Z][a-z]+", text):
        try:
            return (time_zone(name),)
        except ValueError:
            continue
    found = words(text).upper().split("_") if any_case else re.findall(r"\b[A-Z]{3,4}\b", text)
    for pattern, names in _ABBREVIATIONS.items():
        if any(re.fullmatch(pattern, word) for word in found):
            return zones_named(names)
    if any_case and _ZONE_IN_WORDS.search(text):
        return ()
    looks_like_one = any_case and re.search(r"[(\[ _](?!DST)(?:[A-Z]{1,2}[SD]T|[A-Z]{2,3}T(?=[)\]]))\b", text)
    return () if looks_like_one and words(looks_like_one[0]) not in ("last", "cost", "test") else None


def offset_of(key: str, value: str) -> float | None:
    """Seconds ahead of UTC, from a value that stands under a `ZONE_KEY`."""
    if plain(key).endswith("seconds"):  # whole quarters of an hour, so 7,200 has no decimal mark
        return next((seconds for seconds in readings(value).values() if seconds % 900 == 0), None)
    if re.search(r"_min(ute)?s?$", words(key)):
        return next((60 * minutes for minutes in readings(value).values() if minutes % 15 == 0), None)
    if offset := re.fullmatch(rf"(?:UTC|GMT)? ?{_OFFSET}", value.replace("−", "-")):
        return _offset_s(offset)
    return HOUR_S * OFFSETS_H[value] if value in OFFSETS_H else None


def zones_under(key: str, value: str) -> Zones:
    if value.isalpha() or (offset_s := offset_of(key, value)) is None:
        return zones_named((HORIZON,)) if plain(value) in ("local", "local_time") else zones_in(value) or ()
    return _fixed(offset_s)


def _offset_s(match: re.Match[str]) -> float:
    return (-1 if match[1] == "-" else 1) * (HOUR_S * float(match[2].replace(",", ".")) + 60 * int(match[3] or 0))


def _fixed(offset_s: float) -> Zones:
    return (timezone(timedelta(seconds=offset_s)),) if abs(offset_s) <= 14 * HOUR_S else ()


def zone_in_remarks(remarks: list[Row]) -> StatedZone | None:
    """An offset in figures counts before a name, and a statement before a passing mention."""
    keyed = list(_keyed(remarks))
    keyed = [entry for entry in keyed if "offset" in plain(entry[1])] or keyed
    found = [(line, zones_under(key, value)) for line, key, value in keyed]
    mentioned = []
    for line, cells in () if keyed else remarks:
        text = _STAMP.sub("", " ".join(cells))  # when a file was made says nothing about its rows
        is_statement = any(pattern.search(text) for pattern in (_STATES_ZONE, _DENIED, _WINDOWS_NAME))
        if len(cells) == 7 and cells[0].isdigit() and re.fullmatch(r"-?1?\d([.,]\d+)?", cells[3]):  # a TMY3 station
            found.append((line, zones_under("", cells[3])))
        elif is_statement and (zones := zones_in(text, any_case=False)) is not None:
            found.append((line, zones))
        elif (zones := zones_in(text, any_case=False)) is not None:
            mentioned.append((line, (*zones, None)))
    if not (found := found or mentioned):
        return None
    zones = tuple(dict.fromkeys(zone for _, zones in found for zone in zones))
    return StatedZone(zones, f"line {found[0][0]}" if found[0][0] else "the file")


def _keyed(remarks: list[Row]) -> Iterator[tuple[int, str, str]]:
    """Values that stand after a `ZONE_KEY`, or under one."""
    for at, (line, cells) in enumerate(remarks):
        cells = re.split(r"\s*[:=]\s*", cells[0], maxsplit=1) if len(cells) == 1 else cells
        for place, key in enumerate(cells):
            if not ZONE_KEY.fullmatch(plain(key)):
                continue
            if len(cells) == 2 and place == 0:
                yield line, key, cells[1]
                continue
            after_units = itertools.dropwhile(lambda row: not _has_values(row), remarks[at + 1 :])
            below = [row for row in itertools.takewhile(_has_values, after_units) if place < len(row[1])]
            yield from [(number, key, values[place]) for number, values in below] or [(line, key, "")]


def _has_values(row: Row) -> bool:
    return any(map(is_value, row[1]))


def known_zones(name: str, stated: StatedZone | None, horizon_zone: tzinfo) -> list[tzinfo]:
    """Every zone that the file `name` could keep."""
    if stated is None:
        return [horizon_zone]
    if not stated.zones:
        raise InputError(
            f"{name} speaks of a time zone in {stated.source}, but not of one that is known. "
            "Set `timezone`, as a name or as a fixed offset such as '+01:00'."
        )
    return list(dict.fromkeys(zone or horizon_zone for zone in stated.zones))


def real_times(wall_s: Floats, zone: tzinfo, fold: int = 0) -> Floats:
    """Seconds since 1970 UTC. `fold` picks the first or the second pass of an hour that comes twice."""

    def offsets_s(seconds: Floats) -> Floats:
        epoch = datetime(1970, 1, 1, tzinfo=zone)
        moments = [(epoch + timedelta(seconds=second)).replace(fold=fold) for second in seconds.clip(max=_LATEST_S)]
        return np.array([(moment.utcoffset() or timedelta()).total_seconds() for moment in moments])

    days = np.unique(wall_s // DAY_S)
    which = np.searchsorted(days, wall_s // DAY_S)
    at_dawn_s = offsets_s(DAY_S * days)
    offset_s, changing = at_dawn_s[which], (at_dawn_s != offsets_s(DAY_S * (days + 1)))[which]
    minutes, which = np.unique(wall_s[changing] // 60, return_inverse=True)
    offset_s[changing] = offsets_s(60 * minutes)[which]
    return np.asarray(wall_s - offset_s)
