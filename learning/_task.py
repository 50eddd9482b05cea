"""What there is to learn from: a problem's buses, devices and errors, and its network or meters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints, Sparse
from flexwright.dsl._scheduling.feeder import TrainingOptions
from flexwright.grid._grid import Grid
from flexwright.learning._readings import Readings, simulate_readings
from flexwright.learning._sampling import InjectionRanges, rankings

_LOAD_JITTER = 0.05  # so that no direction of the inputs is left without data
_RANDOM_RANKINGS = 64  # of the units, so that nearby points lie in many directions
_REACH = 0.6  # squared, it is the furthest share of the way; squaring keeps most points close


@dataclass(frozen=True, eq=False)
class PlantErrors:
    """Draws `(draws, steps, plants)` of each uncertain unit's error: relative to its output, or in kW where fixed."""

    units: Ints
    names: list[str]
    relative: Floats
    fixed_kw: Floats
    q_per_p: Floats
    epsilon: float


@dataclass(frozen=True, eq=False)
class TrainingTask:
    buses: list[str]
    placement: Sparse  # (units, buses)
    fixed_kva: np.ndarray  # (steps, buses)
    steps: Ints  # those that the networks will serve
    unit_ranges: InjectionRanges
    options: TrainingOptions
    seed: int
    state: str
    limits: dict[str, list[float]]
    grid: Grid | None
    history: Readings | None
    errors: PlantErrors | None

    @property
    def refinements(self) -> int:
        """New points can be labelled by a known feeder, or by the simulator that a quantile network has."""
        return self.options.refinements if self.grid or self.errors else 0

    def at_buses(self, unit_kva: np.ndarray, units: Ints | slice = slice(None)) -> Floats:
        """Injections `(points, units)` summed by bus, as `(points, 2 * buses)`: kW, then kvar."""
        total = unit_kva @ self.placement[units]
        return np.hstack([total.real, total.imag])

    def points(self, steps: Ints, unit_kva: np.ndarray, rng: np.random.Generator) -> Floats:
        """Network inputs `(points, 2 * buses)`. The fixed loads are jittered, each alone and all together."""
        fixed = np.hstack([self.fixed_kva.real, self.fixed_kva.imag])[steps]
        jitter = rng.normal(size=fixed.shape) + rng.normal(size=(len(steps), 1))
        return np.asarray(fixed * (1 + _LOAD_JITTER * jitter) + self.at_buses(unit_kva))

    def draw(self, count: int, rng: np.random.Generator) -> tuple[Ints, np.ndarray]:
        """Steps, and what the units inject in them."""
        distance, position = rng.random((2, len(self.unit_ranges.buses)))
        if self.grid is not None:
            network, at = self.grid.network, self.grid.network.placement(self.unit_ranges.buses)
            distance, position = at @ network.remoteness, at @ np.arange(len(network)) / len(network)
        steps = rng.choice(self.steps, count)
        return steps, self.unit_ranges.draw(steps, rankings(distance, position, rng), rng)

    def around(
        self, steps: Ints, unit_kva: np.ndarray, count: int, rng: np.random.Generator
    ) -> tuple[Ints, np.ndarray]:
        """Points near given ones: each a little of the way towards a random point of the same step."""
        picked = rng.integers(len(steps), size=count)
        others = self.unit_ranges.draw(steps[picked], rng.random((_RANDOM_RANKINGS, unit_kva.shape[1])), rng)
        share = rng.uniform(0, _REACH, (count, 1)) ** 2
        return steps[picked], unit_kva[picked] + share * (others - unit_kva[picked])

    def simulate(self, steps: Ints, points: Floats) -> Readings:
        assert self.grid is not None
        return simulate_readings(self.grid.at_steps(steps), self.grid.network.index(self.buses), points)
