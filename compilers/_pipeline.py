"""Runs the passes in their fixed order, and maps solutions back."""

from __future__ import annotations

import copy
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from flexwright.compilers._chance.lowering import lower_chances
from flexwright.compilers._cones import linearise_cones
from flexwright.compilers._convex import cost_features, lower_convex_constraints, lower_convex_costs, rotate_squares
from flexwright.compilers._definitions import Definitions, set_aside_definitions
from flexwright.compilers._exclusions import lower_exclusions
from flexwright.compilers._networks.lowering import lower_surrogates
from flexwright.compilers._networks.patterns import Patterns
from flexwright.compilers._passes import Ledger, PassRecord
from flexwright.compilers._program import CONVEX, TOLERANCE, Feature, Program
from flexwright.compilers._screening import hold_back_limits, is_too_many, screen_limits
from flexwright.compilers._units import column_units, sizes_of_priced_squares
from flexwright.dsl._algebra.blocks import Columns, Rows
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.arrays import Floats, Ints, joined, widen
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._scheduling.options import SolveOptions

_MAX_EXPORTED = 1e14
_MAX_SCALABLE = 1e29  # a solve is scaled, but no unit gives numbers like these


@dataclass(frozen=True, eq=False)
class Lowered:
    """A model after the passes that do not depend on the backend."""

    source: Model
    model: Model
    options: SolveOptions
    ledger: Ledger
    patterns: Patterns

    @property
    def needs_cuts(self) -> bool:
        return bool(self.ledger.limit_cuts) or is_too_many(self.model.rarely_binding)

    @property
    def features(self) -> frozenset[Feature]:
        """What a backend must take, to be given this model with no approximation."""
        has_choices = self.model.columns().integer.any() or self.patterns or self.model.sos1_pairs
        present = {Feature.INTEGERS} if has_choices else set()
        return cost_features(self.model) | present | ({Feature.SECOND_ORDER_CONES} if self.model.cones else set())


def lower(
    source: Model, options: SolveOptions, *, lazy: bool, holds_back: bool = True, target: str | None = None
) -> Lowered:
    """`lazy` is for a solve, as against an export to a `target`. Only a solve `holds_back` rows, to add as cuts."""
    wants_big_m = "formulation" in options.model_fields_set and options.formulation == "big_m"
    has_logic = (options.backend if lazy else target) in ("gurobi", "scip") and not wants_big_m
    has_cones = options.backend in ("clarabel", "gurobi", "scip") or (not options.backend and bool(source.convex_terms))
    model, ledger = source.copy(), Ledger(lazy, lazy and holds_back, has_cones, has_logic)
    ledger.records += [PassRecord("linearisation", name, "local", detail) for name, detail in model.linearisations]
    screen_limits(model, ledger)
    patterns = lower_surrogates(model, options, ledger)
    lower_exclusions(model, ledger)
    lower_convex_constraints(model, source.calls)
    lower_chances(model, options, ledger)
    return Lowered(source, model, options, ledger, patterns)


@dataclass(frozen=True, eq=False)
class Compiled:
    """A program, and the way from its solutions back to the source model."""

    program: Program
    source: Model
    ledger: Ledger
    patterns: Patterns
    kept: Ints  # the model's column for each of the program's
    width: int  # of the model
    definitions: Definitions | None
    units: Floats  # of the model's columns
    spans: Floats  # how far each of the source's columns can move

    def with_units(self, units: Floats) -> Compiled:
        return replace(self, units=units, program=replace(self.program, units=units[self.kept]))

    def expand(self, solution: Floats) -> Floats:
        point = np.zeros(self.width)
        point[self.kept] = solution
        if self.definitions:
            self.definitions.fill(point)
        return point

    def settle(self, solution: Floats) -> Floats:
        """The point with bounds and integers met exactly, inside its trees' leaves, and with true non-linear terms."""
        columns = self.program.columns
        whole = np.where(columns.integer, solution.round(), solution)
        point = self.expand(np.clip(whole, columns.lower, columns.upper))
        for splits in self.ledger.splits:
            splits.nudge(point, self.source)
        self.source.evaluate_terms(point)
        return point

    def cuts(self, solution: Floats) -> Rows:
        """The rows that were held back, and that `solution` breaks."""
        point = self.expand(solution)
        broken = [rows for source in self.ledger.limit_cuts if (rows := source.broken_at(point, self.units))]
        cuts = Rows.join(broken, self.width)
        return _over(self.definitions.substituted(cuts) if self.definitions else cuts, self.kept)


