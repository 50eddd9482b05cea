"""A network as a building's dynamics.

The `heatpump` example: a 4-16-16-1 network over 96 steps, whose optimum by dynamic programming is 15.6707 (15.6474
with tanh). Seconds are all that follows reading the spec. OMLT on HiGHS and PySCIPOpt-ML get the ReLU network with
the same bounds, and 20 s. The NARX network is 5-16-16-1, fitted here to a simulated room with a lagging floor.
"""

import logging
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pyscipopt
import pyscipopt_ml
from omlt import OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import flexwright as fw
from benchmarks.common import ROOT, example, table, timed, work_s
from benchmarks.regulation import omlt_definition

SPEC, TANH, LIMIT_S = example("heatpump"), ROOT / "benchmarks" / "cases" / "warming_tanh.onnx", 20.0
DAY = pd.read_csv(SPEC.parent / "day.csv")


def row(name: str, result: fw.Result) -> list[Any]:
    return [name, f"{result.objective:.4f}", 100 * result.gap, work_s(result)]


def house(dynamics: Any, days: int = 1, **keys: Any) -> fw.Problem:
    day = pd.concat([DAY] * days, ignore_index=True)
    problem = fw.Problem(fw.Horizon(steps=len(day), step="15min"), tariff=fw.Tariff(buy_per_kwh=day.price.to_numpy()))
    keys |= {"outdoor_c": day.outdoor_c.to_numpy(), "gains_kw": day.gains_kw.to_numpy()}
    problem.add(
        "house", fw.Building(mode="heating", max_kw=6, comfort_c=(20, 23), initial_c=21, dynamics=dynamics, **keys)
    )
    return problem


def as_layers() -> list[tuple[np.ndarray, np.ndarray]]:
    network = fw.Surrogate(SPEC.parent / "warming.onnx")._predictor
    return [(layer.weights[layer.read_features], layer.bias) for layer in (*network.hidden, network.output)]


def omlt() -> float | None:
    logging.getLogger("pyomo").setLevel(logging.ERROR)  # OMLT starts its inputs at 0, outside their bounds
    model, steps = pyo.ConcreteModel(), range(len(DAY))
    bounds = [(20.0, 23.0), (0.0, 6.0), *((DAY[name].min(), DAY[name].max()) for name in ("outdoor_c", "gains_kw"))]
    model.net, model.after, model.rows = OmltBlock(steps), pyo.Var(steps, bounds=(20, 23)), pyo.ConstraintList()
    for step, block in model.net.items():
        block.build_formulation(ReluBigMFormulation(omlt_definition(as_layers(), bounds)))
        for at, value in (
            (0, model.after[step - 1] if step else 21),
            (2, DAY.outdoor_c[step]),
            (3, DAY.gains_kw[step]),
        ):
            model.rows.add(block.inputs[at] == value)
        model.rows.add(model.after[step] == block.inputs[0] + block.outputs[0])
    model.cost = pyo.Objective(expr=sum(DAY.price[step] / 4 * block.inputs[1] for step, block in model.net.items()))
    cost = pyo.SolverFactory("highs").solve(model, load_solutions=False, timelimit=LIMIT_S).problem.upper_bound
    return cost if cost is not None and np.isfinite(cost) else None


def scip_ml() -> float | None:
    network = MLPRegressor(hidden_layer_sizes=(16, 16), max_iter=1)
    with warnings.catch_warnings(action="ignore"):
        network.fit(np.eye(4), np.ones(4))
    network.coefs_, network.intercepts_ = map(list, zip(*as_layers(), strict=True))
    model, inputs, outputs = pyscipopt.Model(), [], []
    model.hideOutput()
    before = model.addVar(lb=21, ub=21)
    for step in DAY.itertuples():
        given = [model.addVar(lb=value, ub=value) for value in (step.outdoor_c, step.gains_kw)]
        inputs.append([before, model.addVar(ub=6, obj=step.price / 4), *given])
        outputs.append([model.addVar(lb=None)])
        model.addCons(before + outputs[-1][0] == (before := model.addVar(lb=20, ub=23)))
    pyscipopt_ml.add_predictor_constr(model, network, np.array(inputs, object), np.array(outputs, object))
    model.setParam("limits/time", LIMIT_S)
    model.optimize()
    return model.getObjVal() if model.getNSols() else None


def narx() -> fw.Problem:
    points = np.random.default_rng(0).uniform([19, 0, 19, 0, -6], [24, 6, 24, 6, 12], (6000, 5))
    now_c, p_kw, before_c, before_kw, outdoor_c = points.T
    heat_kw = (3 + 0.08 * outdoor_c) * (1 - p_kw / 25) * (0.6 * p_kw + 0.4 * before_kw)
    change_c = 0.2 * (now_c - before_c) + (heat_kw - 0.3 * (now_c - outdoor_c)) / 32
    fitted = make_pipeline(StandardScaler(), MLPRegressor(hidden_layer_sizes=(16, 16), random_state=0, tol=1e-6))
    with warnings.catch_warnings(action="ignore"):
        net = fw.Surrogate(fitted.fit(points, change_c))

    def dynamics(temperature_c: Any, p_kw: Any, temperature_c_1: Any, p_kw_1: Any, outdoor_c: Any) -> Any:
        return temperature_c + net(temperature_c, p_kw, temperature_c_1, p_kw_1, outdoor_c)

    return house(dynamics, history={"temperature_c_1": 21, "p_kw_1": 2})


def run() -> Iterator[str]:
    rows, ways = [], {"`effort: fast`": {"effort": "fast"}, "`gap: 0.005`": {"effort": "exact", "gap": 0.005}}
    for name, file in (("ReLU", SPEC.parent / "warming.onnx"), ("tanh", TANH)):
        for way, options in ways.items():
            rows.append(row(f"{name}, {way}", fw.load(SPEC, {"surrogates.warming": str(file)}).solve(**options)))
    warming = fw.Surrogate(SPEC.parent / "warming.onnx")

    def dynamics(temperature_c: Any, p_kw: Any, outdoor_c: Any, gains_kw: Any) -> Any:
        return temperature_c + warming(temperature_c, p_kw, outdoor_c, gains_kw)

    rows.append(row("ReLU, `effort: fast`, 960 steps", house(dynamics, 10).solve(effort="fast")))
    for name, peer in (("ReLU, OMLT", omlt), ("ReLU, PySCIPOpt-ML", scip_ml)):
        cost, seconds = timed(peer)
        rows.append([name, "no point" if cost is None else f"{cost:.4f}", None, seconds])
    rows.append(row("NARX, `effort: fast`", result := narx().solve(effort="fast", time_limit_s=10)))
    rows.append(["NARX, thermostat", f"{result.plain_control['cost']:.4f}", None, None])
    yield table(["Run", "Cost", "Gap %", "Seconds"], rows)
