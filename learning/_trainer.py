"""One network from its data to its card: fit, choose convex or free, measure on held-out points, calibrate."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.progress import log
from flexwright.dsl._scheduling.feeder import TrainingOptions
from flexwright.dsl._surrogates.card import Card, Role
from flexwright.learning._fitting import Fit, Gradient, huber, logistic, pinball
from flexwright.learning._trained import Trained

_STEPS, _RATE = 12_000, 0.01  # Adam's, for a first fit
_REFINING_SHORTER, _REFINING_SLOWER = 4, 5  # divisors of those, so that refining does not undo that fit
_DOMAIN_SLACK = 0.02  # of each input's range
_CONVEX_ENOUGH = 0.03  # held-out error, as a share of the labels' spread, below which no free network is tried
# An optimiser seeks out a distance network's worst errors. A quantile's residuals are mostly sampling noise.
DISTANCE_COVERAGE = 0.998
QUANTILE_COVERAGE = 0.9
_LOSS_SHARE, _DISTANCE_SHARE = 0.7, 0.25  # of the points: those with the least values, which get the emphasis
_LEAST_EMPHASIS = 0.03  # far from a limit, a distance must still have the right sign
_UNJUDGED_LOSSES, _UNJUDGED_DISTANCES = 0.3, 0.7  # of the held-out points: the least emphasised, whose errors are moot
_POINTS_KEPT = 1000  # held-out points that stay with a network, enough for a plot
_UNITS = {"voltage": "pu", "current": "share of rating", "classifier": "logit", "quantile": "share of limit"}


@dataclass(frozen=True, eq=False)
class Examples:
    points: Floats
    labels: Floats  # (points, draws)

    def __add__(self, other: Examples) -> Examples:
        return Examples(np.vstack([self.points, other.points]), np.vstack([self.labels, other.labels]))


def conformal_margin(overstatements: Floats, coverage: float) -> float:
    """What a new overstatement stays below with probability `coverage` (split conformal prediction).

    It is the ⌈(n + 1) coverage⌉-th smallest of the n overstatements, or the largest if n is too small, and at least 0.
    """
    rank = min(math.ceil((len(overstatements) + 1) * coverage), len(overstatements))
    return max(0.0, float(np.sort(overstatements)[rank - 1]))


@dataclass(eq=False)
class Trainer:
    role: Role
    options: TrainingOptions
    examples: Examples
    held_out: Examples
    rng: np.random.Generator
    epsilons: list[float] = field(default_factory=list)
    fit: Fit = field(init=False)
    is_convex: bool = field(init=False)

    @property
    def is_loss(self) -> bool:
        return self.role in ("loss", "expected_loss")

    def _truth(self, examples: Examples) -> Floats:
        return np.asarray(np.quantile(examples.labels, self.epsilons, axis=1).T) if self.epsilons else examples.labels

    def _emphasis(self, examples: Examples) -> Floats:
        """Each example's weight in sampling, `(points,)`.

        Losses matter where a schedule can be, which is at the lower ones: 1 / (1 + (y / width)⁴).
        Distances matter near zero: a floor plus 1 / (1 + (y / width)²). The width is a quantile of |y|.
        """
        values = self._truth(examples)[:, 0]
        share = _LOSS_SHARE if self.is_loss else _DISTANCE_SHARE
        width = max(float(np.quantile(abs(values), share)), 1e-9)
        if self.is_loss:
            return 1 / (1 + (values / width) ** 4)
        return _LEAST_EMPHASIS + 1 / (1 + (values / width) ** 2)

    @property
    def _gradient(self) -> Gradient:
        if self.epsilons:
            return pinball(self.epsilons)
        return logistic if self.role == "classifier" else huber

    def _near_limits(self, fit: Fit) -> tuple[Floats, Floats]:
        """Actual and predicted values at the held-out points that matter."""
        emphasis = self._emphasis(self.held_out)
        near = emphasis >= np.quantile(emphasis, _UNJUDGED_LOSSES if self.is_loss else _UNJUDGED_DISTANCES)
        return self._truth(self.held_out)[near], fit.predict(self.held_out.points[near])

    def _errors(self, fit: Fit) -> Floats:
        actual, predicted = self._near_limits(fit)
        if self.role == "classifier":  # a logit has no unit, so a wrong side counts by its true distance
            is_wrong = (predicted >= 0) != (actual >= 0)
            return np.asarray(abs(actual) * is_wrong)
        return np.asarray(predicted - actual)

    def _rmse(self, fit: Fit) -> float:
        return float(np.sqrt(np.mean(self._errors(fit) ** 2)))

    def _new_fit(self, convex: bool) -> Fit:
        log.info(
            "Training the %s %s network on %s points",
            "convex" if convex else "free",
            self.role,
            f"{len(self.examples.points):,}",
        )
        hidden = self.options.loss_hidden if self.is_loss else self.options.hidden
        curvature = 0
        if convex:  # a loss is minimised, but a distance is bounded below, so it must be concave
            curvature = 1 if self.is_loss else -1
        points, labels = self.examples.points, self.examples.labels
        fit = Fit(points, labels, hidden, len(self.epsilons) or 1, curvature, self.rng)
        fit.train(points, labels, self._emphasis(self.examples), self._gradient, _STEPS, _RATE)
        return fit

    def train(self) -> Trainer:
        self.is_convex = self.options.convex is not False
        self.fit = self._new_fit(self.is_convex)
        if self.options.convex is None and self._rmse(self.fit) > _CONVEX_ENOUGH * self._truth(self.held_out).std():
            free = self._new_fit(convex=False)
            if self._rmse(free) < self._rmse(self.fit) / 2:
                self.fit, self.is_convex = free, False
        return self

    def refine(self, added: Examples) -> None:
        """Train on, with points near the optimiser's choice as a third of each batch."""
        old = self._emphasis(self.examples)
        self.examples += added
        emphasis = np.append(2 * old / old.sum(), np.full(len(added.points), 1 / len(added.points)))
        steps, rate = _STEPS // _REFINING_SHORTER, _RATE / _REFINING_SLOWER
        self.fit.train(self.examples.points, self.examples.labels, emphasis, self._gradient, steps, rate)

    def _domain(self, bus_count: int) -> tuple[Floats, Floats]:
        """Bounds on each input, then on the total kW and the total kvar."""
        points = self.examples.points
        totals = points[:, : 2 * bus_count].reshape(len(points), 2, -1).sum(axis=2)
        values = np.hstack([points, totals])
        lower, upper = values.min(axis=0), values.max(axis=0)
        slack = _DOMAIN_SLACK * (upper - lower) + 1e-6  # a constant input needs some room too
        return lower - slack, upper + slack

    def _margins(self, errors: Floats, extra_margin: float) -> list[float]:
        """One for each output, from the held-out `errors` of shape `(points, outputs)`."""
        calibration, outputs = self.options.calibration, errors.shape[1]
        if calibration == "none" or self.is_loss or self.role == "classifier":
            return [0.0] * outputs
        if self.epsilons and calibration != "conformal":  # the paper's ρ covers the simulator's error alone
            return [extra_margin] * outputs
        coverage = self.options.coverage or (QUANTILE_COVERAGE if self.epsilons else DISTANCE_COVERAGE)
        return [conformal_margin(column, coverage) + extra_margin for column in errors.T]

    def calibrated(self, facts: dict[str, Any], extra_margin: float = 0.0) -> Trained:
        """`facts` are the card's fields that do not come from this network."""
        errors, buses = self._errors(self.fit), facts["buses"]
        lower, upper = self._domain(len(buses))
        names = [f"p_kw_{bus}" for bus in buses] + [f"q_kvar_{bus}" for bus in buses]
        names += [f"scheduled_kw_{plant}" for plant in facts.get("plants", [])]
        card = Card(
            role=self.role,
            input_names=names,
            input_units=["kvar" if name.startswith("q_") else "kW" for name in names],
            output_unit=_UNITS.get(self.role, "kW"),
            lower=lower.tolist(),
            upper=upper.tolist(),
            epsilons=self.epsilons,
            margins=self._margins(errors, extra_margin),
            held_out_rmse=self._rmse(self.fit),
            held_out_worst=float(abs(errors).max()),
            convex=self.is_convex,
            samples=len(self.examples.points),
            **facts,
        )
        actual = self._truth(self.held_out)[:_POINTS_KEPT, 0]
        predicted = self.fit.predict(self.held_out.points[:_POINTS_KEPT])[:, 0]
        return Trained(card, self.fit.layers(), np.array([actual, predicted]))
