"""Joins models of the same inputs into one, which has the outputs of each in turn."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.trees import TreeEnsemble


def side_by_side(models: Sequence[NeuralNetwork | TreeEnsemble]) -> NeuralNetwork | TreeEnsemble:
    networks = [model for model in models if isinstance(model, NeuralNetwork)]
    if len(networks) == len(models):
        return _networks(networks)
    ensembles = [model for model in models if isinstance(model, TreeEnsemble)]
    if networks or not all(_split_alike(ensembles[0], other) for other in ensembles):
        raise InputError("its models do not all split on the same features. Make a surrogate of each of `estimators_`.")
    return _ensembles(ensembles)


def _networks(networks: list[NeuralNetwork]) -> NeuralNetwork:
    inputs, total = networks[0].input_size, sum(network.neurons for network in networks)
    hidden, weights, before = [], [], 0
    for network in networks:
        *layers, last = (
            replace(layer, weights=np.insert(layer.weights, np.full(before, inputs), 0.0, axis=0))
            for layer in (*network.hidden, network.output)
        )
        hidden += layers
        before += network.neurons
        weights.append(np.pad(last.weights, ((0, total - before), (0, 0))))
    bias = np.concatenate([network.output.bias for network in networks])
    return NeuralNetwork(inputs, tuple(hidden), Layer(np.hstack(weights), bias))


def _split_alike(first: TreeEnsemble, second: TreeEnsemble) -> bool:
    return (
        first.precision is second.precision
        and np.array_equal(first.features.weights, second.features.weights)
        and np.array_equal(first.features.bias, second.features.bias)
    )


def _ensembles(ensembles: list[TreeEnsemble]) -> TreeEnsemble:
    base = np.concatenate([one.base for one in ensembles])
    places = np.split(np.eye(len(base)), np.cumsum([one.output_size for one in ensembles])[:-1])
    nodes = [replace(one.nodes, value=one.nodes.value @ place) for one, place in zip(ensembles, places, strict=True)]
    joined = TreeEnsemble.of(nodes, ensembles[0].features.width)
    roots = np.concatenate([one.roots + first for one, first in zip(ensembles, joined.roots, strict=True)])
    return replace(ensembles[0], nodes=joined.nodes, roots=roots, base=base)
