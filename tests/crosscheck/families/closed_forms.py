"""Problems with known answers: far optima, many rows, pandas labels, NumPy's functions, and links after a model."""

import numpy as np
import onnxruntime
import pandas as pd
from onnx import helper
from scipy.stats import norm
from sklearn.linear_model import GammaRegressor, LinearRegression, PoissonRegressor
from support import save_onnx

import flexwright as fw
from crosscheck.trial import Truth


def check(trial):
    form = trial.choose(far_vertex, wide_square, many_rows, bus_labels, column_labels, numpy_function, link, threshold)
    trial.remarks.append(form.__name__)
    problem, cost, truth, cost_at = form(trial)
    trial.minimize(problem, cost)
    result, found = trial.solve(problem), None
    if result.objective is not None:
        found = cost_at(result)
        trial.expect_cost("wrong objective", result.objective, found, truth.span)
        is_possible = found >= truth.best - trial.tolerance(truth.span)
        trial.expect(is_possible, "broken constraint", f"{form.__name__} costs {found:.9g}, below {truth.best:.9g}")
    trial.judge(result, truth, found)


# Each form returns the problem, its cost, its exact optimum, and the true cost of a result.


def far_vertex(trial):
    problem, vertex = fw.Problem(), 10 ** trial.rng.uniform(-1, 7)
    x, z = problem.variable("x", lower=0), problem.variable("z", lower=0, upper=1, integer=True)

    def cost(x, z):
        return x**2 - 2 * vertex * x + z

    return problem, cost(x, z), Truth(-(vertex**2), vertex**2 + 1), lambda result: cost(**result.variables)


def wide_square(trial):
    problem, least = fw.Problem(), int(trial.rng.integers(1, 6))
    x = problem.variable("x", lower=least, upper=10 * trial.variant.looseness, integer=True)
    t = problem.variable("t", upper=trial.choose(np.inf, 100))
    problem.require("square", x**2 * trial.variant.row_unit <= t * trial.variant.row_unit)
    return problem, t, Truth(least**2, 100), lambda result: result.variables["t"]


def many_rows(trial):
    problem, count, epsilon = fw.Problem(), trial.choose(30, 3200), trial.rng.uniform(0.01, 0.3)
    x, w = problem.variable("x", count, lower=0), problem.random("w", mean=[0], cov=[[1]])
    problem.require("limits", x + w <= 10, epsilon=epsilon, method="gaussian", scope="individual")
    return problem, -x.mean(), Truth(norm.isf(epsilon) - 10, 10), lambda result: -result.variables["x"].mean()


def bus_labels(trial):
    buses = [8, 18, 25]
    caps_kw, gains = pd.Series(trial.rng.uniform(10, 90, 3), buses), trial.rng.uniform(1, 3, 3)
    feeder = fw.Feeder("ieee33", load_scale=0.1)
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), feeder=feeder)
    stated = caps_kw.iloc[trial.rng.permutation(3)]
    if trial.happens(0.3):
        units = problem.add("units", fw.Generator(bus=buses, p_kw=(0, stated.to_frame().T)))
    else:
        units = problem.add("units", fw.Generator(bus=buses, p_kw=(0, 100)))
        problem.require("caps", units.p_kw <= trial.choose(stated, stated.to_frame().T))

    def cost_at(result):
        output_kw = result.value(units.p_kw)[0]
        trial.expect((output_kw <= caps_kw + 1e-2).all(), "broken constraint", f"{output_kw} against {caps_kw.values}")
        return -output_kw @ gains

    return problem, -units.p_kw[0] @ gains, Truth(-caps_kw @ gains, 100 * gains.sum()), cost_at


def column_labels(trial):
    data = pd.DataFrame(trial.rng.uniform([0, 20], [100, 35], (20, 2)), columns=["power", "outdoor"])
    slopes = trial.rng.normal(size=2)
    model = LinearRegression().fit(data, data @ slopes)
    domain = fw.Domain(samples=data.iloc[:, trial.rng.permutation(2)])
    problem = fw.Problem()
    cost = fw.Surrogate(model, domain=domain)(problem.variable("x", 2))[0]
    ends = data.agg(["min", "max"]) * slopes
    truth = Truth(ends.min().sum(), (ends.max() - ends.min()).sum())
    return problem, cost, truth, lambda result: result.variables["x"] @ slopes


def numpy_function(trial):
    weights = trial.rng.uniform(1, 3, 3)
    function = trial.choose(
        lambda x: np.cumsum(x * weights)[-1],
        lambda x: np.dot(weights, x).sum(),
        lambda x: np.where([True, False, True], x * weights, 4 * x).sum(),
        lambda x: (np.roll(x, 1) * weights)[:2].sum() + x[1],
    )
    problem, gains = fw.Problem(), trial.rng.uniform(1, 2, 3)
    x = problem.variable("x", 3, lower=0, upper=10)
    problem.require("budget", function(x) <= 5)
    best = -5 * max(gains / [function(unit) for unit in np.eye(3)])
    return problem, -x @ gains, Truth(best, -best), lambda result: -result.variables["x"] @ gains


def link(trial):
    """A model that is nearly straight on a small range is still not a line."""
    reach = 10 ** trial.rng.uniform(0, 7)
    inputs = np.linspace(0, reach, 50)[:, None]
    model = trial.choose(GammaRegressor, PoissonRegressor)(alpha=0, solver="newton-cholesky")
    model.fit(inputs, np.exp(3 * inputs[:, 0] / reach))
    problem = fw.Problem()
    x = problem.variable("x", 1, lower=0, upper=reach)
    problem.require("limit", fw.Surrogate(model, domain=fw.Domain(samples=inputs))(x) <= 4)
    most = (np.log(4) - model.intercept_) / model.coef_[0]
    return problem, -x[0] / reach, Truth(-most / reach, 1), lambda result: -result.variables["x"][0] / reach


def threshold(trial):
    """A classifier that says yes from some probability on."""
    level, path = trial.rng.uniform(0.55, 0.95), trial.folder / "classifier.onnx"
    nodes = [helper.make_node("Sigmoid", ["x"], ["p"]), helper.make_node("Greater", ["p", "level"], ["y"])]
    save_onnx(path, nodes, {"level": level}, {"x": [1, 1]})
    problem = fw.Problem()
    x = problem.variable("x", 1, lower=-5, upper=5)
    problem.require("yes", fw.Surrogate(path, decision=1)(x) >= 1e-4)

    def cost_at(result):
        point = result.variables["x"][None].astype(np.float32)
        says = onnxruntime.InferenceSession(path).run(None, {"x": point})[0]
        trial.expect(says.all(), "broken constraint", f"the classifier says no at {point}")
        return result.variables["x"][0]

    return problem, x[0], Truth(np.log(level / (1 - level)), 10), cost_at
