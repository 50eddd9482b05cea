"""Writes output files so that a reader never sees half of one, or a mix of two runs."""

import contextlib
import errno
import json
import re
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.folder_lock import locked

_PAUSES_S = (0.01, 0.05, 0.2, 0.5)
_REMEDIES: dict[int | None, str] = {
    errno.ENOSPC: "Make room, or choose another place for the output",
    errno.EACCES: "Close any program that has its files open, or choose another place for the output",
}


def replace_files(folder: Path, contents: Mapping[str, str | bytes | None]) -> None:
    """Replace these files, and remove those whose content is `None`.

    After an error the earlier files are as they were. Writers take turns, and a reader of several files joins them
    with `locked`. In case the process is killed, the last file vouches for the rest: it goes first and comes last.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with locked(folder):
            _replace({folder / name: content for name, content in contents.items()})
    except OSError as error:
        remedy = _REMEDIES.get(error.errno, "Choose another place for the output")
        raise InputError(f"cannot write to {folder}: {error.strerror}. {remedy}.") from None


def _replace(contents: Mapping[Path, str | bytes | None]) -> None:
    # The names are fixed, so that the next writer clears away what a killed one has left.
    drafts = {path: path.with_name(f".{path.name}.new.tmp") for path in contents}
    earlier = {path: path.with_name(f".{path.name}.old.tmp") for path in contents}
    try:
        for path, content in contents.items():
            if path.is_dir():
                raise InputError(f"{path} is a folder. Choose another place for the output.")
            if content is not None:
                drafts[path].write_bytes(content.encode() if isinstance(content, str) else content)
        arriving = [(drafts[path], path) for path, content in contents.items() if content is not None]
        leaving = [(path, earlier[path]) for path in reversed(list(contents)) if path.exists()]
        is_one_step = len(contents) == len(arriving) == 1
        _move_all(arriving if is_one_step else leaving + arriving)
    finally:
        for path in (*drafts.values(), *earlier.values()):
            with contextlib.suppress(OSError):
                path.unlink()


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    """All or none: Windows refuses to move a file that a spreadsheet has open."""
    with contextlib.ExitStack() as undo:
        for source, target in moves:
            _move(source, target)
            undo.callback(_move, target, source)
        undo.pop_all()


def _move(source: Path, target: Path) -> None:
    for pause_s in _PAUSES_S:
        with contextlib.suppress(PermissionError):  # a virus scanner holds a new file for a moment
            source.replace(target)
            return
        time.sleep(pause_s)
    source.replace(target)


def to_json(record: Mapping[str, Any]) -> str:
    """Indented, but with each list of numbers on one line."""
    text = json.dumps(record, indent=1, default=_plain, allow_nan=False)
    return re.sub(r"\[\n[\d\s.,eE+nul-]*\]", lambda found: re.sub(r"\s", "", found[0]), text) + "\n"


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return np.ma.masked_invalid(value).tolist()  # JSON has no infinity
    return vars(value)
