"""Other ways to state the same problem."""

from dataclasses import dataclass

import numpy as np

VARIANTS = ("plain", "units", "shifted", "loose", "permuted")


@dataclass(frozen=True)
class Variant:
    """The product sees `unit * x + shift`, rows times `row_unit`, and `cost_unit * cost + offset`."""

    unit: float = 1.0
    row_unit: float = 1.0
    cost_unit: float = 1.0
    shift: float = 0.0
    offset: float = 0.0
    looseness: float = 1.0  # a factor on bounds that do not decide the optimum
    shuffler: np.random.Generator | None = None

    def order(self, count):
        return np.arange(count) if self.shuffler is None else self.shuffler.permutation(count)

    def shuffled(self, items):
        return [items[index] for index in self.order(len(items))]


def draw_variant(name, rng):
    def power_of_ten(least, most):
        return 10.0 ** rng.integers(least, most + 1)

    match name:
        case "units":
            return Variant(unit=power_of_ten(-6, 8), row_unit=power_of_ten(-6, 8), cost_unit=power_of_ten(-6, 8))
        case "shifted":
            return Variant(shift=power_of_ten(2, 6) * (rng.random() < 0.6), offset=power_of_ten(6, 9))
        case "loose":
            return Variant(looseness=power_of_ten(2, 6))
        case "permuted":
            return Variant(shuffler=rng)
    return Variant()
