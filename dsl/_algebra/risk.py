"""The risk that a constraint with random terms may carry."""

from __future__ import annotations

from typing import Annotated, Literal

from pydantic import Field

from flexwright.dsl._base.section import Count, Number, Section

Probability = Annotated[Number, Field(gt=0, lt=1)]


RiskScope = Literal["individual", "joint", "horizon"]


class Risk(Section):
    """How often limits may be broken, and the method that sees to it."""

    positional = ("epsilon",)

    epsilon: Probability
    scope: RiskScope = "joint"
    method: str = "auto"
    tune: bool = False
    confidence: Annotated[Number, Field(ge=0.5, lt=1)] = 0.95
    draws: Annotated[Count, Field(le=1_000_000)] | None = None  # from a normal, for tuning and for the certificate
