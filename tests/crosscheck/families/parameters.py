"""Parameters in costs, coefficients, limits and bounds, updated twice, against CVXPY's optimum for the last values."""

import importlib.util

import numpy as np

import flexwright as fw
from crosscheck.trial import Truth

IS_AVAILABLE = importlib.util.find_spec("cvxpy") is not None


def check(trial):
    import cvxpy as cp

    rng, size = trial.rng, trial.choose(2, 3, 5)
    is_integer, has_square = trial.choose((False, False), (True, False), (False, True))
    ranges = {"price": (-1, 1, size), "weights": (0.2, 2, (2, size)), "limit": (1, 6, 2), "top": (1, 4, size)}
    ranges |= {"target": (0, 3, size), "wear": (0, 0.5, ()), "unit": (0.5, 2, ())}
    values = {name: rng.uniform(*own) for name, own in ranges.items()}

    problem = fw.Problem()
    price, weights, limit, top, target, wear, unit = (problem.parameter(*pair) for pair in values.items())
    x = problem.variable("x", lower=0, upper=top, integer=is_integer)
    problem.require("room", weights @ x / unit * trial.variant.row_unit <= limit * trial.variant.row_unit)
    away = (x - target) ** 2 if has_square else abs(x - target)
    trial.minimize(problem, price @ x + wear * away.sum() + fw.maximum(unit, 1) * x[0])
    for _ in range(2):
        trial.solve(problem)
        changed = trial.choose(["price"], ["price", "wear"], ["limit"], list(ranges))
        values |= {name: rng.uniform(*ranges[name]) for name in changed}
        problem.update({name: values[name] for name in changed})
    result = trial.solve(problem, **({"start": {"x": rng.uniform(-1, 5, size)}} if trial.happens(0.3) else {}))

    price, weights, limit, top, target, wear, unit = values.values()
    y = cp.Variable(size, integer=is_integer)
    cost = price @ y + wear * cp.sum((cp.square if has_square else cp.abs)(y - target)) + max(unit, 1) * y[0]
    oracle = cp.Problem(cp.Minimize(cost), [y >= 0, y <= top, weights @ y / unit <= limit])
    truth, found = Truth(oracle.solve("HIGHS" if is_integer else "CLARABEL"), abs(price) @ top + 1), None
    if result.objective is not None:
        y.value = result.variables["x"]
        found = float(cost.value)
        breach = max(np.max(limit.violation()) for limit in oracle.constraints)
        trial.expect(breach < 1e-4, "broken constraint", f"by {breach:.3g}")
        trial.expect_cost("wrong objective", result.objective, found, truth.span)
    trial.judge(result, truth, found)
