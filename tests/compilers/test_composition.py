"""Built-in functions inside squares and trees, and under loose bounds, against closed forms and enumeration."""

import numpy as np
import pytest

import flexwright as fw


def capped(x, on):
    return np.minimum(x, 1) <= on


@pytest.mark.parametrize("upper", [1e8, 1e9, 1e12])
@pytest.mark.parametrize(
    "switch",
    [
        lambda x, on: fw.implies(1 - on, x <= 0),
        lambda x, on: (1 - on) * x <= 0,
        lambda x, on: x <= on * x,
        capped,
        lambda x, on: np.stack([x, x * 0 + 1]).min(0) <= on,
        lambda x, on: np.interp(x, [0, 1], [0, 1]) <= on,
    ],
)
def test_a_loose_bound_does_not_excuse_a_broken_switch(switch, upper, request):
    if (switch, upper) == (capped, 1e12):
        request.applymarker(pytest.mark.xfail(reason="HiGHS proves a false bound with an M of 1e12 beside a 1"))
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=0, upper=upper)
    on = problem.variable("on", 3, lower=0, upper=1, integer=True)
    problem.require("demand", x.sum() >= 5)
    problem.require("off", switch(x, on))
    problem.minimize(x @ [1, 2, 3] + on @ [100, 20, 17])
    result = problem.solve("highs", time_limit_s=3)
    assert result.status in ("optimal", "feasible", "no_solution")
    if result.status == "optimal":
        assert result.objective == pytest.approx(30, rel=1e-3)
    elif result.status == "feasible":
        assert result.objective >= 30 - 1e-3


@pytest.mark.parametrize(
    ("function", "least"),
    [
        (lambda x: np.linalg.norm(x) ** 2 - 2 * x.sum(), -2),
        (lambda x: (np.maximum(x, 0) ** 2).sum() - 2 * x.sum(), -2),
        (lambda x: (np.maximum(0, x) ** 2).sum() - 2 * x.sum(), -2),
        (lambda x: (np.minimum(x, 0) ** 2).sum() + 2 * x.sum(), -2),
        (lambda x: (abs(x - 1) ** 2).sum() + 2 * x.sum(), 2),
        (lambda x: abs(x).max() ** 2 - x.sum(), -1),
        (lambda x: np.linalg.norm(np.maximum(x, 0)) + 2 * abs(x - [3, 4]).sum(), 5),
        (lambda x: np.linalg.norm(abs(x)) + 2 * abs(x - [-3, -4]).sum(), 5),
    ],
)
def test_a_square_of_a_convex_function_of_one_sign_is_convex(function, least):
    problem = fw.Problem()
    problem.minimize(function(problem.variable("x", 2)))
    result = problem.solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(least, abs=1e-3)
    assert result.objective == pytest.approx(function(result.variables["x"]), abs=1e-9)


def test_a_square_of_a_convex_function_of_either_sign_is_not():
    problem = fw.Problem()
    x = problem.variable("x", lower=-3, upper=3)
    problem.minimize((abs(x) - 1) ** 2 + x**2)
    assert problem.solve().objective == pytest.approx(0.5, abs=1e-3)
    problem = fw.Problem()
    problem.minimize((fw.norm(problem.variable("x", 2)) - 1) ** 2)
    with pytest.raises(fw.InputError, match="not convex"):
        problem.solve()


@pytest.mark.parametrize(
    "inner", [lambda x, on: on * x, lambda x, on: np.maximum(x, -2), lambda x, on: np.interp(x, [-2, 2], [-2, 2])]
)
def test_a_point_is_moved_into_its_leaf_through_a_function(inner):
    points = np.random.default_rng(0).uniform(-2, 2, (200, 2))
    tree = pytest.importorskip("sklearn.tree").DecisionTreeRegressor(max_depth=3, random_state=0)
    tree.fit(points, np.sin(2 * points[:, 0]) + points[:, 1] ** 2)
    grid = np.stack(np.meshgrid(np.linspace(-1, 2, 201), np.linspace(-2, 2, 201)), -1).reshape(-1, 2)
    problem = fw.Problem()
    x, on = problem.variable("x", 2, lower=-2, upper=2), problem.variable("on", lower=0, upper=1, integer=True)
    problem.require("right", fw.implies(on, x[0] >= -1))
    problem.maximize(fw.Surrogate(tree, name="tree")(inner(x, on))[0] + 5 * on)
    result = problem.solve("highs")
    assert (result.status, result.objective) == ("optimal", pytest.approx(tree.predict(grid).max() + 5))
