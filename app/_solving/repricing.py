"""Solves a compiled problem again, where nothing but its prices has changed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from flexwright._formulation.case import Case, Formulated
from flexwright._search.optimise import optimise
from flexwright._search.solution import Solution
from flexwright._search.solve_model import controlled
from flexwright._solving.attempt import Attempt
from flexwright.compilers._exclusions import enforce_conflicts
from flexwright.compilers._pipeline import Compiled
from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._base.arrays import joined
from flexwright.dsl._base.progress import Stopwatch
from flexwright.dsl._scheduling.options import SolveOptions


def differs_only_in_prices(old: Case, new: Case) -> bool:
    """Both are bound. What an update did not touch is still the same object."""
    before, after = old.model, new.model
    if before.width != after.width or after.random_vectors or after.chains or any(not x.built_in for x in after.calls):
        return False
    if old.market and new.market and not np.array_equal(old.market.loss_per_kwh, new.market.loss_per_kwh):
        return False
    bounds = [[model.columns().lower, model.columns().upper] for model in (before, after)]
    terms = [[inputs for _, inputs in model.inputs_of_terms()] for model in (before, after)]
    return (
        (old.grid, old.learned, old.is_ac, old.fleet, before.maximize)
        == (new.grid, new.learned, new.is_ac, new.fleet, after.maximize)
        and np.array_equal(bounds[0], bounds[1])
        and _are_equal(before.rows, after.rows)
        and _are_equal(*terms)
    )


def _are_equal(old: Sequence[Rows | Expression], new: Sequence[Rows | Expression]) -> bool:
    def numbers(block: Rows | Expression) -> list[Any]:
        constants = [block.lower, block.upper] if isinstance(block, Rows) else [block.offset]
        return [block.matrix.indptr, block.matrix.indices, block.matrix.data, *constants]

    return len(old) == len(new) and all(
        one is other or all(map(np.array_equal, numbers(one), numbers(other)))
        for one, other in zip(old, new, strict=True)
    )


def solve_repriced(
    old: Attempt, case: Case, options: SolveOptions, deadline: float, watch: Stopwatch, start: Solution
) -> Attempt | None:
    """None unless it ends with a point. Everything else is for the whole pipeline to find out."""
    if old.compiled.source is not old.formulated.model or old.backend == "arrow":  # the search changed the model
        return None
    with watch.stage("compile"):
        formulated = case.repriced(old.formulated)
        compiled = _with_costs_of(old.compiled, formulated) if formulated else None
    if formulated is None or compiled is None:
        return None
    with watch.stage("solve"):
        solution = optimise(compiled, controlled(old.backend, options), options, deadline, start)
    if solution.point is None or enforce_conflicts(compiled.source, solution.point) is not None:
        return None
    return replace(old, formulated=formulated, compiled=compiled, solution=solution)


def _with_costs_of(compiled: Compiled, formulated: Formulated) -> Compiled | None:
    """Passes rely on the sign of each non-linear term's price, and a square's price is part of the program's matrix."""
    source, program = formulated.model, compiled.program
    old, new = compiled.source.total_cost(), source.total_cost()
    before, after = (np.pad(cost.matrix.toarray()[0], (0, compiled.width - source.width)) for cost in (old, new))
    is_term, change = source.term_mask(), after - before
    is_fixed = ~np.isin(np.arange(compiled.width), compiled.kept)
    is_fixed[joined([term.outputs for term in source.convex_terms], np.int64)] = True
    is_turned = (np.sign(after) != np.sign(before)) & (after != 0)
    if change[is_fixed].any() or is_turned[: source.width][is_term].any():
        return None
    offset = program.offset + float(new.offset - old.offset)
    program = replace(program, cost=program.cost - before[compiled.kept] + after[compiled.kept], offset=offset)
    return replace(compiled, source=source, program=program)
