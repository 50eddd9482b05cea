"""A trained network, as an ONNX file and in the cache."""

from __future__ import annotations

import io
import zipfile
from dataclasses import dataclass

import numpy as np

from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.cache import cache_path, store
from flexwright.dsl._surrogates.card import METADATA_KEY, Card
from flexwright.dsl._surrogates.imported import Imported
from flexwright.dsl._surrogates.surrogate import Surrogate


@dataclass(frozen=True, eq=False)
class Trained:
    card: Card
    layers: list[Layer]
    held_out: Floats  # two rows: actual, then predicted

    @property
    def name(self) -> str:
        return f"{self.card.role}_{self.card.state}" if self.card.state else self.card.role

    def surrogate(self) -> Surrogate:
        return Surrogate(Imported(NeuralNetwork.chain(self.layers), card=self.card), name=self.name)

    def to_onnx(self) -> bytes:
        """Gemm and Relu only, with every attribute and name that OMLT's reader expects."""
        from onnx import TensorProto, helper, numpy_helper

        nodes, tensors, value = [], [], "injections"
        for depth, layer in enumerate(self.layers):
            names = [f"weights{depth}", f"bias{depth}"]
            is_last = depth == len(self.layers) - 1
            tensors += [
                numpy_helper.from_array(array.astype(np.float32), name)
                for array, name in zip((layer.weights.T, layer.bias), names, strict=True)
            ]
            level = self.card.role if is_last else f"level{depth}"
            nodes.append(
                helper.make_node("Gemm", [value, *names], [level], f"gemm{depth}", alpha=1.0, beta=1.0, transB=1)
            )
            if not is_last:
                value = f"hidden{depth}"
                nodes.append(helper.make_node("Relu", [level], [value], f"relu{depth}"))
        first = helper.make_tensor_value_info("injections", TensorProto.FLOAT, ["batch", self.layers[0].features])
        last = helper.make_tensor_value_info(self.card.role, TensorProto.FLOAT, ["batch", self.layers[-1].width])
        graph = helper.make_graph(nodes, self.card.role, [first], [last], tensors)
        model = helper.make_model(
            graph, producer_name="flexwright", opset_imports=[helper.make_opsetid("", 17)], ir_version=8
        )
        helper.set_model_props(model, {METADATA_KEY: self.card.model_dump_json()})
        return bytes(model.SerializeToString())


def remember(key: str, networks: list[Trained]) -> None:
    arrays = [
        np.array([network.card.model_dump_json() for network in networks]),
        np.array([len(network.layers) for network in networks]),
    ]
    for network in networks:
        arrays.append(network.held_out)
        for layer in network.layers:
            arrays += [layer.weights, layer.bias]
    buffer = io.BytesIO()
    np.savez(buffer, *arrays)
    store(cache_path(f"trained-{key}.npz"), buffer.getvalue())


def recall(key: str) -> list[Trained] | None:
    try:
        with np.load(cache_path(f"trained-{key}.npz"), allow_pickle=False) as stored:
            arrays = iter([stored[f"arr_{at}"] for at in range(len(stored))])
        networks = []
        cards, depths = next(arrays), next(arrays)
        for card, depth in zip(cards, depths, strict=True):
            held_out = next(arrays)
            layers = [Layer(next(arrays), next(arrays)) for _ in range(depth)]
            networks.append(Trained(Card.model_validate_json(str(card)), layers, held_out))
    except (OSError, ValueError, KeyError, EOFError, StopIteration, zipfile.BadZipFile):
        return None
    return networks
