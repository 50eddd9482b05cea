"""Puts today's data in place of a model's deferred columns. Every column keeps its number."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright.dsl._algebra.blocks import Rows
from flexwright.dsl._algebra.deferred import Resolver
from flexwright.dsl._algebra.expression import Expression
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._base.errors import InputError


class Binder:
    """`model` is a copy of the declared one, in which nothing is deferred any more."""

    def __init__(self, declared: Model) -> None:
        self._resolver, self.model = Resolver(declared.deferred, declared.data), declared.copy()
        self.model.retired += [one.columns.ravel() for one in declared.deferred]
        self.model.deferred, self.model.defers = [], False

    def expression(self, declared: Expression) -> Expression:
        own = Expression(self.model, declared.matrix, declared.offset)
        return declared if (found := self._resolver.resolved(own)) is own else found

    def rows(self, declared: Rows) -> Rows:
        body = Expression(self.model, declared.matrix, np.zeros(len(declared)))
        try:
            found = self.expression(body)
        except InputError as error:
            raise declared.origins.origin(0).refusal(str(error)) from None
        if found is body:
            return declared
        return Rows(found.matrix, declared.lower - found.offset, declared.upper - found.offset, declared.origins)

    def bind_terms(self) -> None:
        model = self.model
        model.calls = [
            call if (inputs := self.expression(call.inputs)) is call.inputs else replace(call, inputs=inputs)
            for call in model.calls
        ]
        model.convex_terms = [
            term if (found := self.expression(term.arguments)) is term.arguments else replace(term, arguments=found)
            for term in model.convex_terms
        ]


def bound(declared: Model) -> Model:
    binder = Binder(declared)
    model = binder.model
    if declared.deferred:
        binder.bind_terms()
        model.rows, model.uncertain_limits = (list(map(binder.rows, x)) for x in (model.rows, model.uncertain_limits))
        model.chances = [
            replace(chance, rows=(rows := binder.rows(chance.rows)), has_parameters=rows is not chance.rows)
            for chance in model.chances
        ]
        model.costs = [(name, binder.expression(cost)) for name, cost in model.costs]
    return model
