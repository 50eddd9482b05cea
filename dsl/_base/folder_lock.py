"""Lets threads and processes take turns at a folder."""

import contextlib
import sys
from collections.abc import Iterator
from pathlib import Path

from flexwright.dsl._base.progress import log

_QUIET_S = 5
_POLL_S = 0.005


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """The system holds the lock, and so frees it when its process is killed.

    Where none can be had, as in a read-only folder, the work goes ahead without.
    """
    import filelock

    path = folder / ".flexwright.lock"
    lock = filelock.FileLock(path)
    with contextlib.suppress(OSError, NotImplementedError):
        if folder.is_dir():
            try:
                lock.acquire(_QUIET_S, _POLL_S)
            except filelock.Timeout:
                log.warning("Waiting for another run to finish with %s.", folder)
                lock.acquire()
    try:
        yield
    finally:
        # On Windows filelock removes the file. Elsewhere it must go while it is held: whoever then wins the removed
        # file notices that, and tries again.
        if lock.is_locked and sys.platform != "win32":
            with contextlib.suppress(OSError):
                path.unlink()
        lock.release()
