"""Adds networks to a Pyomo model as OMLT's own blocks."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.neuralnet import FullSpaceNNFormulation, NetworkDefinition
from omlt.neuralnet.layer import DenseLayer, InputLayer

from flexwright.backends._names import identifier, unique
from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._base.arrays import Floats, Ints

_ACTIVATIONS = ("relu", "sigmoid", "softplus", "tanh")


class Port(Protocol):
    """A call of a network that a program leaves out, as `compilers._networks.ports` describes it."""

    origin: Origin
    inputs: Ints
    outputs: Ints
    lower: Floats
    upper: Floats

    def chain(self, copy: int) -> list[Layer]: ...


def add_blocks(model: Any, ports: Sequence[Port], variables: Mapping[int, Any]) -> None:
    """One `OmltBlock` for each call, indexed by copy. `variables` holds Pyomo's variable for each column."""
    for name, port in zip(unique((identifier(port.origin.name) for port in ports), dir(model)), ports, strict=True):
        model.add_component(name, blocks := OmltBlock(range(len(port.inputs))))
        for copy, block in blocks.items():
            block.build_formulation(FullSpaceNNFormulation(_definition(port, copy)))
            block.links = pyo.ConstraintList()
            for own, columns in ((block.inputs, port.inputs[copy]), (block.outputs, port.outputs[copy])):
                for position, column in enumerate(columns.tolist()):
                    block.links.add(own[position] == variables[column])


def _definition(port: Port, copy: int) -> Any:
    size = port.inputs.shape[1]
    bounds = {at: (float(port.lower[copy, at]), float(port.upper[copy, at])) for at in range(size)}
    definition, layers = NetworkDefinition(scaled_input_bounds=bounds), port.chain(copy)
    definition.add_layer(before := InputLayer([size]))
    for layer in layers:
        activation = "linear" if layer is layers[-1] else layer.activation.name
        if activation not in ("linear", *_ACTIVATIONS):
            raise port.origin.refusal(
                f"OMLT has no {activation}. Train with {', '.join(_ACTIVATIONS)}, or use `solve`."
            )
        dense = DenseLayer([layer.features], [layer.width], layer.weights, layer.bias, activation=activation)
        definition.add_layer(dense)
        definition.add_edge(before, dense)
        before = dense
    return definition
