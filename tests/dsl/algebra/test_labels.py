import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import flexwright as fw

BY_BUS = pd.Series({18: 10.0, 25: 3.0, 8: 50.0})
IN_ORDER = np.array([50.0, 10.0, 3.0])
POINT = np.random.default_rng(0).normal(size=100)


@pytest.fixture
def problem():
    return fw.Problem(fw.Horizon(steps=2, step="1h"))


@pytest.fixture
def p_kw(problem):
    return problem.add("g", fw.Generator(bus=[8, 18, 25], p_kw=(0, 100))).p_kw


def values(result):
    if hasattr(result, "body"):
        return np.stack([result.lower, result.body.at(POINT), result.upper])
    return result.at(POINT)


@pytest.mark.parametrize(
    "use",
    [
        lambda p, c: p + c,
        lambda p, c: c - p,
        lambda p, c: c * -p[1],
        lambda p, c: p / c,
        lambda p, c: p.sum(0) <= c,
        lambda p, c: c >= 2 * p.mean(axis=0) + np.ones(3),
        lambda p, c: p @ c,
        lambda p, c: np.dot(c, p.T),
        lambda p, c: (np.ones((4, 2)) @ p) * c,
        lambda p, c: fw.between(-c, p, c * np.array(np.inf)),
        lambda p, c: fw.between([c, -c], p, 99),
        lambda p, c: p[:, c > 5],
        lambda p, c: p[0][c > 5],
        lambda p, c: np.where(c > 5, p, c),
        lambda p, c: p.sum(1, where=c > 5),
        lambda p, c: np.average(p, axis=1, weights=c),
        lambda p, c: (p[1:] - p[:-1]) * c,
        lambda p, c: np.cumsum(np.roll(p, 1, axis=0), axis=0) * c,
        lambda p, c: np.vstack([c, p]),
        lambda p, c: fw.stack([p[0], c]),
        lambda p, c: fw.concatenate([p[:, :1], p[:, 1:]], axis=1) * c,
        lambda p, c: p[0, 0] * c + p[1],
    ],
)
@pytest.mark.parametrize("data", [BY_BUS, BY_BUS.rename(str), pd.Series(IN_ORDER)])
def test_data_is_matched_to_buses(p_kw, use, data):
    np.testing.assert_allclose(values(use(p_kw, data)), values(use(p_kw, IN_ORDER)))


def test_labels_survive_non_linear_functions(problem, p_kw):
    problem.require("cap", fw.maximum(BY_BUS / 2, fw.absolute(p_kw)) <= BY_BUS)
    problem.maximize(p_kw.sum())
    result = problem.solve()
    np.testing.assert_allclose(result.value(p_kw**2 / BY_BUS), [IN_ORDER] * 2)


def test_both_axes_of_a_frame_are_matched(p_kw):
    table = np.arange(6.0).reshape(2, 3)
    frame = pd.DataFrame(table, columns=[8, 18, 25]).iloc[::-1, [2, 0, 1]]
    np.testing.assert_allclose(values(p_kw * frame), values(p_kw * table))
    np.testing.assert_allclose(values(p_kw[frame > 1]), values(p_kw[table > 1]))
    np.testing.assert_allclose(values(p_kw[:, [2, 0]] * frame[[8, 25]]), values((p_kw * table)[:, [2, 0]]))


def test_row_numbers_count_steps(p_kw):
    prices = pd.Series(np.arange(9.0))
    for rows in (prices[4:6], prices[prices % 5 == 1]):
        np.testing.assert_allclose(values(p_kw[:, 0] * rows), values(p_kw[:, 0] * rows.to_numpy()))


@pytest.mark.parametrize(
    "use",
    [
        lambda p: p <= BY_BUS.rename({25: 26}),
        lambda p: p <= pd.Series([1, 2, 3], [8, 8, 18]),
        lambda p: p <= pd.DataFrame({18: [1, 2]}),
        lambda p: p[:, :1] <= pd.DataFrame({18: [1, 2]}),
        lambda p: p.sum(1) <= pd.Series({8: 1, 18: 2}),
        lambda p: p.reshape(-1)[:3] <= BY_BUS,
        lambda p: p - p[:, ::-1] <= BY_BUS,
        lambda p: np.flip(p) <= BY_BUS,
        lambda p: p @ np.eye(3) <= BY_BUS,
        lambda p: np.repeat(p, BY_BUS.astype(int), axis=1),
        lambda p: fw.concatenate([BY_BUS, [1.0]]),
    ],
)
def test_labels_that_cannot_be_matched_are_refused(p_kw, use):
    with pytest.raises(fw.InputError, match="to_numpy"):
        use(p_kw)


