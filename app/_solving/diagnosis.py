"""Says why there is no schedule: which constraints clash, where, by how much, and what change would do.

It needs only feasibility solves, so it works on open solvers. QuickXplain (Junker, 2004) finds a smallest set of
named constraints that cannot hold together. Each of them is then loosened alone, by as little as possible.
"""

from __future__ import annotations

import time
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flexwright._search.solution import Solution
from flexwright._search.solve_model import solve_once
from flexwright.dsl._algebra.blocks import Cones, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._algebra.terms import Chance
from flexwright.dsl._base.arrays import Ints, widen
from flexwright.dsl._base.errors import FlexwrightError
from flexwright.dsl._base.progress import Stopwatch, log
from flexwright.dsl._scheduling.options import SolveOptions

_MOST_S = 30.0
_MOST_TO_LOOSEN = 4

Limit = Origin | Chance


def diagnose(model: Model, options: SolveOptions) -> list[str]:
    log.info("Looking for the constraints that clash")
    finder = _ConflictFinder(model, options._for_a_side_question(effort="fast", decompose="none"))
    limits: list[Limit] = [*(origin for origin, _ in model.wordings), *model.chances]
    if not limits or finder.fails([]):
        return ["No schedule exists even without the limits. Check the devices' own data, and the variables' bounds."]
    clash = finder.smallest_clash([], limits, False)
    if not finder.fails(clash):
        return ["The cause was not found in time. Try fewer steps, or remove constraints one by one."]
    names = [_name(model, limit) for limit in clash]
    notes = [f"{names[0]} cannot be met." if len(names) == 1 else f"These cannot hold together: {'; '.join(names)}."]
    changes = [found for limit in clash[:_MOST_TO_LOOSEN] if (found := finder.least_change(limit, clash))]
    notes += [
        f"{'Either' if at == 0 else 'Or'}: {change}" if len(changes) > 1 else change
        for at, change in enumerate(changes)
    ]
    if len(clash) < len(limits) and finder.fails([limit for limit in limits if limit not in clash]):
        notes.append("Other constraints clash too. They will be named once this is mended.")
    return notes


def _name(model: Model, limit: Limit) -> str:
    name, place = (
        (f"the risk on {limit.name}", model.locate(limit.key))
        if isinstance(limit, Chance)
        else (limit.name, limit.place)
    )
    return f"{name} ({place})" if place else name


def _origin(block: Rows | Cones) -> Origin | None:
    return block.origins.arrays[0] if block.origins.arrays else None


@dataclass(eq=False)
class _ConflictFinder:
    model: Model
    options: SolveOptions

    def __post_init__(self) -> None:
        self._deadline = time.monotonic() + min(_MOST_S, self.options.time_limit_s)
        self._wordings = dict(self.model.wordings)

    def _with_only(self, kept: Collection[Limit]) -> Model:
        model = self.model.copy()
        dropped = self._wordings.keys() - set(kept)
        model.rows, model.rarely_binding = (
            [rows for rows in blocks if _origin(rows) not in dropped] for blocks in (model.rows, model.rarely_binding)
        )
        model.cones = [cones for cones in model.cones if _origin(cones) not in dropped]
        model.chances = [chance for chance in model.chances if chance in kept]
        model.drop_costs()
        model.exclusions = [
            replace(pair, enforced=pair.enforced | (pair.enforced.size < 2000)) for pair in model.exclusions
        ]
        return model

    def _solve(self, model: Model) -> Solution:
        try:
            return solve_once(model, self.options, self._deadline, Stopwatch(), None).solution
        except FlexwrightError:  # such as a network whose input only a dropped constraint bounded
            return Solution()

    def fails(self, kept: Collection[Limit]) -> bool:
        return time.monotonic() < self._deadline and self._solve(self._with_only(kept)).status == "infeasible"

    def smallest_clash(self, given: list[Limit], candidates: list[Limit], test_given: bool) -> list[Limit]:
        if test_given and self.fails(given):
            return []
        if len(candidates) == 1:
            return candidates
        first, second = candidates[: len(candidates) // 2], candidates[len(candidates) // 2 :]
        from_second = self.smallest_clash(given + first, second, True)
        return self.smallest_clash(given + from_second, first, bool(from_second)) + from_second

    def least_change(self, limit: Limit, clash: list[Limit]) -> str | None:
        model = self._with_only(clash)
        slacks: list[tuple[Origins, Ints]] = []

        def loosened(block: Rows | Cones) -> Rows | Cones:
            columns = np.array([model.add_columns(block.origins.part(side), 0.0) for side in ("under", "over")])
            slacks.append((block.origins, columns))
            if isinstance(block, Rows):
                slack: Expression = model.column(columns[0]) - model.column(columns[1])
                return replace(block, matrix=widen(block.matrix, model.width) + slack.matrix)
            radii = (np.ones(len(block)), (block.dimension * np.arange(len(block)), columns[1]))
            return replace(
                block,
                matrix=widen(block.matrix, model.width) + sparse.csr_array(radii, (block.offset.size, model.width)),
            )

        if isinstance(limit, Chance):
            return self._least_risk(limit, clash)
        for blocks in (model.rows, model.rarely_binding, model.cones):
            blocks[:] = [loosened(block) if _origin(block) is limit else block for block in blocks]  # type: ignore[misc]
        origins, columns = Origins.join([own for own, _ in slacks]), np.hstack([own for _, own in slacks])
        largest = model.variable(Origin("largest", ()), 0.0)
        model.require(origins.part("largest"), model.column(columns).sum(0) <= largest)
        model.add_cost("change", largest + 1e-3 * model.column(columns).mean())
        if (point := self._solve(model).point) is None:
            return None
        excess = point[columns[1]] - point[columns[0]]
        worst, count = (
            int((abs(excess) > abs(excess).max() * (1 - 1e-6)).argmax()),
            int((abs(excess) > 1e-6 * abs(excess).max()).sum()),
        )
        index = tuple(int(at) for at in np.unravel_index(origins.entry[worst], limit.shape))
        others = f" This is the worst of {count} places." * (count > 1)
        return f"{origins.label(worst)} {self._wordings[limit](index, float(excess[worst]))}{others}"

    def _least_risk(self, chance: Chance, clash: list[Limit]) -> str:
        for epsilon in (e for e in (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5) if e > chance.risk.epsilon):
            model = self._with_only(clash)
            model.chances = [
                replace(one, risk=one.risk.changed(epsilon=epsilon)) if one is chance else one for one in model.chances
            ]
            if self._solve(model).point is not None:
                return f"A risk of {chance.risk.epsilon:g} leaves no room. With epsilon at {epsilon:g} there is some."
        return (
            f"The margins of `{chance.risk.method}` leave no room at any risk. Try `method: auto`, or smaller errors."
        )
