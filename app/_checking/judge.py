"""The one judge of a schedule, whether a solver made it or it came from a file.

It sees the problem as declared: AC power flow in place of any feeder model, and its voltages, loadings and substation's
power in the user's constraints and costs.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from flexwright._checking.ac_check import AcCheck
from flexwright._checking.breaches import Breach, broken_bounds, broken_exclusions, broken_rows
from flexwright._checking.completion import Partial, complete, pin, share_rounding, simulate_forwards
from flexwright._checking.verification import Verification
from flexwright._formulation.case import Case
from flexwright._formulation.gauges import read_into
from flexwright._search.audit import SOURCE_TOLERANCE
from flexwright.compilers._program import TOLERANCE
from flexwright.compilers._units import column_units
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._base.arrays import Floats, Mask, joined, touches
from flexwright.dsl._scheduling.market import BASELINE, LOWER, UPPER, Market
from flexwright.dsl._scheduling.options import SolveOptions
from flexwright.dsl._scheduling.participation import with_all_room
from flexwright.grid._remarks import remarks

BAND = "regulation.band"
"""The name of the limit that keeps the scenarios in order."""

_LISTED_BREACHES = 10
_FINEST = 2.0**-12  # of a unit
_BAND_TOLERANCE_KW = 0.01  # less than a meter shows


@dataclass(frozen=True, eq=False)
class Judgement:
    """`point` is over the declared model, with the power flow's true values. It is absent if no states fit."""

    case: Case
    point: Floats | None
    check: AcCheck | None
    substation_kw: Floats  # (scenarios, steps); NaN where a power flow has no solution
    breaches: list[Breach]  # of all but the feeder's limits
    costs: list[tuple[str, float]]

    @property
    def is_secure(self) -> bool:
        return self.point is not None and not self.breaches and not (self.check and self.check.breaches)

    @property
    def cost(self) -> float:
        return float(sum(cost for _, cost in self.costs))

    @property
    def remarks(self) -> list[str]:
        """On limits of the feeder's source that the problem does not impose."""
        return remarks(self.check.grid, self.check.flows) if self.check else []

    def verification(self, repair_rounds: int = 0) -> Verification:
        check, worst, sentences = self.check, [], [why_unchecked(self.case)]
        if check is not None:
            worst = check.worst(_LISTED_BREACHES)
            sentences = [self._on_the_feeder(check, worst)]
        own = [str(breach) for breach in sorted(self.breaches, key=lambda one: -abs(one.excess) / one.size)]
        failure = "The schedule does not keep the devices' own limits or the spec's constraints"
        if own:
            sentences.append(f"{failure}, in {len(own)} place{'s' if len(own) > 1 else ''}. Worst: {own[0]}.")
        elif self.point is None:
            sentences.append(f"{failure}: no values of the other variables were found to go with it.")
        figures = check.figures() if check else {}
        listed = worst[: max(_LISTED_BREACHES // 2, _LISTED_BREACHES - len(own))] + own
        return Verification(
            summary=" ".join(sentences),
            secure=self.is_secure if check or not self.is_secure else None,
            breaches=len(own) + (check.breaches if check else 0),
            worst_breaches=listed[:_LISTED_BREACHES],
            cost=self.cost if figures and np.isfinite(self.cost) else None,
            repair_rounds=repair_rounds,
            **figures,  # type: ignore[arg-type]
        )

    def _on_the_feeder(self, check: AcCheck, worst: list[str]) -> str:
        if worst:
            count = f"{check.breaches} limits are" if check.breaches > 1 else "1 limit is"
            return f"{count} broken under AC power flow. Worst: {worst[0]}."
        if not check.grid.has_limits:
            return "AC power flow converges; the feeder has no limits."
        return f"No limit {'' if self.is_secure else 'of the feeder '}is broken under AC power flow."


def why_unchecked(case: Case) -> str:
    if case.learned is None:
        return "No AC check: the problem has no feeder."
    return "No AC check was made, since the spec has no network model. The limits rest on the learned networks alone."


@dataclass(frozen=True, eq=False)
class Judge:
    """`options` and `deadline` serve the solves that complete a point."""

    case: Case
    options: SolveOptions
    deadline: float

    def of_solution(self, solution: Floats) -> Judgement:
        """An audited point. Only what rests on the power flow can still be wrong, or need other values."""
        model = self.case.model
        partial = Partial(solution[: model.width].copy(), np.zeros(model.width))
        is_changed = np.zeros(model.width, bool)
        if self.case.flow_columns() and self.case.grid is not None:
            is_changed = self.resting_on_the_flow()
            partial.values[is_changed] = np.nan
        return self._judged(partial, is_changed, TOLERANCE)

    def of_schedule(self, given: Rows, rounding: Floats) -> Judgement:
        """A schedule, as equalities on the devices' quantities that may each be off by their `rounding`."""
        model = self.case.model.copy()
        partial = Partial.of(model)
        is_named = np.isin(np.arange(model.width), given.matrix.indices)
        partial.values[is_named], held = np.nan, partial.values.copy()  # a fixed bound may be what it breaks
        pin(model, partial, given, rounding)
        partial.values = np.where(partial.is_open, held, partial.values)
        simulate_forwards(model, partial, equations := self._device_equations())
        share_rounding(partial, equations)
        model.rows.append(given[touches(given.matrix, partial.is_open)])
        judge = replace(self, case=replace(self.case, model=model))
        injections = judge.case.injections
        is_unknown = [touches(power.matrix, partial.is_open).any() for power in (injections.kw, injections.kvar)]
        if any(is_unknown):  # a plug-in's injection may rest on more than its quantities
            costless = model.copy()
            costless.costs = []
            if (found := complete(costless, partial, [], self.options, self.deadline)) is None:
                return Judgement(self.case, None, None, np.empty(0), [], [])
            columns = np.union1d(injections.kw.matrix.indices, injections.kvar.matrix.indices)
            partial.values[columns] = found[columns]
        partial.values = with_all_room(self.case.fleet, partial.values)
        return judge._judged(partial, np.ones(model.width, bool), SOURCE_TOLERANCE)

    def _device_equations(self) -> Rows:
        model = self.case.model
        limits = {origin for origin, _ in model.wordings}
        names = tuple(f"{unit.name}." for unit in self.case.fleet)
        own = [
            rows[rows.lower == rows.upper]
            for rows in filter(len, model.rows)
            if (origin := rows.origins.origin(0)) not in limits and origin.name.startswith(names)
        ]
        return Rows.join(own, model.width)

    def resting_on_the_flow(self) -> Mask:
        """What the power flow gives, and the user's variables and terms that are tied to that, such as a peak.

        A variable under a risk keeps its value, since that has the margin which tuning found. The peak that is
        paid for is not tuned, so it follows.
        """
        case, model = self.case, self.case.model
        is_term, may_follow = model.term_mask(), np.zeros(model.width, bool)
        may_follow[joined([variable.matrix.indices for variable in case.variables.values()], np.int64)] = True
        enforced = [chance.rows.matrix.indices for chance in case.chances() if chance.is_enforced]
        may_follow[joined(enforced + [products.decision for products in model.products], np.int64)] = False
        may_follow &= ~model.columns().integer  # another choice is another schedule, and would hide a breach
        is_reached = np.isin(np.arange(model.width), np.concatenate(case.flow_columns()))
        if case.meter.covered_kw is not None:
            is_reached[case.meter.covered_kw.matrix.indices] = True
        while True:
            is_next = np.zeros(model.width, bool)
            for rows in model.rows:
                is_next[rows.matrix[touches(rows.matrix, is_reached)].indices] = True
            for outputs, inputs in model.inputs_of_terms():
                is_fed = touches(inputs.matrix, is_reached).reshape(inputs.shape).any(axis=1)
                is_next[outputs[is_fed]] = True
                is_next[inputs[is_reached[outputs].any(axis=1)].matrix.indices] = True
            if not (is_next := is_next & (may_follow | is_term) & ~is_reached).any():
                return is_reached
            is_reached |= is_next

    def _judged(self, partial: Partial, is_changed: Mask, tolerance: float) -> Judgement:
        case, model, market = self.case, self.case.model, self.case.market
        if market is None:
            return Judgement(case, partial.values, None, np.empty(0), [], self._own_costs(partial.values))
        injections, known = self.case.injections, np.nan_to_num(partial.values)
        unit_kva = injections.kw.at(known) + 1j * injections.kvar.at(known)
        check, breaches = None, list[Breach]()
        if case.grid is not None:
            check = AcCheck.run(case.grid_at(partial.values), market, unit_kva, injections.buses)
            substation_kw, loss_kw = check.flows.substation_kw, check.flows.loss_kw
            read_into(partial.values, case.gauges, check.flows)
        else:
            substation_kw, loss_kw, breaches = self._without_a_power_flow(partial, unit_kva)
        doubt_kw = np.reshape(abs(injections.kw.matrix) @ partial.rounding, injections.kw.shape).sum(axis=-1)
        if case.substation_kw is not None:
            columns = case.substation_kw.matrix.indices
            partial.values[columns], partial.rounding[columns] = substation_kw.ravel(), doubt_kw.ravel()
        if is_changed.any():
            simulate_forwards(model, partial, Rows.join([], model.width))
        point = complete(model, partial, case.chances(), self.options, self.deadline)
        costs = [("unknown", np.nan)]
        if point is not None and is_changed.any():
            model.evaluate_terms(point, originals=True)
            breaches += self._breaches(point, partial.rounding, is_changed, tolerance)
        if point is not None:
            costs = self._own_costs(point) + list(market.costs(substation_kw, loss_kw).items())
        breaches += _reversed_bands(market, substation_kw, doubt_kw)
        return Judgement(case, point, check, substation_kw, breaches, costs)

    def _own_costs(self, point: Floats) -> list[tuple[str, float]]:
        return [(name, float(cost.at(point))) for name, cost in self.case.model.costs]

    def _breaches(self, point: Floats, rounding: Floats, is_changed: Mask, tolerance: float) -> list[Breach]:
        model, columns = self.case.model, self.case.model.columns()
        units = column_units(columns, Rows.join(model.rows, model.width)) * ~columns.integer
        if is_changed.all():  # a generous range must not excuse a breach
            units = np.clip(_greatest_of_its_array(point, columns.origins), _FINEST * units, units)
        rows = [block[touches(block.matrix, is_changed) | is_changed.all()] for block in model.rows]
        return [
            *broken_bounds(columns, point, units, rounding, SOURCE_TOLERANCE),
            *broken_rows(rows, columns, point, units, rounding, tolerance),
            *broken_exclusions(model.exclusions, columns, point, units, rounding, SOURCE_TOLERANCE),
        ]

    def _without_a_power_flow(self, partial: Partial, unit_kva: np.ndarray) -> tuple[Floats, Floats, list[Breach]]:
        """The substation's power, the losses and the breaches: on a single bus, or by the learned networks."""
        lossless_kw = -unit_kva.real.sum(axis=-1)
        if (learned := self.case.learned) is None:
            return lossless_kw, np.zeros(lossless_kw.shape), []
        formulated, declared = self.case.formulate(), self.case.model
        model, added = formulated.model, np.zeros(formulated.model.width - declared.width)
        assert formulated.feeder is not None and formulated.injections is not None
        point, rounding = np.append(np.nan_to_num(partial.values), added), np.append(partial.rounding, added)
        model.evaluate_terms(point, declared.width)
        limits = {origin for origin, _ in model.wordings[len(declared.wordings) :]}
        rows = [block for block in filter(len, model.rows + model.rarely_binding) if block.origins.origin(0) in limits]
        breaches = broken_rows(rows, model.columns(), point, np.ones(model.width), rounding, SOURCE_TOLERANCE)
        substation_kw = formulated.feeder.substation_kw.at(point)
        loss_kw = substation_kw - learned.lossless_substation_kw(formulated.injections).at(point)
        return substation_kw, loss_kw, list(breaches)


def _greatest_of_its_array(point: Floats, origins: Origins) -> Floats:
    greatest = np.zeros(len(origins.arrays))
    np.maximum.at(greatest, origins.array, abs(point))
    return np.asarray(greatest[origins.array])


def _reversed_bands(market: Market, substation_kw: Floats, doubt_kw: Floats) -> Sequence[Breach]:
    """Regulation promises lower <= baseline <= upper at the substation, losses included."""
    if len(market.scenarios) == 1:
        return []
    origin, ordered_kw = Origin(BAND, market.shape, market.axes), substation_kw.copy()
    ordered_kw[UPPER] = np.maximum(substation_kw[UPPER], substation_kw[BASELINE])
    ordered_kw[LOWER] = np.minimum(substation_kw[LOWER], substation_kw[BASELINE])
    excess_kw, size_kw = substation_kw - ordered_kw, np.maximum(abs(ordered_kw), 1.0)
    allowed_kw = _BAND_TOLERANCE_KW + SOURCE_TOLERANCE * size_kw + doubt_kw + doubt_kw[BASELINE]
    return [
        Breach(origin, int(entry), float(excess_kw.flat[entry]), float(size_kw.flat[entry]), "kW")
        for entry in np.flatnonzero(abs(excess_kw) > allowed_kw)
    ]
