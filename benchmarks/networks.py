"""Trained networks, against OMLT, PySCIPOpt-ML and Gurobi ML.

Seconds to build the model and prove a gap of 0.01 %, with 15 s for the solver. Each network is an MLP trained on a
smooth function of inputs in [-1, 1]. A single copy is minimised over that box. With several steps, the last input is
a given series, and the first fills a store that must stay in [-1, 1]. Each peer runs with its defaults on the same
solver as we do; OMLT has one definition, with the whole box, for all copies. `>` marks a run that reached the
limit, and counts at the time shown. Gurobi has its size-limited licence, and a dash is a model too large for it.
Our networks of two or more hidden layers go to the hull first, whose programs run on HiGHS in all three columns.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import gurobi_ml
import gurobipy
import numpy as np
import pyomo.environ as pyo
import pyscipopt
import pyscipopt_ml
from omlt import OmltBlock
from omlt.neuralnet import ReluBigMFormulation
from scipy.stats import gmean
from sklearn.neural_network import MLPRegressor

import flexwright as fw
from benchmarks.common import table, timed
from benchmarks.regulation import omlt_definition

LIMIT_S, GAP = 15.0, 1e-4
SUITE = [  # inputs, hidden layers, steps
    (2, (10,), 1), (5, (50,), 1), (5, (100,), 1), (3, (30, 30), 1), (2, (50, 50), 1), (2, (20, 20, 20), 1),
    (3, (15, 15, 15, 15), 1), (3, (10,), 24), (3, (30,), 24), (2, (100,), 12), (3, (10, 10), 24), (2, (20, 20), 12),
    (2, (10, 10, 10), 24), (3, (10, 10, 10, 10), 6),
]  # fmt: skip


@dataclass
class Instance:
    network: MLPRegressor
    lower: np.ndarray  # (steps, inputs)
    upper: np.ndarray
    prices: np.ndarray


def instance(seed: int, inputs: int, hidden: tuple[int, ...], steps: int) -> Instance:
    rng = np.random.default_rng(seed)
    points = rng.uniform(-1, 1, (2000, inputs))
    values = np.sin(points @ rng.normal(0, 1.5, (inputs, 3))).sum(axis=1) + (points**2).sum(axis=1)
    with warnings.catch_warnings(action="ignore"):
        network = MLPRegressor(hidden_layer_sizes=hidden, learning_rate_init=0.01, max_iter=60, random_state=seed).fit(
            points, values
        )
    lower, upper = -np.ones((steps, inputs)), np.ones((steps, inputs))
    if steps > 1:
        lower[:, -1] = upper[:, -1] = 0.9 * np.sin(np.linspace(0, 6, steps))
    return Instance(network, lower, upper, rng.uniform(0.5, 1.5, steps))


def flexwright(case: Instance, backend: str) -> float | None:
    steps = len(case.prices)
    problem = fw.Problem(fw.Horizon(steps=steps, step="1h"))
    x, store = (
        problem.variable("x", lower=case.lower, upper=case.upper),
        problem.variable("store", steps, lower=-1, upper=1),
    )
    problem.require("fill", store == fw.concatenate([[0.0], store[:-1]]) + x[:, 0])
    problem.minimize(case.prices @ fw.Surrogate(case.network)(x)[:, 0])
    result = problem.solve(backend, gap=GAP, time_limit_s=LIMIT_S)
    return result.objective if result.status == "optimal" else None


def omlt(case: Instance) -> float | None:
    (steps, inputs), model = case.lower.shape, pyo.ConcreteModel()
    definition = omlt_definition(
        list(zip(case.network.coefs_, case.network.intercepts_, strict=True)), [(-1.0, 1.0)] * inputs
    )
    model.net, model.store, model.rows = (
        OmltBlock(range(steps)),
        pyo.Var(range(steps), bounds=(-1, 1)),
        pyo.ConstraintList(),
    )
    for step, block in model.net.items():
        block.build_formulation(ReluBigMFormulation(definition))
        model.rows.add(model.store[step] == (model.store[step - 1] if step else 0) + block.inputs[0])
        model.rows.add((case.lower[step, -1], block.inputs[inputs - 1], case.upper[step, -1]))
    model.cost = pyo.Objective(expr=sum(case.prices[step] * block.outputs[0] for step, block in model.net.items()))
    found = pyo.SolverFactory("highs").solve(
        model, load_solutions=False, timelimit=LIMIT_S, options={"mip_rel_gap": GAP}
    )
    return found.problem.upper_bound if str(found.solver.termination_condition) == "optimal" else None


def scip_ml(case: Instance) -> float | None:
    model, store = pyscipopt.Model(), 0.0
    model.hideOutput()
    x = np.vectorize(lambda lower, upper: model.addVar(lb=lower, ub=upper), otypes=[object])(case.lower, case.upper)
    y = np.array([[model.addVar(lb=None, obj=price)] for price in case.prices], object)
    for first in x[:, 0]:
        model.addCons(store + first == (store := model.addVar(lb=-1, ub=1)))
    pyscipopt_ml.add_predictor_constr(model, case.network, x, y)
    model.setParams({"limits/time": LIMIT_S, "limits/gap": GAP})
    model.optimize()
    return model.getObjVal() if model.getStatus() in ("optimal", "gaplimit") else None


def gurobi_machine_learning(case: Instance) -> float | None:
    with (
        gurobipy.Env(params={"OutputFlag": 0, "TimeLimit": LIMIT_S, "MIPGap": GAP}) as env,
        gurobipy.Model(env=env) as model,
    ):
        x, store = model.addMVar(case.lower.shape, case.lower, case.upper), model.addMVar(len(case.prices), -1, 1)
        model.addConstr((np.eye(len(case.prices)) - np.eye(len(case.prices), k=-1)) @ store == x[:, 0])
        model.setObjective(case.prices @ gurobi_ml.add_predictor_constr(model, case.network, x).output[:, 0])
        model.optimize()
        return model.ObjVal if model.Status == gurobipy.GRB.OPTIMAL else None


def measure(solve: Callable[..., float | None], *arguments: Any) -> tuple[float | None, float] | None:
    try:
        return timed(solve, *arguments)
    except (fw.SolverError, gurobipy.GurobiError):
        return None


def run() -> Iterator[str]:
    peers = {
        "highs": ("OMLT", omlt),
        "scip": ("PySCIPOpt-ML", scip_ml),
        "gurobi": ("Gurobi ML", gurobi_machine_learning),
    }
    for backend, (_, peer) in peers.items():  # so that no timed run pays for imports
        flexwright(warm_up := instance(0, *SUITE[0]), backend), peer(warm_up)
    rows, ratios = [], {backend: [] for backend in peers}
    for seed, (inputs, hidden, steps) in enumerate(SUITE):
        case, row, optima = instance(seed, inputs, hidden, steps), [], []
        for backend, (_, peer) in peers.items():
            ours, theirs = measure(flexwright, case, backend), measure(peer, case)
            row += [run and f"{'>' * (run[0] is None)}{run[1]:.2f}" for run in (ours, theirs)]
            optima += [run[0] for run in (ours, theirs) if run and run[0] is not None]
            ratios[backend] += [theirs[1] / ours[1]] if ours and theirs else []
        agree = "–" if len(optima) < 2 else "yes" if np.ptp(optima) <= 3 * GAP * max(1, abs(optima[0])) else "**no**"
        rows.append([f"{inputs}-{'-'.join(map(str, hidden))}-1", steps, *row, agree])
    names = [name for backend, (peer, _) in peers.items() for name in (f"Ours, {backend}", peer)]
    yield table(["Network", "Steps", *names, "Optima agree"], rows)
    summary = (
        [name, gmean(ratios[key]), f"{sum(r < 1 for r in ratios[key])} of {len(ratios[key])}"]
        for key, (name, _) in peers.items()
    )
    yield table(["Peer", "Its time over ours, geometric mean", "Instances that we lose"], summary)
