"""What the saved forms of XGBoost and LightGBM have in common."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._surrogates.trees import TreeEnsemble

CATEGORICAL = "categorical splits are not supported. Encode the categories as numbers, and fit again."


@dataclass(frozen=True, eq=False)
class Saved:
    scores: TreeEnsemble  # a classifier's are logits
    input_names: tuple[str, ...]
    is_classifier: bool
    rounds: int  # of boosting, that count towards a prediction
    scale: float = 1.0  # from the raw scores of the library to these


def require_objective(objective: str, known: Collection[str]) -> None:
    if objective not in known:
        raise InputError(
            f"the objective {objective!r} is not supported, since its link is not known to be the identity. "
            f"Fit with one of {listing(known, len(known))}."
        )
