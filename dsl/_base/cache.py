"""A folder of results that are slow to compute. Losing it costs only time."""

import contextlib
import hashlib
import os
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.output import replace_files


def cache_path(name: str) -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(os.environ.get("FLEXWRIGHT_CACHE") or Path(home) / "flexwright") / name


def store(path: Path, content: bytes) -> None:
    """Write whole or not at all."""
    with contextlib.suppress(InputError):
        replace_files(path.parent, {path.name: content})


def fingerprint(*parts: Any) -> str:
    """A hash of the content of arrays, containers and dataclasses."""
    digest = hashlib.sha256()

    def feed(value: Any) -> None:
        if isinstance(value, np.ndarray):
            digest.update(repr(value.shape).encode() + np.ascontiguousarray(value).tobytes())
        elif hasattr(value, "indptr"):
            feed([value.indptr, value.indices, value.data])
        elif is_dataclass(value):
            feed([getattr(value, item.name) for item in fields(value) if item.name != "origins"])
        elif isinstance(value, list | tuple | dict):
            for item in [len(value), *(value.items() if isinstance(value, dict) else value)]:
                feed(item)
        else:
            content = value.get_params() if hasattr(value, "get_params") else value  # a scikit-learn estimator
            digest.update(repr(content).encode() + type(value).__name__.encode())

    feed(parts)
    return digest.hexdigest()[:32]
