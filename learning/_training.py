"""Trains the networks of one switching state: safe distances and losses, or their quantile and expectation."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np

from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.progress import log
from flexwright.dsl._surrogates.card import Role
from flexwright.learning._readings import Readings
from flexwright.learning._task import TrainingTask
from flexwright.learning._trained import Trained
from flexwright.learning._trainer import COVERAGE, Examples, Trainer, conformal_margin

Optimiser: TypeAlias = Callable[[list[Trained]], tuple[Ints, np.ndarray] | None]
"""The steps and unit injections of a schedule that is optimal for these networks, if there is one."""

_HELD_OUT_SHARE = 0.15
_DRAWS_A_POINT, _DRAWS_A_HELD_OUT_POINT = 100, 500
_COLLAPSE = -1.0  # the distance given to a draw with no power flow solution
_ACCURATE_ENOUGH = 5e-4  # of a distance at the optimiser's own points


def train_networks(task: TrainingTask, optimiser: Optimiser) -> list[Trained]:
    rng = np.random.default_rng(task.seed)
    training = _Quantiles(task, rng) if task.errors else _Distances(task, rng)
    for _ in range(task.refinements):
        chosen = optimiser(training.networks())
        if chosen is None or not training.refine(*chosen):
            break
    return training.networks()


def _facts(task: TrainingTask) -> dict[str, Any]:
    return {"buses": task.buses, "seed": task.seed, "state": task.state, "limits": task.limits}


def _split(readings: Readings, rng: np.random.Generator) -> tuple[Readings, Readings]:
    order, held = rng.permutation(len(readings)), int(_HELD_OUT_SHARE * len(readings))
    return readings[order[held:]], readings[order[:held]]


class _Distances:
    def __init__(self, task: TrainingTask, rng: np.random.Generator) -> None:
        self._task, self._rng = task, rng
        readings = task.history or self._simulated(*task.draw(task.options.samples, rng))
        self.training, self.held_out = _split(readings, rng)
        roles = (
            ["classifier", "loss"] if task.options.classifier and len(readings.labels) > 1 else sorted(readings.labels)
        )
        self.trainers = [
            Trainer(
                cast(Role, role),
                task.options,
                self._examples(role, self.training),
                self._examples(role, self.held_out),
                rng,
            ).train()
            for role in roles
        ]

    def _simulated(self, steps: Ints, unit_kva: np.ndarray) -> Readings:
        log.info("Simulating %s operating points", f"{len(steps):,}")
        readings = self._task.simulate(self._task.points(steps, unit_kva, self._rng))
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
        return [trainer.calibrated(_facts(self._task)) for trainer in self.trainers]

    def refine(self, steps: Ints, unit_kva: np.ndarray) -> bool:
        readings = self._simulated(*self._task.around(steps, unit_kva, self._task.options.samples // 8, self._rng))
        refined = False
        for trainer in self.trainers:
            examples = self._examples(trainer.role, readings)
            predicted = trainer.fit.predict(examples.points)
            # A limit that is far away, by the network and in truth, needs no more accuracy.
            matters = (
                trainer.is_loss
                or np.minimum(predicted, examples.labels).min() < 5 * abs(predicted - examples.labels).max()
            )
            if matters and abs(predicted - examples.labels).max() > _ACCURATE_ENOUGH:
                trainer.refine(examples)
                refined = True
        return refined


@dataclass(frozen=True, eq=False)
class _Simulator:
    """Stands in for the feeder in augmentation: the distance networks, corrected by a regressor."""

    distances: _Distances
    regressor: Any

    def features(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        predicted = {trainer.role: trainer.fit.predict(points)[:, 0] for trainer in self.distances.trainers}
        loss_kw = predicted.pop("loss")
        return np.column_stack([points, *predicted.values()]), np.min(list(predicted.values()), axis=0), loss_kw

    def __call__(self, points: Floats) -> Readings:
        features, distance, loss_kw = self.features(points)
        return Readings(points, {"distance": distance + self.regressor.predict(features), "loss": loss_kw})


def _fit_simulator(task: TrainingTask, rng: np.random.Generator) -> tuple[_Simulator, float]:
    """The simulator, and the margin for its own error: conformal, or the paper's ρ."""
    from sklearn.base import clone
    from sklearn.ensemble import HistGradientBoostingRegressor

    distances, options = _Distances(task, rng), task.options
    default = HistGradientBoostingRegressor(max_iter=60, random_state=task.seed)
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
    def __init__(self, task: TrainingTask, rng: np.random.Generator) -> None:
        assert task.errors is not None
        self._task, self._errors, self._rng = task, task.errors, rng
        self._simulate: Callable[[Floats], Readings] = task.simulate
        self._margin, options = 0.0, task.options
        if task.grid is None or options.simulator is not None:
            self._simulate, self._margin = _fit_simulator(task, rng)
        training = self._augmented(*task.draw(options.samples // 10, rng), _DRAWS_A_POINT)
        held_out = self._augmented(*task.draw(options.samples // 60, rng), _DRAWS_A_HELD_OUT_POINT)
        epsilons = list(dict.fromkeys([self._errors.epsilon, *options.epsilons]))
        self._trainers = [
            Trainer("quantile", options, training[0], held_out[0], rng, epsilons).train(),
            Trainer("expected_loss", options, training[1], held_out[1], rng).train(),
        ]
        self._spread = _spread_at_the_limit(held_out[0].labels, epsilons[0])

    def _augmented(self, steps: Ints, unit_kva: np.ndarray, draws: int) -> tuple[Examples, Examples]:
        """Each scheduled point with the distances, and the mean loss, under many draws of the errors."""
        task, errors, rng = self._task, self._errors, self._rng
        log.info("Simulating %s points under %d errors each", f"{len(steps):,}", draws)
        nominal, scheduled_kw = task.points(steps, unit_kva, rng), unit_kva[:, errors.units].real
        distances, losses_kw = [], []
        for rows in np.array_split(np.arange(len(steps)), 1 + len(steps) * draws * nominal.shape[1] // 4_000_000):
            at = rng.integers(len(errors.relative), size=(len(rows), draws)), steps[rows, None]
            error_kva = (errors.relative[at] * scheduled_kw[rows, None] + errors.fixed_kw[at]) * (
                1 + 1j * errors.q_per_p
            )
            actual = np.repeat(nominal[rows], draws, axis=0) + task.at_buses(
                error_kva.reshape(-1, len(errors.units)), errors.units
            )
            readings = self._simulate(actual)
            distances.append(np.nan_to_num(readings.distance, nan=_COLLAPSE).reshape(-1, draws))
            losses_kw.append(readings.labels["loss"].reshape(-1, draws).mean(axis=1, keepdims=True))
        points, loss_kw = np.hstack([nominal, scheduled_kw]), np.vstack(losses_kw)
        solved = np.isfinite(loss_kw[:, 0])
        return Examples(points, np.vstack(distances)), Examples(points[solved], loss_kw[solved])

    def networks(self) -> list[Trained]:
        facts = _facts(self._task) | {"plants": self._errors.names, "spread": self._spread}
        return [trainer.calibrated(facts, self._margin) for trainer in self._trainers]

    def refine(self, steps: Ints, unit_kva: np.ndarray) -> bool:
        task, count = self._task, max(200, self._task.options.samples // 40)
        training = self._augmented(*task.around(steps, unit_kva, count, self._rng), _DRAWS_A_POINT)
        held_out = self._augmented(*task.around(steps, unit_kva, count // 3, self._rng), _DRAWS_A_HELD_OUT_POINT)
        for trainer, examples, fresh in zip(self._trainers, training, held_out, strict=True):
            trainer.refine(examples)
            trainer.held_out += fresh  # so that the margin also answers for the optimiser's corner
        self._spread = _spread_at_the_limit(self._trainers[0].held_out.labels, self._errors.epsilon)
        return True
