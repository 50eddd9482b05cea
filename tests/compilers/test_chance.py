import numpy as np
import pytest
from scipy.stats import norm
from support import ALL_BACKENDS

import flexwright as fw

COV = np.array([[1.0, 0.6], [0.6, 4.0]])


@pytest.mark.parametrize("backend", ALL_BACKENDS)
def test_gaussian_cone_matches_its_closed_form(backend):
    problem, gain = fw.Problem(), np.array([1.0, 2.0])
    x, w = problem.variable("x", 2), problem.random("w", mean=[0, 0], cov=COV)
    problem.require("cap", w @ x <= 3, epsilon=0.05, method="gaussian")
    problem.maximize(gain @ x)
    exact = 3 / norm.ppf(0.95) * np.sqrt(gain @ np.linalg.solve(COV, gain))
    assert 0.999 * exact <= problem.solve(backend).objective <= exact * (1 + 1e-6)


def test_joint_gaussian_limits_share_the_risk():
    for scope, each in (("individual", 0.1), ("joint", 0.05)):
        problem = fw.Problem()
        x, w = problem.variable("x", 2), problem.random("w", mean=[1, 2], cov=COV)
        problem.require("cover", x >= w, epsilon=0.1, method="gaussian", scope=scope)
        problem.minimize(x.sum())
        np.testing.assert_allclose(problem.solve().variables["x"], norm.ppf(1 - each, [1, 2], [1, 2]))


@pytest.mark.parametrize(("epsilon", "rank"), [(0.05, 95), (0.059, 95), (0.1, 90), (0.001, 100)])
def test_quantile_is_an_order_statistic(epsilon, rank):
    problem = fw.Problem()
    x, w = problem.variable("x"), problem.random("w", samples=np.random.default_rng(0).permutation(100) + 1.0)
    problem.require("cover", x >= w, epsilon=epsilon, method="quantile")
    problem.minimize(x)
    assert problem.solve().objective == pytest.approx(rank)


@pytest.mark.parametrize("backend", ALL_BACKENDS)
def test_polyhedral_dual_matches_the_worst_vertex(backend):
    problem = fw.Problem()
    x = problem.variable("x", 2, lower=0)
    w = problem.random("w", A=[[-1, 0], [0, -1], [1, 2]], b=[-1, -1, 7])  # corners (1, 1), (5, 1), (1, 3)
    problem.require("cap", w @ x <= 14)
    problem.maximize(x.sum())
    np.testing.assert_allclose(problem.solve(backend).variables["x"], [2, 4], atol=1e-5)


@pytest.mark.parametrize(("normals", "limits", "word"), [([[1], [-1]], [0, -1], "empty"), ([[1]], [1], "unbounded")])
def test_a_degenerate_set_is_refused(normals, limits, word):
    problem = fw.Problem()
    problem.require("cap", problem.random("w", A=normals, b=limits) @ problem.variable("x", 1, lower=0) <= 1)
    with pytest.raises(fw.InputError, match=f"cap: the uncertainty set is {word}"):
        problem.solve()


def test_a_random_equality_is_refused():
    problem = fw.Problem()
    x, w = problem.variable("x"), problem.random("w", mean=0, cov=1)
    with pytest.raises(fw.InputError, match="something must absorb the error"):
        problem.require("balance", x == w, epsilon=0.1)


def test_a_random_cost_counts_at_its_mean():
    problem = fw.Problem()
    x, w = problem.variable("x", 2, lower=1, upper=2), problem.random("w", mean=[3, -1], cov=COV)
    problem.minimize((w + 1) @ (x + 2) - x[1])
    assert problem.solve().objective == pytest.approx(4 * 3 - 2)
