"""Exact statements about a probability from a count of independent draws."""

import bisect

import numpy as np
import scipy  # which loads `special` on first use

from flexwright.dsl._base.arrays import Floats, Ints


def upper_bound(breaches: Ints, draws: int, doubt: float) -> Floats:
    """Clopper and Pearson's bound, which the true rate exceeds with probability at most `doubt`."""
    return np.where(
        breaches < draws, scipy.special.betaincinv(breaches + 1, np.maximum(draws - breaches, 1), 1 - doubt), 1.0
    )


def draws_needed(epsilon: float, doubt: float, breaches: int = 0) -> int:
    """The fewest draws for which `breaches` still bound the rate by `epsilon`."""
    counts = range(breaches + 1, 2**31 - 1)
    return counts[
        min(
            bisect.bisect(counts, False, key=lambda n: scipy.special.bdtr(breaches, n, epsilon) <= doubt),
            len(counts) - 1,
        )
    ]


def breaches_allowed(epsilon: float, doubt: float, draws: int) -> int:
    """The most breaches among `draws` that bound the rate by `epsilon`, or -1 if none does."""
    return int((scipy.special.bdtr(np.arange(draws), draws, epsilon) <= doubt).sum()) - 1


def breaches_to_aim_for(tuning_draws: int, test_draws: int, allowed: int, failure: float) -> int:
    """The most breaches in tuning that leave a chance of at most `failure` to exceed `allowed` in the test.

    A margin set at an order statistic has a beta-distributed rate, so the test's count is beta-binomial.
    """
    counts = np.arange(allowed + 1)
    ways = -np.log(test_draws + 1) - scipy.special.betaln(counts + 1, test_draws - counts + 1)

    def fails(aim: int) -> bool:
        shape = aim + 1, tuning_draws - aim
        chances = (
            ways
            + scipy.special.betaln(counts + shape[0], test_draws - counts + shape[1])
            - scipy.special.betaln(*shape)
        )
        return bool(1 - np.exp(chances).sum() > failure)

    return max(0, bisect.bisect(range(tuning_draws), False, key=fails) - 1)
