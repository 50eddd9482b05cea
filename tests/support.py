"""Builders for test inputs, and references that share no code with the product."""

import importlib.util
import itertools
import sys
import textwrap
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import onnx
import pandas as pd
import pytest
from onnx import TensorProto, helper, numpy_helper
from scipy.optimize import linprog

import flexwright as fw
from flexwright._cli.commands import main

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = ROOT / "app" / "examples"


def needing(module, *values):
    missing = importlib.util.find_spec(module) is None
    return pytest.param(*values, marks=pytest.mark.skipif(missing, reason=f"{module} is not installed"))


MILP_BACKENDS = ["highs", "pulp", "pyomo", needing("gurobipy", "gurobi"), needing("pyscipopt", "scip")]
ALL_BACKENDS = [*MILP_BACKENDS, "clarabel"]


def write(name, text):
    Path(name).write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
    return Path(name)


def fault_of(spec_text, **overrides):
    with pytest.raises(fw.InputError) as caught:
        fw.load(write("spec.yaml", spec_text), overrides).solve()
    return str(caught.value)


def run_cli(capsys, *arguments):
    with mock.patch.object(sys, "argv", ["flexwright", *map(str, arguments)]), pytest.raises(SystemExit) as ended:
        main()
    printed = capsys.readouterr()
    return SimpleNamespace(code=ended.value.code, out=printed.out, err=printed.err)


def quantity(result, device, name="p_kw", scenario="baseline"):
    """A (steps, units) array, read from the schedule as a user would."""
    rows = result.schedule.query("device == @device and quantity == @name and scenario == @scenario")
    return rows.value.to_numpy().reshape(rows.step.nunique(), -1)


def save_onnx(path, nodes, constants, inputs, outputs=("y",), dtype=np.float32, opset=17, named=True):
    kind = TensorProto.FLOAT if dtype == np.float32 else TensorProto.DOUBLE
    arrays = {name: np.asarray(value) for name, value in constants.items()}
    for node in nodes:
        node.name = node.name or f"n_{node.output[0]}" * named
    graph = helper.make_graph(
        nodes,
        "test",
        [helper.make_tensor_value_info(name, kind, shape) for name, shape in inputs.items()],
        [helper.make_empty_tensor_value_info(name) for name in outputs],
        [numpy_helper.from_array(a.astype(dtype) if a.dtype.kind == "f" else a, name) for name, a in arrays.items()],
    )
    onnx.save(helper.make_model(graph, opset_imports=[helper.make_opsetid("", opset)], ir_version=9), path)
    return Path(path)


def random_layers(rng, sizes):
    return [(rng.normal(size=shape), rng.normal(size=shape[1])) for shape in itertools.pairwise(sizes)]


def save_mlp(path, layers):
    nodes, constants, value = [], {}, "x"
    for depth, (weights, bias) in enumerate(layers):
        constants |= {f"w{depth}": np.array(weights, float), f"b{depth}": np.array(bias, float)}
        is_last = depth == len(layers) - 1
        nodes.append(
            helper.make_node(
                "Gemm",
                [value, f"w{depth}", f"b{depth}"],
                ["y" if is_last else f"z{depth}"],
                alpha=1.0,
                beta=1.0,
                transB=0,
            )
        )
        if not is_last:
            nodes.append(helper.make_node("Relu", [f"z{depth}"], [value := f"h{depth}"]))
    return save_onnx(path, nodes, constants, {"x": ["batch", len(layers[0][0])]}, dtype=np.float64)


def minimum_by_enumeration(layers, bounds, price, ceiling=None):
    """The least `price @ net(x)` over every linear piece, with `net(x)[-1] <= ceiling`."""
    best, widths = np.inf, [len(bias) for _, bias in layers[:-1]]
    for pattern in itertools.product([0.0, 1.0], repeat=sum(widths)):
        slope, level, normals, limits = np.eye(len(bounds)), np.zeros(len(bounds)), [], []
        for (weights, bias), active in zip(layers, np.split(np.array(pattern), np.cumsum(widths)), strict=True):
            slope, level = slope @ weights, level @ weights + bias
            if active.size:
                normals += list((slope * (1 - 2 * active)).T)
                limits += list(level * (2 * active - 1))
                slope, level = slope * active, level * active
        if ceiling is not None:
            normals, limits = [*normals, slope[:, -1]], [*limits, ceiling - level[-1]]
        piece = linprog(slope @ price, normals, limits, bounds=bounds)
        best = min(best, piece.fun + level @ price) if piece.success else best
    return best


def pandapower_feeder(name, slack_pu=1.0):
    """A built-in feeder in pandapower, with one load and one idle generator at each bus."""
    import pandapower as pp

    folder = ROOT / "grid" / "feeders" / name
    buses = pd.read_csv(folder / "buses.csv", dtype={"bus": str})
    lines = pd.read_csv(folder / "lines.csv", dtype={"from_bus": str, "to_bus": str})
    net = pp.create_empty_network()
    index = pd.Series(pp.create_buses(net, len(buses), buses.vn_kv.to_numpy(), name=buses.bus.to_numpy()), buses.bus)
    pp.create_ext_grid(net, 0, slack_pu)
    pp.create_loads(net, index.to_numpy(), buses.p_kw.to_numpy() / 1000, buses.q_kvar.to_numpy() / 1000)
    pp.create_sgens(net, index.to_numpy(), 0.0)
    for bus in np.flatnonzero(buses.shunt_kvar):
        pp.create_shunt(net, bus, -buses.shunt_kvar[bus] / 1000)
    ends = index[lines.from_bus].to_numpy(), index[lines.to_bus].to_numpy()
    pp.create_lines_from_parameters(
        net, *ends, 1.0, lines.r_ohm.to_numpy(), lines.x_ohm.to_numpy(), 0.0, lines.max_i_ka.to_numpy()
    )
    return net


def pandapower_extremes(feeder, schedule, load_scale, injection_kva):
    """Lowest and highest voltage, and highest current, of a schedule. `injection_kva` is per kW of each device."""
    import pandapower as pp

    net, voltages, currents = pandapower_feeder(feeder), [], []
    for (_, step), rows in schedule[schedule.quantity == "p_kw"].groupby(["scenario", "step"]):
        kva = (rows.value * rows.device.map(injection_kva)).groupby(rows.bus).sum()
        kva = kva.reindex(net.bus.name, fill_value=0).to_numpy(complex)
        net.sgen["p_mw"], net.sgen["q_mvar"], net.load["scaling"] = kva.real / 1000, kva.imag / 1000, load_scale[step]
        pp.runpp(net, numba=False, tolerance_mva=1e-10)
        voltages += list(net.res_bus.vm_pu[1:])
        currents.append(net.res_line.i_ka.max())
    return min(voltages), max(voltages), max(currents)
