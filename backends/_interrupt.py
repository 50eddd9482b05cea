"""Lets Ctrl-C stop a solver that is busy outside Python, and keep what it has found."""

from __future__ import annotations

import contextlib
import math
import queue
import threading
import time
from collections.abc import Callable
from typing import ClassVar, TypeVar

T = TypeVar("T")

_GRACE_S = 2.0


class _Worker(threading.Thread):
    """Threads are used again, since SCIP's derivatives crash once they have seen 64 of them."""

    idle: ClassVar[list[_Worker]] = []

    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.tasks: queue.SimpleQueue[Callable[[], None]] = queue.SimpleQueue()
        self.start()

    def run(self) -> None:
        while True:
            self.tasks.get()()

    @staticmethod
    def take() -> _Worker:
        with contextlib.suppress(IndexError):
            if (worker := _Worker.idle.pop()).is_alive():  # a forked process has none of its parent's
                return worker
        return _Worker()


def run_interruptibly(run: Callable[[], T], cancel: Callable[[], object], limit_s: float = math.inf) -> tuple[T, bool]:
    """Returns the result, and whether Ctrl-C was pressed. `cancel` is also called on a solver that overruns."""
    results: list[T] = []
    errors: list[BaseException] = []
    finished, interrupted, started = threading.Event(), False, time.monotonic()

    def work() -> None:
        try:
            results.append(run())
        except BaseException as error:
            errors.append(error)
        finally:
            finished.set()

    worker = _Worker.take()
    raised: BaseException | None = None
    worker.tasks.put(work)
    while not finished.is_set():
        try:
            if interrupted or time.monotonic() - started > limit_s + _GRACE_S:
                cancel()
            finished.wait(0.1)
        except KeyboardInterrupt:
            interrupted = True
        except (
            BaseException
        ) as error:  # from the user's own signal handler. A solver left running would abort the exit.
            interrupted, raised = True, error
    _Worker.idle.append(worker)
    if raised is not None:
        raise raised
    if errors:
        raise KeyboardInterrupt if interrupted else errors[0]
    return results[0], interrupted
