"""The chance pass: group the limits by scope, and hand each group to its method."""

from __future__ import annotations

import numpy as np

from flexwright.compilers._chance.group import Counterpart, Limits, Request
from flexwright.compilers._chance.polyhedron import GivenSet
from flexwright.compilers._chance.split import RandomTerms
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.dsl._blocks import Rows
from flexwright.dsl._errors import InputError
from flexwright.dsl._expression import Expression, concatenate
from flexwright.dsl._model import Chance, Model
from flexwright.dsl._options import SolveOptions
from flexwright.dsl._origins import Origins
from flexwright.dsl._plugins import Registry
from flexwright.dsl._random import Normal, Polyhedron

METHODS = Registry(
    "flexwright.chance_methods",
    "chance method",
    {name: f"flexwright.compilers._chance.{name}:{name}" for name in ("gaussian", "quantile")},
)


def lower_chances(model: Model, options: SolveOptions, ledger: Ledger) -> None:
    chances, model.chances = model.chances, []
    terms = RandomTerms(model)
    for chance in chances:
        try:
            _lower(model, chance, terms, options, ledger)
        except InputError as error:
            raise chance.rows.origins.arrays[0].refusal(str(error)) from None


def _one_sided(model: Model, rows: Rows) -> tuple[Expression, Origins]:
    """The rows as values that must be at most 0."""
    above, below = rows[np.isfinite(rows.upper)], rows[np.isfinite(rows.lower)]
    values = concatenate([Expression(model, above.matrix, -above.upper), Expression(model, -below.matrix, below.lower)])
    return values, Origins.join([above.origins, below.origins])


def _lower(model: Model, chance: Chance, terms: RandomTerms, options: SolveOptions, ledger: Ledger) -> None:
    uncertain = terms.count_in_rows(chance.rows.matrix) > 0
    model.rows.append(chance.rows[~uncertain])
    values, origins = _one_sided(model, chance.rows[uncertain])
    risk = chance.risk
    steps = origins.steps() * (risk.scope != "horizon")
    for step in np.unique(steps):
        group = values[steps == step]
        entries = terms.entries(group.matrix)
        distribution = terms.distribution(entries, options.seed)
        counterpart: Counterpart
        if isinstance(distribution, Polyhedron):
            name, counterpart = "polyhedron", GivenSet(distribution)
            counterpart.support(np.vstack([np.eye(len(entries)), -np.eye(len(entries))]))
        else:
            name = (
                risk.method if risk.method != "auto" else "gaussian" if isinstance(distribution, Normal) else "quantile"
            )
            request = Request(distribution, risk.epsilon, risk.scope != "individual", len(group), options.seed)
            counterpart = METHODS.load(name)(request)
        counterpart.enforce(Limits(*terms.split(group, entries), origins[steps == step], model, ledger))
    if len(steps):
        ledger.records.append(PassRecord(name, chance.name, counterpart.guarantee, counterpart.assumption))
