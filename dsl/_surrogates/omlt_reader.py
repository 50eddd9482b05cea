"""Reads OMLT's `NetworkDefinition`, and the input bounds that OMLT saves beside an ONNX file."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.expression import Expression, stack
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import read_bytes
from flexwright.dsl._surrogates.domain import Domain
from flexwright.dsl._surrogates.imported import Imported
from flexwright.dsl._surrogates.onnx.tracer import Tracer

_REMEDY = "Give the ONNX file that it was read from."


def read_omlt(network: Any) -> Imported:
    """Inputs and outputs are in the units of the block's `inputs` and `outputs`: before and after the scaling."""
    from omlt.neuralnet.layer import DenseLayer, GNNLayer, InputLayer

    layers = list(network.layers)
    is_chain = all(list(network.predecessors(layer)) == layers[at : at + 1] for at, layer in enumerate(layers[1:]))
    if len(layers) < 2 or not isinstance(layers[0], InputLayer) or not is_chain:
        raise InputError("this NetworkDefinition is not one chain of layers. Join each to the next with add_edge.")
    tracer, scaling = Tracer(math.prod(layers[0].output_size)), network.scaling_object
    value = _scaled(scaling.get_scaled_input_expressions, tracer.inputs, layers[0]) if scaling else tracer.inputs
    domain = _domain(network, tracer.inputs.size, value)
    for layer in layers[1:]:
        if type(layer) not in (DenseLayer, GNNLayer) or math.prod(layer.input_size[:-1]) != 1:
            raise InputError(f"of a NetworkDefinition, only dense layers on vectors are read, not {layer}. {_REMEDY}")
        if layer.activation not in ("linear", *ACTIVATIONS):
            raise InputError(f"the activation {layer.activation!r} is not supported. Use {', '.join(ACTIVATIONS)}.")
        if np.shape(layer.weights) != (value.size, np.size(layer.biases)):
            raise InputError(f"the weights of {layer} do not fit. Give them as (inputs, outputs), with a bias each.")
        value = value @ np.asarray(layer.weights, float) + np.ravel(layer.biases).astype(float)
        if layer.activation != "linear":
            value = tracer.activate(layer.activation, value)
    if scaling:
        value = _scaled(scaling.get_unscaled_output_expressions, value, layers[-1])
    return Imported(tracer.predictor(value), domain=domain)


def read_bounds_beside(model_path: Path, inputs: int) -> Domain | None:
    path = model_path.with_name(f"{model_path.name}.bounds.json")
    if not path.is_file():
        return None
    try:
        entries = json.loads(read_bytes(path))
        bounds = {tuple(np.ravel(one["key"]).tolist()): (one["lower_bound"], one["upper_bound"]) for one in entries}
        lower, upper = _corners(bounds, inputs)
    except (InputError, ValueError, TypeError, LookupError):
        raise InputError(
            f"{path.name} does not hold a finite lower and upper bound for each of {inputs} inputs. Write it again "
            "with omlt.io.write_onnx_model_with_bounds, or delete it."
        ) from None
    return Domain(lower=lower.tolist(), upper=upper.tolist())


def _scaled(scale: Any, value: Expression, layer: Any) -> Expression:
    keys = [index[0] if len(index) == 1 else index for index in layer.output_indexes]
    try:
        scaled = scale({key: value[at] for at, key in enumerate(keys)})
        return stack([scaled[key] for key in keys])
    except (InputError, ValueError, TypeError, LookupError):
        raise InputError(
            "its scaling is not affine, or does not fit its layers. Use an OffsetScaling with an entry for each "
            "input and output."
        ) from None


def _domain(network: Any, inputs: int, scaled: Expression) -> Domain | None:
    """OMLT enforces the scaled bounds, which it derives from the unscaled ones unless it is given both."""
    if not network.scaled_input_bounds:
        return None
    factors = scaled.matrix.diagonal()
    if not factors.all() or scaled.matrix.count_nonzero() != inputs:
        raise InputError("its scaling mixes inputs, so its bounds are no box. Leave them out, and give `domain`.")
    corners = np.sort((_corners(network.scaled_input_bounds, inputs) - scaled.offset) / factors, axis=0)
    if network.unscaled_input_bounds:
        given = _corners(network.unscaled_input_bounds, inputs)
        corners = np.where(abs(corners - given) <= 1e-9 * (given[1] - given[0]), given, corners)  # without rounding
    return Domain(lower=corners[0].tolist(), upper=corners[1].tolist())


def _corners(bounds: Any, inputs: int) -> Floats:
    """As `(2, inputs)`. A key is a position, or an index into the input tensor."""
    pairs = list(bounds.items() if isinstance(bounds, Mapping) else enumerate(bounds))
    by_index = {tuple(np.ravel(key).tolist()): ends for key, ends in pairs}
    keys = sorted(by_index)
    is_numbered = len(keys) == len(pairs) == inputs and all(isinstance(at, int) for key in keys for at in key)
    if is_numbered and keys == list(np.ndindex(*(last + 1 for last in keys[-1]))):
        corners = np.array([by_index[key] for key in keys], float).T
        if np.isfinite(corners).all() and (corners[0] <= corners[1]).all():
            return corners
    raise InputError(
        f"its input bounds are not a finite (lower, upper) for each of {inputs} inputs, by position. Complete them, "
        "or leave them out and give `domain`."
    )
