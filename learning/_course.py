"""Trains the networks of one switching state: safe distances and losses, or their quantile and expectation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from flexwright.dsl._arrays import Floats, Ints
from flexwright.dsl._errors import InputError
from flexwright.dsl._progress import log
from flexwright.dsl._surrogates.card import Role
from flexwright.learning._lesson import Lesson
from flexwright.learning._readings import Readings
from flexwright.learning._student import COVERAGE, Examples, Student, conformal_margin
from flexwright.learning._trained import Trained

Optimiser: TypeAlias = Callable[[list[Trained]], tuple[Ints, np.ndarray] | None]
"""The steps and unit injections of a schedule that is optimal for these networks, if there is one."""

_HELD_OUT_SHARE = 0.15
_DRAWS_A_POINT, _DRAWS_A_HELD_OUT_POINT = 100, 500
_COLLAPSE = -1.0  # the distance given to a draw with no power flow solution
_ACCURATE_ENOUGH = 5e-4  # of a distance at the optimiser's own points


def teach(lesson: Lesson, optimiser: Optimiser) -> list[Trained]:
    rng = np.random.default_rng(lesson.seed)
    course = _Quantiles(lesson, rng) if lesson.errors else _Distances(lesson, rng)
    for _ in range(lesson.refinements):
        chosen = optimiser(course.networks())
        if chosen is None or not course.revise(*chosen):
            break
    return course.networks()


def _facts(lesson: Lesson) -> dict[str, Any]:
    return {"buses": lesson.buses, "seed": lesson.seed, "state": lesson.state, "limits": lesson.limits}


def _split(readings: Readings, rng: np.random.Generator) -> tuple[Readings, Readings]:
    order, held = rng.permutation(len(readings)), int(_HELD_OUT_SHARE * len(readings))
    return readings[order[held:]], readings[order[:held]]


class _Distances:
    def __init__(self, lesson: Lesson, rng: np.random.Generator) -> None:
        self._lesson, self._rng = lesson, rng
        readings = lesson.history or self._simulated(*lesson.draw(lesson.options.samples, rng))
        self.training, self.held_out = _split(readings, rng)
        roles = (
            ["classifier", "loss"]
            if lesson.options.classifier and len(readings.labels) > 1
            else sorted(readings.labels)
        )
        self.students = [
            Student(
                cast(Role, role),
                lesson.options,
                self._examples(role, self.training),
                self._examples(role, self.held_out),
                rng,
            ).study()
            for role in roles
        ]

    def _simulated(self, steps: Ints, unit_kva: np.ndarray) -> Readings:
        log.info("Simulating %s operating points", f"{len(steps):,}")
        readings = self._lesson.simulate(self._lesson.points(steps, unit_kva, self._rng))
        if (solved := np.isfinite(readings.labels["loss"])).mean() < 0.1:
            raise InputError(
                "the power flow has no solution at most operating points. Lower the loads, or the devices' sizes."
            )
        return readings[solved]

    @staticmethod
    def _examples(role: str, readings: Readings) -> Examples:
        return Examples(
            readings.points, (readings.distance if role == "classifier" else readings.labels[role])[:, None]
        )

    def networks(self) -> list[Trained]:
        return [student.graduate(_facts(self._lesson)) for student in self.students]

    def revise(self, steps: Ints, unit_kva: np.ndarray) -> bool:
        readings = self._simulated(*self._lesson.around(steps, unit_kva, self._lesson.options.samples // 8, self._rng))
        revised = False
        for student in self.students:
            examples = self._examples(student.role, readings)
            predicted = student.fit.predict(examples.points)
            # A limit that is far away, by the network and in truth, needs no more accuracy.
            matters = (
                student.is_loss
                or np.minimum(predicted, examples.labels).min() < 5 * abs(predicted - examples.labels).max()
            )
            if matters and abs(predicted - examples.labels).max() > _ACCURATE_ENOUGH:
                student.revise(examples)
                revised = True
        return revised


@dataclass(frozen=True, eq=False)
class _Simulator:
    """Stands in for the feeder in augmentation: the distance networks, corrected by a regressor."""

    distances: _Distances
    regressor: Any

    def features(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        predicted = {student.role: student.fit.predict(points)[:, 0] for student in self.distances.students}
        loss_kw = predicted.pop("loss")
        return np.column_stack([points, *predicted.values()]), np.min(list(predicted.values()), axis=0), loss_kw

    def __call__(self, points: Floats) -> Readings:
        features, distance, loss_kw = self.features(points)
        return Readings(points, {"distance": distance + self.regressor.predict(features), "loss": loss_kw})


def _fit_simulator(lesson: Lesson, rng: np.random.Generator) -> tuple[_Simulator, float]:
    """The simulator, and the margin for its own error: conformal, or the paper's ρ."""
    from sklearn.base import clone
    from sklearn.ensemble import HistGradientBoostingRegressor

    distances, options = _Distances(lesson, rng), lesson.options
    default = HistGradientBoostingRegressor(max_iter=60, random_state=lesson.seed)
    simulator = _Simulator(distances, default if options.simulator is None else clone(options.simulator))
    features, distance, _ = simulator.features(distances.training.points)
    simulator.regressor.fit(features, distances.training.distance - distance)
    judged = distances.training if options.calibration == "rho" else distances.held_out
    overstated = simulator(judged.points).distance - judged.distance
    if options.calibration == "rho":
        return simulator, max(0.0, float(overstated.max()))
    return simulator, conformal_margin(
        overstated[abs(judged.distance) <= np.quantile(abs(judged.distance), 0.3)], options.coverage or COVERAGE[True]
    )


