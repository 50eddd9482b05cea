"""Rewrites an object's properties so that they name no file and no library."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from flexwright.dsl._base.errors import InputError
from flexwright.grid._readers.opendss.files import array_in, column_of, require
from flexwright.grid._readers.opendss.syntax import Word, quoted
from flexwright.grid._readers.opendss.vocabulary import CONDUCTOR_CLASSES, LIBRARY_PROPERTIES, RATED_CLASSES, vocabulary

DEFAULT_RATING_A = 400.0
"""OpenDSS gives this to a line with no rating. Where a master means it, the script has a hair more."""
_HAIR = 1 + 2.5e-12
_EMERGENCY_FACTOR = 1.5  # a wire with only emergamps gets that much less as its normamps
FUSE_PHASES = 3  # the engine has room for so many states, and writes any more over its own memory
OPEN_IT = "Remove the fuse, and open what it protects with a command such as `Open Line.a 1`."
_TABLES = {"xycurve": ("xarray", "yarray"), "growthshape": ("year", "mult")}  # the columns of their files


def standing_alone(kind: str, words: Sequence[Word], folder: Path) -> Iterator[Word]:
    """`words` have their full names."""
    file_properties = vocabulary().file_properties
    for word in words:
        if word.name in LIBRARY_PROPERTIES:
            if word.value.lower() != "none":
                raise InputError(
                    f"{word.name} names a library of code, which is not loaded. Remove it, and use a built-in model."
                )
        elif word.name in file_properties:
            yield from _table(kind, word, folder)
        elif word.name == "controlsignal":
            raise InputError("a control that follows a shape is not read. Remove it, and set the capacitor's states.")
        elif word.name in ("action", "state", "normal") and kind == "fuse":
            yield _fuse_states(inlined(word, folder))
        elif word.name == "normamps" and kind in RATED_CLASSES:
            yield _above(word, DEFAULT_RATING_A)
        elif word.name == "emergamps" and kind in CONDUCTOR_CLASSES:
            yield _above(word, _EMERGENCY_FACTOR * DEFAULT_RATING_A)
        else:
            yield inlined(word, folder) if "=" in word.value else word


def inlined(word: Word, folder: Path) -> Word:
    """With the entries in place of an array's file."""
    entries = array_in(folder, word.value)
    return word if entries is None else _array(word.name, entries)


def _fuse_states(word: Word) -> Word:
    """An `action` becomes a `state`, since the engine would set six."""
    states = [{"o": "open", "c": "closed"}.get(entry[0]) for entry in re.findall(r"\w+", word.value.lower())]
    if not states or None in states:
        raise InputError(f"a fuse has no {word.name} '{word.value[:40]}'. Write open or closed.")
    if word.name == "action":
        return _array("state", [str(states[0])] * FUSE_PHASES)
    if "open" in states[FUSE_PHASES:]:
        raise InputError(f"OpenDSS cannot open more than three phases of a fuse. {OPEN_IT}")
    return _array(word.name, list(map(str, states[:FUSE_PHASES])))


def _array(name: str, entries: list[str]) -> Word:
    return Word(name, " ".join(map(quoted, entries)), "[")


def _table(kind: str, word: Word, folder: Path) -> Iterator[Word]:
    if kind not in _TABLES:
        raise InputError(f"the {word.name} of a {kind} is not read. Write its values into the master.")
    path = require(folder, word.value)
    for column, name in enumerate(_TABLES[kind]):
        yield _array(name, column_of(path, word.name, column, columns=2))


def _above(word: Word, default_a: float) -> Word:
    try:
        return Word(word.name, f"{default_a * _HAIR:.15g}") if float(word.value) == default_a else word
    except ValueError:
        return word._replace(value=f"{word.value} {_HAIR!r} *") if word.quote else word  # a formula, in postfix
