"""Dates and clock times in the spellings that exports use, parsed a column at a time.

Cells that differ only in their digits share a shape. One cell of each shape is matched against the notations, which
says where the fields are; their digits are then read from all such cells at once.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from flexwright.dsl._base.arrays import Ints

OFFSETS_H = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "BST": 1,
    "CET": 1,
    "CEST": 2,
    "MEZ": 1,
    "MESZ": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "CDT": -5,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "AEST": 10,
    "AEDT": 11,
}
FIELDS = np.dtype(
    [("year", "i2"), ("month", "i1"), ("day", "i1"), ("is_local", "?"), ("clock_s", "f4"), ("offset_s", "f4")]
)
"""What a cell lacks is -1 or NaN. If `is_local`, the year was written last, and the day is taken to be first."""

_NOTHING = np.array((-1, -1, -1, False, np.nan, np.nan), FIELDS)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<local>)(?P<day>\d\d?)[-/.](?P<month>\d\d?)[-/.](?P<year>\d{4}|\d\d)",
    r"(?:(?:Mon|Tue|Wed|Thu|Fri|Sat|Sun), )?(?P<day>\d\d?)[ -](?P<word>[A-Za-z]{3,9})[ -](?P<year>\d{2,4})",
    r"(?P<word>[A-Za-z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",
    "",
)
_CLOCK = (
    r"(?:(?:^|[T:_]|,? +)(?P<hour>\d\d?)"
    r"(?:(?::|(?<=[T:_]\d\d))(?P<minute>\d\d)|(?<=\d[T ]\d\d))"  # after a date, an hour needs no minutes
    r"(?::?(?P<second>\d\d)(?:\.(?P<tenth>\d)\d*)?)?\s?(?P<half>[AaPp][Mm])?"
    r"(?:\*| ?DST)?"  # marks an hour that comes twice, whose passes the order of the rows tells apart
    rf" ?\(?(?P<zone>{'|'.join(OFFSETS_H)})?(?:(?P<sign>[+-])(?P<offset_h>\d\d)(?::?(?P<offset_min>\d\d))?)?\)?)?"
)
_NOTATIONS = [re.compile(date + _CLOCK) for date in _DATES]
_ALL_DIGITS = re.compile(_DATES[1] + r"(?P<hour>\d\d)(?P<minute>\d\d)?(?P<second>\d\d)?")
_HOURS = re.compile(r"(\d\d?)\s?[-–]\s?(\d\d?)")
_HOUR = re.compile(r"(?P<hour>\d\d?)")
_RANGE = re.compile(r"\s+[-–]\s+| to |(?<=:\d\d)[/–](?=\d)|(?:(?<=^\d:\d\d)|(?<=^\d\d:\d\d))-(?=\d\d?:\d\d$)")
_CHUNK_ROWS, _LONGEST = 100_000, 100


def is_date(text: str) -> bool:
    """Whether a cell is a date and no more, and cannot be taken for a number."""
    ends = _ends(text, is_time=False)
    return len(ends) == 1 and not text.isdigit() and not ends[0][1]["hour"]


def is_moment(text: str, *, is_time: bool) -> bool:
    """Only a column that `is_time` may hold plain digits, or hours such as 00 - 01."""
    if text.isdigit():
        return is_time and re.fullmatch(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d([012]\d([0-5]\d){0,2})?", text) is not None
    return bool(_ends(text, is_time=is_time))


def parse_moments(cells: np.ndarray, *, is_time: bool) -> tuple[np.ndarray, np.ndarray]:
    """The `FIELDS` of each cell, and those of its second moment if it is an interval."""
    starts, ends = np.full(len(cells), _NOTHING), np.full(len(cells), _NOTHING)
    for rows, codes in _by_shape(cells):
        for found, (shift, match) in zip(
            (starts, ends), _ends("".join(map(chr, codes[0])).rstrip("\0"), is_time=is_time), strict=False
        ):
            found[rows] = _fields(match, codes[:, shift:])
    return starts, ends


def _by_shape(cells: np.ndarray) -> Iterator[tuple[Ints, np.ndarray]]:
    """Rows of one shape, and their characters as `(rows, width)` codes."""
    for first in range(0, len(cells), _CHUNK_ROWS):
        chunk = cells[first : first + _CHUNK_ROWS]
        if chunk.dtype.kind != "S":
            chunk = np.array([cell[:_LONGEST] for cell in chunk], str)
        codes = np.ascontiguousarray(chunk).view("u1" if chunk.dtype.kind == "S" else "u4").reshape(len(chunk), -1)
        shapes = np.where((codes >= ord("0")) & (codes <= ord("9")), ord("0"), codes).astype(codes.dtype)
        if (shapes == shapes[0]).all():
            yield first + np.arange(len(chunk)), codes
            continue
        _, which, counts = np.unique(shapes.view(chunk.dtype).ravel(), return_inverse=True, return_counts=True)
        for rows in np.split(np.argsort(which, kind="stable"), np.cumsum(counts)[:-1]):
            yield first + rows, codes[rows]


def _ends(text: str, *, is_time: bool) -> list[tuple[int, re.Match[str]]]:
    """One moment, or the two ends of an interval, each with the place where it begins."""
    notations, spans = _NOTATIONS, [(0, len(text))]
    if is_time and (hours := _HOURS.fullmatch(text)):
        notations, spans = [_HOUR], [hours.span(1), hours.span(2)]
    elif is_time and text.isdigit():
        notations = [_NOTATIONS[1], _ALL_DIGITS]
    elif between := _RANGE.search(text):
        spans = [(0, between.start()), (between.end(), len(text))]
    found = []
    for start, end in spans:
        match = next(filter(None, (notation.fullmatch(text[start:end]) for notation in notations)), None)
        if start == end or match is None or any(sign.isdigit() and not sign.isascii() for sign in match[0]):
            return []
        found.append((start, match))
    return found


def _fields(match: re.Match[str], codes: np.ndarray) -> np.ndarray:
    written, fields = match.groupdict(), np.full(len(codes), _NOTHING)

    def number(name: str) -> np.ndarray:
        value = np.zeros(len(codes), np.int32)
        for place in range(*match.span(name)) if written.get(name) else ():
            value = 10 * value + (codes[:, place].astype(np.int32) - ord("0"))
        return value

    if written.get("year"):
        year, word = number("year"), (written.get("word") or "").lower()[:3]
        fields["year"] = np.where(year > 99, year, year + np.where(year < 69, 2000, 1900))
        fields["month"] = _MONTHS.index(word) + 1 if word in _MONTHS else number("month")
        fields["day"], fields["is_local"] = number("day"), "local" in written
    if written.get("hour"):
        half = (written.get("half") or "").lower()
        hour = number("hour") % 12 + 12 * (half == "pm") if half else number("hour")
        fields["clock_s"] = 3600 * hour + 60 * number("minute") + number("second") + (number("tenth") >= 5)
    if written.get("sign"):
        fields["offset_s"] = int(f"{written['sign']}1") * (3600 * number("offset_h") + 60 * number("offset_min"))
    elif written.get("zone"):
        fields["offset_s"] = 3600 * OFFSETS_H[written["zone"]]
    return fields
