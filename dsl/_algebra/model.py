"""A model: variables, constraints and costs, and the non-linear terms that passes will lower."""

from __future__ import annotations

import copy
import operator
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from flexwright.dsl._algebra.blocks import Columns, Cones, Rows
from flexwright.dsl._algebra.deferred import Deferred, Resolver
from flexwright.dsl._algebra.expression import Comparison, Expression, as_expression, model_of, shared_model
from flexwright.dsl._algebra.origins import Origin, Origins
from flexwright.dsl._algebra.sizes import moderate
from flexwright.dsl._algebra.terms import (
    Call,
    Chance,
    ConvexKind,
    ConvexTerm,
    Exclusion,
    Products,
    RandomVector,
    interval,
)
from flexwright.dsl._base.arrays import Floats, Ints, Mask, Shape, Sparse, joined, row_of_entry, spread, touches, widen
from flexwright.dsl._base.errors import InputError, Key, Locate, nowhere

if TYPE_CHECKING:
    from flexwright.dsl._algebra.distributions import Distribution
    from flexwright.dsl._algebra.markov_chain import Chain
    from flexwright.dsl._algebra.predictor import Original, Predictor

Wording = Callable[[tuple[int, ...], float], str]
"""Completes "NAME[index] ..." for a limit that must give way: by this much upwards, or downwards if negative."""


def plainly(index: tuple[int, ...], excess: float) -> str:
    side = "high" if excess > 0 else "low"
    return f"is at best {abs(excess):.4g} too {side}. Loosen it by that much, or widen the variables' bounds."


