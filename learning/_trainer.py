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

_STEPS, _RATE = 12_000, 0.01
_DOMAIN_SLACK = 0.02  # of each input's range
_CONVEX_ENOUGH = 0.03  # held-out error, as a share of the labels' spread, below which no free network is tried
# An optimiser seeks out a distance network's worst errors. A quantile's residuals are mostly sampling noise.
COVERAGE = {False: 0.998, True: 0.9}
_UNITS = {"voltage": "pu", "current": "share of rating", "classifier": "logit", "quantile": "share of limit"}


@dataclass(frozen=True, eq=False)
class Examples:
    points: Floats
    labels: Floats  # (points, draws)

    def __add__(self, other: Examples) -> Examples:
        return Examples(np.vstack([self.points, other.points]), np.vstack([self.labels, other.labels]))


def conformal_margin(overstatements: Floats, coverage: float) -> float:
    """What a new overstatement stays below with probability `coverage` (split conformal prediction)."""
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
        """Distances matter near zero; losses matter where a schedule can be, which is at the lower ones."""
        values = self._truth(examples)[:, 0]
        if self.is_loss:
            return 1 / (1 + (values / max(float(np.quantile(abs(values), 0.7)), 1e-9)) ** 4)
        return 0.03 + 1 / (1 + (values / max(float(np.quantile(abs(values), 0.25)), 1e-9)) ** 2)

    @property
    def _gradient(self) -> Gradient:
        return pinball(self.epsilons) if self.epsilons else logistic if self.role == "classifier" else huber

    def _near_limits(self, fit: Fit) -> tuple[Floats, Floats]:
        """Actual and predicted values at the held-out points that matter."""
        emphasis = self._emphasis(self.held_out)
        near = emphasis >= np.quantile(emphasis, 0.3 if self.is_loss else 0.7)
        return self._truth(self.held_out)[near], fit.predict(self.held_out.points[near])

    def _errors(self, fit: Fit) -> Floats:
        actual, predicted = self._near_limits(fit)
        return np.asarray(
            abs(actual) * ((predicted >= 0) != (actual >= 0)) if self.role == "classifier" else predicted - actual
        )

    def _rmse(self, fit: Fit) -> float:
        return float(np.sqrt(np.mean(self._errors(fit) ** 2)))

    def _trained_fit(self, convex: bool) -> Fit:
        log.info(
            "Training the %s %s network on %s points",
            "convex" if convex else "free",
            self.role,
            f"{len(self.examples.points):,}",
        )
        hidden = self.options.loss_hidden if self.is_loss else self.options.hidden
        data = self.examples.points, self.examples.labels
        fit = Fit(*data, hidden, len(self.epsilons) or 1, convex * (1 if self.is_loss else -1), self.rng)
        fit.train(*data, self._emphasis(self.examples), self._gradient, _STEPS, _RATE)
        return fit

    def train(self) -> Trainer:
        self.is_convex = self.options.convex is not False
        self.fit = self._trained_fit(self.is_convex)
        if self.options.convex is None and self._rmse(self.fit) > _CONVEX_ENOUGH * self._truth(self.held_out).std():
            free = self._trained_fit(convex=False)
            if self._rmse(free) < self._rmse(self.fit) / 2:
                self.fit, self.is_convex = free, False
        return self

    def refine(self, mistakes: Examples) -> None:
        """Train on, with points near the optimiser's choice as a third of each batch."""
        old = self._emphasis(self.examples)
        self.examples += mistakes
        emphasis = np.append(2 * old / old.sum(), np.full(len(mistakes.points), 1 / len(mistakes.points)))
        self.fit.train(self.examples.points, self.examples.labels, emphasis, self._gradient, _STEPS // 4, _RATE / 5)

    def calibrated(self, facts: dict[str, Any], extra_margin: float = 0.0) -> Trained:
        """`facts` are the card's fields that do not come from this network."""
        errors, buses, points = self._errors(self.fit), facts["buses"], self.examples.points
        sums = points[:, : 2 * len(buses)].reshape(len(points), 2, -1).sum(axis=2)
        lower, upper = (extreme(np.hstack([points, sums]), axis=0) for extreme in (np.min, np.max))
        slack = _DOMAIN_SLACK * (upper - lower) + 1e-6
        calibrated = self.options.calibration != "none" and not self.is_loss and self.role != "classifier"
        own = [
            conformal_margin(column, self.options.coverage or COVERAGE[bool(self.epsilons)])
            * (self.options.calibration == "conformal" or not self.epsilons)
            for column in errors.T
        ]
        names = [f"{kind}_{bus}" for kind in ("p_kw", "q_kvar") for bus in buses] + [
            f"scheduled_kw_{plant}" for plant in facts.get("plants", [])
        ]
        card = Card(
            role=self.role,
            input_names=names,
            input_units=["kvar" if name.startswith("q_") else "kW" for name in names],
            output_unit=_UNITS.get(self.role, "kW"),
            lower=(lower - slack).tolist(),
            upper=(upper + slack).tolist(),
            epsilons=self.epsilons,
            margins=[calibrated * (margin + extra_margin) for margin in own],
            held_out_rmse=self._rmse(self.fit),
            held_out_worst=float(abs(errors).max()),
            convex=self.is_convex,
            samples=len(points),
            **facts,
        )
        shown = np.array([self._truth(self.held_out)[:1000, 0], self.fit.predict(self.held_out.points[:1000])[:, 0]])
        return Trained(card, self.fit.layers(), shown)
