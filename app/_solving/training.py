"""Trains the networks that a learned feeder lacks."""

from __future__ import annotations

import time
from dataclasses import replace

import numpy as np

from flexwright._formulation.adjustments import Adjustments
from flexwright._formulation.case import Case
from flexwright._solving.attempt import attempt
from flexwright.dsl._algebra.distributions import Normal, Polyhedron
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._base.arrays import Ints
from flexwright.dsl._base.cache import fingerprint
from flexwright.dsl._base.errors import InputError, under
from flexwright.dsl._base.progress import Stopwatch, log
from flexwright.dsl._scheduling.feeder import Learned
from flexwright.dsl._scheduling.fleet import Injections
from flexwright.dsl._scheduling.options import SolveOptions
from flexwright.grid._models.learned import LearnedFeeder, NetworkSet
from flexwright.grid._readers.learned import trained_limits, with_only_active_buses
from flexwright.learning._sampling import InjectionRanges
from flexwright.learning._task import PlantErrors, TrainingTask
from flexwright.learning._trained import Trained, recall, remember
from flexwright.learning._training import train_networks

_METHOD_VERSION = 1  # raise it when training changes, so that cached networks are not reused
_NORMAL_DRAWS = 5000
_REFINEMENT_S = 20.0


def with_trained_networks(case: Case, options: SolveOptions, watch: Stopwatch) -> tuple[Case, list[Trained]]:
    if case.learned is None or case.learned.sets:
        return case, []
    with watch.stage("train"):
        feeder = (
            case.learned
            if case.history
            else with_only_active_buses(case.learned, [bus for unit in case.fleet for bus in unit.buses])
        )
        found = {state: _networks_for(case, feeder, state, options) for state in feeder.state_steps}
    trained = replace(feeder, is_given=False, sets={state: _as_set(networks) for state, networks in found.items()})
    return replace(case, learned=trained), [network for networks in found.values() for network in networks]


def _as_set(networks: list[Trained]) -> NetworkSet:
    losses = [network for network in networks if network.card.role.endswith("loss")]
    return NetworkSet([network.surrogate() for network in networks if network not in losses], losses[0].surrogate())


def training_task(case: Case, feeder: LearnedFeeder, state: str, seed: int) -> TrainingTask:
    assert case.feeder is not None and case.market is not None
    declared, model = case.feeder.learned or Learned(), case.model.copy()
    injections = Injections.of(model, case.market, case.fleet)
    placement = feeder.placement(injections.buses)
    with under("feeder", "learned", "history"):
        history = case.history.readings(case.feeder, declared.ratings_ka, state) if case.history else None
    limits, grid = trained_limits(case.feeder), None if history else case.grid
    errors = _plant_errors(case, injections, seed)
    if errors and not (
        case.feeder.voltage_pu or declared.ratings_ka or case.feeder.max_current_ka or (grid and grid.has_limits)
    ):
        raise InputError("the feeder has no limit to put a risk on. Give voltage_pu or max_current_ka.", ("feeder",))
    unit_ranges = InjectionRanges.of(model, case.fleet, injections)
    return TrainingTask(
        feeder.buses,
        placement,
        feeder.fixed_kva,
        feeder.state_steps[state],
        unit_ranges,
        declared.training,
        seed,
        state,
        limits,
        grid,
        history,
        errors,
    )


def _plant_errors(case: Case, injections: Injections, seed: int) -> PlantErrors | None:
    if (risk := case.risk_level({})) is None:
        return None
    units, terms = np.array(list(risk.plants.values())), RandomTerms(case.model)
    error_kw, scheduled_kw = injections.error_kw[0][:, units], injections.kw[0][:, units]
    entries = terms.entries(error_kw.matrix)
    distribution = terms.distribution(entries, seed)
    assert not isinstance(distribution, Polyhedron)
    draws = (
        distribution.draw(_NORMAL_DRAWS, np.random.default_rng(seed))
        if isinstance(distribution, Normal)
        else distribution.values
    )
    exposure, ones = terms.split(error_kw, entries)[1], np.ones(error_kw.matrix.shape[1])
    per_kw = (exposure.at(ones) - exposure.offset) / np.maximum(
        (scheduled_kw.at(ones) - scheduled_kw.offset)[..., None], 1e-300
    )
    relative, fixed_kw = (np.moveaxis(part @ draws.T, -1, 0) for part in (per_kw, exposure.offset))
    sources = [unit.behaviour.error or unit.behaviour.forecast for unit in case.fleet if unit.error_kw is not None]
    q_per_p = np.concatenate([source.q_per_p for source in sources if source])
    return PlantErrors(units, list(risk.plants), relative, fixed_kw, q_per_p, risk.epsilon)


def _networks_for(case: Case, feeder: LearnedFeeder, state: str, options: SolveOptions) -> list[Trained]:
    def optimiser(networks: list[Trained]) -> tuple[Ints, np.ndarray] | None:
        log.info("Looking for the surrogates' mistakes where the optimiser goes")
        candidate, quick = (
            replace(case, learned=replace(feeder, sets=dict.fromkeys(feeder.state_steps, _as_set(networks)))),
            SolveOptions(effort="fast", seed=options.seed),
        )
        tried = attempt(candidate, quick, Adjustments(), time.monotonic() + _REFINEMENT_S, Stopwatch())
        if tried.solution.point is None:
            return None
        unit_kva = tried.formulated.unit_kva(tried.solution.point)[:, task.steps]
        return np.tile(task.steps, len(unit_kva)), unit_kva.reshape(len(unit_kva) * unit_kva.shape[1], -1)

    task = training_task(case, feeder, state, options.seed)
    # Refinement follows the optimum, so the rest of the problem is part of what the networks are made from.
    steering = [case.market, case.model.rows, case.model.total_cost().matrix] if task.refinements else []
    key = fingerprint(_METHOD_VERSION, replace(task, options=dict(task.options)), steering)  # type: ignore[arg-type]
    if (networks := recall(key)) is None:
        remember(key, networks := train_networks(task, optimiser))
    else:
        log.info("Using networks from an earlier training on the same content")
    return networks
