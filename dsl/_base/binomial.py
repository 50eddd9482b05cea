"""Exact statements about a probability from a count of independent draws."""

import bisect

import numpy as np
import scipy  # which loads `special` on first use

from flexwright.dsl._base.arrays import Floats, Ints


def upper_bound(breaches: Ints, draws: int, doubt: float) -> Floats:
    """Clopper and Pearson's bound, which the true rate exceeds with probability at most `doubt`.

    It is the 1 - doubt quantile of Beta(breaches + 1, draws - breaches), in the shape of `breaches`.
    """
    return np.where(
        breaches < draws, scipy.special.betaincinv(breaches + 1, np.maximum(draws - breaches, 1), 1 - doubt), 1.0
    )


def draws_needed(epsilon: float, doubt: float, breaches: int = 0) -> int:
    """The fewest draws n with P(Binomial(n, epsilon) ≤ breaches) ≤ doubt, which bound the rate by `epsilon`."""
    counts = range(breaches + 1, 2**31 - 1)
    first_enough = bisect.bisect(counts, False, key=lambda n: scipy.special.bdtr(breaches, n, epsilon) <= doubt)
    return counts[min(first_enough, len(counts) - 1)]


def breaches_allowed(epsilon: float, doubt: float, draws: int) -> int:
    """The most breaches k with P(Binomial(draws, epsilon) ≤ k) ≤ doubt, or -1 if there is no such k."""
    return int((scipy.special.bdtr(np.arange(draws), draws, epsilon) <= doubt).sum()) - 1


def breaches_to_aim_for(tuning_draws: int, test_draws: int, allowed: int, failure: float) -> int:
    """The most breaches k in tuning that leave a chance of at most `failure` to exceed `allowed` in the test.

    A margin set at an order statistic has a rate of Beta(α, β), with α = k + 1 and β = tuning_draws - k. So the
    count c among n test draws is beta-binomial: P(c) = C(n, c) B(c + α, n - c + β) / B(α, β).
    """
    counts = np.arange(allowed + 1)
    log_ways = -np.log(test_draws + 1) - scipy.special.betaln(counts + 1, test_draws - counts + 1)

    def fails(aim: int) -> bool:
        alpha, beta = aim + 1, tuning_draws - aim
        log_chances = (
            log_ways
            + scipy.special.betaln(counts + alpha, test_draws - counts + beta)
            - scipy.special.betaln(alpha, beta)
        )
        return bool(1 - np.exp(log_chances).sum() > failure)

    return max(0, bisect.bisect(range(tuning_draws), False, key=fails) - 1)
