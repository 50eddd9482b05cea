"""A building's temperatures, heat pumps and comfort bands, and the heat that flows between them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from flexwright.dsl._algebra.expression import Expression, stack
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._scheduling.device import Unmanaged
from flexwright.dsl._scheduling.site import Site
from flexwright.dsl._scheduling.thermal.comfort import Comfort
from flexwright.dsl._scheduling.thermal.heat_pump import HeatPump, Mode
from flexwright.dsl._scheduling.thermal.nodes import MAIN, Node, has, heat_shares, network_of, parts_of
from flexwright.dsl._scheduling.thermal.parts import WHOLE, Part
from flexwright.dsl._scheduling.thermal.rc_network import RcNetwork
from flexwright.dsl._scheduling.thermal.thermostat import Thermostat, controlled


class Zones:
    """Lists and first axes run over the main zone and then the nodes."""

    def __init__(self, site: Site, nodes: Mapping[str, Node], mode: Mode, *, exact: bool) -> None:
        self._site, self._nodes, self._is_exact = site, nodes, exact
        self._parts = parts = parts_of(site, nodes)
        self.comforts = {part: Comfort(site, part) for part in parts if part == WHOLE or has(site, part, "comfort_c")}
        self.initial_c = np.array([site.number(part.key("initial_c")) for part in parts])
        self.outdoor_c = site.series("outdoor_c")
        self.gains_kw = np.array([site.series(part.key("gains_kw")) for part in parts])

        for key in [part.key(name) for part in parts for name in ("cooling_max_kw", "cooling_cop") if mode != "both"]:
            site.insist(key, np.array(not site.given(key)), "serves only `mode: both`", "Set that, or remove this.")
        heated = [part for part in parts[1:] if has(site, part, "max_kw")]
        self.pumps = {WHOLE: HeatPump(site, WHOLE, mode, f"{MAIN}_p_kw" if heated else "p_kw")}
        self.pumps |= {part: HeatPump(site, part, mode) for part in heated}
        self.p_kw = self._total_kw() if heated else self.pumps[WHOLE].p_kw
        self.decisions = {"p_kw": self.p_kw}
        for pump in self.pumps.values():
            self.decisions |= pump.quantities
        self.totals = ["p_kw"] * bool(heated) + [pump.name for pump in self.pumps.values() if mode == "both"]

        self.states_c = {part: site.state(part.named("temperature_c")) for part in parts}
        self.before_c = list(map(site.before, self.states_c.values(), self.initial_c))

    def _total_kw(self) -> Expression:
        """A variable, so that a schedule whose total is not the sum of its parts breaks a constraint."""
        site, pumps = self._site, self.pumps.values()
        p_kw = site.variable("p_kw", site.shape, 0.0, sum(pump.most_kw for pump in pumps))
        site.require("total_power", p_kw == sum(pump.p_kw for pump in pumps))
        return p_kw

    @cached_property
    def _network(self) -> tuple[RcNetwork, Floats]:
        return network_of(self._site, self._nodes, exact=self._is_exact)

    @cached_property
    def _idle_kw(self) -> Floats:
        """The q of `RcNetwork` while the heat pumps rest, as `(nodes, steps, units)`."""
        return np.asarray(self.gains_kw + self._network[1][:, None] * self.outdoor_c)

    @cached_property
    def _thermostats(self) -> list[Thermostat]:
        thermostats, main_shares = [], heat_shares(self._site, self._parts)
        for part, pump in self.pumps.items():
            node = self._parts.index(part)
            shares = np.eye(len(self._parts))[:, [node]] if node else main_shares
            band_c = self.comforts[part].band_c
            thermostats.append(Thermostat(pump, node, band_c, pump.heat_per_kw(self.outdoor_c), shares))
        return thermostats

    def after_c(self, heat_kw: Sequence[Expression] | None = None) -> list[Expression]:
        """Each temperature after the step. The heat into each node is that of the heat pumps, unless it is given."""
        heat_kw = self._pumped_kw() if heat_kw is None else heat_kw
        total_kw = [own_kw + idle_kw for own_kw, idle_kw in zip(heat_kw, self._idle_kw, strict=True)]
        return self._network[0].after_c(self.before_c, total_kw)

    def _pumped_kw(self) -> list[Any]:
        heat_kw: list[Any] = [0.0] * len(self._parts)
        for one in self._thermostats:
            for node in np.flatnonzero(one.shares.any(axis=1)):
                for way, p_kw in one.pump.powers_kw.items():
                    heat_kw[node] = p_kw * (one.heat_per_kw[way] * one.shares[node]) + heat_kw[node]
        return heat_kw

    def advance(self, after_c: Sequence[Expression]) -> dict[Part, Expression]:
        return {
            part: self._site.advance(part.named("dynamics"), state_c, own_c)
            for (part, state_c), own_c in zip(self.states_c.items(), after_c, strict=True)
        }

    def plain_control(self) -> Unmanaged:
        """At a power factor of 1. It has the discomfort's cost where the power does not determine the temperatures."""
        self._site.checked()
        p_kw, temperatures_c = controlled(self._network[0], self.initial_c, self._idle_kw, self._thermostats)
        soft = {part: one for part, one in self.comforts.items() if one.is_soft}
        actual_c, cost = dict(zip(self._parts, temperatures_c, strict=True)), None
        if soft and sum(len(pump.powers_kw) for pump in self.pumps.values()) > 1:
            cost = sum(one.cost_of(actual_c[part]) for part, one in soft.items())
        return Unmanaged(-p_kw, cost, all(one.allows(actual_c[part]) for part, one in self.comforts.items()))

    def drifts_c(self) -> dict[Part, Expression]:
        """How far errors carry each temperature from its plan, as `(steps, units)`, while power keeps to the schedule.

        drift[t] = A drift[t - 1] + B (outdoor_error[t] / R + gains_error[t]), with gains in the main zone only
        """
        network, outer_kw_per_c = self._network
        outdoor_error_c = self._site.error("outdoor_error_c", shared=True)
        errors_kw = [outdoor_error_c * own for own in outer_kw_per_c]
        errors_kw[0] = errors_kw[0] + self._site.error("gains_error_kw", shared=False)
        drifts_c: list[list[Any]] = [[0.0] * len(errors_kw)]
        for step in range(self._site.horizon.steps):
            drifts_c.append(network.after_c(drifts_c[-1], [error_kw[step] for error_kw in errors_kw]))
        return {part: stack([own[node] for own in drifts_c[1:]]) for node, part in enumerate(self._parts)}

    def carry(self, done: Mapping[str, Floats]) -> dict[str, Floats]:
        carried = {part.key("initial_c"): done[part.named("temperature_c")][-1] for part in self._parts}
        for pump in self.pumps.values():
            carried |= pump.carry(done)
        return carried
