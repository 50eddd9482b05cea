"""Turns a model with elastic limits into the search for the schedule that breaks them least."""

from __future__ import annotations

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats

_OF_THE_MEAN = 0.01


def overall_breach(breaches: Floats) -> float:
    """The worst, and a little of the mean so that the others count too."""
    breaches = np.maximum(breaches, 0.0)
    return float(breaches.max() + _OF_THE_MEAN * breaches.mean())


def minimise_breach(model: Model, give: Expression) -> None:
    """`give` is `(kinds, scenarios, steps)`."""
    model.drop_costs()
    worst = model.variable(Origin("worst breach", ()), 0.0)
    model.require(Origin("worst breach", give.shape), give <= worst)
    model.add_cost("breach", worst + _OF_THE_MEAN * give.sum(0).mean())
