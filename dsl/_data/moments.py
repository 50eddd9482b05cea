"""Dates and clock times in the spellings that exports use."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import date

_MONTHS = {
    name: at
    for at, name in enumerate(["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"], 1)
}
_OFFSETS_H = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "PST": -8,
    "PDT": -7,
}
_DATE = (
    r"(?P<iso>\d{4}[-/.]\d\d?[-/.]\d\d?)|(?P<compact>(?:19|20)\d\d[01]\d[0-3]\d)|(?P<local>\d\d?[-/.]\d\d?[-/.](?:\d{4}|\d\d))"
    r"|(?P<worded>\d\d?[ -][A-Za-z]{3,9}[ -]\d{2,4}|[A-Za-z]{3,9} \d\d?,? \d{4})"
)
_MOMENT = re.compile(
    rf"(?:{_DATE})?(?:(?:^|[T:_]|,? +)(?P<hour>\d\d?)(?::|(?<=[T:_]\d\d))(?P<minute>\d\d)"
    r"(?::?(?P<second>\d\d(?:\.\d+)?))? ?(?P<half>[AaPp][Mm])?"
    rf" ?\(?(?P<zone>{'|'.join(_OFFSETS_H)})?(?P<offset>[+-]\d\d(?::?\d\d)?)?\)?)?"
)
_RANGE = re.compile(r" [-–] | to |(?<=:\d\d)[/–](?=\d)|^(\d\d?:\d\d)-(?=\d\d?:\d\d$)")
_EPOCH = date(1970, 1, 1).toordinal()


@dataclass(frozen=True, slots=True)
class Moment:
    """`day` is (year, month, day). If `is_local`, it was written with the year last, and is read day first."""

    day: tuple[int, int, int] | None
    is_local: bool
    clock_s: float | None
    offset_s: float | None

    def days_since_1970(self, day_first: bool) -> int:
        if self.day is None:
            return 0
        year, month, day = self.day
        return (
            date(year, day, month) if self.is_local and not day_first else date(year, month, day)
        ).toordinal() - _EPOCH


def parse_range(text: str) -> list[Moment] | None:
    """One moment, or the two ends of an interval."""
    moments = [parse_moment(part.strip()) for part in _RANGE.split(text) if part]
    found = [moment for moment in moments if moment]
    return found if 0 < len(found) == len(moments) <= 2 else None


def parse_moment(text: str) -> Moment | None:
    if not text or not (match := _MOMENT.fullmatch(text)):
        return None
    day, clock_s, offset_s = None, None, None
    if written := match["iso"] or match["local"]:
        first, second, third = map(int, re.split(r"[-/.]", written))
        day = (first, second, third) if match["iso"] else (_year(third), second, first)
    elif written := match["compact"]:
        day = int(written[:4]), int(written[4:6]), int(written[6:])
    elif written := match["worded"]:
        number, year = map(int, re.findall(r"\d+", written))
        day = _year(year), _MONTHS.get(re.findall(r"[a-z]+", written.lower())[0][:3], 0), number
    if match["hour"]:
        hour = int(match["hour"]) % 12 + 12 * (match["half"].lower() == "pm") if match["half"] else int(match["hour"])
        clock_s = 3600 * hour + 60 * int(match["minute"]) + round(float(match["second"] or 0))
    if offset := match["offset"]:
        digits = offset[1:].replace(":", "").ljust(4, "0")
        offset_s = (3600 * int(digits[:2]) + 60 * int(digits[2:])) * (-1 if offset[0] == "-" else 1)
    elif match["zone"]:
        offset_s = 3600 * _OFFSETS_H[match["zone"]]
    return Moment(day, bool(match["local"]), clock_s, offset_s)


def _year(written: int) -> int:
    return written if written > 99 else written + (2000 if written < 69 else 1900)
