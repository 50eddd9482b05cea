"""Extremes, switches, curves and quadratic forms, against NumPy on numbers, closed forms and enumeration."""

import itertools

import highspy
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import flexwright as fw

XS, YS = [0, 2, 5, 8, 10], [0, 6, 7, 13, 21]  # concave at 2, convex at 5 and 8


@pytest.fixture(params=["highs", "scip", "gurobi"])
def backend(request):
    pytest.importorskip({"highs": "highspy", "scip": "pyscipopt", "gurobi": "gurobipy"}[request.param])
    return request.param


def binary(problem, size=None, name="on"):
    return problem.variable(name, size, lower=0, upper=1, integer=True)


def binaries(problem):
    return problem.compile().size["binaries"]


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.max(),
        lambda x: x.min(0),
        lambda x: np.amax(x, axis=(0, 1), keepdims=True),
        lambda x: np.ptp(x, axis=1),
        lambda x: np.clip(x, -0.5, [0.2, 0.4, 0.6]),
        lambda x: np.clip(x, None, 0.1),
        lambda x: np.linalg.norm(x),
        lambda x: np.linalg.norm(x, 1, axis=0),
        lambda x: np.linalg.norm(x[0], np.inf),
        lambda x: x.cumsum(1),
        lambda x: np.interp(x, [-1, 0, 0.5], [2, -1, 3]),
        lambda x: (2 * x + 1) * (3 - x),
        lambda x: x[0] @ x[0],
        lambda x: (x[0] - 1) @ np.array([[2, 1, 0], [0, 2, 1], [0, 0, 1]]) @ (x[0] + 2),
        lambda x: x[0].T @ -np.outer([1, 0, 2], [1, 0, 2]) @ (x[0] + 2),
    ],
)
def test_a_function_has_numpys_value(function):
    numbers, problem = np.random.default_rng(0).normal(size=(2, 3)), fw.Problem()
    x = problem.variable("x", (2, 3), lower=-9, upper=9)
    value = function(x)
    problem.require("held", x == numbers)
    np.testing.assert_allclose(problem.solve().value(value), function(numbers), atol=1e-6, strict=True)


def test_a_shift_fills_its_first_steps_and_keeps_labels():
    problem = fw.Problem()
    start = pd.DataFrame({"a": [1.0, 2, 3], "b": [4.0, 5, 6]})
    x = problem.variable("x", lower=start, upper=start)
    back, ahead = x.shift(pd.Series({"b": 9, "a": 8}), 2) + pd.Series({"b": 10, "a": 0}), x.shift(0, steps=-1)
    result = problem.solve()
    np.testing.assert_allclose(result.value(back), [[8, 19], [8, 19], [1, 14]])
    np.testing.assert_allclose(result.value(ahead), [[2, 5], [3, 6], [0, 0]])


@pytest.mark.parametrize(
    ("cost", "best"),
    [
        (lambda x: x.max(), 2),
        (lambda x: -x.min(), -2),
        (lambda x: fw.maximum(x[0], fw.maximum(x[1], x[2])), 2),
        (lambda x: fw.maximum(x[0] ** 2, fw.maximum(x[1] ** 2, x[2] ** 2)), 4),
        (lambda x: np.ptp(x) + np.linalg.norm(x, np.inf), 2),
        (lambda x: x @ np.diag([1, 2, 2]) @ x, 18),
    ],
)
def test_convex_uses_need_no_binary_and_no_bound(cost, best):
    problem = fw.Problem()
    x = problem.variable("x", 3)
    problem.require("total", x.sum() == 6)
    problem.minimize(cost(x))
    assert (binaries(problem), problem.solve().objective) == (0, pytest.approx(best, abs=1e-4))


def test_a_maximised_peak_has_binaries_only_for_entries_that_can_reach_it():
    problem = fw.Problem()
    x = problem.variable("x", lower=[0, 2, 1], upper=[1, 4, 5])
    problem.maximize(x.max() - x @ [0, 0.1, 0.6])
    assert (binaries(problem), problem.solve().objective) == (2, pytest.approx(4 - 0.4 - 0.6))


