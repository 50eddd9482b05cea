"""Controlled Markov chains, and their best response to prices by one pass backwards and one forwards."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats, Ints

_NEWTON_STEPS = 60


@dataclass(frozen=True, eq=False)
class Chain:
    """One ensemble device's units. Matrices are `(steps, from state, to state)`."""

    origin: Origin
    defaults: Floats
    penalty: Floats
    levels: Floats
    initial: Floats
    nominal_kw: Floats  # of each unit
    level_columns: Ints  # (steps, units): all that the rest of the model needs to see
    share_columns: Ints  # (steps, units, states)
    flow_columns: Ints  # (steps, units, allowed transitions): the share that moves, over its default probability


@dataclass(frozen=True, eq=False)
class Response:
    levels: Floats  # (steps, units)
    shares: Floats  # (steps, units, states), after each step's transition
    flows: Floats  # as in `Chain.flow_columns`
    discomfort: float


def respond(chain: Chain, prices: Floats) -> Response:
    """Minimise the discomfort plus `prices` times the levels, for all units at once. `prices` is `(steps, units)`.

        backwards:  V[t, i] = min over P[t, i] of Σ_j P_ij (price[t] level_j + V[t + 1, j] + γ_ij log(P_ij / P̄_ij))
        forwards:   ρ[t + 1] = ρ[t] P[t]

    P̄ are the default transitions, γ the penalty, V the cost to go and ρ the shares.
    """
    steps, units = prices.shape
    ratios = np.empty((steps, units, *chain.defaults.shape[1:]))  # of chosen to default probabilities
    to_go = np.zeros((units, len(chain.levels)))
    for step in reversed(range(steps)):
        to_go += prices[step, :, None] * chain.levels
        ratios[step], to_go = _best_rows(
            to_go - to_go.min(axis=1, keepdims=True), chain.defaults[step], chain.penalty[step]
        )
    shares = np.empty((steps + 1, units, len(chain.levels)))
    shares[0] = chain.initial
    for step in range(steps):
        shares[step + 1] = np.einsum("ui,uij->uj", shares[step], ratios[step] * chain.defaults[step])
    flows = shares[:-1, :, :, None] * ratios
    discomfort = (flows * np.log(np.maximum(ratios, 1e-300)) * (chain.defaults * chain.penalty)[:, None]).sum()
    source, target = np.nonzero(chain.defaults.any(axis=0))
    return Response(shares[1:] @ chain.levels, shares[1:], flows[..., source, target], float(discomfort))


def _best_rows(costs: Floats, defaults: Floats, penalty: Floats) -> tuple[Floats, Floats]:
    """min Σ_j P_ij (costs_j + penalty_ij log(P_ij / defaults_ij)), for each row i of probabilities P.

    `costs` is `(units, states)`. Returns P / defaults as `(units, states, states)`, and the minima like `costs`.

    A row's log-ratios are `-1 - (costs + μ) / penalty`, with μ set so that the row sums to 1. The log of that sum
    is convex in μ, so Newton's method converges; for a uniform penalty its first step is the exact log-sum-exp.
    """
    possible = defaults > 0
    log_defaults = np.log(defaults, out=np.full(defaults.shape, -np.inf), where=possible)
    inverse_penalty = 1 / np.where(possible, penalty, 1.0)
    multiplier = np.zeros((len(costs), len(defaults), 1))
    for _ in range(_NEWTON_STEPS):
        exponents = log_defaults - 1 - (costs[:, None] + multiplier) * inverse_penalty
        largest = exponents.max(axis=-1, keepdims=True)
        rows = np.exp(exponents - largest)
        total = rows.sum(axis=-1, keepdims=True)
        log_total = largest + np.log(total)
        if abs(log_total).max() < 1e-11:
            break
        multiplier += log_total * total / (rows * inverse_penalty).sum(axis=-1, keepdims=True)
    rows /= total
    ratios = rows / np.where(possible, defaults, 1.0)
    return ratios, (rows * (costs[:, None] + penalty * np.log(np.maximum(ratios, 1e-300)))).sum(axis=-1)
