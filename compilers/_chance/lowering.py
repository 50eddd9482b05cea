"""The chance pass: group the limits by step, fit a counterpart to each group, and keep the limits that can bind."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from flexwright.compilers._chance.group import Counterpart, Limits, Request
from flexwright.compilers._chance.necessary import NecessaryLimits
from flexwright.compilers._chance.polyhedron import GivenSet
from flexwright.compilers._chance.region import Region
from flexwright.compilers._cones import members, polygon_faces
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.dsl._algebra.blocks import Cones
from flexwright.dsl._algebra.distributions import Polyhedron
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.random_terms import RandomTerms
from flexwright.dsl._algebra.terms import Chance, interval
from flexwright.dsl._base.arrays import Floats, joined
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._base.registry import Registry
from flexwright.dsl._scheduling.options import SolveOptions

_BINDING = 1e-5  # of a limit's size; less slack than this is the solver's tolerance
_NAMES = ("auto", "gaussian", "moment", "quantile", "svc", "box", "hull", "bonferroni", "scenario", "saa", "cvar")
METHODS = Registry(
    "flexwright.chance_methods",
    "chance method",
    {name: f"flexwright.compilers._chance.{name}:{name}" for name in _NAMES},
)


def lower_chances(model: Model, options: SolveOptions, ledger: Ledger) -> None:
    chances, model.chances = model.chances, []
    if not chances:
        return
    lowering = _Lowering(model, RandomTerms(model), model.ranges(), options, ledger)
    for chance in chances:
        try:
            lowering.lower(chance)
        except InputError as error:
            raise InputError(str(error), chance.key, model.locate(chance.key)) from None


class _LoweredGroup(NamedTuple):
    counterpart: Counterpart
    total: int  # limits, with a disc counted as one
    kept: int  # those that can bind
    has_polygons: bool


@dataclass(frozen=True, eq=False)
class _Lowering:
    model: Model
    terms: RandomTerms
    ranges: tuple[Floats, Floats]
    options: SolveOptions
    ledger: Ledger

    @property
    def polygon_tolerance(self) -> float:
        """Finer than for other cones, since only the faces that a solution breaks become rows."""
        return self.options.cone_tolerance / 10

    def lower(self, chance: Chance) -> None:
        groups = self.terms.by_step(chance)
        if not groups:
            return
        sharing_steps = len(groups) if chance.risk.scope == "horizon" else 1
        epsilon = chance.risk.epsilon / sharing_steps
        lowered = [self._lower_group(chance, step, epsilon, *group) for step, group in groups.items()]
        total = sum(group.total for group in lowered)
        kept = sum(group.kept for group in lowered)
        counterpart = min((group.counterpart for group in lowered), key=lambda one: one.guarantee == "exact")
        detail, guarantee = counterpart.assumption, counterpart.guarantee
        if sharing_steps > 1:
            detail += " The steps share the risk equally."
            if guarantee == "exact":
                guarantee = "conservative"
        if chance.scales:
            scales = chance.scales.values()
            detail = f"Margins were tuned on draws, to {min(scales):.2f} to {max(scales):.2f} times the method's."
            guarantee = "statistical"
        name = "polyhedron" if isinstance(counterpart, GivenSet) else chance.risk.method
        words = "margins tuned on draws" if chance.scales else f"the `{name}` form of {chance.name}"
        is_empirical = getattr(counterpart, "is_empirical", False) and not chance.scales and sharing_steps == 1
        self.ledger.note(PassRecord(name, chance.name, guarantee, detail), words, keeps_bound=is_empirical)
        if kept < total:
            self.ledger.records.append(
                PassRecord(
                    "screening", chance.name, "exact", f"{total - kept:,} of {total:,} uncertain limits cannot bind."
                )
            )
        if any(group.has_polygons for group in lowered):
            detail = f"Line ratings are polygons inside their circles, within {100 * self.polygon_tolerance:g} %."
            self.ledger.note(
                PassRecord("polyhedral cones", chance.name, "conservative", detail), "polygons inside the line ratings"
            )

    def _lower_group(
        self, chance: Chance, step: int, epsilon: float, values: Expression, origins: Origins, discs: Cones | None
    ) -> _LoweredGroup:
        count = len(values)
        if discs is not None:
            values = concatenate([values, members(self.model, discs).reshape(-1)])
        entries = self.terms.entries(values.matrix)
        nominal, exposure = self.terms.split(values, entries)
        distribution = self.terms.distribution(entries, self.options.seed)
        limits = count + 2 * len(discs or ())  # a line can be overloaded in either direction
        used = np.union1d(nominal.matrix.indices, exposure.matrix.indices)
        used = np.setdiff1d(used, joined(self.model.probes, np.int64))
        decisions = int((self.ranges[0][used] < self.ranges[1][used]).sum())
        decisions = min(decisions, len(values) + int((np.diff(exposure.matrix.indptr) > 0).sum()))
        risk = chance.risk
        counterpart: Counterpart
        if isinstance(distribution, Polyhedron):
            counterpart = GivenSet(distribution)
        elif chance.is_relaxed:
            counterpart = NecessaryLimits(distribution, risk.epsilon)
        else:
            is_joint = risk.scope != "individual"
            counterpart = self._fit(
                chance, Request(distribution, epsilon, is_joint, limits, decisions, risk.confidence, self.options.seed)
            )
        if (scale := chance.scales.get(step, 1.0)) != 1 and not isinstance(distribution, Polyhedron):
            # Tuning stretches the errors about their mean: w becomes mean + scale (w - mean).
            nominal = nominal + exposure @ ((1 - scale) * distribution.mean)
            exposure = scale * exposure

        least, greatest = self._range(nominal, exposure, counterpart.reach)
        can_bind = np.flatnonzero(~(greatest[:count] <= 0))
        nominals, exposures, labels = [nominal[can_bind]], [exposure[can_bind]], [origins[can_bind]]
        kept = len(can_bind)
        if discs is not None and not chance.is_relaxed:
            faces, disc = polygon_faces(
                least[count:].reshape(-1, 3), greatest[count:].reshape(-1, 3), self.polygon_tolerance
            )
            nominals.append(faces @ nominal[count:])
            exposures.append(faces @ exposure[count:])
            labels.append(discs.origins[disc])
            kept += len(np.unique(disc))
        group = Limits(
            concatenate(nominals), concatenate(exposures), Origins.join(labels), self.model, self.ledger, self.ranges
        )
        if len(group):
            counterpart.enforce(group)
            self.ledger.binding[chance.key, step] = partial(_is_binding, counterpart, group)
        return _LoweredGroup(counterpart, count + len(discs or ()), kept, kept > len(can_bind))

    def _fit(self, chance: Chance, request: Request) -> Counterpart:
        """Steps with the same samples, and later rounds of repair, share one fit."""
        data = hash(request.samples().tobytes()) if not request.is_normal else request
        key = (data, chance.risk, request.epsilon, request.limits, request.decisions)
        if key not in chance.fitted:
            chance.fitted[key] = METHODS.load(chance.risk.method)(request)
        counterpart: Counterpart = chance.fitted[key]
        return counterpart

    def _range(self, nominal: Expression, exposure: Expression, reach: Floats) -> tuple[Floats, Floats]:
        """Bounds on `nominal + exposure @ w`, for `w` in the box `reach` of shape `(2, entries)`."""
        with np.errstate(invalid="ignore"):
            ends = np.array(interval(exposure, *self.ranges))
            corners = ends[:, None] * reach[:, None, :]  # (2, 2, limits, entries)
        corners = np.nan_to_num(corners, posinf=np.inf, neginf=-np.inf)  # 0 times infinity counts as 0
        least, greatest = interval(nominal, *self.ranges)
        return least + corners.min(axis=(0, 1)).sum(axis=1), greatest + corners.max(axis=(0, 1)).sum(axis=1)


def _is_binding(counterpart: Counterpart, limits: Limits, point: Floats, units: Floats) -> bool:
    if not isinstance(counterpart, Region):
        return True
    worst = limits.nominal.at(point) + counterpart.support(limits.exposure.at(point))
    return bool((worst > -_BINDING * limits._sizes(point, units)).any())
