import numpy as np
import pytest
from scipy import sparse

import flexwright as fw

OPERATIONS = [
    lambda x, c, lib: x + c(x.shape[-1:]),
    lambda x, c, lib: c((2, *x.shape)) - x,
    lambda x, c, lib: c(x.shape) * -x,
    lambda x, c, lib: x / (2 + abs(c(x.shape[-1:]))),
    lambda x, c, lib: x + x[::-1],
    lambda x, c, lib: x.T,
    lambda x, c, lib: x[..., None, [0, -1]],
    lambda x, c, lib: x.reshape(-1),
    lambda x, c, lib: x.sum(0)[None],
    lambda x, c, lib: x - np.mean(x),
    lambda x, c, lib: x @ c((x.shape[-1], 3)),
    lambda x, c, lib: (x @ c(x.shape[-1:]))[None],
    lambda x, c, lib: c((2, len(x))) @ x.reshape(len(x), -1),
    lambda x, c, lib: sparse.csr_array(c((2, len(x)))) @ x.reshape(len(x), -1),
    lambda x, c, lib: lib.concatenate([x, c(x.shape)], axis=-1),
    lambda x, c, lib: lib.stack([x, 2 * x], axis=1),
]


@pytest.mark.parametrize("seed", range(40))
def test_any_chain_of_operations_agrees_with_numpy(seed):
    rng = np.random.default_rng(seed)
    point = rng.normal(size=6)
    symbols, numbers = fw.Problem().variable("x", (2, 3)), point.reshape(2, 3)
    for which in rng.integers(len(OPERATIONS), size=5):
        symbols = OPERATIONS[which](symbols, lambda shape: np.random.default_rng(seed).normal(size=shape), fw)
        numbers = OPERATIONS[which](numbers, lambda shape: np.random.default_rng(seed).normal(size=shape), np)
        assert symbols.shape == numbers.shape
        np.testing.assert_allclose(symbols.at(point), numbers, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda x: x * x[::-1], "not linear"),
        (lambda x: 1 / x, "dividing by a variable"),
        (lambda x: x / 0, "division by zero"),
        (lambda x: x + np.ones(2), "do not match"),
        (lambda x: x @ np.ones(2), "do not fit"),
        (lambda x: x[3], "cannot index"),
        (lambda x: x < 1, "strict"),
        (lambda x: 0 <= x <= 1, "between"),
        (lambda x: x + np.nan, "NaN"),
        (lambda x: x**3, "only be squared"),
        (lambda x: x + fw.Problem().variable("y", 3), "different problems"),
    ],
)
def test_misuse_is_explained(build, message):
    with pytest.raises(fw.InputError, match=message):
        build(fw.Problem().variable("x", 3))


def test_abs_and_maximum_take_binaries_only_where_not_convex():
    for direction, binaries, best in (("minimize", 0, 0.0), ("maximize", 2, 5.0)):
        problem = fw.Problem()
        x = problem.variable("x", 2, lower=[-2, -1], upper=[1, 3])
        getattr(problem, direction)(fw.absolute(x).sum())
        result = problem.solve()
        assert (result.size["binaries"], result.objective) == (binaries, pytest.approx(best))


def test_a_failed_declaration_leaves_the_problem_as_it_was():
    problem = fw.Problem(fw.Horizon(steps=2, step="1h"), feeder=fw.Feeder("ieee33"))
    engine = fw.Generator(bus=99, p_kw=(5, 5), cost_per_kwh=1)
    with pytest.raises(fw.InputError, match="no bus '99'"):
        problem.add("engine", engine)
    problem.add("engine", engine.changed(bus=9))
    assert problem.solve().objective == pytest.approx(10)


def test_result_evaluates_expressions():
    problem = fw.Problem()
    x = problem.variable("x", lower=[1, 2], upper=5)
    problem.minimize(x.sum())
    result = problem.solve()
    np.testing.assert_allclose(result.value(3 * x - 1 + fw.maximum(x**2, 2)), [4, 9])
    with pytest.raises(fw.InputError, match="declared after the solve"):
        result.value(problem.variable("late"))
