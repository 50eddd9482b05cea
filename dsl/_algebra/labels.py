"""What the entries along an axis stand for, and the order in which pandas data is paired with them."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto
from itertools import pairwise
from typing import Any, Literal

from flexwright.dsl._base.errors import InputError, listing

Keys = range | tuple[Hashable, ...]
Positions = range | tuple[int, ...]
Order = list[int] | None
"""The positions to take, so that an axis runs like another; `None` where it already does."""

BY_POSITION = "To pair it by position, pass its .to_numpy()."


class Role(Enum):
    DATA = auto()  # of pandas data: must be matched
    DEFAULT = auto()  # pandas' own 0, 1, 2, ...: goes by position
    OPEN = auto()  # of a plain variable, until it meets data
    NAMED = auto()  # taken from data
    DEVICE = auto()
    PICKED = auto()  # the user chose the positions, so other expressions are paired by position


@dataclass(eq=False)
class _Peers:
    """Open axes that were paired by position, and the labelled axes that any of them was paired with."""

    open: list[Labels]
    known: dict[Keys | None, Labels] = field(default_factory=dict)


@dataclass(eq=False)
class Labels:
    """The labels of one axis. Expressions share this object, so all see the keys that an open axis takes."""

    role: Role
    keys: Keys | None = None
    kind: Literal["step", "bus", ""] = ""
    foreign: Keys = ()  # keys that belong to another axis, such as a device's buses on its steps
    _peers: _Peers | None = None
    _whole: tuple[Labels, Positions] | None = None
    _parts: dict[Positions, Labels] = field(default_factory=dict)

    def picked(self, positions: Positions) -> Labels:
        if self.role is Role.OPEN:
            return self._parts.setdefault(positions, Labels(Role.OPEN, foreign=self.foreign, _whole=(self, positions)))
        if self.role is Role.DEFAULT or self.keys is None:
            return Labels(Role.PICKED, None, self.kind, self.foreign)
        return Labels(Role.PICKED, _at(self.keys, positions), self.kind, self.foreign)

    def settled(self) -> Labels | None:
        """What this axis is known to stand for. An open one follows its whole, or else the axes it was paired with."""
        if self.role is not Role.OPEN:
            return None if self.role is Role.DEFAULT else self
        if self._whole and (whole := self._whole[0].settled()):
            return whole.picked(self._whole[1])
        peers = self._own_peers()
        known = [other for other in (*peers.known.values(), *peers.open) if other.role in (Role.DEVICE, Role.NAMED)]
        return known[0] if known and all(_same(known[0].keys or (), other.keys or ()) for other in known) else None

    def meet(self, other: Labels) -> tuple[Labels, Order]:
        """The labels of two expressions' axes together, and the order for `other`.

        They go by position, as `x[1:] - x[:-1]` must, unless data named one and both have the same labels.
        """
        if self is other:
            return self, None
        for one, second in ((self, other), (other, self)):
            if one.role is Role.OPEN and second.role is Role.NAMED and second.keys is not None:
                one._follow_peers(second.keys)
        if Role.OPEN in (self.role, other.role):
            one, second = (other, self) if other.role is Role.OPEN else (self, other)
            one.link(second)
            return second, None
        if self.keys is not None and other.keys is not None:
            if _same(self.keys, other.keys):
                return (other if self.role is Role.PICKED else self), None
            roles = {self.role, other.role}
            if Role.NAMED in roles and Role.PICKED not in roles and (order := _order(self.keys, other.keys)):
                return self, order
        return Labels(Role.PICKED, None, self.kind if self.kind == other.kind else "", self.foreign), None

    def match(self, data: Labels) -> Order:
        """The order for an axis of pandas data that is as long as this one."""
        keys = data.keys
        assert keys is not None
        if self is data:
            return None
        if data.role is Role.DEFAULT:
            if self.role is Role.OPEN:
                self.link(Labels(Role.PICKED, keys, "step"))
            elif self.role in (Role.NAMED, Role.DATA) and not self.kind and _is_shuffled(self.keys or (), keys):
                raise _refusal(keys, f"may be positions, or the labels {listing(self.keys or ())} met before")
            return None
        if self.role is Role.OPEN and not self._follow_peers(keys):
            self._adopt(keys)
        if self.keys is not None and _same(self.keys, keys):
            return None
        if self.keys is not None and (order := _order(self.keys, keys)):
            return order
        if self._counts_like(keys):
            return None
        if self.keys is None:
            raise _refusal(keys, "cannot be matched, since the expression has none along that axis")
        if len(keys) == 1:
            self.admit_single(data)
            return None
        raise _refusal(keys, f"are not the expression's {self.kind or 'own'} labels, which are {listing(self.keys)}")

    def admit_single(self, data: Labels) -> None:
        """A lone column may hold for all buses, unless it is the column of one bus."""
        if data.role is Role.DATA and data.keys and self.kind != "step" and resembles(data.keys[0], self.keys or ()):
            raise _refusal(data.keys, f"are not the expression's, which are {listing(self.keys or ())}")

    def link(self, other: Labels) -> None:
        """Note that this open axis runs like `other`."""
        mine = self._own_peers()
        if other.role is not Role.OPEN:
            mine.known.setdefault(other.keys, other)
        elif (theirs := other._own_peers()) is not mine:
            small, large = (mine, theirs) if len(mine.open) < len(theirs.open) else (theirs, mine)
            large.open += small.open
            large.known |= small.known
            for member in small.open:
                member._peers = large

    def _own_peers(self) -> _Peers:
        self._peers = self._peers or _Peers([self])
        return self._peers

    def _relatives(self) -> list[Labels]:
        peers = self._own_peers()
        found = [*peers.known.values(), *peers.open]
        if self._whole:
            whole, positions = self._whole
            found += [labels.picked(positions) for labels in whole._relatives()]
        return [labels for labels in found if labels.keys is not None]

    def _follow_peers(self, keys: Keys) -> bool:
        """Take the labels of the axes that this one was paired with, if `keys` are of their sort."""
        wanted, may_be_steps = set(keys), _is_run(keys)
        related = [
            labels
            for labels in self._relatives()
            if not wanted.isdisjoint(labels.keys or ()) and (may_be_steps or labels.kind != "step")
        ]
        if related:
            first = related[0]
            agree = all(_same(first.keys or (), labels.keys or ()) for labels in related)
            self.role = Role.PICKED if self._whole or not agree else Role.NAMED
            self.keys, self.kind, self.foreign = first.keys if agree else None, first.kind, first.foreign
        return bool(related)

    def _adopt(self, keys: Keys) -> None:
        if not set(keys).isdisjoint(self.foreign) and not isinstance(keys, range):
            raise _refusal(keys, "cannot be matched, since a matrix without labels has mixed the expression's")
        for positions, part in self._parts.items():
            named = part.keys if part.role is Role.NAMED and not part.kind else None
            if named and not set(keys).isdisjoint(named) and not _same(named, _at(keys, positions)):
                raise _refusal(keys, f"do not agree with {listing(named)}, which a part of the variable met before")
        self.role, self.keys = Role.NAMED, keys

    def _counts_like(self, keys: Keys) -> bool:
        """Whether `keys` only count rows, as those of a slice of a longer table do."""
        if self.kind == "bus" or not counts_up(keys):
            return False
        if self.kind == "step":
            return not are_buses(keys, self.foreign) and counts_up(self.keys or ())
        if self.keys is not None and _is_run(self.keys):
            return _is_run(keys) and counts_up(self.keys)
        return isinstance(keys, range)


def key_of(label: object) -> Hashable:
    """Bus 7, "7" and 7.0 are the same."""
    text = str(label)
    return int(whole[1]) if (whole := re.fullmatch(r"(0|-?[1-9]\d*)(\.0)?", text)) else text


def of_index(index: Any) -> Labels:
    if type(index).__name__ == "RangeIndex":
        keys = range(index.start, index.stop, index.step)
        return Labels(Role.DEFAULT if keys == range(len(keys)) and index.name is None else Role.DATA, keys)
    return Labels(Role.DATA, tuple(map(key_of, index)))


def counts_up(keys: Keys) -> bool:
    """Whether the keys are rising numbers, or differ only in rising numbers, as `t1`, `t2` and times do."""
    if isinstance(keys, range):
        return keys.step > 0
    numbers = [[float(number) for number in re.findall(r"(?:^-)?\d+(?:\.\d+)?", str(key))] for key in keys]
    return len({_stem(key) for key in keys}) <= 1 and all(first < second for first, second in pairwise(numbers))


def are_buses(keys: Keys, buses: Sequence[Hashable]) -> bool:
    """Whether an index that should run over steps lists these buses instead."""
    own = set(buses)
    if isinstance(keys, range) or keys == tuple(range(len(keys))) or len(own) == len(keys) == 1:
        return False
    if _is_run(keys) and counts_up(keys):  # such as the hours 1 to 24
        return own == set(keys)
    numbers = [key for key in keys if isinstance(key, int)]
    is_even = len(numbers) == len(keys) and len({later - earlier for earlier, later in pairwise(sorted(numbers))}) < 2
    return own.issuperset(keys) or (len(own) > 1 and own.issubset(keys) and not is_even)


def resembles(key: Hashable, keys: Sequence[Hashable]) -> bool:
    """Whether `key` is one of `keys` but for its digits, as one bus's name is to another's."""
    return _stem(key) in map(_stem, keys)


def _stem(key: Hashable) -> str:
    return re.sub(r"[\d.-]+", "0", str(key))


def _at(keys: Keys, positions: Positions) -> Keys:
    if isinstance(positions, range) and positions.step > 0:
        return keys[positions.start : positions.stop : positions.step]
    return tuple(keys[position] for position in positions)


def _same(first: Keys, second: Keys) -> bool:
    return first == second if type(first) is type(second) else tuple(first) == tuple(second)


def _order(wanted: Keys, given: Keys) -> Order:
    position = {key: at for at, key in enumerate(given)}
    return [position[key] for key in wanted] if len(position) == len(given) and set(wanted) == set(given) else None


def _is_shuffled(keys: Keys, counted: Keys) -> bool:
    return not _same(keys, counted) and set(keys) == set(counted)


def _is_run(keys: Keys) -> bool:
    """Whether the keys are consecutive whole numbers, in any order."""
    numbers = {key for key in keys if isinstance(key, int)}
    return len(numbers) == len(keys) > 0 and max(numbers) - min(numbers) == len(keys) - 1


def _refusal(keys: Keys, fault: str) -> InputError:
    return InputError(f"the data's labels ({listing(keys)}) {fault}. {BY_POSITION}")
