"""The branch flow model with its second-order cone relaxation (Farivar and Low, 2013), in per unit."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, between, stack
from flexwright.dsl._algebra.model import Model, plainly
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._base.arrays import Floats, selector
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.market import BASELINE, Market
from flexwright.grid._circuit import BASE_KVA
from flexwright.grid._grid import CURRENT, HIGH_VOLTAGE, LOW_VOLTAGE, Grid
from flexwright.grid._models.formulation import Formulation, Margins, model_error, voltage_wording

_TIGHT = 1e-5  # invented losses in one step, as a share of the greatest flow
_NO_BOUND = "a bound on the feeder's power, and `model: socp` gives none. Set feeder.model to ac or lindistflow."


def formulate_socp(model: Model, market: Market, grid: Grid, injections: Injections, margins: Margins) -> Formulation:
    """Write the relaxed branch flow equations, in variables of shape `(scenarios, steps, fed buses)`.

    The line that feeds bus j from its parent i takes in S = p + jq and has the squared current l. With v the
    squared voltage, and u = v_i / ratio² its value behind the tap::

        v_j = u - 2 (r p + x q) + |z|² l
        S - z l = shunt_j v_j - injection_j + Σ S_k    over the children k of j
        p² + q² ≤ l u,  written as  ‖(2p, 2q, l - u)‖ ≤ l + u

    Physics has equality in the last. Any slack in it is current, and so loss, that does not exist.
    """
    network = grid.balanced
    fed = np.flatnonzero(~network.is_slack)
    axes = (*market.axes, Axis("bus", np.take(network.buses, fed).tolist()))
    origin = Origin("feeder", (*market.shape, len(fed)), axes, model.locate(("feeder",)), if_unbounded=_NO_BOUND)
    margin = np.broadcast_to(margins, (*market.shape, 3, len(network)))[..., fed]
    at_child, at_parent = selector(fed, len(network)), selector(network.parent[fed], len(network))
    impedance = network.impedance_pu[fed]
    rating = network.rating_kva.min(axis=0) / BASE_KVA

    p, q = model.variable(origin.part("p_pu")), model.variable(origin.part("q_pu"))
    current2, voltage2 = model.variable(origin.part("current2_pu")), model.variable(origin.part("voltage2_pu"))
    slack_pu = network.slack_pu if grid.slack_pu is None else grid.slack_pu[:, None] * network.is_slack
    bus_voltage2 = voltage2 @ at_child + slack_pu**2
    sending2 = bus_voltage2[..., network.parent[fed]] / network.ratio[fed] ** 2
    drop = 2 * (impedance.real * p + impedance.imag * q) - abs(impedance) ** 2 * current2
    model.require(origin.part("ohms_law"), voltage2 == sending2 - drop)
    model.cones.append(
        model.as_cones(origin.part("power"), stack([current2 + sending2, 2 * p, 2 * q, current2 - sending2], -1))
    )

    shunt_kva = network.nominal_shunt_kva
    placement = network.placement(injections.buses)

    def balance(name: str, flow: Expression, power: Expression, part: Callable[[Any], Floats]) -> Expression:
        """Require the real or imaginary `part` of the balance, and return what each bus draws and passes on."""
        net_kva = bus_voltage2 * part(shunt_kva) - power @ placement - part(grid.fixed_injection_kva)
        demand: Expression = net_kva / BASE_KVA + flow @ at_parent
        model.require(origin.part(f"balance_{name}"), flow - part(impedance) * current2 == demand[..., fed])
        return demand

    demand_pu = balance("p", p, injections.kw, np.real)
    balance("q", q, injections.kvar, np.imag)

    lower = grid.voltage_pu[0, fed] + margin[:, :, LOW_VOLTAGE]
    upper = grid.voltage_pu[1, fed] - margin[:, :, HIGH_VOLTAGE]
    voltages, currents = origin.part("voltage"), origin.part("current")
    model.wordings += [(voltages, voltage_wording(grid.voltage_pu[:, fed], 1.0, None)), (currents, plainly)]
    model.require(voltages, between(lower**2, voltage2, upper**2))
    model.require(currents, between(-np.inf, current2, (rating[fed] * (1 - margin[:, :, CURRENT])) ** 2))
    if market.loss_per_kwh.any():
        loss_kw = BASE_KVA * current2[BASELINE] @ impedance.real
        model.add_cost("losses", market.horizon.step_h * market.loss_per_kwh * loss_kw)

    def needed_margins(point: Floats, excess: Floats) -> Floats:
        loading = np.sqrt(np.maximum((current2 @ at_child).at(point), 0.0)) / rating
        return model_error(grid.excess(np.sqrt(np.maximum(bus_voltage2.at(point), 0.0)), loading), excess)

    def caveats(point: Floats) -> list[str]:
        # On a feeder of a few watts, a solver's tolerance can also hide losses.
        invented_current2 = abs(current2.at(point) - (p.at(point) ** 2 + q.at(point) ** 2) / sending2.at(point))
        invented_kw = BASE_KVA * invented_current2 @ impedance.real
        tight_kw = _TIGHT * BASE_KVA * np.hypot(p.at(point), q.at(point)).max()
        if (BASE_KVA * invented_current2 @ abs(impedance)).max() <= tight_kw:
            return []
        scenario, step = np.unravel_index(invented_kw.argmax(), invented_kw.shape)
        return [
            f"The SOCP relaxation is not tight in {max(1, (invented_kw > tight_kw).any(axis=0).sum())} steps: "
            f"it invents up to {invented_kw.max():,.1f} kW of losses (step {step}, {market.scenarios[scenario]}). "
            "So its own cost is only a bound; trust the cost under AC."
        ]

    return Formulation(
        BASE_KVA * demand_pu[..., network.is_slack].sum(-1),
        needed_margins,
        caveats=caveats,
        bounds_the_truth=True,
        is_loose=lambda point: bool(caveats(point)),
    )