def fit(lowered: Lowered, takes: Collection[frozenset[Feature]], *, is_scaled: bool = True) -> Compiled:
    """Finish compiling for a target that takes these combinations of features.

    For a solve, cones and squares stay as they are, since the search can cut towards them on any backend.
    """
    model, ledger, tolerance = lowered.model.copy(), copy.copy(lowered.ledger), lowered.options.cone_tolerance
    ledger.records, ledger.limit_cuts = [*ledger.records], [*ledger.limit_cuts]
    native = native_features(lowered.features, takes)
    roots = lower_convex_costs(model, CONVEX if ledger.lazy else native, tolerance, ledger)
    if not ledger.lazy:
        rotate_squares(model)
        if Feature.SECOND_ORDER_CONES not in native:
            linearise_cones(model, tolerance, ledger)
    elif missing := lowered.features & CONVEX - native:
        detail = "Tangent planes give the bound, and a cone solver gives the point, until the two meet."
        ledger.records.append(PassRecord("outer approximation", " and ".join(sorted(missing)), "relaxed", detail))
    lower, upper = model.ranges()
    units = (
        _units(model, lowered.source, replace(model.columns(), lower=lower, upper=upper), roots)
        if ledger.lazy and is_scaled
        else None
    )
    hold_back_limits(model, ledger)
    definitions = set_aside_definitions(model, roots, ledger)
    hidden = model.random_mask()
    hidden[joined(model.retired, np.int64)] = True
    hidden[definitions.columns if definitions else []] = True
    program = _assemble(model, model.own(roots), kept := np.flatnonzero(~hidden))
    _require_moderate(program, _MAX_SCALABLE if ledger.lazy else _MAX_EXPORTED)
    if (ledger.limit_cuts or (ledger.lazy and model.has_dense_rows)) and lowered.options.decompose != "std2":
        program = _with_rows_as_bounds(program)
    spans = (upper - lower)[: lowered.source.width]
    compiled = Compiled(
        program, lowered.source, ledger, lowered.patterns, kept, model.width, definitions, np.ones(model.width), spans
    )
    return compiled if units is None else compiled.with_units(units)


def native_features(needed: frozenset[Feature], takes: Collection[frozenset[Feature]]) -> frozenset[Feature]:
    """The combination that covers the most. Integers come first, since nothing can stand in for them."""
    return max(takes, key=lambda features: (needed & {Feature.INTEGERS} <= features, len(needed & features)))


def _units(model: Model, source: Model, columns: Columns, roots: Expression) -> Floats:
    """A cost `q x² + c x` asks for a size of `|c| / q`, which may be all that is known of `x`."""
    squares = np.bincount(roots.matrix.indices, roots.matrix.data**2, model.width)
    asked, known = np.full(model.width, np.nan), None
    rows = Rows.join([*model.rows, *model.rarely_binding], model.width)
    if squares.any():
        prices = abs(model.total_cost().matrix.toarray()[0])
        np.divide(prices, squares, out=asked, where=(squares > 0) & (prices > 0))
    if any(cones.kind == "square" for cones in model.cones):
        known = sizes_of_priced_squares(columns, rows, model.cones, model.total_cost().matrix.toarray()[0])
    return column_units(columns, rows, model.cones, asked, known, source.calls)


def _over(rows: Rows, kept: Ints) -> Rows:
    return rows if len(kept) == rows.matrix.shape[1] else replace(rows, matrix=rows.matrix[:, kept])


def _assemble(model: Model, roots: Expression, kept: Ints) -> Program:
    rows = Rows.join(model.rows, model.width)
    slack = TOLERANCE * (np.diff(rows.matrix.indptr) == 0)
    trivial = (slack > 0) & (rows.lower <= slack) & (rows.upper >= -slack) | (rows.lower == -np.inf) & (
        rows.upper == np.inf
    )
    rows = _over(rows[~trivial] if trivial.any() else rows, kept)
    cost, squared = model.total_cost(), roots.matrix[:, kept]
    columns = model.columns() if len(kept) == model.width else model.columns()[kept]
    lower, upper, is_whole = columns.lower.copy(), columns.upper.copy(), columns.integer
    lower[is_whole], upper[is_whole] = np.ceil(lower[is_whole] - 1e-9), np.floor(upper[is_whole] + 1e-9)
    return Program(
        columns=replace(columns, lower=lower, upper=upper),
        rows=rows,
        cost=cost.matrix.toarray()[0, kept] + 2 * roots.offset @ squared,
        offset=float(cost.offset + roots.offset @ roots.offset),
        quadratic=sparse.csr_array(squared.T @ squared) if squared.nnz else None,
        cones=tuple(replace(cones, matrix=widen(cones.matrix, model.width)[:, kept]) for cones in model.cones),
        sos1_pairs=np.searchsorted(kept, joined(model.sos1_pairs, np.int64)).reshape(-1, 2),
        indicators=np.searchsorted(kept, joined(model.indicators, np.int64)).reshape(-1, 3),
        maximize=model.maximize,
    )


def _with_rows_as_bounds(program: Program) -> Program:
    """Rows of one continuous variable become its bounds. Presolve would do that, but warm starts skip it."""
    rows, columns = program.rows, program.columns
    single = np.flatnonzero(np.diff(rows.matrix.indptr) == 1)
    single = single[~columns.integer[rows.matrix[single].indices]]
    matrix, lower, upper = rows.matrix[single], columns.lower.copy(), columns.upper.copy()
    ends = np.array([rows.lower[single], rows.upper[single]]) / matrix.data
    np.maximum.at(lower, matrix.indices, np.where(matrix.data > 0, ends[0], ends[1]))
    np.minimum.at(upper, matrix.indices, np.where(matrix.data > 0, ends[1], ends[0]))
    if (lower > upper).any():  # perhaps only by rounding, which the solver's tolerance should judge
        return program
    return replace(
        program.with_columns(lower=lower, upper=upper), rows=rows[np.setdiff1d(np.arange(len(rows)), single)]
    )


def _require_moderate(program: Program, largest: float) -> None:
    remedy = f"is beyond {largest:g}, which solvers take for infinite. Change the units, or tighten bounds."
    huge = ~(abs(program.rows.matrix.data) < largest)
    if huge.any():
        row = int(np.searchsorted(program.rows.matrix.indptr, huge.argmax(), side="right") - 1)
        raise program.rows.origins.origin(row).refusal(f"a coefficient {remedy}")
    if not (abs(np.append(program.cost, program.offset)) < largest).all():
        raise InputError(f"a cost {remedy}")
