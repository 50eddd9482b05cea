"""Named arrays of a device, as the user's algebra sees them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.labels import Labels, Role, key_of
from flexwright.dsl._base.errors import suggestion


def by_step_and_bus(value: Expression, buses: Sequence[str] = ()) -> Expression:
    """Label an array of shape `(scenarios, steps)` or `(scenarios, steps, units)`."""
    keys = tuple(map(key_of, buses))
    steps = Labels(Role.DEVICE, range(value.shape[1]), "step", foreign=keys)
    units = Labels(Role.DEVICE, keys, "bus") if all(buses) else Labels(Role.OPEN)
    return value._labelled((None, steps, units)[: value.ndim])


class Quantities:
    """A device's quantities as attributes, such as `offices.p_kw`.

    Each has the shape `(steps, units)`, or `(steps,)` for a device at a single bus. They are those of the
    baseline; with regulation, `offices.upper.p_kw` and `offices.lower.p_kw` are those of the other scenarios.
    """

    def __init__(self, name: str, arrays: Mapping[str, Expression], scenarios: Sequence[str], at: int = 0) -> None:
        self._name, self._arrays, self._scenarios, self._at = name, arrays, scenarios, at

    def __dir__(self) -> list[str]:
        return [*self._arrays, *self._scenarios]

    def __getattr__(self, name: str) -> Expression | Quantities:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._scenarios:
            return Quantities(self._name, self._arrays, self._scenarios, self._scenarios.index(name))
        if name not in self._arrays:
            raise AttributeError(f"{self._name} has no quantity {name!r}. {suggestion(name, dir(self))}")
        return self._arrays[name][self._at]

    def __repr__(self) -> str:
        return f"<{self._name}: {', '.join(self._arrays)}>"
