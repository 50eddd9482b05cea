"""OMLT's formulation of a ReLU, read once and stamped for every neuron of every copy.

OMLT writes the same rows for each neuron, with coefficients that are affine in the neuron's bounds. So we
have it formulate one neuron under a few bounds, and recover that affine map. Unlike a template of a whole
network, this also serves skip connections, which OMLT does not take, and neurons that need no binary.
"""

from __future__ import annotations

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

from flexwright.dsl._algebra.expression import Expression, as_expression, between
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._base.arrays import Floats, Ints
from flexwright.dsl._base.cache import cache_path, store


@dataclass(frozen=True, eq=False)
class NeuronTemplate:
    """Rows `coefficients @ (parts, output, inner variables, 1) <= 0`, or `== 0` where `is_equality`.

    The pre-activation is the sum of the parts. Entry 0 of the first axis of `coefficients` is constant;
    the others multiply the lower bounds of the parts, then their upper bounds.
    """

    coefficients: Floats
    is_equality: Sequence[bool]
    inner_names: Sequence[str]
    binary: int  # position among the inner variables
    value_when_active: float

    def stamp(
        self, model: Model, origins: Origins, parts: Sequence[Expression], bounds: Floats, output: Expression
    ) -> Ints:
        """Write the rows for `(neurons, 2 * parts)` bounds, and return the columns of the binaries."""
        inner = [
            model.add_columns(origins.part(name), 0, 1, integer=True)
            if position == self.binary
            else model.add_columns(origins.part(name))
            for position, name in enumerate(self.inner_names)
        ]
        terms = [*parts, output, *map(model.column, inner), as_expression(1.0)]
        parameters = np.column_stack([np.ones(len(bounds)), bounds])
        for row, is_equality in enumerate(self.is_equality):
            coefficients = (parameters @ self.coefficients[:, row]).T
            used = (term * values for term, values in zip(terms, coefficients, strict=True) if values.any())
            body = sum(used, as_expression(np.zeros(len(bounds))))
            model.require(origins.part(f"relu{row}"), between(0.0 if is_equality else -np.inf, body, 0.0))
        return inner[self.binary]


@cache
def neuron_template(partitions: int | None) -> NeuronTemplate:
    """OMLT's big-M formulation, or its partition formulation with that many parts.

    It is kept on disk for each version of OMLT, because importing Pyomo takes longer than most solves.
    """
    path = cache_path(f"omlt-{version('omlt')}-neuron-{partitions or 0}.json")
    try:
        coefficients, *rest = json.loads(path.read_bytes())
        return NeuronTemplate(np.array(coefficients), *rest)
    except (OSError, ValueError, TypeError):
        template = _derive(partitions)
    _, *rest = vars(template).values()
    store(path, json.dumps([template.coefficients.tolist(), *rest]).encode())
    return template


class _Reading(NamedTuple):
    """OMLT's rows for one neuron under one set of bounds."""

    table: Floats  # (rows, terms), with the terms ordered as in `NeuronTemplate`
    is_equality: tuple[bool, ...]
    inner: list[Any]  # Pyomo's variables


def _derive(partitions: int | None) -> NeuronTemplate:
    """Find `C` in `table(bounds) = C[0] + Σ_k bounds[k] C[1 + k]`, of shape `(1 + 2 * parts, rows, terms)`.

    A unit step in each bound gives its slope, and one more probe checks that the map is affine.
    """
    parts = partitions or 1
    # Every probe straddles zero, so that OMLT sees an undecided neuron.
    base = np.concatenate([-2.0 - np.arange(parts), 3.0 + np.arange(parts)])
    probes = np.vstack([base, base + np.eye(2 * parts), 1.5 * base])
    readings = [_formulate(bounds, partitions) for bounds in probes]
    tables = np.array([reading.table for reading in readings])
    slopes = tables[1:-1] - tables[0]
    coefficients = np.concatenate([[tables[0] - np.tensordot(base, slopes, 1)], slopes])
    if not np.allclose(np.tensordot(np.append(1.0, probes[-1]), coefficients, 1), tables[-1]):
        raise RuntimeError("this version of OMLT writes rows that are not affine in a neuron's bounds")
    inner = readings[0].inner
    names = tuple("".join(filter(str.isalnum, variable.local_name)) for variable in inner)
    binary = next(position for position, variable in enumerate(inner) if variable.is_binary())
    value_when_active = 0.0 if partitions else 1.0  # OMLT's two formulations use their binary in opposite senses
    return NeuronTemplate(coefficients, readings[0].is_equality, names, binary, value_when_active)


def _formulate(bounds: Floats, partitions: int | None) -> _Reading:
    import pyomo.environ as pyo
    from omlt import OmltBlock
    from omlt.neuralnet import NetworkDefinition, ReluBigMFormulation, ReluPartitionFormulation
    from omlt.neuralnet.layer import DenseLayer, InputLayer
    from pyomo.repn import generate_standard_repn

    parts = len(bounds) // 2
    definition = NetworkDefinition(scaled_input_bounds={p: (bounds[p], bounds[parts + p]) for p in range(parts)})
    inputs = InputLayer([parts])
    neuron = DenseLayer([parts], [1], np.ones((parts, 1)), np.zeros(1), activation="relu")
    definition.add_layer(inputs)
    definition.add_layer(neuron)
    definition.add_edge(inputs, neuron)
    scratch = pyo.ConcreteModel()
    scratch.network = OmltBlock()
    scratch.network.build_formulation(
        ReluPartitionFormulation(definition, split_func=lambda weights: np.arange(parts)[:, None])
        if partitions
        else ReluBigMFormulation(definition)
    )

    block = scratch.network.layer[id(neuron)]
    variables = [*(scratch.network.layer[id(inputs)].z[p] for p in range(parts)), block.z[0]]
    forms, is_equality = [], []
    for constraint in block.component_data_objects(pyo.Constraint, active=True, descend_into=True):
        sign, limit = (1, constraint.ub) if constraint.has_ub() else (-1, constraint.lb)
        form = generate_standard_repn(sign * (constraint.body - limit))
        known = {id(variable) for variable in variables}
        variables += [variable for variable in form.linear_vars if id(variable) not in known]
        forms.append(form)
        is_equality.append(constraint.equality)
    position = {id(variable): at for at, variable in enumerate(variables)}
    table = np.zeros((len(forms), len(variables) + 1))
    for row, form in enumerate(forms):
        table[row, [position[id(variable)] for variable in form.linear_vars]] = form.linear_coefs
        table[row, -1] = form.constant
    return _Reading(table, tuple(is_equality), variables[parts + 1 :])
