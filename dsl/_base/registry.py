"""Finds devices, surrogates, chance methods and backends: the built-in ones and those of other packages."""

import importlib
from collections.abc import Mapping
from importlib.metadata import EntryPoint, entry_points
from typing import Any

from flexwright.dsl._base.errors import InputError, SolverError, suggestion


class Registry:
    """Names in one entry-point group. Built-in targets are `module:attribute`, imported on demand."""

    def __init__(self, group: str, what: str, built_in: Mapping[str, str]) -> None:
        self._group, self._what = group, what
        self._built_in = {name: EntryPoint(name, target, group) for name, target in built_in.items()}

    def _all(self) -> dict[str, EntryPoint]:
        others = {point.name: point for point in entry_points(group=self._group)}
        return self._built_in | others | self._built_in

    def names(self) -> list[str]:
        return list(self._all())

    def load(self, name: str) -> Any:
        point = self._built_in.get(name) or self._all().get(name)
        if point is None:
            raise InputError(f"unknown {self._what} {name!r}. {suggestion(name, self.names())}")
        try:
            return point.load()
        except (ImportError, AttributeError) as error:
            raise InputError(f"the {self._what} {name!r} does not load ({error}). Reinstall its package.") from None


def optional_import(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SolverError(
            f"{module} is not installed. Install Flexwright with the `{extra}` extra, or use the highs backend."
        ) from None
