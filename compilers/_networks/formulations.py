"""Writes a network's rows, once its bounds and binaries are settled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from flexwright.compilers._networks.patterns import Switches
from flexwright.compilers._networks.propagation import Range, upper_line, weighted_range
from flexwright.compilers._networks.template import neuron_template
from flexwright.dsl._algebra.expression import Expression, concatenate
from flexwright.dsl._algebra.model import Call, Model
from flexwright.dsl._algebra.origins import Origins
from flexwright.dsl._algebra.relu_network import Layer, ReluNetwork
from flexwright.dsl._base.arrays import Floats, Ints, Mask
from flexwright.dsl._scheduling.options import SolveOptions


@dataclass(frozen=True, eq=False)
class LayerPlan:
    """Arrays of shape `(copies, width)`. Neurons that are not `undecided` have a fixed sign."""

    layer: Layer
    bounds: Range
    undecided: Mask
    exact: Mask  # those that keep a binary


def write_network(
    model: Model, call: Call, network: ReluNetwork, plans: list[LayerPlan], inputs: Range, options: SolveOptions
) -> list[Switches]:
    features, box, switches = model.own(call.inputs), inputs, []
    for depth, plan in enumerate(plans):
        level: Expression = plan.layer(features)
        origins = Origins.of(call.origin.part(f"layer{depth}", plan.layer.width))
        undecided, exact, bounds = plan.undecided, plan.exact, plan.bounds
        neurons = model.variable(origins[undecided.ravel()], 0.0, np.maximum(bounds.upper[undecided], 0.0))
        position = np.where(undecided, np.cumsum(undecided).reshape(undecided.shape), 0)
        output = concatenate([[0.0], neurons])[position] + level * (~undecided & (bounds.lower >= 0))

        if (relaxed := undecided & ~exact).any():
            model.require(origins[relaxed.ravel()].part("epigraph"), output[relaxed] >= level[relaxed])
        if exact.any():
            ends = Range(bounds.lower[exact], bounds.upper[exact])
            arguments = model, origins[exact.ravel()], level[exact], output[exact], ends
            if call.built_in or options.formulation == "big_m":
                columns, values = _big_m(*arguments)
            elif options.formulation == "partition":
                columns, values = _partition(
                    model, arguments[1], features, box, plan, output[exact], options.partitions
                )
            else:
                columns, values = _complementary(*arguments, indicator=options.formulation == "indicator")
            span = np.maximum(ends.upper - ends.lower, 1e-9)
            switches.append(Switches(call, depth, np.flatnonzero(exact), columns, values, span))
        features = concatenate([features, output], axis=1)
        box = Range(
            *(
                np.hstack([old, np.maximum(new, 0.0)])
                for old, new in zip(vars(box).values(), vars(bounds).values(), strict=True)
            )
        )
    model.require(
        call.origin.part("prediction", network.output_size), model.column(call.outputs) == network.output(features)
    )
    return switches


Fixings = tuple[Ints, tuple[float, float]]


def _stamp(
    model: Model, origins: Origins, parts: list[Expression], ends: Floats, output: Expression, partitions: int | None
) -> Fixings:
    template = neuron_template(partitions)
    binaries = template.stamp(model, origins, parts, ends, output)
    return np.array([binaries, binaries]), (1 - template.value_when_active, template.value_when_active)


def _big_m(model: Model, origins: Origins, level: Expression, output: Expression, ends: Range) -> Fixings:
    return _stamp(model, origins, [level], np.column_stack([ends.lower, ends.upper]), output, None)


def _partition(
    model: Model, origins: Origins, features: Expression, box: Range, plan: LayerPlan, output: Expression, count: int
) -> Fixings:
    """Each neuron's inputs are sorted by weight and cut into groups of equal size, as OMLT does by default."""
    weights = plan.layer.weights
    rank = np.argsort(np.argsort(np.where(weights == 0, np.inf, weights), axis=0), axis=0)
    group = rank * count // np.maximum((weights != 0).sum(axis=0), 1)
    parts, ranges = [], []
    for index in range(count):
        own, bias = weights * (group == index), plan.layer.bias * (index == 0)
        part = model.variable(origins.part(f"part{index}"))
        model.require(origins.part(f"part{index}.sum"), part == (features @ own + bias)[plan.exact])
        bounds = weighted_range(own, box)
        parts.append(part)
        ranges.append([(end + bias)[plan.exact] for end in (bounds.lower, bounds.upper)])
    return _stamp(
        model,
        origins,
        parts,
        np.column_stack([end for ends in zip(*ranges, strict=True) for end in ends]),
        output,
        count,
    )


def _complementary(
    model: Model, origins: Origins, level: Expression, output: Expression, ends: Range, *, indicator: bool
) -> Fixings:
    """The level is the output less a shortfall, and only one of the two can be positive."""
    shortfall = model.add_columns(origins.part("shortfall"), 0.0, np.maximum(-ends.lower, 0.0))
    model.require(origins.part("level"), output - model.column(shortfall) == level)
    slope, intercept = upper_line(ends)  # without this, the relaxation knows nothing of the ReLU
    model.require(origins.part("envelope"), output <= slope * (output - model.column(shortfall)) + intercept)
    pair = np.array([output.matrix.indices, shortfall])
    if not indicator:
        model.sos1_pairs.append(pair.T.ravel())
        return pair, (0.0, 0.0)
    binaries = model.add_columns(origins.part("active"), 0, 1, integer=True)
    model.indicators.append(np.column_stack([binaries, *pair]).ravel())
    return np.array([binaries, binaries]), (0.0, 1.0)
