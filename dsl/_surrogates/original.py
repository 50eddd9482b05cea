"""The user's own model beside our copy of it: it checks the copy, and has the last word on a point."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._surrogates.decision import Decision
from flexwright.dsl._surrogates.rounding import on_a_split, rounding_error
from flexwright.dsl._surrogates.trees import TreeEnsemble

_SINGLE_EPS = float(np.finfo(np.float32).eps)
_SHARE = 1e-3  # of the outputs' size, or of their spread in a box, by which a copy may differ
_ROUNDINGS = 4.0  # by which it may differ besides
_FLOOR = 1e-5  # for points of arbitrary scale, where the outputs may be all rounding; never for a box or a final point
_POINTS_IN_A_BOX = 32
_LARGEST_EXPONENT = 40.0  # leaves later layers room in single precision


class Answers(NamedTuple):
    """What a model says of each point. Either is `None` if the model does not tell."""

    scores: Floats | None
    labels: np.ndarray | None = None


class Runner(Protocol):
    """A trained model, run by its own library."""

    name: str
    eps: float  # of the precision in which it computes

    def run(self, points: Floats) -> Answers: ...


@dataclass(eq=False)
class UsersModel:
    """`copy` stands for the runner's scores. A classifier's outputs are the margins that `decision` makes of those."""

    runner: Runner
    copy: NeuralNetwork | TreeEnsemble
    decision: Decision | None = None
    _noise: Floats | float = 0.0  # as measured: constants that cancel in the copy hide rounding from its bound
    _boxes_checked: set[int] = field(default_factory=set)

    def predictor(self) -> NeuralNetwork | TreeEnsemble:
        """What the compiler formulates."""
        return self.copy.then(self.decision.margins) if self.decision else self.copy

    def predict(self, points: Floats) -> Floats:
        """The copy's outputs where only the model's rounding parts the two, and the model's own elsewhere."""
        finite = np.isfinite(points).all(axis=1)
        outputs = np.full(
            (len(points), self.decision.margins.width if self.decision else self.copy.output_size), np.nan
        )
        if finite.any():
            outputs[finite] = self._outputs(points[finite])
        return outputs

    def _outputs(self, points: Floats) -> Floats:
        scores, (theirs, labels) = self.copy.predict(points), self._answers(points)
        if theirs is not None:
            agrees = abs(scores - theirs) <= rounding_error(self.copy, points, self.runner.eps)
            scores = np.where(agrees, scores, theirs)
        return self.decision.margins_as_decided(scores, labels) if self.decision else scores

    def check_anywhere(self, count: int) -> None:
        """Refuse a copy that differs from the model. The units are unknown, so `count` points span each of 3 scales."""
        rng = np.random.default_rng(0)
        if isinstance(self.copy, TreeEnsemble):
            sets = self.copy.points_near_splits(4 * count, rng)[None]
        else:
            sets = np.array([rng.normal(0.0, scale, (count, self.copy.input_size)) for scale in (0.1, 2.0, 100.0)])
            sets = _without_overflow(self.copy, sets)
            if not sets.size:
                return  # its domain and its calls are still checked
        points = np.concatenate(sets)
        ours, answers = self.copy.predict(points), self._answers(points)
        sizes = abs(ours).reshape(*sets.shape[:2], -1).max(axis=1).repeat(sets.shape[1], axis=0)
        allowed = _SHARE * sizes + _FLOOR * (1 + sizes.max(axis=1, keepdims=True))
        self._check(points, ours, answers, allowed, "Export it in float64 or with simpler operators.")
        if answers.scores is not None:
            error = abs(ours - answers.scores)
            self._noise = error.max(axis=0, where=error <= allowed, initial=0.0)

    def check_between(self, lower: Floats, upper: Floats) -> None:
        """Refuse a copy that differs from the model at corners of, or inside, these `(copies, inputs)` boxes."""
        key = hash((lower.tobytes(), upper.tobytes()))
        if key in self._boxes_checked or not (np.isfinite([lower, upper]).all() and (lower <= upper).all()):
            return
        rng = np.random.default_rng(0)
        shares = rng.random((_POINTS_IN_A_BOX, self.copy.input_size))
        shares[::2] = shares[::2].round()
        boxes = rng.integers(len(lower), size=_POINTS_IN_A_BOX)
        inside = lower[boxes] + shares * (upper - lower)[boxes]
        points = np.vstack([lower[lower.sum(axis=1).argmin()], upper[upper.sum(axis=1).argmax()], inside])
        ours = self.copy.predict(points)
        allowed = np.broadcast_to(_SHARE * np.ptp(ours, axis=0) + _ROUNDINGS * self._noise, ours.shape)
        remedy = "Bound the inputs to where the model is meant to work, or export it in float64."
        self._check(points, ours, self._answers(points), allowed, remedy)
        self._boxes_checked.add(key)

    def _answers(self, points: Floats) -> Answers:
        scores, labels = self.runner.run(points)
        if scores is not None and scores.size != len(points) * self.copy.output_size:
            raise InputError(
                f"the import differs from {self.runner.name} in the number of outputs. Simplify the model."
            )
        return Answers(None if scores is None else np.asarray(scores, float).reshape(len(points), -1), labels)

    def _check(self, points: Floats, ours: Floats, answers: Answers, allowed: Floats, remedy: str) -> None:
        if not self._differs(ours, answers, allowed).any():
            return  # as nearly always, and with no need to work out the rounding
        eps = _ROUNDINGS * max(self.runner.eps, _SINGLE_EPS)
        differs = self._differs(ours, answers, allowed + rounding_error(self.copy, points, eps))
        if isinstance(self.copy, TreeEnsemble):
            differs &= ~on_a_split(self.copy, points, eps)
        if differs.any():
            at, (theirs, labels) = int(differs.argmax()), answers
            found = [f"the scores {_numbers(theirs[at])}"] if theirs is not None else []
            found += [f"the class {labels[at]}"] if labels is not None else []
            raise InputError(
                f"the import differs from {self.runner.name}, so it cannot stand in for it: at {_numbers(points[at])} "
                f"it has the scores {_numbers(ours[at])}, and the model {' and '.join(found)}. {remedy}"
            )

    def _differs(self, ours: Floats, answers: Answers, allowed: Floats) -> Mask:
        differs = np.zeros(len(ours), bool)
        if answers.scores is not None:
            differs |= ~(abs(ours - answers.scores) <= allowed).all(axis=1)
        if self.decision and answers.labels is not None:
            differs |= self.decision.contradicts(ours, allowed, answers.labels)
        return differs


def _without_overflow(network: NeuralNetwork, sets: Floats) -> Floats:
    """Of `(scales, count, inputs)` points, those at which no exponential is huge, repeated to fill their scale."""
    is_tame = np.ones(sets.shape[:2], bool)
    for layer, level in zip(network.hidden, network.forward(np.concatenate(sets)), strict=False):
        if layer.activation.name == "exp":
            is_tame &= (level < _LARGEST_EXPONENT).all(axis=1).reshape(is_tame.shape)
    kept = zip(sets, is_tame, strict=True)
    return np.array([np.resize(points[tame], points.shape) for points, tame in kept if tame.any()])


def _numbers(values: Floats) -> str:
    return f"[{listing((f'{value:.6g}' for value in values), 6)}]"