def _spread_at_the_limit(distances: Floats, epsilon: float) -> float:
    """How far errors move the distance, from its median to its quantile, at the points where that is nearest zero.

    Further away another limit may be the nearest, and the errors may not move that one at all.
    """
    median, low = np.quantile(distances, [0.5, min(epsilon, 0.16)], axis=1)
    nearest = np.argsort(abs(low))[: max(3, len(low) // 20)]
    return float((median - low)[nearest].mean())


class _Quantiles:
    def __init__(self, lesson: Lesson, rng: np.random.Generator) -> None:
        assert lesson.errors is not None
        self._lesson, self._errors, self._rng = lesson, lesson.errors, rng
        self._simulate: Callable[[Floats], Readings] = lesson.simulate
        self._margin, options = 0.0, lesson.options
        if lesson.grid is None or options.simulator is not None:
            self._simulate, self._margin = _fit_simulator(lesson, rng)
        training = self._augmented(*lesson.draw(options.samples // 10, rng), _DRAWS_A_POINT)
        held_out = self._augmented(*lesson.draw(options.samples // 60, rng), _DRAWS_A_HELD_OUT_POINT)
        epsilons = list(dict.fromkeys([self._errors.epsilon, *options.epsilons]))
        self._students = [
            Student("quantile", options, training[0], held_out[0], rng, epsilons).study(),
            Student("expected_loss", options, training[1], held_out[1], rng).study(),
        ]
        self._spread = _spread_at_the_limit(held_out[0].labels, epsilons[0])

    def _augmented(self, steps: Ints, unit_kva: np.ndarray, draws: int) -> tuple[Examples, Examples]:
        """Each scheduled point with the distances, and the mean loss, under many draws of the errors."""
        lesson, errors, rng = self._lesson, self._errors, self._rng
        log.info("Simulating %s points under %d errors each", f"{len(steps):,}", draws)
        nominal, scheduled_kw = lesson.points(steps, unit_kva, rng), unit_kva[:, errors.units].real
        distances, losses_kw = [], []
        for rows in np.array_split(np.arange(len(steps)), 1 + len(steps) * draws * nominal.shape[1] // 4_000_000):
            at = rng.integers(len(errors.relative), size=(len(rows), draws)), steps[rows, None]
            error_kva = (errors.relative[at] * scheduled_kw[rows, None] + errors.fixed_kw[at]) * (
                1 + 1j * errors.q_per_p
            )
            actual = np.repeat(nominal[rows], draws, axis=0) + lesson.at_buses(
                error_kva.reshape(-1, len(errors.units)), errors.units
            )
            readings = self._simulate(actual)
            distances.append(np.nan_to_num(readings.distance, nan=_COLLAPSE).reshape(-1, draws))
            losses_kw.append(readings.labels["loss"].reshape(-1, draws).mean(axis=1, keepdims=True))
        points, loss_kw = np.hstack([nominal, scheduled_kw]), np.vstack(losses_kw)
        solved = np.isfinite(loss_kw[:, 0])
        return Examples(points, np.vstack(distances)), Examples(points[solved], loss_kw[solved])

    def networks(self) -> list[Trained]:
        facts = _facts(self._lesson) | {"plants": self._errors.names, "spread": self._spread}
        return [student.graduate(facts, self._margin) for student in self._students]

    def revise(self, steps: Ints, unit_kva: np.ndarray) -> bool:
        lesson, count = self._lesson, max(200, self._lesson.options.samples // 40)
        training = self._augmented(*lesson.around(steps, unit_kva, count, self._rng), _DRAWS_A_POINT)
        held_out = self._augmented(*lesson.around(steps, unit_kva, count // 3, self._rng), _DRAWS_A_HELD_OUT_POINT)
        for student, examples, fresh in zip(self._students, training, held_out, strict=True):
            student.revise(examples)
            student.held_out += fresh  # so that the margin also answers for the optimiser's corner
        self._spread = _spread_at_the_limit(self._students[0].held_out.labels, self._errors.epsilon)
        return True
