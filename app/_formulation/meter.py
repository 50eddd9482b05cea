"""The connection's limits and the demand charge. Both rest on the substation's power, which the judge takes from AC."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.functions import greatest
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.fleet import Installed
from flexwright.dsl._scheduling.market import BASELINE, Market

DEMAND = "demand"
"""The name of the demand charge among the costs."""

DEMAND_KEY = ("tariff", "demand_per_kw")
"""The key of its margin among the soft limits."""


@dataclass(frozen=True, eq=False)
class Meter:
    limits: tuple[Origin, ...] = ()  # of the connection
    covered_kw: Expression | None = None  # the peak that is paid for under a risk

    @staticmethod
    def of(model: Model, market: Market, substation_kw: Expression, *, is_at_risk: bool) -> Meter:
        """Adds to `model`, with p the substation's power as `(scenarios, steps)`::

        -export ≤ p ≤ import
        demand = price · (max(so far, covered, p[baseline, 0], p[baseline, 1], ...) - so far)
        """
        limits, covered_kw = [], None
        for name, sign, limit_kw in (("import_kw", 1, market.import_kw), ("export_kw", -1, market.export_kw)):
            if limit_kw is not None:
                origin = Origin(f"connection.{name}", market.shape, market.axes, model.locate(("connection", name)))
                model.require(origin, sign * substation_kw <= limit_kw)
                model.wordings.append((origin, partial(_too_small, name, limit_kw)))
                limits.append(origin)
        if market.demand_per_kw:
            if is_at_risk:
                covered_kw = model.variable(Origin("tariff.covered_kw", (1,)), market.peak_so_far_kw)
            least_kw = [market.peak_so_far_kw] if covered_kw is None else covered_kw
            peak_kw = greatest(model.own(concatenate([least_kw, substation_kw[BASELINE]])), "tariff.peak_kw")
            model.add_cost(DEMAND, peak_kw - market.peak_so_far_kw, market.demand_per_kw)
        return Meter(tuple(limits), covered_kw)

    def cover_errors(self, model: Model, market: Market, substation_kw: Expression, fleet: Sequence[Installed]) -> None:
        """The draw stays within the peak that is paid for, at the problem's risk.

        A higher peak breaks nothing, so it takes no share of the limits' risk.
        """
        if self.covered_kw is not None:
            errors_kw = [unit.error_kw[BASELINE].sum(-1) for unit in fleet if unit.error_kw is not None]
            actual_kw = model.own(substation_kw)[BASELINE] - sum(errors_kw[1:], errors_kw[0])
            origin = Origin("tariff.peak_kw.under_errors", actual_kw.shape, (market.horizon.axis,))
            rows = model.as_rows(origin, actual_kw <= self.covered_kw)
            model.soft_limits.append((DEMAND_KEY, rows, rows))


def _too_small(name: str, limit_kw: Floats, index: tuple[int, ...], excess_kw: float) -> str:
    verb, remedy = (
        ("draw", "draw less in that step") if name == "import_kw" else ("feed in", "let a plant be curtailed")
    )
    return (
        f"allows {limit_kw[index[1]]:.4g} kW, and the site must {verb} {limit_kw[index[1]] + excess_kw:.4g} kW. "
        f"Raise {name} by {excess_kw:.4g} kW, or {remedy}."
    )
