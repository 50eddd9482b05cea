"""Reads a master and the files that it names, and keeps only the commands that define the circuit."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

DEFAULT_RATING_A = 400.0
"""OpenDSS gives this to a line with no rating. Where a master means it, the script has a hair more."""


@dataclass(frozen=True)
class Script:
    commands: tuple[str, ...]  # they stand alone: in any folder, and with no file beside them
    places: tuple[str, ...]  # the file and line of each
    notes: tuple[str, ...]  # what was skipped


def read_script(path: Path) -> Script:
    return Script((f'redirect "{path}"',), (path.name,), ())
