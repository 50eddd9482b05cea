"""What a pass takes and gives."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal, Protocol

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._base.arrays import Floats, Ints

Guarantee = Literal["exact", "conservative", "relaxed", "statistical"]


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


class Cuts(Protocol):
    """Rows too many to hand to a solver at once. They are added as solutions break them."""

    def broken_at(self, point: Floats) -> Rows | None:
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

    lazy: bool  # whether rows may be held back as cuts; an exported model must be complete
    has_cones: bool = False  # whether the backend is expected to take them
    guess: Floats | None = None  # a point near the optimum, at which to place the first tangents
    records: list[PassRecord] = field(default_factory=list)
    limit_cuts: list[Cuts] = field(default_factory=list)
    cost_cuts: list[Cuts] = field(default_factory=list)  # a point that breaks these is still feasible
    discards: list[Discards] = field(default_factory=list)
    binding: dict[tuple[str, int], Callable[[Floats], bool]] = field(default_factory=dict)  # by chance and step
