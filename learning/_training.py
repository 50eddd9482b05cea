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
from flexwright.learning._trainer import QUANTILE_COVERAGE, Examples, Trainer, conformal_margin

Optimiser: TypeAlias = Callable[[list[Trained]], tuple[Ints, np.ndarray] | None]
"""The steps and unit injections of a schedule that is optimal for these networks, if there is one."""

_HELD_OUT_SHARE = 0.15
_DRAWS_A_POINT, _DRAWS_A_HELD_OUT_POINT = 100, 500
_COLLAPSE = -1.0  # the distance given to a draw with no power flow solution
_ACCURATE_ENOUGH = 5e-4  # of a distance at the optimiser's own points
_LEAST_SOLVED_SHARE = 0.1  # of simulated points; with fewer, the feeder cannot carry its devices
_FAR_FROM_LIMIT = 5  # times the network's worst error, which then cannot hide a breach
_NEAR_LIMIT_SHARE = 0.3  # of held-out points: the nearest to a limit, where the simulator's error matters
_BOOSTING_ROUNDS = 60  # few, as the regressor only corrects the networks
_ONE_SIGMA_TAIL = 0.16  # a quantile nearer the median would show too little spread
_BATCH_VALUES = 4_000_000  # inputs simulated at once, which bounds the memory

# `options.samples` is divided by these. A quantile network gets fewer points, as each costs many draws.
_REFINING_DIVISOR = 8
_QUANTILE_DIVISOR = 10
_QUANTILE_HELD_OUT_DIVISOR = 60
_QUANTILE_REFINING_DIVISOR = 40
_LEAST_REFINING_POINTS = 200


def train_networks(task: TrainingTask, optimiser: Optimiser) -> list[Trained]:
    rng = np.random.default_rng(task.seed)
    trainers = _QuantileTrainers(task, rng) if task.errors else _DistanceTrainers(task, rng)
    for _ in range(task.refinements):
        chosen = optimiser(trainers.networks())
        if chosen is None or not trainers.refine(*chosen):
            break
    return trainers.networks()


def _card_facts(task: TrainingTask) -> dict[str, Any]:
    return {"buses": task.buses, "seed": task.seed, "state": task.state, "limits": task.limits}


def _split(readings: Readings, rng: np.random.Generator) -> tuple[Readings, Readings]:
    order, held = rng.permutation(len(readings)), int(_HELD_OUT_SHARE * len(readings))
    return readings[order[held:]], readings[order[:held]]


class _DistanceTrainers:
    def __init__(self, task: TrainingTask, rng: np.random.Generator) -> None:
        self._task, self._rng = task, rng
        readings = task.history or self._simulated(*task.draw(task.options.samples, rng))
        self.training_set, self.held_out_set = _split(readings, rng)
        has_limits = len(readings.labels) > 1  # besides the loss
        roles = ["classifier", "loss"] if task.options.classifier and has_limits else sorted(readings.labels)
        self.trainers: list[Trainer] = []
        for role in roles:
            examples = self._examples(role, self.training_set)
            held_out = self._examples(role, self.held_out_set)
            self.trainers.append(Trainer(cast(Role, role), task.options, examples, held_out, rng).train())

    def _simulated(self, steps: Ints, unit_kva: np.ndarray) -> Readings:
        log.info("Simulating %s operating points", f"{len(steps):,}")
        readings = self._task.simulate(steps, self._task.points(steps, unit_kva, self._rng))
        solved = np.isfinite(readings.labels["loss"])
        if solved.mean() < _LEAST_SOLVED_SHARE:
            raise InputError(
                "the power flow has no solution at most operating points. Lower the loads, or the devices' sizes."
            )
        return readings[solved]

    @staticmethod
    def _examples(role: str, readings: Readings) -> Examples:
        labels = readings.distance if role == "classifier" else readings.labels[role]
        return Examples(readings.points, labels[:, None])

    def networks(self) -> list[Trained]:
        return [trainer.calibrated(_card_facts(self._task)) for trainer in self.trainers]

    def refine(self, steps: Ints, unit_kva: np.ndarray) -> bool:
        count = self._task.options.samples // _REFINING_DIVISOR
        readings = self._simulated(*self._task.around(steps, unit_kva, count, self._rng))
        refined = False
        for trainer in self.trainers:
            examples = self._examples(trainer.role, readings)
            predicted = trainer.fit.predict(examples.points)
            worst_error = abs(predicted - examples.labels).max()
            # A limit that is far away, by the network and in truth, needs no more accuracy.
            is_near = np.minimum(predicted, examples.labels).min() < _FAR_FROM_LIMIT * worst_error
            if (trainer.is_loss or is_near) and worst_error > _ACCURATE_ENOUGH:
                trainer.refine(examples)
                refined = True
        return refined


