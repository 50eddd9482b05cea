import numpy as np
import pytest
from scipy import stats
from scipy.optimize import linprog
from sklearn.svm import OneClassSVM

import flexwright as fw
from flexwright.backends._backend import Settings
from flexwright.backends._highs import Highs
from flexwright.compilers._chance.svc import SupportVectorSet, _support_vectors
from flexwright.compilers._pipeline import fit, lower

SAMPLES = np.random.default_rng(0).gamma(2.0, size=(200, 2)) @ [[1.0, 0.3], [0.0, 0.8]]


def largest_along(direction, method, scope="joint", epsilon=0.1, **source):
    """The margin that a method keeps in one direction, found through a decision that multiplies the errors."""
    problem = fw.Problem()
    x, w = problem.variable("x", lower=0, upper=100), problem.random("w", **(source or {"samples": SAMPLES}))
    problem.require("cap", x * (w @ direction) <= 1, epsilon=epsilon, method=method, scope=scope)
    problem.maximize(x)
    return 1 / problem.solve(cone_tolerance=1e-6).objective


@pytest.mark.parametrize("direction", [[1.0, 0.0], [0.5, 2.0], [2.0, -0.5]])
def test_each_method_matches_its_definition(direction):
    values = np.sort(SAMPLES @ direction)
    expected = {
        "hull": values[-1],
        "box": np.maximum(SAMPLES.min(0) * direction, SAMPLES.max(0) * direction).sum(),
        "cvar": values[-20:].mean(),
        "saa": values[-21],
        "gaussian": values.mean() + stats.norm.ppf(0.9) * values.std(ddof=1),
        "moment": values.mean() + 3 * values.std(ddof=1),
        "bonferroni": values.mean() + 3 * values.std(ddof=1),
    }
    assert {method: largest_along(direction, method) for method in expected} == pytest.approx(expected, rel=1e-5)


def test_a_singular_covariance():
    assert largest_along([1.0, 1.0], "gaussian", mean=[0, 0], cov=[[1, 2], [2, 4]]) == pytest.approx(
        3 * stats.norm.ppf(0.9)
    )
    line = np.outer(SAMPLES[:, 0], [1, 2])
    assert largest_along([1.0, 1.0], "svc", samples=line) == pytest.approx(
        3 * largest_along([1.0], "svc", samples=line[:, :1])
    )


def test_scenario_uses_its_sample_size_rule():
    with pytest.raises(fw.InputError, match=f"needs {int(np.ceil(np.log(0.05) / np.log(0.99)))} samples"):
        largest_along([1.0, 0.0], "scenario", epsilon=0.01)
    assert np.isclose(SAMPLES[:, 0], largest_along([1.0, 0.0], "scenario")).any()


def test_quantile_refuses_a_vector_that_multiplies_a_decision():
    with pytest.raises(fw.InputError, match="cannot serve"):
        largest_along([1.0, 1.0], "quantile")


def test_joint_saa_matches_enumeration():
    samples, problem = SAMPLES[:20], fw.Problem()
    x, w = problem.variable("x", 2, lower=0, upper=5), problem.random("w", samples=samples)
    problem.require("cap", w @ x <= 4, x[0] + w[1] <= 5, epsilon=0.1, method="saa")
    problem.maximize(x @ [1.0, 1.1])
    kept = [np.delete(samples, [i, j], axis=0) for i in range(20) for j in range(i)]
    runs = [linprog([-1, -1.1], [*s, [1, 0]], [*[4] * 18, 5 - s[:, 1].max()], bounds=(0, 5)) for s in kept]
    assert problem.solve().objective == pytest.approx(max(-run.fun for run in runs if run.success))


def test_fast_saa_spends_its_budget_without_a_tree_search(caplog):
    problem = fw.Problem()
    x, w = problem.variable("x", 2, lower=0, upper=5), problem.random("w", samples=SAMPLES)
    problem.require("cap", w @ x <= 4, epsilon=0.1, method="saa")
    problem.maximize(x @ [1.0, 1.1])
    with caplog.at_level("INFO", "flexwright"):
        fast = problem.solve(effort="fast")
        assert "Searching the tree" not in caplog.text
        exact = problem.solve(effort="exact")
        assert "Searching the tree" in caplog.text
    assert 18 <= (SAMPLES @ fast.value(x) > 4 + 1e-6).sum() <= 20
    assert 0.9 * exact.objective <= fast.objective <= exact.objective + 1e-6 <= fast.bound + 2e-6


@pytest.mark.parametrize("dimension", [1, 2, 5])
def test_svc_equals_the_full_one_class_svm(dimension):
    points = np.random.default_rng(dimension).laplace(size=(600, dimension))
    distances = abs(points[:, None] - points).sum(axis=-1)
    full = OneClassSVM(kernel="precomputed", nu=0.05, tol=1e-7).fit(np.ptp(points, axis=0).sum() - distances)
    weights = full.dual_coef_[0] / full.dual_coef_.sum()
    vectors, ours, _ = _support_vectors(points, 0.05)
    assert ours @ abs(vectors[:, None] - vectors).sum(axis=-1) @ ours == pytest.approx(
        weights @ distances[np.ix_(full.support_, full.support_)] @ weights
    )
    directions = np.random.default_rng(0).normal(size=(20, dimension))
    assert (points @ directions.T > SupportVectorSet(points, 0.05).support(directions) + 1e-6).any(
        axis=1
    ).mean() <= 0.05


@pytest.mark.parametrize("method", ["svc", "hull", "box", "cvar"])
@pytest.mark.parametrize("scope", ["joint", "individual"])
@pytest.mark.parametrize("seed", range(4))
def test_cuts_agree_with_the_complete_form(method, scope, seed):
    rng, size, problem = np.random.default_rng(seed), seed + 1, fw.Problem()
    x = problem.variable("x", size, lower=-3, upper=3)
    w = problem.random("w", samples=rng.gamma(2.0, size=(80, size)) @ rng.normal(size=(size, size)))
    problem.require(
        "cap", rng.normal(size=(3, size)) @ (w * x) + 0.1 * w[0] <= 4, epsilon=0.15, method=method, scope=scope
    )
    problem.minimize(rng.normal(size=size) @ x)
    complete = fit(lower(problem._case.formulate().model, problem._options, lazy=False), Highs.takes)
    assert not complete.ledger.limit_cuts
    assert problem.solve().objective == pytest.approx(Highs().solve(complete.program, Settings(60)).bound, abs=1e-5)


def test_horizon_scope_splits_the_risk_over_the_steps():
    problem = fw.Problem(fw.Horizon(steps=4, step="1h"))
    x, w = problem.variable("x", 4), problem.random("w", mean=np.zeros(4), cov=np.eye(4))
    problem.require("cover", x >= w, epsilon=0.2, method="gaussian", scope="horizon")
    problem.minimize(x.mean())
    result = problem.solve()
    assert result.objective == pytest.approx(stats.norm.ppf(0.95))
    assert result.verification.certificates[0].violation_rate == pytest.approx(1 - 0.95**4, abs=0.04)
