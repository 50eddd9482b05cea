"""Progress messages and the time spent in each stage."""

import logging
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

log = logging.getLogger("flexwright")
_is_quiet = ContextVar("is_quiet", default=False)
log.addFilter(lambda record: record.levelno >= logging.WARNING or not _is_quiet.get())


@contextmanager
def quietly() -> Iterator[None]:
    """For one of many solves, whose own stages would drown the progress of the whole."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


class Stopwatch:
    """Seconds by stage. A stage inside another is taken out of the outer one."""

    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        started, counted = time.perf_counter(), sum(self.seconds.values())
        try:
            yield
        finally:
            inner = sum(self.seconds.values()) - counted
            self.seconds[name] += time.perf_counter() - started - inner
