import operator

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import flexwright as fw
from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._base.arrays import padded

POINT = np.random.default_rng(0).normal(size=6)
MASK = np.array([[True, False, True], [False, True, True]])
A = np.arange(6.0).reshape(2, 3) - 2
MISFITS = (TypeError, ValueError, AttributeError)


def evaluated(value):
    if isinstance(value, list | tuple):
        return [evaluated(item) for item in value]
    expression, point = as_expression(value), POINT
    if expression.model:
        point = padded(POINT, expression.model.width)
        expression.model.evaluate_terms(point)
    return expression.at(point)


def assert_same(found, wanted):
    if isinstance(wanted, list | tuple):
        for one, other in zip(found, wanted, strict=True):
            assert_same(one, other)
    else:
        assert np.shape(found) == np.shape(wanted)
        np.testing.assert_allclose(found, wanted, atol=1e-12)


@pytest.mark.parametrize(
    "call",
    [
        lambda x: np.cumsum(x),
        lambda x: np.cumsum(x, axis=0),
        lambda x: np.diff(x, 2),
        lambda x: np.diff(x, axis=0, prepend=3, append=x),
        lambda x: np.dot([1, 2], x),
        lambda x: np.dot(2, x),
        lambda x: np.inner(A, x),
        lambda x: np.outer([1, 2], x),
        lambda x: np.kron(A, x),
        lambda x: np.where(MASK, x, 7),
        lambda x: np.roll(x, 1, axis=1),
        lambda x: np.tile(x, (2, 1, 2)),
        lambda x: np.repeat(a=x, repeats=[1, 2], axis=0),
        lambda x: np.reshape(x, (3, 2), order="F"),
        lambda x: np.diag(x[0] + 1),
        lambda x: np.split(x, 3, axis=1),
        lambda x: np.concatenate([x, A], axis=None),
        lambda x: np.stack([x, A], axis=-1),
        lambda x: np.hstack([1, x[0], x[1, 1]]),
        lambda x: np.vstack([x[0], A]),
        lambda x: np.column_stack([x[:, 0], x]),
        lambda x: np.sum(x, axis=1, keepdims=True),
        lambda x: np.sum(x, where=MASK, initial=2),
        lambda x: x.mean(0, where=MASK, keepdims=True),
        lambda x: np.average(x, axis=0, weights=[1, 3]),
        lambda x: np.array([x, 2 * x]).sum(),
        lambda x: np.array([x[0], x[1]]) @ [1, 2, 3],
        lambda x: np.asarray(x).T,
        lambda x: np.sum([x, x]),
        lambda x: np.mean([x[0], x[1]], axis=1),
        lambda x: A.dot(x[0]),
        lambda x: np.ma.array(A) * x,
        lambda x: sparse.csr_array(A) @ x.T,
        lambda x: sparse.csr_matrix(A).dot(x[0]),
    ],
)
def test_linear_functions_agree_with_numpy(call):
    assert_same(evaluated(call(fw.Problem().variable("x", (2, 3)))), call(POINT.reshape(2, 3)))


@pytest.mark.parametrize("function", [np.sum, np.mean])
def test_a_list_of_expressions_reduces_to_an_expression(function):
    x = fw.Problem().variable("x", (2, 3))
    assert_same(function([x, 3 * x], axis=0).at(POINT), function([POINT, 3 * POINT], axis=0).reshape(2, 3))


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_every_numpy_function_is_right_or_refused():
    functions = {
        value
        for module in (np, np.linalg, np.fft, np.lib.stride_tricks)
        for name, value in vars(module).items()
        if isinstance(value, np.ufunc | type(np.sum)) and not name.startswith("_")
    }
    functions -= {np.less_equal, np.greater_equal, np.equal}
    calls = [
        lambda f, x: f(x),
        lambda f, x: f(x[0]),
        lambda f, x: f(x[0, 0]),
        lambda f, x: f(x, 1),
        lambda f, x: f(x, axis=0),
        lambda f, x: f(x, A + 5),
        lambda f, x: f(x, [1, 0], 1),
        lambda f, x: f(x, 1, 0),
        lambda f, x: f(x, x),
    ]
    later = [lambda f, x: f(A, x[0]), lambda f, x: f(MASK, x, A)]  # NumPy does not hand over for every argument
    right = set()
    for function in functions:
        for call in calls + later:
            x = fw.Problem().variable("x", (2, 3))
            try:
                found = call(function, x)
            except fw.InputError:
                continue
            except MISFITS:
                if call not in later:
                    with pytest.raises(MISFITS):  # the arguments do not fit numbers either
                        call(function, POINT.reshape(2, 3).copy())
                continue
            try:
                wanted = call(function, POINT.reshape(2, 3).copy())
            except MISFITS:
                continue
            assert_same(evaluated(found), wanted)
            right.add(function)
    assert len(functions) > 300
    assert {np.cumsum, np.shape, np.transpose, np.flip, np.where, np.matmul} <= right


def test_convex_ufuncs_and_comparisons_solve():
    problem = fw.Problem()
    x = problem.variable("x", 2, lower=-5, upper=5)
    problem.require("floor", np.array([1.0, -9.0]) <= x, np.less_equal(x, [4, -2]))
    problem.minimize(np.sum(np.abs(x) + np.maximum(x, 0) - np.minimum(0, x) + np.square(x) + np.power(x, 2)))
    assert problem.solve().objective == pytest.approx((1 + 1 + 2) + (2 + 2 + 8), abs=1e-4)


@pytest.mark.parametrize(
    "call",
    [
        np.exp,
        np.median,
        np.add.reduce,
        lambda x: np.where(x, 1, 0),
        lambda x: x.sum(dtype=int),
        lambda x: x.mean(axes=0),
        lambda x: np.asarray(x, float),
        lambda x: operator.iadd(np.ones(3), x),
        lambda x: pd.Series([1, 2, 3]) @ x,
        lambda x: pd.DataFrame(A).dot(x),
        lambda x: pd.DataFrame(A).mul(x),
        pd.Series,
    ],
)
def test_the_rest_is_refused(call):
    with pytest.raises(fw.InputError):
        call(fw.Problem().variable("x", 3))
