"""Where each row and column came from, in the user's terms."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright.dsl._base.arrays import Ints, Mask, Shape, joined
from flexwright.dsl._base.errors import InputError


@dataclass(frozen=True)
class Axis:
    name: str
    labels: Sequence[object]

    def __post_init__(self) -> None:
        if not isinstance(self.labels, range):  # NumPy's scalars would show in names, as np.str_('7')
            plain = [label.item() if isinstance(label, np.generic) else label for label in self.labels]
            object.__setattr__(self, "labels", plain)


@dataclass(frozen=True, eq=False)
class Origin:
    """A named array of variables or constraints. `place` is its `file:line`."""

    name: str
    shape: Shape
    axes: tuple[Axis, ...] = ()
    place: str = ""
    cause: tuple[str, str] | None = None  # the user's key and words for what makes an array of ours need binaries
    if_unbounded: str = ""  # what to say of a variable of ours, to which the user cannot give a bound

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def first_step(self) -> int:
        """Above 0 in a later window of a rolling run."""
        return next((x.labels.start for x in self.axes if x.name == "step" and isinstance(x.labels, range)), 0)

    def part(self, suffix: str, *extra: int) -> Origin:
        """The origin of something derived from this array, with `extra` trailing dimensions."""
        axes = self.axes + tuple(Axis("", range(size)) for size in extra) if self.axes else ()
        return replace(self, name=f"{self.name}.{suffix}", shape=self.shape + extra, axes=axes)

    def label(self, entry: int) -> str:
        """Such as `offices.comfort[step 3, bus 7]`."""
        index = [int(position) for position in np.unravel_index(entry, self.shape)]
        parts = [str(position) for position in index]
        if self.axes:
            named = [(axis, at) for axis, at in zip(self.axes, index, strict=True) if axis.labels[at] != ""]
            parts = [f"{axis.name} {axis.labels[at]}".strip() for axis, at in named]
        return f"{self.name}[{', '.join(parts)}]" if parts else self.name

    def steps(self, entries: Ints) -> Ints:
        """The step of each entry, or -1 where the array has no step axis."""
        for position, axis in enumerate(self.axes):
            if axis.name == "step":
                return np.unravel_index(entries, self.shape)[position]
        return np.full(len(entries), -1)

    def refusal(self, message: str) -> InputError:
        return InputError(message, (self.name,), self.place)

    def lack(self, needed: str) -> InputError:
        """The refusal for want of something, in the user's words."""
        key, words = self.cause or (self.name, "this")
        return InputError(f"{words} needs {needed}", (key,), self.place)


@dataclass(frozen=True, eq=False)
class Origins:
    """The origin of each item of a list: item `i` is entry `entry[i]` of `arrays[array[i]]`."""

    arrays: tuple[Origin, ...]
    array: Ints
    entry: Ints

    @staticmethod
    def of(origin: Origin, entries: Ints | None = None) -> Origins:
        entries = np.arange(origin.size) if entries is None else entries
        return Origins((origin,), np.zeros(len(entries), np.int64), entries)

    @staticmethod
    def join(parts: Sequence[Origins]) -> Origins:
        """The result `begins_with` the first part."""
        parts = [*parts[:1], *(part._compact() for part in parts[1:])]
        firsts = np.cumsum([0, *(len(part.arrays) for part in parts)])
        return Origins(
            tuple(origin for part in parts for origin in part.arrays),
            joined([part.array + first for part, first in zip(parts, firsts, strict=False)], np.int64),
            joined([part.entry for part in parts], np.int64),
        )

    def _compact(self) -> Origins:
        """A few cuts still list every array of their pool, and each round would add them all again."""
        if len(self.arrays) <= max(len(self), 1):
            return self
        present, array = np.unique(self.array, return_inverse=True)
        return Origins(tuple(self.arrays[which] for which in present), array, self.entry)

    def __len__(self) -> int:
        return len(self.entry)

    def __getitem__(self, items: Ints | Mask) -> Origins:
        return Origins(self.arrays, self.array[items], self.entry[items])

    def part(self, suffix: str) -> Origins:
        return replace(self, arrays=tuple(origin.part(suffix) for origin in self.arrays))

    def origin(self, item: int) -> Origin:
        return self.arrays[int(self.array[item])]

    def label(self, item: int) -> str:
        return self.origin(item).label(int(self.entry[item]))

    def begins_with(self, other: Origins) -> bool:
        return self.arrays[: len(other.arrays)] == other.arrays and np.array_equal(
            self.entry[: len(other)], other.entry
        )

    def places_in(self, other: Origins) -> Ints:
        """The position of each item in the list of another model, by name and entry; -1 where it is not there.

        Items that share both are matched in order.
        """
        names: dict[str, int] = {}
        keys, is_shifted = [], any(origin.first_step for origin in (*self.arrays, *other.arrays))
        for origins in (self, other):
            of_arrays = np.array([names.setdefault(origin.name, len(names)) for origin in origins.arrays], np.int64)
            own = (of_arrays[origins.array] << 32) + (origins._by_step() if is_shifted else origins.entry)
            order = np.argsort(own, kind="stable")
            own[order] += (np.arange(len(own)) - np.searchsorted(own[order], own[order])) << 48
            keys.append(own)
        places = np.full(len(self), -1)
        _, mine, theirs = np.intersect1d(keys[0], keys[1], return_indices=True)
        places[mine] = theirs
        return places

    def _by_step(self) -> Ints:
        """Entries numbered step by step from the start of the whole horizon, so that two windows agree on them."""
        numbers = self.entry.copy()
        for origin, items in self.groups():
            if "step" in (names := [axis.name for axis in origin.axes]):
                at = names.index("step")
                inner, steps = math.prod(origin.shape[at + 1 :]), origin.shape[at]
                outer, rest = np.divmod(self.entry[items], inner * steps)
                step, within = np.divmod(rest, inner)
                numbers[items] = (step + origin.first_step) * (origin.size // steps) + outer * inner + within
        return numbers

    def groups(self) -> Iterator[tuple[Origin, Ints]]:
        """Each array that is present, with the positions of its items."""
        order = np.argsort(self.array, kind="stable")
        present, firsts = np.unique(self.array[order], return_index=True)
        for which, items in zip(present, np.split(order, firsts[1:]), strict=False):
            yield self.arrays[which], items

    def steps(self) -> Ints:
        steps = np.empty(len(self), np.int64)
        for origin, items in self.groups():
            steps[items] = origin.steps(self.entry[items])
        return steps
