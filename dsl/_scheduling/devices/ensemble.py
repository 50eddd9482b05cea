"""A large population of thermostatic loads, as a Markov chain whose transitions an aggregator steers."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from itertools import accumulate
from typing import Annotated

import numpy as np
from pydantic import Field

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate, stack
from flexwright.dsl._algebra.markov_chain import Chain
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import Faults, InputError, under
from flexwright.dsl._base.rounding import snapped
from flexwright.dsl._base.section import Count, Number
from flexwright.dsl._data.series import Numbers, Series, record_values
from flexwright.dsl._scheduling.device import Behaviour, Device, Unmanaged
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.site import Site

_SUM_TOLERANCE = 1e-6


class Ensemble(Device):
    """Many thermostatic loads, as a steered Markov chain. Its quantities are `p_kw` (drawn), `q_kvar` and `state_I`.

    Args:
        bus: A bus's name, or a list for one unit at each. Required on a feeder, unless `table` has the buses.
        table: A file or DataFrame with a row for each unit, whose columns replace these keys. Default: none.
        levels: Each state's power, as a multiple of the nominal power.
        initial: The share of loads in each state before the first step. Default: equal shares.
        transitions: Row i is where unsteered loads go from state i; one matrix, or one a step. Default: from `record`.
        record: One load's past power, in units of `levels`, to count transitions from. Required without `transitions`.
        penalty: The price of relative entropy to `transitions`: a number, a matrix, or a matrix a step. Default: 1.
        nominal_kw: The active power at level 1, in kW. Default: the bus's nominal load.
        nominal_kvar: The reactive power at level 1, in kvar. Default: the bus's, or 0 if `nominal_kw` is given.
        replaces_load: Whether the ensemble takes the place of the bus's fixed load. Default: False.
        population: How many loads of each unit are simulated under the policy. Default: 1000.
    """

    levels: Numbers
    initial: Numbers | None = None
    transitions: Numbers | None = None
    record: Series | None = None
    penalty: Numbers = np.array(1.0)
    nominal_kw: Number | None = None
    nominal_kvar: Number | None = None
    replaces_load: bool = False
    population: Annotated[Count, Field(le=10**9)] = 1000

    def build(self, site: Site) -> Behaviour:
        # For flows J, shares ρ, default transitions P̄ and the penalty γ:
        #   Σ_j J[t, i, j] = ρ[t - 1, i],  Σ_i J[t, i, j] = ρ[t, j],  p[t] = nominal Σ_j levels[j] ρ[t, j]
        #   discomfort = Σ γ J log(J / (P̄ ρ[t - 1]))
        # J is (scenarios, steps, units, allowed transitions), and ρ is (scenarios, steps, units, states).
        defaults, penalty, initial = self._chain_data(site)
        nominal_kva = self._nominal_kva(site)
        states = len(self.levels)
        source, target = np.nonzero(defaults.any(axis=0))
        weights = defaults[:, None, source, target]

        # Flows are held over their default probability, so that both members of each cone are of one size.
        flows = site.variable("flow", (*site.shape, len(source)), 0.0, np.where(weights > 0, np.inf, 0.0))
        shares = site.variable("share", (*site.shape, states))
        level = site.variable("level", site.shape, self.levels.min(), self.levels.max())
        before = concatenate([as_expression(initial).broadcast_to((1, *shares.shape[2:])), shares[BASELINE, :-1]])
        moved = flows * weights
        site.require("chain.leaving", moved @ np.eye(states)[source] == before)
        site.require("chain.arriving", moved @ np.eye(states)[target] == shares)
        site.require("chain.level", level == shares @ self.levels)
        prices = np.broadcast_to(weights * penalty[:, None, source, target], flows.shape[1:])
        pairs = stack([flows[BASELINE], before[..., source]], axis=-1)[prices > 0]
        discomfort = site._relative_entropy("chain.discomfort", pairs, prices > 0) @ prices[prices > 0]
        columns = (part[BASELINE].matrix.indices.reshape(part.shape[1:]) for part in (level, shares, flows))
        site._model.chains.append(
            Chain(site._origin, defaults, penalty, self.levels, initial, nominal_kva.real, *columns)
        )
        derived = partial(self._policy, moved, defaults, initial, nominal_kva.real)
        p_kw, q_kvar = level * nominal_kva.real, level * nominal_kva.imag
        freed_kva = site._replace_fixed_load() if self.replaces_load else np.zeros(1)
        unsteered_shares = list(accumulate(defaults, np.matmul, initial=initial))[1:]
        unsteered_level = np.array(unsteered_shares) @ self.levels
        alone = Unmanaged(freed_kva - unsteered_level[:, None] * nominal_kva, cost=0.0)
        quantities = {"p_kw": p_kw, "q_kvar": q_kvar} | {
            f"state_{state}": shares[..., state] for state in range(states)
        }
        return Behaviour(
            -p_kw + freed_kva.real, -q_kvar + freed_kva.imag, quantities, discomfort, unmanaged=alone, derived=derived
        )

    def _policy(
        self,
        moved: Expression,
        defaults: Floats,
        initial: Floats,
        nominal_kw: Floats,
        value_of: Callable[[Expression], Floats],
        rng: np.random.Generator,
    ) -> dict[str, Floats]:
        """The transitions' probabilities at a solution, and the power of a population that follows them."""
        source, target = np.nonzero(defaults.any(axis=0))
        policy = np.zeros((*moved.shape[:-1], *defaults.shape[1:]))
        policy[..., source, target] = np.maximum(value_of(moved), 0.0)
        leaving = policy.sum(axis=-1, keepdims=True)  # a state that no load is in keeps its default row
        policy = np.where(leaving > 1e-9, policy / np.maximum(leaving, 1e-9), defaults[:, None])
        simulated = _simulated_shares(policy, initial, self.population, rng) @ self.levels * nominal_kw
        return {"simulated_p_kw": simulated} | {
            f"policy_{i}_{j}": policy[..., i, j] for i, j in zip(source, target, strict=True)
        }

    def _nominal_kva(self, site: Site) -> np.ndarray:
        own = site._loads.nominal_kva(site.buses) if site._loads and not site.given("nominal_kw") else np.zeros(1)
        if not site.given("nominal_kw"):
            site.insist(
                "nominal_kw", own.real > 0, "there is no load to take the nominal power from", "Give nominal_kw."
            )
        kw = site.number("nominal_kw", above=0) if site.given("nominal_kw") else own.real
        kvar = site.number("nominal_kvar") if site.given("nominal_kvar") else own.imag
        site.checked()
        return np.asarray(kw + 1j * kvar)

    def _chain_data(self, site: Site) -> tuple[Floats, Floats, Floats]:
        if self.levels.ndim != 1 or len(self.levels) < 2:
            raise InputError("list the power of at least two states.", ("levels",))
        if (self.transitions is None) == (self.record is None):
            raise InputError("give either transitions, or a record of power to count them from.", ("transitions",))
        states, faults = len(self.levels), Faults()
        shape = (site.horizon.steps, states, states)
        with faults.gather("transitions" if self.record is None else "record"):
            given = self._counted(site) if self.transitions is None else self.transitions
            defaults = np.broadcast_to(_distributions(given, [shape[1:], shape]), shape)
        with faults.gather("initial"):
            initial = _distributions(np.full(states, 1 / states) if self.initial is None else self.initial, [(states,)])
        with faults.gather("penalty"):
            penalty = snapped(self.penalty, least=0.0)
            if penalty.shape not in ((), shape[1:], shape) or (penalty < 0).any():
                raise InputError(
                    f"give a number of 0 or more, or a {states} by {states} matrix of them, or one a step."
                )
        faults.raise_any()
        return defaults, np.broadcast_to(penalty, shape), initial

    def _counted(self, site: Site) -> Floats:
        """P̄[i, j] = n[i, j] / Σ_j n[i, j], where n counts the record's moves between its nearest levels."""
        record = record_values(self.record, site.horizon)
        state = abs(np.nan_to_num(record)[:, None] - self.levels).argmin(axis=1)
        counts = np.zeros((len(self.levels), len(self.levels)))
        known = np.isfinite(record[:-1] + record[1:])
        np.add.at(counts, (state[:-1][known], state[1:][known]), 1)
        if (unseen := np.flatnonzero(counts.sum(axis=1) == 0)).size:
            raise InputError(
                f"the record never leaves state {unseen[0]} (level {self.levels[unseen[0]]:g}). "
                "Give a longer record, `scale` it to the levels, or use fewer states."
            )
        return np.asarray(counts / counts.sum(axis=1, keepdims=True))


