"""Carries a solver's log to the user as it grows. Every solver can write to a file, in whichever process it runs."""

from __future__ import annotations

import codecs
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TextIO

from flexwright.dsl._base.errors import InputError

_POLL_S = 0.1


@contextmanager
def relayed(log: bool | str) -> Iterator[Path | None]:
    """A file for one solve, whose text goes to standard error if `log` is true, or to the end of the file it names."""
    if log is False:
        yield None
        return
    with ExitStack() as stack:
        target = sys.stderr if log is True else stack.enter_context(_opened(Path(log)))
        path = Path(stack.enter_context(tempfile.TemporaryDirectory(ignore_cleanup_errors=True))) / "solver.log"
        path.touch()
        finished, decoder = threading.Event(), codecs.getincrementaldecoder("utf-8")("replace")

        def relay() -> None:
            is_last, position = False, 0
            while not is_last:
                is_last = finished.wait(_POLL_S)
                with suppress(FileNotFoundError), path.open("rb") as source:  # each time, since GLPK replaces the file
                    source.seek(position)
                    target.write(decoder.decode(source.read()))
                    position = source.tell()
                target.flush()

        thread = threading.Thread(target=relay, daemon=True)
        thread.start()
        stack.callback(thread.join)
        stack.callback(finished.set)
        yield path


def _opened(path: Path) -> TextIO:
    try:
        return path.open("a", encoding="utf-8")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}. Name another file.", ("solve", "log")) from None
