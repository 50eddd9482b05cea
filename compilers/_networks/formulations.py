"""Writes a network's rows, once its bounds and binaries are settled."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from flexwright.compilers._networks.patterns import Switches
from flexwright.compilers._networks.propagation import Range, upper_line, weighted_range
from flexwright.compilers._networks.template import neuron_template
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.terms import Call
from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._scheduling.options import SolveOptions

_LEAST_SPAN = 1e-300  # the pattern search divides by a neuron's range
_WIDENING = 1.001  # of a maximum's range: a derived bound that binds would take a share of the marginal costs


@dataclass(frozen=True, eq=False)
class LayerPlan:
    """Arrays of shape `(copies, width)`. Neurons that are not `undecided` have a fixed sign."""

    layer: Layer
    bounds: Range
    undecided: Mask
    exact: Mask  # those that keep a binary


def write_network(
    model: Model, call: Call, network: NeuralNetwork, plans: list[LayerPlan], inputs: Range, options: SolveOptions
) -> list[Switches]:
    """Write `output = max(level, 0)` with `level = features @ weights + bias`, both `(copies, width)`, for each layer.

    A layer's features are the inputs and all earlier neurons. A neuron of fixed sign is 0 or its level, and needs no
    column. An undecided one that is not `exact` gets only `output >= max(level, 0)`.
    """
    features, box, switches = model.own(call.inputs), inputs, []
    for depth, plan in enumerate(plans):
        level: Expression = plan.layer(features)
        origins = Origins.of(call.origin.part(f"layer{depth}", plan.layer.width))
        undecided, exact, bounds = plan.undecided, plan.exact, plan.bounds
        if call.built_in:
            bounds = Range(_WIDENING * bounds.lower, _WIDENING * bounds.upper)
        neurons = model.variable(origins[undecided.ravel()], 0.0, np.maximum(bounds.upper[undecided], 0.0))
        position = np.where(undecided, np.cumsum(undecided).reshape(undecided.shape), 0)  # 0 picks the constant
        always_on = ~undecided & (bounds.lower >= 0)
        output = concatenate([[0.0], neurons])[position] + level * always_on

        if (relaxed := undecided & ~exact).any():
            model.require(origins[relaxed.ravel()].part("epigraph"), output[relaxed] >= level[relaxed])
        if exact.any():
            ends = Range(bounds.lower[exact], bounds.upper[exact])
            labels, levels, outputs = origins[exact.ravel()], level[exact], output[exact]
            if call.built_in or options.formulation == "big_m":
                columns, values = _big_m(model, labels, levels, outputs, ends)
            elif options.formulation == "partition":
                columns, values = _partition(model, labels, features, box, plan, outputs, options.partitions)
            else:
                indicator = options.formulation == "indicator"
                columns, values = _complementary(model, labels, levels, outputs, ends, indicator=indicator)
            span = np.maximum(ends.upper - ends.lower, _LEAST_SPAN)
            switches.append(Switches(call, depth, np.flatnonzero(exact), columns, values, span))
        features = concatenate([features, output], axis=1)
        box = Range(
            lower=np.hstack([box.lower, np.maximum(bounds.lower, 0.0)]),
            upper=np.hstack([box.upper, np.maximum(bounds.upper, 0.0)]),
        )
    model.require(
        call.origin.part("prediction", network.output_size), model.column(call.outputs) == network.output(features)
    )
    return switches


class Fixings(NamedTuple):
    """Fixing `columns[0]` at `values[0]` turns the neurons off; index 1 turns them on."""

    columns: Ints  # (2, neurons)
    values: tuple[float, float]


def _stamp(
    model: Model, origins: Origins, parts: list[Expression], ends: Floats, output: Expression, partitions: int | None
) -> Fixings:
    template = neuron_template(partitions)
    binaries = template.stamp(model, origins, parts, ends, output)
    return Fixings(np.array([binaries, binaries]), (1 - template.value_when_active, template.value_when_active))


def _big_m(model: Model, origins: Origins, level: Expression, output: Expression, ends: Range) -> Fixings:
    """`level <= output <= level - lower (1 - on)` and `0 <= output <= upper on`, with `on` binary."""
    return _stamp(model, origins, [level], np.column_stack([ends.lower, ends.upper]), output, None)


def _partition(
    model: Model, origins: Origins, features: Expression, box: Range, plan: LayerPlan, output: Expression, count: int
) -> Fixings:
    """Each neuron's inputs are sorted by weight and cut into groups of equal size, as OMLT does by default."""
    weights = plan.layer.weights
    rank = np.argsort(np.argsort(np.where(weights == 0, np.inf, weights), axis=0), axis=0)
    group = rank * count // np.maximum((weights != 0).sum(axis=0), 1)
    parts, lowers, uppers = [], [], []
    for index in range(count):
        own = weights * (group == index)
        bias = plan.layer.bias * (index == 0)  # the first part carries all of it
        part = model.variable(origins.part(f"part{index}"))
        model.require(origins.part(f"part{index}.sum"), part == (features @ own + bias)[plan.exact])
        bounds = weighted_range(own, box)
        parts.append(part)
        lowers.append((bounds.lower + bias)[plan.exact])
        uppers.append((bounds.upper + bias)[plan.exact])
    return _stamp(model, origins, parts, np.column_stack([*lowers, *uppers]), output, count)


def _complementary(
    model: Model, origins: Origins, level: Expression, output: Expression, ends: Range, *, indicator: bool
) -> Fixings:
    """`level = output - shortfall`, where both are at least 0 and only one can be positive."""
    shortfall = model.add_columns(origins.part("shortfall"), 0.0, np.maximum(-ends.lower, 0.0))
    model.require(origins.part("level"), output - model.column(shortfall) == level)
    slope, intercept = upper_line(ends)  # without this, the relaxation knows nothing of the ReLU
    model.require(origins.part("envelope"), output <= slope * (output - model.column(shortfall)) + intercept)
    pair = np.array([output.matrix.indices, shortfall])
    if not indicator:
        model.sos1_pairs.append(pair.T.ravel())
        return Fixings(pair, (0.0, 0.0))
    binaries = model.add_columns(origins.part("active"), 0, 1, integer=True)
    model.indicators.append(np.column_stack([binaries, *pair]).ravel())
    return Fixings(np.array([binaries, binaries]), (0.0, 1.0))
