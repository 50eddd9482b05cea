"""Thermostats: on an RC network, or simulated on whatever expression gives the next temperature."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._scheduling.market import BASELINE
from flexwright.dsl._scheduling.thermal.heat_pump import COOLING, HEATING, HeatPump
from flexwright.dsl._scheduling.thermal.rc_network import RcNetwork
from flexwright.dsl._scheduling.thermal.switching import Relay

_LEVELS = np.linspace(0.0, 1.0, 17)[:, None]  # tried at once, across the range of power that is left
_ROUNDS = 3
_SWEEPS = 50


@dataclass(frozen=True, eq=False)
class Thermostat:
    """It works a heat pump to keep one node within a band. Series are `(steps, units)`."""

    pump: HeatPump
    node: int
    band_c: tuple[Floats, Floats]
    heat_per_kw: dict[int, Floats]  # for each way in which the pump works
    shares: Floats  # (nodes, units): where the heat goes

    def answer(self, step: int, idle_c: Floats, c_per_kw: Floats, relay: Relay | None) -> tuple[Floats, Floats]:
        """The power and the heat, where the node would come to `idle_c`, and rises by `c_per_kw` of heat.

        p = clip((edge - idle) / (±c_per_kw COP), 0, max_kw), as far as the relay allows.
        """
        lower_c, upper_c = (end[step] for end in self.band_c)
        gap_c = np.clip(idle_c, lower_c, upper_c) - idle_c
        heat_kw = np.divide(gap_c, c_per_kw, out=np.zeros(len(gap_c)), where=c_per_kw > 0)
        cops, max_kw = ({way: x[step] for way, x in own.items()} for own in (self.heat_per_kw, self.pump.max_kw))
        p_kw = np.sum([np.clip(heat_kw / cops[way], 0.0, max_kw[way]) for way in cops], axis=0)
        p_kw = relay.allowed_kw(step, p_kw) if relay else p_kw
        if len(cops) == 1:
            return p_kw, p_kw * next(iter(cops.values()))
        heats = ((idle_c <= (lower_c + upper_c) / 2) & (p_kw <= max_kw[HEATING])) | (p_kw > max_kw[COOLING])
        return p_kw, p_kw * np.where(heats, cops[HEATING], cops[COOLING])


def controlled(
    network: RcNetwork, initial_c: Floats, idle_kw: Floats, thermostats: Sequence[Thermostat]
) -> tuple[Floats, Floats]:
    """The thermostats' total power as `(steps, units)`, and the temperatures as `(nodes, steps, units)`.

    `idle_kw` is the heat that reaches each node without them. Zones warm each other within a step, so the thermostats
    answer in turn until none changes its mind.
    """
    relays = [Relay(one.pump.switch) if one.pump.switch else None for one in thermostats]
    rises = [(network.c_per_kw * one.shares).sum(axis=1) for one in thermostats]
    total_kw, temperatures_c, now_c = np.empty(idle_kw.shape[1:]), np.empty(idle_kw.shape), initial_c
    for step in range(len(total_kw)):
        now_c = np.array(network.after_c(list(now_c), list(idle_kw[:, step])))
        p_kw, heat_kw = np.zeros((2, len(thermostats), idle_kw.shape[-1]))
        for _ in range(_SWEEPS):
            last_kw = heat_kw.copy()
            for at, (one, rise) in enumerate(zip(thermostats, rises, strict=True)):
                idle_c = now_c - rise * heat_kw[at]
                p_kw[at], heat_kw[at] = one.answer(step, idle_c[one.node], rise[one.node], relays[at])
                now_c = idle_c + rise * heat_kw[at]
            if len(thermostats) == 1 or np.allclose(heat_kw, last_kw, rtol=1e-10, atol=0):
                break
        for relay, own_kw in zip(relays, p_kw, strict=True):
            if relay:
                relay.record(own_kw)
        total_kw[step], temperatures_c[:, step] = p_kw.sum(axis=0), now_c
    return total_kw, temperatures_c


def simulated_kw(
    model: Model, pump: HeatPump, state_c: Expression, after_c: Expression, edge_c: Floats
) -> tuple[Floats, Floats] | None:
    """In each step the least power that keeps `after_c` within the edge, or else the most. All are `(steps, units)`.

    Returns the power and the temperature. The pump works one way. There are none if the temperature
    depends on any other decision.
    """
    ((sign, max_kw),), relay = pump.max_kw.items(), Relay(pump.switch) if pump.switch else None
    switches = pump.switch.on.matrix.indices.reshape(max_kw.shape) if pump.switch else np.empty((len(max_kw), 0), int)
    point, units = np.full(model.width, np.nan), np.arange(max_kw.shape[1])
    powers, states = (variable.matrix.indices.reshape(max_kw.shape) for variable in (pump.p_kw[BASELINE], state_c))
    for step in range(len(max_kw)):
        response = _Response(model, after_c[step], powers[step], switches[step])
        if np.isnan(point[response.given]).any():
            return None
        low_kw, high_kw = np.zeros(len(units)), max_kw[step]
        for _ in range(_ROUNDS):
            tried_kw = low_kw + _LEVELS * (high_kw - low_kw)
            spare_c = sign * (response.at(point, tried_kw) - edge_c[step])
            is_enough = spare_c >= 0
            high = np.where(is_enough.any(axis=0), is_enough.argmax(axis=0), len(_LEVELS) - 1)
            low = np.where(is_enough.any(axis=0), np.maximum(high - 1, 0), high)
            low_kw, high_kw = tried_kw[low, units], tried_kw[high, units]
        rise_c = spare_c[high, units] - spare_c[low, units]
        share = np.divide(-spare_c[low, units], rise_c, out=np.zeros(len(units)), where=rise_c > 0)
        point[powers[step]] = low_kw + share * (high_kw - low_kw)
        if relay:
            point[powers[step]] = relay.allowed_kw(step, point[powers[step]])
            relay.record(point[powers[step]])
        point[states[step]] = response.at(point, point[powers[step]][None])[0]
    return (point[powers], point[states]) if np.isfinite(point[states]).all() else None


class _Response:
    """One step's temperatures as a function of its powers, through just the copies of surrogates that they need."""

    def __init__(self, model: Model, after_c: Expression, powers: Ints, switches: Ints) -> None:
        found = np.append(powers, switches)
        columns, copies = np.union1d(after_c.matrix.indices, found), []
        for call in reversed(model.calls):
            first = call.outputs[0, 0]
            read = columns[(first <= columns) & (columns <= call.outputs[-1, -1])]
            if len(needed := np.unique((read - first) // call.outputs.shape[1])):
                inputs, outputs = call.inputs[needed], call.outputs[needed].ravel()
                copies.append((call.predictor, inputs, outputs))
                found = np.append(found, outputs)
                columns = np.union1d(columns, np.append(inputs.matrix.indices, outputs))
        self.given = np.setdiff1d(columns, found)
        self._columns, self._powers = columns, np.searchsorted(columns, powers)
        self._switches = np.searchsorted(columns, switches)
        self._after = (model.own(after_c).matrix[:, columns], after_c.offset)
        self._copies = [
            (predictor, model.own(inputs).matrix[:, columns], inputs.offset.ravel(), np.searchsorted(columns, outputs))
            for predictor, inputs, outputs in reversed(copies)
        ]

    def at(self, point: Floats, tried_kw: Floats) -> Floats:
        """The temperatures for each row of powers, as `(tries, units)`."""
        values = np.tile(point[self._columns], (len(tried_kw), 1))
        values[:, self._powers] = tried_kw
        if len(self._switches):
            values[:, self._switches] = tried_kw > 0
        for predictor, matrix, offset, outputs in self._copies:
            inputs = ((matrix @ values.T).T + offset).reshape(-1, predictor.input_size)
            values[:, outputs] = predictor.predict(inputs).reshape(len(values), -1)
        return np.asarray((self._after[0] @ values.T).T + self._after[1])
