"""The duals of the user's constraints. A solve keeps what they need, and they are found when first asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.case import Case
from flexwright._formulation.probes import with_probes
from flexwright._formulation.returns import Lagging
from flexwright._results.duals import Duals
from flexwright._results.labelling import axes_of
from flexwright._search.pricing import NamedValues, price
from flexwright._solving.ac_descent import recentred
from flexwright._solving.run import Run, Verified
from flexwright.dsl._algebra.distributions import Distribution
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.terms import Exclusion
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.options import SolveOptions

_SAME_COST = 1e-4  # of the cost's scale


@dataclass(frozen=True, eq=False)
class Pricing:
    """The problem as it was solved, with what repair and tuning made of it. It holds none of the compiled rows."""

    case: Case  # before its errors
    distributions: list[Distribution]  # with only the samples that fitting saw
    exclusions: list[Exclusion]
    adjustments: Adjustments
    options: SolveOptions
    point: NamedValues
    choices: NamedValues | None
    cost: float
    cost_tolerance: float
    stand_in: str
    lag_kwh: float

    @staticmethod
    def of(declared: Case, run: Run, state: Verified, stand_in: str) -> Pricing:
        attempt, solution, choices = state.attempt, state.attempt.solution, None
        model = attempt.formulated.model
        assert solution.point is not None
        if solution.solved is not None and (found := solution.solved[1].point) is not None:
            program, columns = solution.solved[0], solution.solved[0].columns
            # Binaries from a start may choose a piece that the point is not on, though its true cost is the best.
            if program.objective(found) <= solution.cost + _SAME_COST * solution.scale + solution.resolution:
                choices = NamedValues(columns.origins[columns.integer], found[columns.integer].round())
        as_solved = replace(  # the user may go on declaring and updating
            declared,
            model=declared.model.copy(),
            fleet=[*declared.fleet],
            named_constraints={**declared.named_constraints},
            learned=run.case.learned,
            is_ac=run.case.is_ac,
        )
        return Pricing(
            as_solved,
            [vector.distribution for vector in run.case.model.random_vectors],
            attempt.compiled.source.exclusions,
            recentred(state, attempt.adjustments) if run.case.is_ac else attempt.adjustments,
            run.options,
            NamedValues(model.columns().origins, solution.point[: model.width]),
            choices,
            solution.cost,
            _SAME_COST * solution.scale + solution.resolution,
            stand_in,
            state.lag_kwh,
        )

    def __call__(self) -> Duals:
        if not (constraints := self.case.named_constraints):
            return Duals({}, {}, "")
        case = self.case.bound()
        probed, probes = with_probes(case.model, constraints, self._point_of(case.model))
        model = self._formulated(replace(case, model=probed).with_errors())
        point = self._point_of(model)
        model.evaluate_terms(point)
        options = self.options._for_a_side_question(tightening_s=0, passes=True, effort="exact", decompose="none")
        if case.grid is None:  # few enough limits for cones, which give sharper duals than cuts do
            options = options.changed(backend="clarabel")
        priced = price(model, point, self.choices, options)

        sign, steps = -1.0 if model.maximize else 1.0, case.market.horizon.steps if case.market else None
        values = {name: np.asarray(sign * priced.marginal_costs[columns] + 0.0) for name, columns in probes.items()}
        axes = {name: axes_of(constraints[name].labels, value.shape, steps) for name, value in values.items()}
        words = self.stand_in or "the problem as declared"
        if priced.held:
            words += f", with {' and '.join(priced.held)}"
        if abs(priced.cost - self.cost) > self.cost_tolerance:
            words += f", at a point whose objective is {sign * priced.cost:.6g}"
        return Duals(dict.fromkeys(constraints) | values, axes, words, is_local=bool(priced.held))

    def _point_of(self, model: Model) -> Floats:
        return np.nan_to_num(self.point.over(model.columns().origins))

    def _formulated(self, case: Case) -> Model:
        if self.lag_kwh and (lagging := Lagging.of(case)):
            case = lagging.within(self.lag_kwh)
        vectors = zip(case.model.random_vectors, self.distributions, strict=True)
        case.model.random_vectors = [replace(vector, distribution=fitted) for vector, fitted in vectors]
        expansion = replace(self.adjustments.expansion, point=self._point_of(case.model))
        model = case.formulate(replace(self.adjustments, expansion=expansion)).model
        model.exclusions = self.exclusions
        return model
