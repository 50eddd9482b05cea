"""Runs independent pieces of work: in this process, or on a Dask cluster."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Protocol, TypeVar

from flexwright.dsl._base.errors import SolverError
from flexwright.dsl._base.registry import optional_import

T = TypeVar("T")
R = TypeVar("R")

_CONNECT_S = 10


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
    def __init__(self, distributed: Any, client: Any) -> None:
        self._distributed, self._client = distributed, client

    def each(self, function: Callable[[T], R], items: Iterable[T]) -> Iterator[tuple[int, R | Exception]]:
        waiting, positions, running = enumerate(items), {}, self._distributed.as_completed(loop=self._client.loop)

        def submit(count: int) -> None:
            for position, item in itertools.islice(waiting, count):
                future = self._client.submit(_Parcel.open, _Parcel(function, item), pure=False)
                positions[future.key] = position
                running.add(future)

        submit(4 * max(1, sum(self._client.nthreads().values())))  # a window, so that items need not all be in memory
        for future in running:
            try:
                result = future.result()
            except Exception as error:
                result = error
            submit(1)
            yield positions.pop(future.key), result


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
    token = _current.set(_Dask(distributed, client))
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