def test_products_of_binaries_agree_with_enumeration(backend):
    problem, weights = fw.Problem(), np.random.default_rng(1).normal(size=(4, 4))
    on, x = binary(problem, 4), problem.variable("x", lower=-1, upper=2)

    def cost(on, x):
        return on @ weights @ on + on[0] * on[1] * x - np.where(np.maximum(on[2], on[3]), x, 0.3 - x) + 2 * on[3] * x

    problem.minimize(cost(on, x))
    best = min(cost(np.array(on), x) for on in itertools.product((0, 1), repeat=4) for x in (-1, 2))
    assert problem.solve(backend).objective == pytest.approx(best)


def test_an_implication_needs_only_the_bound_that_matters(backend):
    problem = fw.Problem()
    on, x = binary(problem, 2), problem.variable("x", 2, upper=10)
    problem.require("cap", fw.implies(1 - on, x <= 3))
    problem.maximize(x.sum() - on @ [6, 8])
    assert problem.solve(backend).variables["x"] == pytest.approx([10, 3])


def test_an_indicator_needs_no_bound(backend):
    problem = fw.Problem()
    on, x = binary(problem), problem.variable("x")
    problem.require("either", fw.implies(on, fw.between(4, x, 5)), fw.implies(1 - on, x == -2))
    problem.minimize(abs(x - 1.5))
    if backend == "highs":
        with pytest.raises(fw.InputError, match=r"x has no lower bound.*gurobi or scip"):
            problem.solve(backend)
    else:
        assert problem.solve(backend).objective == pytest.approx(2.5)


@pytest.mark.parametrize(
    "cost",
    [
        lambda x, on: on * x,
        lambda x, on: on * abs(x),
        lambda x, on: np.interp(x, XS, YS),
        lambda x, on: -fw.stack([x, on]).max(),
    ],
)
def test_a_missing_bound_is_refused_by_its_variable(cost):
    problem = fw.Problem()
    problem.minimize(cost(problem.variable("flow", lower=0), binary(problem)))
    with pytest.raises(fw.InputError, match="flow has no upper bound"):
        problem.solve()


def test_a_bound_may_follow_from_several_rows_together():
    problem = fw.Problem()
    x, on = problem.variable("x", 2), binary(problem)
    problem.require("diamond", fw.between(-1, x @ [[1, 1], [1, -1]], 1))
    problem.minimize(on * x[0])
    assert problem.solve().objective == pytest.approx(-1)


@pytest.mark.parametrize(
    ("lower", "upper", "sign", "count"), [(2, 10, 1, 0), (0, 10, 1, 1), (0, 10, -1, 2), (-3, 12, 1, 2)]
)
def test_a_curve_has_binaries_only_at_adverse_kinks_in_reach(backend, lower, upper, sign, count):
    problem, prices = fw.Problem(), np.array([0.2, 1.3, 2.5, 3.5])
    x = problem.variable("x", 4)
    problem.require("range", fw.between(lower, x, upper))
    problem.minimize(sign * (np.interp(x, XS, YS) - prices * x).sum())
    corners = np.clip([lower, *XS, upper], lower, upper)[:, None]
    best = (sign * (np.interp(corners, XS, YS) - prices * corners)).min(axis=0).sum()
    result = problem.solve(backend)
    assert (binaries(problem), result.status, result.objective) == (4 * count, "optimal", pytest.approx(best))
    assert any("beyond its breakpoints" in note for note in result.notes) == (upper > 10)


def test_exports_hold_the_whole_model(tmp_path):
    problem = fw.Problem()
    x, on = problem.variable("x", lower=0, upper=10), binary(problem)
    problem.require("floor", fw.implies(on, x >= 4))
    problem.minimize(np.interp(x, XS, YS) - 8 * on)
    problem.compile(backend="scip").write(tmp_path / "model.mps")
    highs = highspy.Highs()
    highs.readModel(str(tmp_path / "model.mps"))
    highs.run()
    assert highs.getObjectiveValue() == pytest.approx(6 + 2 / 3 - 8)
    pytest.importorskip("gurobipy")
    model = problem.compile().to_gurobi()
    model.optimize()
    assert (model.NumSOS, model.NumGenConstrs > 0, model.ObjVal) == (1, True, pytest.approx(6 + 2 / 3 - 8))