def test_expressions_meet_by_position(problem, p_kw):
    other = problem.add("h", fw.Generator(bus=[25, 18, 8], p_kw=(0, 1))).p_kw
    np.testing.assert_allclose(values(p_kw + other), values(p_kw) + values(other))


@pytest.mark.parametrize("index", [["wind", "gas", "coal"], [2, 0, 1]])
def test_a_variable_takes_the_labels_of_its_bounds(index):
    plants = pd.DataFrame({"least": [1, 2, 3], "most": [10, 20, np.inf], "cost": [-1, 1, 1]}, index)
    problem = fw.Problem()
    x = problem.variable("x", lower=plants.least, upper=plants.most[::-1])
    problem.minimize(x @ plants.cost.sort_index())
    np.testing.assert_allclose(problem.solve().value(x), [10, 2, 3])


def test_a_plain_variable_takes_the_first_labels_it_meets():
    problem = fw.Problem()
    x, y = problem.variable("x", 3), problem.variable("y", 3)
    problem.require("same", x == y)
    problem.require("cap", 2 * x <= 2 * BY_BUS, np.ones((2, 3)) @ x <= pd.Series({"a": 99, "b": 99}))
    problem.maximize(y @ BY_BUS.sort_index())
    assert problem.solve().objective == pytest.approx(IN_ORDER @ IN_ORDER)
    np.testing.assert_allclose(values(pickle.loads(pickle.dumps(y)) * BY_BUS[::-1]), values(y) * BY_BUS)


def test_a_variable_follows_the_device_it_was_paired_with(problem, p_kw):
    size, on = problem.variable("size", 3), problem.variable("on", 2)
    problem.require("size", p_kw <= size)
    np.testing.assert_allclose(values(size * BY_BUS), values(size) * IN_ORDER)
    np.testing.assert_allclose(values(on * pd.Series({1: 5, 0: 7})), values(on) * [7, 5])


def test_parts_of_a_variable_keep_one_order():
    x = fw.Problem().variable("x", 4)
    np.testing.assert_allclose(values(x[:3] * BY_BUS - x[:3] * BY_BUS.sort_index()), 0)
    with pytest.raises(fw.InputError, match="met before"):
        x * pd.Series(1, [8, 18, 25, 30])


def test_timestamped_bounds_must_be_the_steps():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h", start="2025-01-01"))
    most = pd.Series([1, 2], pd.date_range("2025-01-01", periods=2, freq="h"))
    with pytest.raises(fw.InputError, match=r"problem\.series"):
        problem.variable("x", upper=most[::-1])
    problem.maximize(problem.variable("x", upper=most) @ [1, 10])
    assert problem.solve().objective == pytest.approx(21)


def test_random_vectors_are_matched():
    mean, cov = pd.Series({"a": 1.0, "b": 5.0}), pd.DataFrame([[9.0, 0], [0, 1]], ["b", "a"], ["b", "a"])
    problem = fw.Problem()
    w, x = problem.random("w", mean=mean, cov=cov), problem.variable("x", lower=pd.Series({"b": 0, "a": 0}))
    problem.require("cover", x >= w, epsilon=0.158655254, scope="individual")  # one standard deviation
    problem.minimize(x.sum())
    np.testing.assert_allclose(problem.solve().value(x), [8, 2], atol=1e-4)


def test_samples_are_matched_to_buses(problem, p_kw):
    samples = pd.DataFrame([BY_BUS - 1, BY_BUS + 1]).rename_axis("draw")
    problem.require("fixed", p_kw == [1, 0, 0])
    problem.minimize(p_kw[0] @ problem.random("price", samples=samples))
    assert problem.solve().objective == pytest.approx(50)


def test_the_algebra_does_not_import_pandas():
    program = "import sys, flexwright as fw; fw.Problem().variable('x', 3)[1:] @ [1, 2] <= 1; print(*sys.modules)"
    assert "pandas" not in subprocess.check_output([sys.executable, "-c", program], text=True).split()
