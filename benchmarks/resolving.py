"""Solving again with new prices.

The `precool` example, for 30 random price curves, each up to 30 % off the example's in every hour. "Anew" loads the
spec with those prices and solves; "update" changes them in one problem. Both include the AC check of the schedule and
the cost of plain control. CVXPY has the same LinDistFlow LP with a `Parameter`, compiled beforehand, and checks
nothing. Times are medians. The last column is the greatest relative difference from the objective of "anew".
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

import flexwright as fw
from benchmarks.common import example, table, timed

SPEC = example("precool")
DAY = pd.read_csv(SPEC.parent / "day.csv")
CURVES = DAY["price"].to_numpy() * np.random.default_rng(0).uniform(0.7, 1.3, (30, len(DAY)))


def anew(settings: dict[str, Any]) -> Callable[[Any], Any]:
    return lambda prices: fw.load(SPEC, settings | {"tariff.buy_per_kwh": prices.tolist()}).solve().objective


def updating(settings: dict[str, Any]) -> Callable[[Any], Any]:
    problem = fw.load(SPEC, settings)

    def solve(prices: Any) -> Any:
        problem.update({"tariff.buy_per_kwh": prices})
        return problem.solve().objective

    return solve


def with_cvxpy() -> Callable[[Any], Any]:
    import cvxpy as cp

    from flexwright.grid._readers.source import read_network

    network, steps = read_network("ieee33"), len(DAY)
    below = network.downstream(np.eye(len(network)))  # (buses, lines): 1 where the line feeds the bus
    drop_per_kva = 2e-3 * (below * network.impedance_pu) @ below.T
    load_kva = DAY[["load"]].to_numpy() * network.load_kva

    cooling, temperature = (cp.Variable((steps, 6), bounds=ends) for ends in ([0, 150], [22, 26]))
    solar = cp.Variable((steps, 2), bounds=[np.zeros((steps, 2)), 900 * DAY[["sun", "sun"]].to_numpy()])
    charge, discharge, energy = (cp.Variable(steps, bounds=[0, most]) for most in (500, 500, 1500))
    bought, margin = cp.Variable(steps, nonneg=True), cp.Parameter(steps, nonneg=True)
    decay, free_c = np.exp(-1 / 6), DAY[["outdoor_c"]].to_numpy() + 0.04 * DAY[["gains_kw"]].to_numpy()
    before = cp.vstack([np.full((1, 6), 25.0), temperature[:-1]])
    drawn = cp.hstack([cooling, -solar, (charge - discharge)[:, None]])
    at = network.index(["8", "14", "18", "25", "30", "32", "18", "33", "17"])
    squared = (1 - (load_kva @ drop_per_kva.conj()).real - drawn @ drop_per_kva.real[at])[:, 1:]
    substation = load_kva.real.sum(axis=1) + cp.sum(drawn, axis=1)
    constraints = [
        temperature == decay * before + (1 - decay) * (np.tile(free_c, 6) - 0.04 * 3.6 * cooling),
        energy == cp.hstack([np.array([500.0]), energy[:-1]]) + 0.95 * charge - discharge / 0.95,
        energy[-1] >= 500,
        squared >= 0.95**2,
        squared <= 1.05**2,
        bought >= substation,
    ]
    problem = cp.Problem(cp.Minimize(margin @ bought + 0.02 * cp.sum(substation)), constraints)

    def solve(prices: Any) -> Any:
        margin.value = prices - 0.02
        return problem.solve("HIGHS", warm_start=True, canon_backend="SCIPY")

    return solve


def run() -> Iterator[str]:
    linear = {"feeder.model": "lindistflow", "verify.repair": False, "solve.backend": "highs"}
    groups = {
        "LinDistFlow on HiGHS": {"anew": anew(linear), "update": updating(linear), "CVXPY": with_cvxpy()},
        "AC, the default": {"anew": anew({}), "update": updating({})},
    }
    rows = []
    for model, ways in groups.items():
        for solve in ways.values():
            solve(DAY["price"].to_numpy())
        found = np.array([[timed(solve, prices) for solve in ways.values()] for prices in CURVES])
        objectives, seconds = found[..., 0], np.median(found[..., 1], axis=0)
        differences = abs(objectives / objectives[:, :1] - 1).max(axis=0)
        for way, own_s, difference in zip(ways, seconds, differences, strict=True):
            rows.append([model, way, 1000 * own_s, own_s / seconds[1], f"{difference:.0e}"])
    yield table(["Feeder model", "Way", "Milliseconds", "Times an update's", "Difference"], rows)
