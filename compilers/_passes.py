"""What a pass takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

from flexwright.compilers._splits import Splits
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import Key

Guarantee = Literal["exact", "conservative", "relaxed", "statistical", "local"]


@dataclass(frozen=True)
class PassRecord:
    """What a pass did to `subject`, and how far the result can be trusted."""

    name: str
    subject: str
    guarantee: Guarantee
    detail: str
    binaries_before: int | None = None
    binaries_after: int | None = None

    def __str__(self) -> str:
        binaries = f" Binaries: {self.binaries_before} to {self.binaries_after}."
        shown = binaries if self.binaries_after is not None else ""
        return f"{self.name} of {self.subject} ({self.guarantee}): {self.detail}{shown}"


@dataclass(frozen=True)
class StandIn:
    """What was solved in place of a part of the user's problem, in words that follow "optimal for".

    Only an exact pass or a relaxation leaves none. A stand-in's own bound and "infeasible" say nothing of the user's
    problem, unless it `keeps_bound` because the user gave it as the truth.
    """

    words: str
    keeps_bound: bool = False


class Cuts(Protocol):
    """Rows too many to hand to a solver at once. They are added as solutions break them."""

    def broken_at(self, point: Floats, units: Floats) -> Rows | None:
        """Rows that cut off `point`. There are none exactly when `point` is acceptable."""


class Discards(Protocol):
    """Binaries that choose the samples which may break a limit."""

    def worst_at(self, point: Floats, share: float) -> tuple[Ints, Floats]:
        """The binaries' columns, and values that spend `share` of the budget on the worst samples at `point`."""


@dataclass
class Ledger:
    """What the passes leave beside the model they write to.

    Passes only append columns, so they share one way back: keep the source model's columns, and
    recompute its non-linear terms from their arguments.
    """

    lazy: bool  # whether a search will finish the work; an exported model must be complete
    holds_back: bool  # whether rows may be left to cuts
    has_cones: bool = False  # whether the backend is expected to take them
    has_logic: bool = False  # whether it takes indicators and SOS1 pairs
    records: list[PassRecord] = field(default_factory=list)
    stand_ins: list[StandIn] = field(default_factory=list)
    limit_cuts: list[Cuts] = field(default_factory=list)
    splits: list[Splits] = field(default_factory=list)
    discards: list[Discards] = field(default_factory=list)
    binding: dict[tuple[Key, int], Callable[[Floats, Floats], bool]] = field(default_factory=dict)  # by chance and step

    def note(self, record: PassRecord, stand_in: str, *, keeps_bound: bool = False) -> None:
        """Record a pass that may have restricted the problem to `stand_in`."""
        self.records.append(record)
        if record.guarantee in ("conservative", "statistical"):
            self.stand_ins.append(StandIn(stand_in, keeps_bound))