def _distributions(values: Floats, shapes: list[tuple[int, ...]]) -> Floats:
    if values.shape not in shapes:
        raise InputError(
            f"expected the shape {' or '.join(map(str, shapes))}, for {shapes[0][0]} states, not {values.shape}."
        )
    values = snapped(values, least=0.0)
    faults, totals = Faults(), values.sum(axis=-1)
    for row in np.argwhere((abs(totals - 1) > _SUM_TOLERANCE) | (values < 0).any(axis=-1))[:10].tolist():
        with faults.gather(), under(*row):
            which = f"the row from state {row[-1]}" if row else "the list"
            raise InputError(
                f"{which} sums to {totals[tuple(row)]:.7g}. Give probabilities of 0 or more that sum to 1."
            )
    faults.raise_any()
    return np.asarray(values / totals[..., None])


def _simulated_shares(policy: Floats, initial: Floats, population: int, rng: np.random.Generator) -> Floats:
    """counts[t] = Σ_i Multinomial(counts[t - 1, i], policy[t, i]): each load draws its own next state.

    `policy` is `(scenarios, steps, units, states, states)`; the shares lack its last axis. All scenarios start each
    step from the baseline's loads.
    """
    counts = np.empty(policy.shape[:-1])
    current = rng.multinomial(population, initial, size=policy.shape[2])
    for step in range(policy.shape[1]):
        counts[:, step] = rng.multinomial(current, policy[:, step] * (1 - 1e-12)).sum(axis=-2)
        current = counts[BASELINE, step].astype(int)
    return counts / population
