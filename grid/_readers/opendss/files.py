"""The files that a script names: finds them as Windows would, and reads their arrays and coordinates."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.grid._readers.opendss.syntax import lines_of, words_of

_BINARY = {"sngfile": "<f4", "dblfile": "<f8"}


def find(folder: Path, name: str) -> Path | None:
    """With either kind of slash, and in any letter case. A path on another computer is not tried."""
    written = PureWindowsPath(name.strip())
    if written.drive.startswith("\\\\") or (written.drive and os.name != "nt"):
        return None
    path = Path(written.anchor.replace("\\", "/")) if written.anchor else folder
    try:
        for part in written.parts[bool(written.anchor) :]:
            if (path / part).exists():
                path /= part
                continue
            alike = sorted(other.name for other in path.iterdir() if other.name.casefold() == part.casefold())
            if len(alike) > 1:
                raise InputError(f"{part} could be any of {listing(alike)}. Write it as the one that you mean.")
            if not alike:
                return None
            path /= alike[0]
    except OSError:
        return None
    return path


def require(folder: Path, name: str) -> Path:
    if path := find(folder, name) or find(folder, f"{name}.dss"):
        return path
    raise InputError(f"there is no file {name} in {folder}. Put it there, or give its path from there.")


def rows_of(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The cells of each line that has any, with the line's number."""
    for number, line in lines_of(decode(read_bytes(path))):
        if any(cells := [word.value for word in words_of(line)]):
            yield number, cells


def array_in(folder: Path, value: str) -> list[str] | None:
    """The entries of an array such as `file=a.csv column=2 header=yes`. None if it names no file."""
    if "=" not in value or not (words := words_of(value)) or not (key := words[0].name.lower()):
        return None
    kinds = [kind for kind in ("file", *_BINARY) if kind.startswith(key) or key.startswith(kind)]
    if not kinds:
        return None
    column, has_header = 1, False
    for word in words[1:]:
        if word.name and "header".startswith(word.name.lower()):
            has_header = is_yes(word.value)
        elif word.name and "column".startswith(word.name.lower()) and word.value.isdecimal() and int(word.value):
            column = int(word.value)
        elif word.value:
            raise InputError(f"{word} is not understood. After a file, give only `column=` from 1, and `header=`.")
    return column_of(require(folder, words[0].value), kinds[0], column - 1, has_header=has_header)


def column_of(path: Path, kind: str, column: int, *, columns: int = 1, has_header: bool = False) -> list[str]:
    """`kind` is the key that named the file. A binary file does not tell how many `columns` it has."""
    if kind in _BINARY:
        content, dtype = read_bytes(path), np.dtype(_BINARY[kind])
        values = np.frombuffer(content, dtype, len(content) // dtype.itemsize)
        entries = [repr(value) for value in values[column % columns :: columns].tolist()]
    else:
        entries = []
        for number, cells in list(rows_of(path))[has_header:]:
            if column >= len(cells) or not cells[column]:
                raise InputError(f"line {number} of {path.name} has nothing in column {column + 1}. Fill it in.")
            entries.append(cells[column])
    if not entries:
        raise InputError(f"{path.name} has no values. Fill it in.")
    return entries


def point_of(cells: list[str]) -> tuple[float, float] | None:
    """From a bus's name and its two coordinates."""
    try:
        x, y = map(float, cells[1:3])
    except ValueError:
        return None
    return (x, y) if cells[0] and math.isfinite(x + y) else None


def is_yes(value: str) -> bool:
    return value[:1].lower() in ("y", "t")
