"""The scenario approach: the limits hold on as many samples as the rule of Campi and Garatti (2008) asks."""

import numpy as np

from flexwright.compilers._chance.group import Request
from flexwright.compilers._chance.hull import Hull
from flexwright.dsl._algebra.distributions import Samples, shuffled
from flexwright.dsl._base.binomial import draws_needed
from flexwright.dsl._base.errors import InputError


def scenario(request: Request) -> Hull:
    """Take `N` samples with `P(Binomial(N, ε) < decisions) <= 1 - confidence`."""
    needed = draws_needed(request.epsilon, 1 - request.confidence, breaches=max(request.decisions, 1) - 1)
    samples = request.samples(needed)
    if len(samples) < needed:
        raise InputError(
            f"`scenario` needs {needed:,} samples for a risk of {request.epsilon:g} on limits with "
            f"{request.decisions} decisions, and has {len(samples):,}. Give more, or use auto."
        )
    return Hull(
        shuffled([Samples(samples)], np.random.default_rng(request.seed))[0][:needed],
        f"With {100 * request.confidence:g} % confidence, if the samples are independent and the problem is convex.",
    )
