"""Runs independent pieces of work: in this process, or on a Dask cluster."""

from __future__ import annotations

import itertools
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from flexwright.dsl._base.errors import SolverError
from flexwright.dsl._base.progress import log
from flexwright.dsl._base.registry import optional_import

T = TypeVar("T")
R = TypeVar("R")

_CONNECT_S = 10
_POLL_S = 1.0
_RETURN_S = 30.0  # for a worker to come back, once all have left
_ARRIVAL_S = 600.0  # for the first worker, which may stand in a job queue
_REMEDY = "or leave out the cluster, and run again. A batch or a benchmark keeps what it has finished."
_NO_SCHEDULER = f"the Dask scheduler has gone. Start it, {_REMEDY}"


class Executor(Protocol):
    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[int, R | Exception]]:
        """Each item's position with its result, or its error, as they finish."""


class _Local:
    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[int, R | Exception]]:
        for position, item in enumerate(items):
            try:
                result: R | Exception = function(item)
            except Exception as error:
                result = error
            yield position, result


class _Parcel:
    """Keeps Dask from looking inside an item for tasks. The scheduler holds it, so a dead worker loses nothing."""

    def __init__(self, function: Callable[[Any], Any], item: Any) -> None:
        self.function, self.item = function, item

    def open(self) -> Any:
        return self.function(self.item)


class _Dask:
    def __init__(self, client: Any) -> None:
        self._client, self._patience_s = client, _ARRIVAL_S
        self._empty_since: float | None = None

    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[int, R | Exception]]:
        import asyncio
        from concurrent.futures import FIRST_COMPLETED, Future, wait

        waiting, running = enumerate(items), dict[Future[Any], int]()

        def submit(count: int) -> None:
            for position, item in itertools.islice(waiting, count):
                task = self._client.submit(_Parcel.open, _Parcel(function, item), pure=False)
                running[asyncio.run_coroutine_threadsafe(self._fetch(task), self._client.loop.asyncio_loop)] = position

        submit(4 * max(1, self._count_threads()))  # a window, so that items need not all be in memory
        try:
            while running:
                finished = wait(running, _POLL_S, FIRST_COMPLETED).done
                if finished:
                    self._patience_s, self._empty_since = _RETURN_S, None
                else:
                    self._count_threads()
                for future in finished:
                    if isinstance(result := future.result(), KeyboardInterrupt | SystemExit):
                        raise result
                    if self._client.status != "running" and isinstance(result, Exception):
                        continue  # the scheduler has gone, which is no fault of this item
                    yield running.pop(future), result
                if self._client.status != "running":
                    raise SolverError(_NO_SCHEDULER)
                submit(len(finished))
        finally:
            for future in running:
                future.cancel()

    async def _fetch(self, task: Any) -> Any:
        """On the client's loop, since even a finished task blocks for ever if its worker leaves with the result."""
        try:
            return await self._client.gather(task, asynchronous=True)
        except (Exception, KeyboardInterrupt, SystemExit) as error:
            return error

    def _count_threads(self) -> int:
        """Warns when there are none, and gives up when that lasts."""
        if self._client.status != "running":
            raise SolverError(_NO_SCHEDULER)
        try:
            threads: int = sum(self._client.nthreads().values())
        except OSError:
            raise SolverError(_NO_SCHEDULER) from None
        if threads:
            self._patience_s, self._empty_since = _RETURN_S, None
        elif self._empty_since is None:
            self._empty_since = time.monotonic()
            log.warning("The Dask cluster has no workers. Waiting up to %.0f s for one.", self._patience_s)
        elif time.monotonic() - self._empty_since > self._patience_s:
            raise SolverError(f"Dask has had no workers for {self._patience_s:.0f} s. Start some, {_REMEDY}")
        return threads


_current: ContextVar[Executor] = ContextVar("executor", default=_Local())  # noqa: B039  (it has no state)


@contextmanager
def on_cluster(address: str | None) -> Iterator[None]:
    """Within this, independent work goes to the Dask scheduler at `address`, if there is one."""
    if address is None:
        yield
        return
    distributed = optional_import("distributed", "dask")
    try:
        client = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SolverError(
            f"cannot reach a Dask scheduler at {address} ({error}). Start one, or leave out the cluster."
        ) from None
    token = _current.set(_Dask(client))
    try:
        yield
    finally:
        _current.reset(token)
        client.close()


def run_each(function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[int, R | Exception]]:
    return _current.get().each(function, items)


def run_all(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """The results in order. The first error is raised."""
    results = {}
    for position, result in run_each(function, items):
        if isinstance(result, Exception):
            raise result
        results[position] = result
    return [results[position] for position in range(len(results))]
