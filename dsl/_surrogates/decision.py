"""A classifier's decision as margins, which are piecewise linear where its probabilities are not."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from flexwright.dsl._algebra.relu_network import Layer
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, listing


def _label(value: Any) -> str:
    """One spelling for 1, 1.0, True and "1"."""
    text = {"true": "1", "false": "0"}.get(str(value).lower(), str(value))
    return text.removesuffix(".0")


def decision_margins(scores: int, labels: Sequence[Any], decision: str) -> Layer:
    """Maps scores to the lead of the class `decision` over each other class. One score is the second class's lead."""
    per_class = np.array([[0.0, 1.0]]) if scores == 1 else np.eye(scores)
    names = [_label(label) for label in (labels if len(labels) else range(per_class.shape[1]))]
    if _label(decision) not in names or len(names) != per_class.shape[1]:
        raise InputError(f"the classifier has no class {decision!r}. Choose from: {listing(names)}.")
    wanted = names.index(_label(decision))
    return Layer(per_class[:, [wanted]] - np.delete(per_class, wanted, axis=1), np.zeros(len(names) - 1))


def require_same_decisions(margins: Floats, verdicts: Any, decision: str) -> None:
    lead = margins.min(axis=1)
    theirs = np.array([_label(verdict) == _label(decision) for verdict in verdicts])
    if (theirs != (lead > 0))[abs(lead) > 1e-3 * abs(margins).max()].any():
        raise InputError("the classifier does not decide for its highest score, so margins cannot stand in for it.")
