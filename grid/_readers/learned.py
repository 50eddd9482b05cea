"""Checks a `learned` section against the feeder, and loads the networks that it names."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright.dsl._base.errors import Faults, InputError, listing, under
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.series import step_values, unit_values
from flexwright.dsl._scheduling.feeder import Feeder, Learned, Networks
from flexwright.dsl._surrogates.surrogate import Surrogate, as_surrogate
from flexwright.grid._grid import Grid
from flexwright.grid._models.learned import LearnedFeeder, NetworkSet


def trained_limits(feeder: Feeder) -> dict[str, list[float]]:
    return {
        "voltage_pu": list(feeder.voltage_pu or ()),
        "max_current_ka": [feeder.max_current_ka] if feeder.max_current_ka else [],
    } | ({"max_unbalance": [feeder.max_unbalance]} if feeder.max_unbalance else {})


def read_learned(feeder: Feeder, horizon: Horizon, grid: Grid | None, metered_buses: list[str] | None) -> LearnedFeeder:
    learned = feeder.learned or Learned()
    states = np.array(learned.states or [""] * horizon.steps)
    if len(states) != horizon.steps or (learned.states and grid):
        raise InputError("give one state for each step, and no `source`, which has a single topology.", ("states",))
    state_steps = {str(state): np.flatnonzero(states == state) for state in dict.fromkeys(states)}
    sets = _given_sets(learned, list(state_steps))
    networks = [net for one in sets.values() for net in (*one.distances, one.loss_kw) if net]
    if not sets and not grid and metered_buses is None:
        raise InputError("there is nothing to learn from. Give `history`, networks, or the feeder's `source`.")

    card_buses = next((net._card.buses for net in networks if net._card), None)
    buses = (
        (learned.buses if sets else None)
        or card_buses
        or metered_buses
        or (list(grid.network.buses) if grid and not sets else None)
    )
    if not buses or len(set(buses)) < len(buses):
        raise InputError("list the buses whose injections the networks take, each once, in their order.", ("buses",))
    faults = Faults()
    for network in networks:
        with faults.gather():
            _check_network(network, buses, feeder)
    faults.raise_any()

    if grid:
        with under("buses"):
            fixed_kva = grid.fixed_injection_kva[:, grid.network.index(buses)]
        unseen_kw = grid.network.shunt_kw + fixed_kva.real.sum(axis=1) - grid.fixed_injection_kva.real.sum(axis=1)
        return LearnedFeeder(buses, fixed_kva, unseen_kw, state_steps, True, sets, network=grid.network)
    fixed_kva = -_forecast_load_kva(feeder, learned, horizon, buses)
    return LearnedFeeder(buses, fixed_kva, np.zeros(horizon.steps), state_steps, False, sets)


def _forecast_load_kva(feeder: Feeder, learned: Learned, horizon: Horizon, buses: list[str]) -> np.ndarray:
    loads = []
    for name in ("load_kw", "load_kvar"):
        with under(name):
            if (series := getattr(learned, name)) is None:
                raise InputError("with no `source`, give the fixed load's forecast: a file with a column for each bus.")
            loads.append(unit_values(series, horizon, buses) * step_values(feeder.load_scale, horizon)[:, None])
    load_kw, load_kvar = loads
    return np.asarray(load_kw + 1j * load_kvar)


def with_only_active_buses(feeder: LearnedFeeder, device_buses: list[str]) -> LearnedFeeder:
    """Networks that are trained by simulation need no input for a bus with neither a load nor a device."""
    active = feeder.fixed_kva.any(axis=0) | (feeder.placement(device_buses).sum(axis=0) > 0)
    return replace(feeder, buses=np.array(feeder.buses)[active].tolist(), fixed_kva=feeder.fixed_kva[:, active])


def _given_sets(learned: Learned, states: list[str]) -> dict[str, NetworkSet]:
    def load(networks: Networks) -> NetworkSet:
        faults, loaded = Faults(), []
        keyed = [(("safe_distance", at), source) for at, source in enumerate(networks.safe_distance)]
        for key, source in [*keyed, (("loss_kw",), networks.loss_kw)]:
            with faults.gather(*key):
                loaded.append(None if source is None else as_surrogate(source))
        faults.raise_any()
        *distances, loss_kw = loaded
        if loss_kw and loss_kw.output_size != 1:
            raise InputError("this network must have one output: the losses in kW.", ("loss_kw",))
        return NetworkSet([network for network in distances if network], loss_kw)

    if learned.by_state:
        if missing := [state for state in states if state not in learned.by_state]:
            raise InputError(f"there are no networks for the state {missing[0]!r}. Check `states`.", ("by_state",))
        sets = {}
        for state in states:
            with under("by_state", state):
                sets[state] = load(learned.by_state[state])
        if len({sum(network.output_size for network in one.distances) for one in sets.values()}) > 1:
            raise InputError("every state must have the same number of safe distances.", ("by_state",))
        return sets
    return dict.fromkeys(states, load(learned)) if learned.safe_distance or learned.loss_kw is not None else {}


def _check_network(network: Surrogate, buses: list[str], feeder: Feeder) -> None:
    card = network._card
    if card and card.buses != buses:
        raise InputError(
            f"{network.name} was trained on other buses, or in another order: {listing(card.buses)}. Leave `buses` out."
        )
    if network.input_size != 2 * len(buses) + (len(card.plants) if card else 0):
        raise InputError(
            f"{network.name} takes {network.input_size} inputs, but {len(buses)} buses give {2 * len(buses)}: "
            "kW, then kvar. List the buses it was trained on."
        )
    guarded = {
        "voltage": ["voltage_pu", "max_unbalance"],
        "current": ["max_current_ka"],
        "loss": [],
        "expected_loss": [],
    }
    for name, limit in trained_limits(feeder).items():
        if card and limit and name in guarded.get(card.role, [name]) and card.limits.get(name) != limit:
            raise InputError(f"{network.name} was trained for another {name}: {card.limits.get(name)}. Train it again.")
