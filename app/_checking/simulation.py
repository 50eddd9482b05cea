"""Plays a schedule against draws of the errors: under AC power flow for the feeder, and exactly for linear limits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright._checking.draws import Draws
from flexwright._formulation.case import LIMITS, Case
from flexwright._search.audit import SOURCE_TOLERANCE
from flexwright.dsl._algebra.expression import Expression, stack
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.executor import run_all
from flexwright.dsl._scheduling.participation import with_all_room
from flexwright.grid._grid import BREACH_TOLERANCE, Grid
from flexwright.grid._powerflow import TOLERANCE_PU

_ROUGH_PU = 1e-6
_FAR = 1e6  # standard deviations: the distance of a limit that errors do not move, or of a collapse
_NEAR = 10.0  # standard deviations, beyond which a limit cannot be among the worst
_OF_THE_SPREAD = 1e-4  # the tolerance of a limit that errors move
_LAST_DIGITS = 1e-13  # of a limit's terms
_NEGLIGIBLE = 1e-6  # of a decision's range: an error that it multiplies is then gone


@dataclass(frozen=True, eq=False)
class StepDraws:
    """One step's power flows, as plain data that another machine can work on."""

    grid: Grid
    buses: list[str]
    unit_kva: np.ndarray  # (draws, scenarios, units)
    kept: int | None  # how many of each limit's worst draws to keep, if limits count one by one
    tolerance_pu: float


@dataclass(frozen=True, eq=False)
class StepOutcome:
    """Distances past the limits in their own standard deviations: of each draw's worst limit, or the reverse."""

    distances: Floats
    breaches: int

    @staticmethod
    def of(excess: Floats, kept: int | None) -> StepOutcome:
        """From `(draws, limits)` excesses, which are NaN where a power flow has no solution."""
        collapsed = np.isnan(excess).any(axis=1)
        solved = excess[~collapsed] if collapsed.any() else excess
        spread = np.maximum(solved.std(axis=0), 1e-300) if len(solved) else np.ones(excess.shape[1])
        is_near = collapsed.any() | (solved.max(axis=0, initial=-np.inf) > -_NEAR * spread)
        with np.errstate(over="ignore"):
            distances = np.clip(np.nan_to_num(excess[:, is_near] / spread[is_near], nan=_FAR), -_FAR, _FAR)
        if kept is None:
            worst = distances.max(axis=1, initial=-_NEAR)
            return StepOutcome(worst, int((worst > 0).sum()))
        ranked = -np.sort(-distances, axis=0)[:kept]
        return StepOutcome(ranked.max(axis=1, initial=-_FAR), int((distances > 0).sum(axis=0).max(initial=0)))

    def beside(self, other: StepOutcome, kept: int | None) -> StepOutcome:
        """The outcome for the limits of both."""
        worst = np.maximum(self.distances, other.distances)
        return StepOutcome(worst, int((worst > 0).sum()) if kept is None else max(self.breaches, other.breaches))


def play_step(step: StepDraws) -> tuple[StepOutcome, Floats]:
    """The outcome for the feeder's limits, and the substation's power as `(draws, scenarios)`."""
    flows = step.grid.flows(step.unit_kva, step.buses, step.tolerance_pu)
    excess = step.grid.excess_of(flows).reshape(len(step.unit_kva), -1) - BREACH_TOLERANCE
    return StepOutcome.of(excess[:, ~np.isneginf(excess).any(axis=0)], step.kept), flows.substation_kw


def simulate(
    case: Case, chance: Chance, grid: Grid | None, point: Floats, draws: Draws, *, is_rough: bool = False
) -> dict[int, StepOutcome]:
    """Each step's outcome. With a `grid`, AC power flow gives the substation's power and the feeder's part.

    `is_rough` stops the power flows sooner, which is enough for tuning.
    """
    player = _Player(case.model, with_all_room(case.fleet, point), draws)
    kept = len(draws) // 2 + 1 if chance.risk.scope == "individual" else None
    as_written = chance.without_feeder() if chance.as_written is None else replace(chance, rows=chance.as_written)
    groups = {step: values for step, (values, _, _) in player.terms.by_step(as_written).items()}
    excess = {step: player.excess(values) for step, values in groups.items()}
    on_feeder: dict[int, StepOutcome] = {}
    if grid is not None and case.market is not None:
        injections, steps = case.injections, range(case.market.horizon.steps)
        actual = injections.kw + injections.error_kw, injections.kvar + injections.error_kvar

        def step_draws(step: int) -> StepDraws:
            kw, kvar = np.moveaxis(player.values(stack([power[:, step] for power in actual])), 1, 0)
            return StepDraws(
                case.grid_at(point).at_steps(slice(step, step + 1)),
                injections.buses,
                kw + 1j * kvar,
                kept,
                _ROUGH_PU if is_rough else TOLERANCE_PU,
            )

        played = run_all(play_step, map(step_draws, steps))
        on_feeder = {step: played[step][0] for step in steps if chance.key == LIMITS}
        if case.substation_kw is not None:  # the rows carry its error without the losses
            lossless = case.substation_kw - injections.error_kw.sum(-1)
            unseen_kw = np.stack([played[step][1] - player.values(lossless[:, step]) for step in steps], axis=-1)
            for step, values in groups.items():
                weights = case.model.own(values).matrix[:, case.substation_kw.matrix.indices]
                excess[step] += (weights @ unseen_kw.reshape(len(draws), -1).T).T
    outcomes = {step: StepOutcome.of(values, kept) for step, values in excess.items()}
    for step, outcome in on_feeder.items():
        outcomes[step] = outcome.beside(outcomes[step], kept) if step in outcomes else outcome
    return dict(sorted(outcomes.items()))


class _Player:
    def __init__(self, model: Model, point: Floats, draws: Draws) -> None:
        self.terms, self._point, self._draws = RandomTerms(model), point, draws
        spans = np.nan_to_num(model.columns().upper - model.columns().lower, posinf=0.0)
        self._least = _NEGLIGIBLE * np.where(spans > 0, np.minimum(spans, abs(point).max(initial=0.0)), 0.0)

    def values(self, values: Expression) -> Floats:
        """`nominal + exposure @ w` for each draw `w`, with the draws on the first axis."""
        entries = self.terms.entries(values.matrix)
        nominal, exposure = self.terms.split(values, entries)
        moved = exposure.at(self._point) @ self._draws.of(entries).T
        return np.asarray(nominal.at(self._point) + np.moveaxis(moved, -1, 0))

    def excess(self, values: Expression) -> Floats:
        """Limits `values <= 0` as `(draws, limits)`, less a tolerance far below the spread of each.

        A limit whose decisions have removed its error is as certain as any other, and has the audit's tolerance.
        """
        entries, excess = self.terms.entries(values.matrix), self.values(values)
        nominal, exposure = self.terms.split(values, entries)
        width, spread = exposure.matrix.shape[1], excess.std(axis=0)
        sizes = abs(nominal.matrix) @ abs(self._point[: nominal.matrix.shape[1]]) + abs(nominal.offset)
        least_exposure = (abs(exposure.matrix) @ self._least[:width]).reshape(exposure.shape)
        least_spread = least_exposure @ self._draws.of(entries).std(axis=0)
        is_moved = spread > np.maximum(least_spread, _LAST_DIGITS * sizes)
        certain = SOURCE_TOLERANCE * sizes + _NEAR * least_spread
        return np.asarray(excess - np.where(is_moved, _OF_THE_SPREAD * spread + _LAST_DIGITS * sizes, certain))
