"""Errors that name the place and the remedy."""

from __future__ import annotations

import difflib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

Key: TypeAlias = tuple[str | int, ...]
"""A path into the spec, such as `("devices", "offices", "cop")`."""

Locate: TypeAlias = Callable[[Key], str]
"""Finds the `file:line` of a key. Problems built in Python have none."""


def nowhere(key: Key) -> str:
    return ""


@dataclass(frozen=True)
class Fault:
    message: str
    key: Key = ()
    place: str = ""

    def __str__(self) -> str:
        path = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in self.key)
        return ": ".join(part for part in (self.place, path.removeprefix("."), self.message) if part)


class FlexwrightError(Exception):
    """The base of every error that Flexwright raises on purpose."""


class SolverError(FlexwrightError):
    """A solver is missing, cannot start, or failed."""


class InputError(FlexwrightError):
    """The problem as stated cannot be used. The message has one line for each fault.

    Args:
        message: What is wrong and how to mend it; or several faults, each with its own key and place.
        key: The path into the spec, such as `("devices", "offices", "cop")`. Default: none.
        place: Where it is written, as `file:line`. Default: unknown.
    """

    def __init__(self, message: str | Iterable[Fault], key: Key = (), place: str = "") -> None:
        found = [Fault(message, key, place)] if isinstance(message, str) else message
        self.faults = tuple(dict.fromkeys(found))
        super().__init__("\n".join(map(str, self.faults)))

    def __reduce__(self) -> tuple[Any, ...]:
        return InputError, (self.faults,)


@contextmanager
def _rewriting(rewrite: Callable[[Fault], Fault]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(fault if fault.place else rewrite(fault) for fault in error.faults) from None


def under(*key: str | int) -> Any:
    """Faults raised inside belong below `key`."""
    return _rewriting(lambda fault: replace(fault, key=key + fault.key))


def located(locate: Locate) -> Any:
    """Faults raised inside get their file and line."""
    return _rewriting(lambda fault: replace(fault, place=locate(fault.key)))


class Faults:
    """Gathers the faults of independent parts, so that the user sees them all at once."""

    def __init__(self) -> None:
        self.found: list[Fault] = []

    @contextmanager
    def gather(self, *key: str | int) -> Iterator[None]:
        try:
            with under(*key):
                yield
        except InputError as error:
            self.found += error.faults

    def raise_any(self) -> None:
        if self.found:
            raise InputError(self.found)


def listing(names: Iterable[object], most: int = 12) -> str:
    texts = [str(name) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def suggestion(wrong: object, valid: Iterable[object]) -> str:
    """A sentence with the nearest valid name, or else with all of them."""
    names = {str(name).casefold(): str(name) for name in valid}
    if nearest := difflib.get_close_matches(str(wrong).casefold(), names, n=1):
        return f"Did you mean '{names[nearest[0]]}'?"
    return f"Choose from: {listing(names.values())}." if names else "There are none to choose from."