@dataclass(frozen=True, eq=False)
class _Simulator:
    """Stands in for the feeder in augmentation: the distance networks, corrected by a regressor."""

    distances: _DistanceTrainers
    regressor: Any

    def features(self, points: Floats) -> tuple[Floats, Floats, Floats]:
        """The regressor's inputs, and the networks' least distance and loss at each point."""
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

    distances, options = _DistanceTrainers(task, rng), task.options
    default = HistGradientBoostingRegressor(max_iter=_BOOSTING_ROUNDS, random_state=task.seed)
    simulator = _Simulator(distances, default if options.simulator is None else clone(options.simulator))
    features, distance, _ = simulator.features(distances.training_set.points)
    simulator.regressor.fit(features, distances.training_set.distance - distance)
    judged = distances.training_set if options.calibration == "rho" else distances.held_out_set
    overstated = simulator(judged.points).distance - judged.distance
    if options.calibration == "rho":
        return simulator, max(0.0, float(overstated.max()))
    near_limit = abs(judged.distance) <= np.quantile(abs(judged.distance), _NEAR_LIMIT_SHARE)
    return simulator, conformal_margin(overstated[near_limit], options.coverage or QUANTILE_COVERAGE)


def _spread_at_the_limit(distances: Floats, epsilon: float) -> float:
    """How far errors move the distance, from its median to its quantile, at the points where that is nearest zero.

    Further away another limit may be the nearest, and the errors may not move that one at all.
    """
    median, low = np.quantile(distances, [0.5, min(epsilon, _ONE_SIGMA_TAIL)], axis=1)
    nearest = np.argsort(abs(low))[: max(3, len(low) // 20)]  # 5 % of the points, and enough to average
    return float((median - low)[nearest].mean())


class _QuantileTrainers:
    def __init__(self, task: TrainingTask, rng: np.random.Generator) -> None:
        assert task.errors is not None
        self._task, self._errors, self._rng = task, task.errors, rng
        self._simulator: _Simulator | None = None
        self._simulator_margin = 0.0
        options = task.options
        if task.grid is None or options.simulator is not None:
            self._simulator, self._simulator_margin = _fit_simulator(task, rng)
        count = options.samples // _QUANTILE_DIVISOR
        distances, losses = self._augmented(*task.draw(count, rng), _DRAWS_A_POINT)
        count = options.samples // _QUANTILE_HELD_OUT_DIVISOR
        held_out_distances, held_out_losses = self._augmented(*task.draw(count, rng), _DRAWS_A_HELD_OUT_POINT)
        epsilons = list(dict.fromkeys([self._errors.epsilon, *options.epsilons]))
        self._trainers = [
            Trainer("quantile", options, distances, held_out_distances, rng, epsilons).train(),
            Trainer("expected_loss", options, losses, held_out_losses, rng).train(),
        ]
        self._spread = _spread_at_the_limit(held_out_distances.labels, epsilons[0])

    def _augmented(self, steps: Ints, unit_kva: np.ndarray, draws: int) -> tuple[Examples, Examples]:
        """Each scheduled point with its distances `(points, draws)`, and its mean loss, under draws of the errors.

        A plant's error is (relative · scheduled_kw + fixed_kw) (1 + j q_per_p).
        """
        task, errors, rng = self._task, self._errors, self._rng
        log.info("Simulating %s points under %d errors each", f"{len(steps):,}", draws)
        nominal = task.points(steps, unit_kva, rng)
        scheduled_kw = unit_kva[:, errors.units].real
        distances, losses_kw = [], []
        batches = 1 + len(steps) * draws * nominal.shape[1] // _BATCH_VALUES
        for rows in np.array_split(np.arange(len(steps)), batches):
            draw = rng.integers(len(errors.relative), size=(len(rows), draws))
            step = steps[rows, None]
            error_kw = errors.relative[draw, step] * scheduled_kw[rows, None] + errors.fixed_kw[draw, step]
            error_kva = error_kw * (1 + 1j * errors.q_per_p)
            bus_errors = task.at_buses(error_kva.reshape(-1, len(errors.units)), errors.units)
            moved, own_steps = np.repeat(nominal[rows], draws, axis=0) + bus_errors, np.repeat(steps[rows], draws)
            readings = self._simulator(moved) if self._simulator else task.simulate(own_steps, moved)
            distances.append(np.nan_to_num(readings.distance, nan=_COLLAPSE).reshape(-1, draws))
            losses_kw.append(readings.labels["loss"].reshape(-1, draws).mean(axis=1, keepdims=True))
        points, loss_kw = np.hstack([nominal, scheduled_kw]), np.vstack(losses_kw)
        solved = np.isfinite(loss_kw[:, 0])
        return Examples(points, np.vstack(distances)), Examples(points[solved], loss_kw[solved])

    def networks(self) -> list[Trained]:
        facts = _card_facts(self._task) | {"plants": self._errors.names, "spread": self._spread}
        return [trainer.calibrated(facts, self._simulator_margin) for trainer in self._trainers]

    def refine(self, steps: Ints, unit_kva: np.ndarray) -> bool:
        task = self._task
        count = max(_LEAST_REFINING_POINTS, task.options.samples // _QUANTILE_REFINING_DIVISOR)
        added = self._augmented(*task.around(steps, unit_kva, count, self._rng), _DRAWS_A_POINT)
        held_out = self._augmented(*task.around(steps, unit_kva, count // 3, self._rng), _DRAWS_A_HELD_OUT_POINT)
        for trainer, examples, fresh in zip(self._trainers, added, held_out, strict=True):
            trainer.refine(examples)
            trainer.held_out += fresh  # so that the margin also answers for the optimiser's corner
        self._spread = _spread_at_the_limit(self._trainers[0].held_out.labels, self._errors.epsilon)
        return True
