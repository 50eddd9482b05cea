"""A classifier's decision as margins, which are piecewise linear where its probabilities are not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._base.arrays import Floats, Mask
from flexwright.dsl._base.errors import InputError, listing

_LEAST_LEAD = float(np.finfo(float).tiny)  # gives a tie the sign of the model's choice
_BLURRED_LOGIT = 1e-3  # logits closer than this can round to one probability in single precision
_SATURATED_LOGIT = 8.0  # and so can any two beyond this


def _label(value: Any) -> str:
    """One spelling for 1, 1.0, True and "1"."""
    text = {"true": "1", "false": "0"}.get(str(value).lower(), str(value))
    return text.removesuffix(".0")


@dataclass(frozen=True, eq=False)
class Decision:
    """`margins` maps a classifier's scores to the lead of the class `label` over each other class."""

    label: str
    margins: Layer
    by_probability: bool = False  # the scores are logits, and it decides by their rounded sigmoid or softmax

    @staticmethod
    def of(label: str, scores: Layer, labels: Sequence[Any], *, by_probability: bool = False) -> Decision:
        """The class with the highest of `scores` wins. A single score is the second class's lead."""
        per_class = np.array([[0.0, 1.0]]) if scores.width == 1 else np.eye(scores.width)
        names = [_label(name) for name in (labels if len(labels) else range(per_class.shape[1]))]
        if _label(label) not in names or len(names) != per_class.shape[1]:
            raise InputError(f"the classifier has no class {label!r}. Choose from: {listing(names)}.")
        if names.count(_label(label)) > 1:
            raise InputError(f"several scores stand for the class {label!r}. Give each class a label of its own.")
        wanted = names.index(_label(label))
        leads = Layer(per_class[:, [wanted]] - np.delete(per_class, wanted, axis=1), np.zeros(len(names) - 1))
        return Decision(_label(label), scores.then(leads), by_probability)

    def margins_as_decided(self, scores: Floats, labels: np.ndarray | None) -> Floats:
        """The margins, all positive exactly where the model gave the label. One of the wrong sign is mirrored."""
        margins: Floats = self.margins(scores)
        if labels is None:
            return margins
        chosen, sizes = self._chosen(labels), np.maximum(abs(margins), _LEAST_LEAD)
        margins[chosen] = sizes[chosen]
        rejected, closest = np.flatnonzero(~chosen), margins[~chosen].argmin(axis=1)
        margins[rejected, closest] = -sizes[rejected, closest]
        return margins

    def contradicts(self, scores: Floats, error: Floats, labels: np.ndarray) -> Mask:
        """Where the model's labels cannot come from scores within `error` of these."""
        margins, doubt = self.margins(scores), error @ abs(self.margins.weights)
        if self.by_probability:
            doubt += _BLURRED_LOGIT
            doubt[(abs(scores) > _SATURATED_LOGIT).sum(axis=1) > 1] = np.inf
        wins, loses = (margins > doubt).all(axis=1), (margins < -doubt).any(axis=1)
        return np.asarray(np.where(self._chosen(labels), loses, wins))

    def _chosen(self, labels: np.ndarray) -> Mask:
        return np.array([_label(label) == self.label for label in labels], bool)
