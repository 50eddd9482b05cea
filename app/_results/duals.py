"""The duals of the user's constraints, as plain data."""

from __future__ import annotations

from dataclasses import dataclass

from flexwright._results.labelling import Axes
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, suggestion


@dataclass(frozen=True, eq=False)
class Duals:
    values: dict[str, Floats | None]  # None for a constraint whose comparisons differ in shape
    axes: dict[str, Axes]
    hold_for: str  # in words that follow "the duals are for"
    is_local: bool = False  # whether integers or tangents were held

    def of(self, name: str) -> Floats:
        if not isinstance(name, str):
            raise InputError("a dual is asked for by its constraint's name. Give the name that `require` was given.")
        if name not in self.values:
            remedy = suggestion(name, self.values) if self.values else "Only those of your own have duals. Add one."
            raise InputError(f"the solved problem has no constraint {name!r}. {remedy}")
        if (values := self.values[name]) is None:
            raise InputError(f"the comparisons of {name!r} differ in shape. Give each a name of its own.")
        return values.copy()
