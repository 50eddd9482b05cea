"""A folder of results that are slow to compute. Losing it costs only time."""

import contextlib
import os
from pathlib import Path

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.output import replace_files


def cache_path(name: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(os.environ.get("FLEXWRIGHT_CACHE") or Path(home) / "flexwright") / name


def store(path: Path, content: bytes) -> None:
    """Write whole or not at all."""
    with contextlib.suppress(InputError):
        replace_files(path.parent, {path.name: content})