@dataclass(eq=False)
class Model:
    """Grows by appending only, so an expression stays valid in every later copy."""

    locate: Locate = nowhere
    maximize: bool = False  # costs are always minimised; this is the sign in which they are reported
    width: int = 0
    blocks: list[Columns] = field(default_factory=list)
    rows: list[Rows] = field(default_factory=list)
    rarely_binding: list[Rows] = field(default_factory=list)
    cones: list[Cones] = field(default_factory=list)
    costs: list[tuple[str, Expression]] = field(default_factory=list)
    calls: list[Call] = field(default_factory=list)
    convex_terms: list[ConvexTerm] = field(default_factory=list)
    exclusions: list[Exclusion] = field(default_factory=list)
    random_vectors: list[RandomVector] = field(default_factory=list)
    products: list[Products] = field(default_factory=list)
    chances: list[Chance] = field(default_factory=list)
    sos1_pairs: list[Ints] = field(default_factory=list)
    indicators: list[Ints] = field(default_factory=list)
    uncertain_limits: list[Rows] = field(default_factory=list)  # of devices, under the problem's `risk`
    soft_limits: list[tuple[Key, Rows, Rows]] = field(default_factory=list)  # with their slack, and as written
    chains: list[Chain] = field(default_factory=list)  # ensembles, for a decomposition to take out
    wordings: list[tuple[Origin, Wording]] = field(default_factory=list)  # of the limits that a user can change
    definitions: list[tuple[Ints, Rows]] = field(default_factory=list)  # rows that only give these columns a value
    linearisations: list[tuple[str, str]] = field(default_factory=list)  # what holds only near one point, in words
    known_ranges: list[tuple[Ints, Floats, Floats]] = field(default_factory=list)
    deferred: list[Deferred] = field(default_factory=list)
    data: dict[str, Expression] = field(default_factory=dict)  # that deferred columns name; replaced, never changed
    retired: list[Ints] = field(default_factory=list)  # columns that were deferred, and that nothing uses now
    defers: bool = True  # not while a device is built, nor once the model is bound
    has_read_data: bool = False  # without deferring, so that what was built is only good for today's values
    probes: list[Ints] = field(default_factory=list)  # columns that only measure duals, and decide nothing
    has_dense_rows: bool = False  # that each tie hundreds of devices together
    allows_rounding: bool = False  # whether trees' outputs may be off by float32's rounding
    lineage: list[object] = field(default_factory=lambda: [object()])
    place: str = ""  # of the spec line being read, for terms that have no name of their own

    def copy(self) -> Model:
        twin = copy.copy(self)
        vars(twin).update({name: [*value] for name, value in vars(self).items() if isinstance(value, list)})
        twin.lineage.append(object())
        return twin

    def own(self, value: Any) -> Expression:
        """`value` as an expression over all of this model's columns."""
        expression = as_expression(value)
        if expression.model is not self and shared_model([self.column(np.empty(0, np.int64)), expression]) is not self:
            raise InputError("this expression belongs to a different problem.")
        return Expression(self, widen(expression.matrix, self.width), expression.offset)

    def columns(self) -> Columns:
        if len(self.blocks) != 1:
            self.blocks = [Columns.join(self.blocks)]
        return self.blocks[0]

    def column(self, indices: Ints) -> Expression:
        count = indices.size
        matrix = sparse.csr_array((np.ones(count), indices.ravel(), np.arange(count + 1)), (count, self.width))
        return Expression(self, matrix, np.zeros(indices.shape))

    def add_columns(
        self, origin: Origin | Origins, lower: Any = -np.inf, upper: Any = np.inf, *, integer: bool = False
    ) -> Ints:
        shape: Shape = origin.shape if isinstance(origin, Origin) else (len(origin),)
        origins = Origins.of(origin) if isinstance(origin, Origin) else origin
        moderate((self.width + len(origins),))
        block = Columns(spread(lower, shape), spread(upper, shape), np.full(len(origins), integer), origins)
        self.blocks.append(block)
        self.width += len(block)
        return np.arange(self.width - len(block), self.width).reshape(shape)

    def variable(
        self, origin: Origin | Origins, lower: Any = -np.inf, upper: Any = np.inf, *, integer: bool = False
    ) -> Expression:
        return self.column(self.add_columns(origin, lower, upper, integer=integer))

    def datum(self, key: str) -> Expression:
        """What stands for `data[key]` in the user's algebra."""
        value = self.data[key]
        if not self.defers:
            self.has_read_data = True
            return value
        known = next((one for one in self.deferred if one.key == key), None)
        return self.column(known.columns) if known else self._defer(value.shape, value.is_constant, key=key)

    def derived(self, function: Callable[..., Expression], *operands: Expression) -> Expression:
        """`function(*operands)`, computed anew whenever data changes. It gets and gives arrays without labels."""
        if not self.defers:
            return function(*map(self.resolved, operands))
        owned, shape = tuple(map(self.own, operands)), operands[0].shape
        if function is not operator.mul:  # a product keeps the shape, and a recurrence may chain thousands
            scratch = self.copy()
            scratch.defers = False
            shape = scratch.derived(function, *owned).shape
        return self._defer(shape, all(map(self.is_data, owned)), function=function, operands=owned)

    def _defer(self, shape: Shape, is_data: bool, **source: Any) -> Expression:
        first, columns = self.width, self.add_columns(Origin("data", shape), 0.0, 0.0)
        if columns.size:
            self.deferred.append(Deferred(first, shape, is_data, **source))
        return self.column(columns)

    def is_deferred(self, expression: Expression) -> bool:
        """Whether any of its terms is."""
        return bool(self.deferred and (Resolver(self.deferred, {}).owners(expression.matrix.indices) >= 0).any())

    def is_data(self, expression: Expression) -> bool:
        """Whether it has no decision in it, though it may have parameters."""
        return expression.is_constant or bool(self.deferred and Resolver(self.deferred, {}).is_data(expression))

    def resolved(self, expression: Expression) -> Expression:
        """With today's data. It belongs to a copy of a model that defers, since it may need new columns."""
        if not self.is_deferred(expression):
            return self.own(expression)
        target = self.copy() if self.defers else self
        target.defers, target.has_read_data = False, True
        return Resolver(self.deferred, self.data).resolved(target.own(expression))

    def ranges(self) -> tuple[Floats, Floats]:
        """Column bounds, narrowed by ranges that are known to follow from the rows."""
        lower, upper = self.columns().lower.copy(), self.columns().upper.copy()
        for columns, least, greatest in self.known_ranges:
            lower[columns] = np.maximum(lower[columns], least)
            upper[columns] = np.minimum(upper[columns], greatest)
        return lower, upper

    def range_of(self, expression: Expression) -> tuple[Floats, Floats]:
        if self.is_deferred(expression):
            expression = self.resolved(expression)
            return interval(expression, *model_of([expression]).ranges())
        return interval(expression, *self.ranges())

    def random_mask(self) -> Mask:
        """Which columns are random entries or their products with decisions."""
        mask = np.zeros(self.width, bool)
        for columns in [vector.columns for vector in self.random_vectors] + [part.columns for part in self.products]:
            mask[columns] = True
        return self.with_dependants(mask) if self.random_vectors else mask

    def with_dependants(self, mask: Mask) -> Mask:
        """Adds the deferred columns that rest on these. A coefficient that is 0 today may not be tomorrow."""
        for one in self.deferred:
            for operand in one.operands if one.function is operator.mul else ():
                mask[one.columns.ravel()] |= touches(operand.matrix, mask)
        return mask

    def term_mask(self) -> Mask:
        """Which columns stand for the value of a surrogate or of a convex function."""
        mask = np.zeros(self.width, bool)
        for outputs in [call.outputs for call in self.calls] + [term.outputs for term in self.convex_terms]:
            mask[outputs] = True
        return mask

    def terms(self) -> list[Call | ConvexTerm]:
        """The non-linear ones, in the order they were made."""
        terms: list[Call | ConvexTerm] = [*self.calls, *self.convex_terms]
        return sorted(terms, key=lambda term: term.outputs.min())

    def inputs_of_terms(self) -> list[tuple[Ints, Expression]]:
        """For each non-linear term, in the order they were made: `(copies, outputs)` columns, and its arguments."""
        terms = [(call.outputs, call.inputs) for call in self.calls]
        terms += [(term.outputs[:, None], term.arguments) for term in self.convex_terms]
        return sorted(terms, key=lambda term: term[0].min())

    def random_rows(self, matrix: Sparse) -> Mask:
        return touches(matrix, self.random_mask())

    def is_random(self, expression: Expression) -> bool:
        return bool(self.random_vectors) and bool(self.random_mask()[expression.matrix.indices].any())

    def as_rows(self, origin: Origin | Origins, comparison: Comparison) -> Rows:
        if not isinstance(comparison, Comparison):
            raise InputError("a constraint must compare expressions with <=, >= or ==.")
        body = self.own(comparison.body)
        origins = Origins.of(origin) if isinstance(origin, Origin) else origin
        lower, upper = (np.ravel(limit - body.offset) for limit in (comparison.lower, comparison.upper))
        return Rows(body.matrix, lower, upper, origins)

    def require(self, origin: Origin | Origins, comparison: Comparison) -> None:
        self.rows.append(self.as_rows(origin, comparison))

    def define(self, origin: Origin, variable: Expression, value: Expression) -> None:
        """Require `variable == value`, where no entry depends on itself, however indirectly."""
        self.require(origin, variable == value)
        self.definitions.append((variable.matrix.indices, self.rows[-1]))

    def as_cones(self, origin: Origin | Origins, members: Expression) -> Cones:
        """Second-order cones `|members[..., 1:]| <= members[..., 0]`."""
        origins = Origins.of(origin) if isinstance(origin, Origin) else origin
        offset = members.offset.reshape(-1, members.shape[-1])
        return Cones("second_order", self.own(members).matrix, offset, origins)

    def add_cost(self, name: str, amount: Any, prices: Floats | float = 1.0) -> None:
        """Add `Σ prices · amount`."""
        own = self.own(amount)
        weights = spread(prices, own.shape)
        terms = own.matrix.data * weights[row_of_entry(own.matrix)]
        self.costs.append((name, self._added_up(own.matrix.indices, terms, float(weights @ own.offset.ravel()))))

    def _added_up(self, columns: Ints, coefficients: Floats, constant: float) -> Expression:
        total = np.bincount(columns, coefficients, self.width).astype(float)
        used = np.flatnonzero(total)
        return Expression(
            self, sparse.csr_array((total[used], used, [0, len(used)]), (1, self.width)), np.array(constant)
        )

    def drop_costs(self) -> None:
        """For a question of feasibility alone. Relative entropy is only ever a cost."""
        self.costs, self.convex_terms = [], [term for term in self.convex_terms if term.kind != "relative_entropy"]

    def total_cost(self) -> Expression:
        parts = [cost for _, cost in self.costs]
        if len(parts) == 1:
            return Expression(self, widen(parts[0].matrix, self.width), parts[0].offset)
        columns, prices = joined([x.matrix.indices for x in parts], np.int64), joined([x.matrix.data for x in parts])
        return self._added_up(columns, prices, sum((float(cost.offset) for cost in parts), 0.0))

    def _certain(self, expression: Expression, what: str) -> Expression:
        if self.is_random(expression):
            raise InputError(f"{what} cannot take a random term. Keep random terms linear.")
        return self.own(expression) if self.defers else self.resolved(expression)

    def call(
        self,
        predictor: Predictor,
        inputs: Expression,
        origin: Origin,
        *,
        built_in: bool = False,
        original: Original | None = None,
    ) -> Expression:
        """Apply a predictor along the last axis of `inputs`."""
        inputs = self._certain(inputs, origin.name).reshape(-1, predictor.input_size)
        if not len(inputs):
            return as_expression(np.empty((*origin.shape, predictor.output_size)))
        if self.defers and self.is_data(inputs):
            predict, shape = (original or predictor).predict, (*origin.shape, predictor.output_size)
            return self.derived(lambda known: as_expression(predict(known.offset).reshape(shape)), inputs)
        origin = replace(origin, place=origin.place or self.place)
        outputs = self.add_columns(origin.part("output", predictor.output_size))
        self.calls.append(Call(predictor, inputs, outputs.reshape(len(inputs), -1), origin, built_in, original))
        return self.column(outputs)

    def convex(self, kind: ConvexKind, arguments: Expression, origin: Origin | None = None) -> Expression:
        """Apply a convex function along the last axis of `arguments`."""
        origin = origin or Origin(kind, arguments.shape[:-1], place=self.place)
        arguments = self._certain(arguments, "a square or a norm").reshape(origin.size, -1)
        if self.defers and self.is_data(arguments):
            power, shape = 0.5 if kind == "norm" else 1.0, origin.shape
            return self.derived(
                lambda known: as_expression((known.offset**2).sum(-1).reshape(shape) ** power), arguments
            )
        outputs = self.add_columns(origin, 0.0)
        self.convex_terms.append(ConvexTerm(kind, arguments, outputs.ravel(), Origins.of(origin)))
        return self.column(outputs)

    def evaluate_terms(self, point: Floats, first_column: int = 0, *, originals: bool = False) -> None:
        """Set the columns that stand for non-linear terms to their true values, in the order they were made.

        With `originals`, the user's own models have the last word on their calls, which is slower.
        """
        for term in self.terms():
            if term.outputs.min() < first_column:
                continue
            if originals and isinstance(term, Call) and term.original:
                point[term.outputs] = term.original.predict(term.inputs.at(point))
            else:
                point[term.outputs] = term.value(point)

    def random(self, origin: Origin, distribution: Distribution) -> Expression:
        columns = self.add_columns(origin)
        self.random_vectors.append(RandomVector(distribution, columns.ravel(), origin))
        return self.column(columns)

    def product(self, left: Expression, right: Expression) -> Expression:
        """Multiply two linear forms entry by entry: one purely random, one purely of decisions."""
        if any(map(self.is_deferred, (left, right))) and any(map(self.is_random, (left, right))):
            return self.derived(operator.mul, left, right)
        lower, upper = self.columns().lower, self.columns().upper
        for fixed, other in ((left, right), (right, left)):
            # Such as the output of a plant that cannot be curtailed, whose forecast may yet change.
            if (lower == upper)[fixed.matrix.indices].all() and not self.is_deferred(fixed):
                if self.defers:
                    return self.derived(operator.mul, left, right)
                return other * fixed.at(np.where(lower == upper, lower, 0.0))
        if self.is_random(right):
            left, right = right, left
        plain_random = np.zeros(self.width, bool)
        for vector in self.random_vectors:
            plain_random[vector.columns] = True
        if self.is_random(right) or not plain_random[left.matrix.indices].all():
            raise InputError(
                "this product is not linear: only a constant or a random vector can multiply a decision. "
                "Write a square as x**2, and use a surrogate for other products."
            )
        random, decisions = left.matrix, right.matrix
        rows = row_of_entry(random)
        moderate((int(np.diff(decisions.indptr)[rows].sum()),))
        paired = decisions[rows]  # one row of decisions for each random term
        term = row_of_entry(paired)
        columns = self.add_columns(Origin("product", (paired.nnz,)))
        self.products.append(Products(columns, random.indices[term], paired.indices))
        values = random.data[term] * paired.data
        matrix = sparse.csr_array((values, (rows[term], columns)), (left.size, self.width))
        return Expression(self, matrix, np.zeros(left.shape))
