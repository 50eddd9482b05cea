"""Plays a schedule against draws of the errors: under AC power flow for the feeder, and exactly for linear limits."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright._checking.draws import Draws
from flexwright._checking.verification import BREACH_TOLERANCE
from flexwright._formulation.case import Formulated
from flexwright.compilers._program import TOLERANCE
from flexwright.dsl._algebra.expression import Expression, stack
from flexwright.dsl._algebra.model import Chance
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.executor import run_all
from flexwright.grid._grid import Grid
from flexwright.grid._powerflow import power_flow

_FAR = 1e6  # standard deviations: the distance of a limit that errors do not move, or of a collapse


@dataclass(frozen=True, eq=False)
class StepDraws:
    """One step's part of a simulation, as plain data that another machine can work on."""

    linear_excess: Floats  # (draws, limits)
    grid: Grid | None
    buses: list[str]
    unit_kva: np.ndarray | None  # (draws, scenarios, units)
    kept: int | None  # how many of each limit's worst draws to keep, if limits count one by one


@dataclass(frozen=True, eq=False)
class StepOutcome:
    """Distances past the limits in their own standard deviations: of each draw's worst limit, or the reverse."""

    distances: Floats
    breaches: int


def play_step(step: StepDraws) -> StepOutcome:
    excess = step.linear_excess
    if step.grid is not None and step.unit_kva is not None:
        flows = power_flow(step.grid.network, step.grid.injection_kva(step.unit_kva, step.buses))
        under_ac = step.grid.excess(flows.voltage_pu, flows.loading).reshape(len(excess), -1) - BREACH_TOLERANCE
        excess = np.hstack([excess, under_ac[:, ~np.isneginf(under_ac).any(axis=0)]])
    collapsed = np.isnan(excess).any(axis=1)
    spread = excess[~collapsed].std(axis=0) if not collapsed.all() else 1.0
    distances = np.where(np.isnan(excess), _FAR, np.clip(excess / np.maximum(spread, 1e-300), -_FAR, _FAR))
    if step.kept is None:
        worst = distances.max(axis=1, initial=-_FAR)
        return StepOutcome(worst, int((worst > 0).sum()))
    ranked = -np.sort(-distances[:, distances.max(axis=0) > -10], axis=0)[: step.kept]
    return StepOutcome(ranked.max(axis=1, initial=-_FAR), int((distances > 0).sum(axis=0).max(initial=0)))


def simulate(
    formulated: Formulated, chance: Chance, grid: Grid | None, point: Floats, draws: Draws
) -> dict[int, StepOutcome]:
    """`grid` is given where the chance constraint covers the feeder; AC power flow then replaces its model."""
    terms, injections = RandomTerms(formulated.model), formulated.injections

    def on_draws(values: Expression) -> Floats:
        entries: Ints = terms.entries(values.matrix)
        nominal, exposure = terms.split(values, entries)
        return np.asarray(nominal.at(point) + np.moveaxis(exposure.at(point) @ draws.of(entries).T, -1, 0))

    def linear_excess(values: Expression) -> Floats:
        return on_draws(values) - 10 * TOLERANCE * np.maximum(1.0, abs(values.offset))

    def step_draws(step: int) -> StepDraws:
        excess = linear_excess(groups[step][0]) if step in groups else np.empty((len(draws), 0))
        kept = len(draws) // 2 + 1 if chance.risk.scope == "individual" else None
        if grid is None or injections is None or step < 0:
            return StepDraws(excess, None, [], None, kept)
        kw, kvar = np.moveaxis(on_draws(stack([power[:, step] for power in actual])), 1, 0)
        return StepDraws(excess, grid.at_step(step), injections.buses, kw + 1j * kvar, kept)

    groups = terms.by_step(chance.without_feeder() if grid else chance)
    steps = set(groups)
    if grid is not None and injections is not None:
        actual = injections.kw + injections.error_kw, injections.kvar + injections.error_kvar
        steps |= set(range(injections.kw.shape[1]))
    return dict(zip(sorted(steps), run_all(play_step, map(step_draws, sorted(steps))), strict=True))
