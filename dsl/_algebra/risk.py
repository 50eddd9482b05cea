"""The risk that a constraint with random terms may carry."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from flexwright.dsl._base.section import Count, Number, Section

Probability = Annotated[Number, Field(gt=0, lt=1)]


RiskScope = Literal["individual", "joint", "horizon"]


class Risk(Section):
    """How often limits may be broken, and the method that sees to it.

    Args:
        epsilon: The highest probability of a breach, between 0 and 1.
        scope: What counts as one: a given limit in a step ("individual"), any limit in a step ("joint"), or any
            limit in any step ("horizon"). Default: "joint".
        method: "auto", "gaussian", "moment", "bonferroni", "quantile", "svc", "box", "hull", "scenario", "saa",
            "cvar", or a plug-in's name. Default: "auto", which tunes unless a Gaussian cone is exact.
        tune: Whether margins are tuned on some samples and certified on the rest. Default: False.
        confidence: The probability with which the certificate holds, from 0.5 to below 1. Default: 0.95.
        draws: How many draws of normal errors tune and certify. Default: 250 / epsilon, fewer on large feeders.
    """

    positional = ("epsilon",)

    epsilon: Probability
    scope: RiskScope = "joint"
    method: str = "auto"
    tune: bool = False
    confidence: Annotated[Number, Field(ge=0.5, lt=1)] = 0.95
    draws: Annotated[Count, Field(le=1_000_000)] | None = None