def test_a_singular_sparse_form_stays_sparse():
    problem, size = fw.Problem(), 300
    x, steps = problem.variable("x", size), sparse.csr_array(np.diff(np.eye(size), axis=0))
    problem.require("ends", x[[0, -1]] == [0, size - 1])
    problem.minimize(x @ (steps.T @ steps) @ x)
    assert problem.compile().size["nonzeros"] < 5 * size
    assert problem.solve().objective == pytest.approx(size - 1, rel=1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: x @ np.array([[1, 2], [2, 1]]) @ x, "indefinite"),
        (lambda x: x @ np.diag([1, -1]) @ x, "indefinite"),
        (lambda x: fw.implies(x, x <= 1), "only ever 0 or 1"),
        (lambda x: np.where(x >= 1, x, 0), "only compare data"),
        (lambda x: np.interp(x, [1, 0], [0, 1]), "rise strictly"),
        (lambda x: np.interp(0.5, [0, 1], x), "must be data"),
        (lambda x: np.linalg.norm(x, 3), "norms are"),
        (lambda x: x[:0].max(), "empty"),
        (lambda x: x.shift([1, 2, 3]), "shape"),
    ],
)
def test_misuse_is_explained(build, message):
    with pytest.raises(fw.InputError, match=message):
        build(fw.Problem().variable("x", 2, lower=0, upper=1))


def test_under_errors_a_limit_on_the_peak_is_one_on_each_entry():
    def cost(limit):
        problem = fw.Problem(
            fw.Horizon(steps=3, step="1h"),
            tariff=fw.Tariff(buy_per_kwh=1, sell_per_kwh=1),
            forecast_error=fw.ForecastError(std=0.1),
            risk=fw.Risk(epsilon=0.05, scope="individual", method="gaussian"),
        )
        problem.add("sun", fw.Renewable(forecast_kw=[80, 100, 120]))
        problem.require("export", limit(-problem.substation.p_kw) <= 90)
        return problem.solve().objective

    assert cost(lambda kw: abs(kw).max()) == pytest.approx(cost(lambda kw: kw))
    assert cost(np.max) == pytest.approx(cost(lambda kw: kw))
    assert cost(np.max) > -(80 + 90 + 90) + 10


def test_no_derived_bound_takes_a_share_of_a_dual(backend):
    problem = fw.Problem()
    x, on = problem.variable("x", 4, lower=0), binary(problem, 2)
    problem.require("cap", x <= [10, 10, 9, 8])
    problem.require("switch", fw.implies(on, x[:2] <= 4))
    problem.maximize(x[:2] @ [2, 3] + on @ [50, 1] + np.interp(x[2], XS, YS) + 5 * on[0] * x[3])
    result = problem.solve(backend)
    np.testing.assert_allclose(result.dual("switch"), [2, 0], atol=1e-6)
    np.testing.assert_allclose(result.dual("cap"), [0, 3, 4, 5], atol=1e-6)


def test_conditions_and_breakpoints_follow_their_parameters():
    problem = fw.Problem()
    price, heights = problem.parameter("price", [0.1, 0.3]), problem.parameter("heights", [0, 1, 4])
    x, free = problem.variable("x", 2, lower=0, upper=2), problem.variable("free", 2, lower=0)
    problem.require("dear", fw.implies(price >= 0.2, free >= 1), fw.implies(price >= 0.2, free <= 5))
    problem.minimize((np.interp(x, [0, 1, 2], heights) - np.where(price >= 0.2, 2 * x, 0) + free).sum())
    assert problem.solve().objective == pytest.approx(0 + (1 - 2 + 1))
    problem.update({"price": [0.3, 0.3], "heights": [0, 3, 1]})
    assert problem.solve().objective == pytest.approx(2 * (1 - 4 + 1))


def test_a_waived_limit_is_not_reported_as_broken_by_errors():
    problem = fw.Problem(fw.Horizon(steps=1, step="1h"), forecast_error=fw.ForecastError(std=0.1))
    problem.add("sun", fw.Renewable(forecast_kw=100))
    on, export_kw = binary(problem), -problem.substation.p_kw
    problem.require("export", export_kw <= 500, fw.implies(on, export_kw <= 20))
    problem.maximize(export_kw.sum() + on)
    assert [certificate.violation_rate for certificate in problem.solve().verification.certificates] == [0]
