import itertools

import numpy as np
import pytest
from support import ALL_BACKENDS

import flexwright as fw


@pytest.mark.parametrize("dimension", [1, 2, 3, 7, 20])
@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
def test_polyhedron_lies_inside_the_cone_and_within_tolerance(dimension, tolerance):
    for direction in np.random.default_rng(dimension).normal(size=(4, dimension)):
        problem = fw.Problem()
        x = problem.variable("x", dimension)
        problem.require("ball", fw.norm(x) <= 2)
        problem.maximize(direction @ x)
        result = problem.solve("highs", cone_tolerance=tolerance)
        assert np.linalg.norm(result.variables["x"]) <= 2 + 1e-6
        assert result.objective >= (1 - tolerance) * 2 * np.linalg.norm(direction)


@pytest.mark.parametrize("backend", ["highs", "pulp"])
def test_integers_with_a_cone_reach_the_optimum_through_a_labelled_relaxation(backend):
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=0, upper=6, integer=True)
    problem.require("ball", fw.norm(x) <= 5.2)
    problem.maximize(x @ [3, 2, 1])
    result = problem.solve(backend)
    inside = [point for point in itertools.product(range(7), repeat=3) if np.linalg.norm(point) <= 5.2]
    assert result.objective == pytest.approx(max(np.array(inside) @ [3, 2, 1]))
    assert [record.guarantee for record in result.passes if record.name == "outer approximation"] == ["relaxed"]
    assert (result.status, result.bound) == ("optimal", pytest.approx(result.objective))
    assert [record.guarantee for record in problem.compile().write("ball.lp")] == ["conservative"]


@pytest.mark.parametrize("backend", ALL_BACKENDS)
def test_least_squares(backend):
    rng, problem = np.random.default_rng(0), fw.Problem()
    matrix, target = rng.normal(size=(8, 3)), rng.normal(size=8)
    problem.minimize(((matrix @ problem.variable("x", 3) - target) ** 2).sum())
    result, exact = problem.solve(backend), np.linalg.lstsq(matrix, target)[1][0]
    assert result.status == "optimal"
    assert result.bound - 1e-6 <= exact <= result.objective + 1e-6 <= exact * 1.0011


@pytest.mark.parametrize("backend", ["highs", "clarabel"])
def test_a_square_can_be_limited_from_above(backend):
    problem = fw.Problem()
    x = problem.variable("x")
    problem.require("cap", (x - 1) ** 2 <= 900)
    problem.maximize(x)
    assert 30.95 <= problem.solve(backend).objective <= 31 + 1e-6


def test_a_maximised_square_is_refused():
    problem = fw.Problem()
    problem.maximize(problem.variable("x", lower=0, upper=1) ** 2)
    with pytest.raises(fw.InputError, match="not convex"):
        problem.solve()
