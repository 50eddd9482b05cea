"""Regulation with learned limits.

The `regulation` example: 85 buildings on `ieee123`, and 72 copies of three networks. Times leave out reading the
spec. OMLT's rows for one neuron are cached on disk; the very first run on a machine takes about 1.5 s more. Dashes
mark a run that found no point in time.
"""

import tracemalloc
from collections.abc import Iterator
from typing import Any

import numpy as np
import onnx
import pyomo.environ as pyo
from omlt import OmltBlock
from omlt.neuralnet import NetworkDefinition, ReluBigMFormulation
from omlt.neuralnet.layer import DenseLayer, InputLayer

import flexwright as fw
from benchmarks.common import example, isolated, table, timed, work_s

SPEC = example("regulation")


def omlt_definition(layers: list[tuple[Any, Any]], bounds: list[tuple[float, float]]) -> Any:
    definition = NetworkDefinition(scaled_input_bounds=dict(enumerate(bounds)))
    definition.add_layer(previous := InputLayer([len(bounds)]))
    for depth, (weights, bias) in enumerate(layers, start=1):
        activation = "linear" if depth == len(layers) else "relu"
        definition.add_layer(layer := DenseLayer([len(weights)], [len(bias)], weights, bias, activation=activation))
        definition.add_edge(previous, layer)
        previous = layer
    return definition


def one_omlt_block_a_copy() -> None:
    """Only the networks' blocks, without the devices or the links to them."""
    model = pyo.ConcreteModel()
    for name in ("current", "voltage", "loss"):
        graph = onnx.load(SPEC.parent / f"{name}.onnx").graph
        stored = {tensor.name: onnx.numpy_helper.to_array(tensor).astype(float) for tensor in graph.initializer}
        layers = [(stored[node.input[1]].T, stored[node.input[2]]) for node in graph.node if node.op_type == "Gemm"]
        definition = omlt_definition(layers, [(-400.0, 400.0)] * 170)
        model.add_component(name, blocks := OmltBlock(range(72)))
        for block in blocks.values():
            block.build_formulation(ReluBigMFormulation(definition))


def solve(overrides: dict[str, Any]) -> list[Any]:
    result = fw.load(SPEC, overrides).solve()
    check, gap = result.verification, result.gap and 100 * result.gap
    loading = check.max_loading and 100 * check.max_loading
    return [work_s(result), result.size["binaries"], result.objective, gap, check.cost, loading]


def compile_cost(steps: int, copies: int) -> tuple[float, float]:
    """Seconds and peak MB for the current network on `steps` times `copies` independent sets of inputs."""
    network = fw.Surrogate(SPEC.parent / "current.onnx")

    def build() -> None:
        problem = fw.Problem(fw.Horizon(steps=steps, step="1h"))
        power = problem.variable("power", (steps, copies, 85), lower=-60, upper=20)
        problem.require("safe", network(power, 0.1 * power) >= 0)
        problem.minimize(power.sum())
        assert problem.compile().size["binaries"]

    seconds = float(np.median([timed(build)[1] for _ in range(3)]))
    tracemalloc.start()
    build()
    peak_mb = tracemalloc.get_traced_memory()[1] / 2**20
    tracemalloc.stop()
    return seconds, peak_mb


def run() -> Iterator[str]:
    problem = fw.load(SPEC)
    ours_s = float(np.median([timed(lambda: problem.compile().size)[1] for _ in range(3)]))
    omlt_s = timed(one_omlt_block_a_copy)[1]
    yield (
        f"Compiling the whole problem takes {ours_s:.2f} s. One OMLT block for each copy takes {omlt_s:.1f} s, "
        f"{omlt_s / ours_s:.0f} times as long."
    )
    plain, exact = {"verify.repair": False}, {"verify.repair": False, "solve.effort": "exact", "solve.time_limit_s": 60}
    runs = {
        "HiGHS, with repair": {},
        "HiGHS": plain,
        "CBC": plain | {"solve.backend": "pulp"},
        "HiGHS, `effort: exact`, `gap: 0.002`, 30 s": exact | {"solve.gap": 0.002, "solve.time_limit_s": 30},
        "Plain big-M on HiGHS, 60 s": exact | {"solve.passes": False},
        "No network limits (B1)": plain | {"feeder.model": "none"},
        "SOCP relaxation (B2)": plain | {"feeder.model": "socp"},
    }
    measured = {name: isolated(solve, overrides) for name, overrides in runs.items()}
    header = ["Run", "Seconds", "Binaries", "Objective", "Gap %", "Cost under AC", "Worst line %", "Peak MB"]
    yield table(header, ([name, *figures, round(peak_mb)] for name, (figures, peak_mb) in measured.items()))

    costs = {size: compile_cost(*size) for size in ((24, 3), (240, 3), (24, 30))}
    base = costs[24, 3]
    yield "How compiling grows, for one network. Memory is the peak that Python's allocator traces."
    rows = ([*size, seconds, seconds / base[0], mb, mb / base[1]] for size, (seconds, mb) in costs.items())
    yield table(["Steps", "Copies a step", "Seconds", "Ratio", "MB", "Ratio"], rows)
