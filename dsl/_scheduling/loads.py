"""The feeder's fixed loads, as far as a device may know or replace them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from flexwright.dsl._base.arrays import Sparse
from flexwright.dsl._base.errors import InputError


@dataclass(eq=False)
class FixedLoads:
    placement: Callable[[Sequence[str]], Sparse]
    nominal: np.ndarray  # complex kVA at each bus
    scheduled: np.ndarray  # (steps, buses)
    is_constant_power: bool
    replaced: set[int] = field(default_factory=set)

    def has_bus(self, name: str) -> bool:
        try:
            self.placement([name])
        except InputError:
            return False
        return True

    def nominal_kva(self, buses: Sequence[str]) -> np.ndarray:
        return np.asarray(self.placement(buses).sign() @ self.nominal)

    def replace(self, buses: Sequence[str]) -> np.ndarray:
        """The load that the caller takes over in each step, which it must cancel."""
        if not self.is_constant_power:
            remedy = "Take the load out of the source, give nominal_kw, and remove this key."
            raise InputError(f"a three-phase feeder's loads cannot be replaced. {remedy}", ("replaces_load",))
        positions = self.placement(buses).indices.tolist()
        if len(set(positions) - self.replaced) < len(positions):
            raise InputError(
                "a bus's load can be replaced only once. Remove the other unit, or this key.", ("replaces_load",)
            )
        self.replaced.update(positions)
        return self.scheduled[:, positions]
