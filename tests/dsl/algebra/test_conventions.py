"""Formulas are called as NumPy's functions are, and data is compared as NumPy compares it."""

import operator

import numpy as np
import pytest

import flexwright as fw
from flexwright.dsl._algebra.expression import as_expression
from flexwright.dsl._algebra.formulas import FUNCTIONS, parse_expression

NUMBERS = {"x": np.array([1.0, -2]), "y": np.array([5.0, 0]), "z": np.array([[1.0, 2], [-3, 7]])}
AS_IN_NUMPY = [
    *(
        f"{name}(z{options})"
        for name in ("sum", "mean", "max", "min")
        for options in ("", ", 1", ", None", ", axis=(0, 1)", ", 0, keepdims=True")
    ),
    *(
        f"{name}({arguments})"
        for name in ("stack", "concatenate")
        for arguments in ("[x, y]", "(x, y)", "[z, 2 * z], 1", "[z, 2 * z], axis=-1", "[x]")
    ),
    *("concatenate([[0], x])", "concatenate([z, x], None)", "stack([x, y], 1)"),
    *("reshape(z, (4, 1))", "reshape(z, 4)", "reshape(z, [-1])", "clip(x, None, 0)", "clip(z, 0, None)"),
    *("clip(z, x, 3)", "abs(z)", "maximum(x, 0)", "minimum(z, y)", "norm(x)", "norm(x, 1)", "norm(z, axis=0)"),
    *("norm(z, 1, 0)", "interp(z, [0, 4], [0, 1])", "where(x > 0, y, z)", "dot(z, x)", "cumsum(z)", "cumsum(z, 1)"),
    *("diff(z)", "diff(z, 1, 0)", "diff(x, prepend=0)", "roll(z, 1)", "roll(z, 1, 0)", "roll(z, (1, 1), (0, 1))"),
]
ONE_BY_ONE = {
    "concatenate([0], x)": "concatenate([[0], x])",
    "concatenate([0], [1])": "concatenate([[0], [1]])",
    "stack(x, y, axis=1)": "stack([x, y], 1)",
    "stack([1, 2], y)": "stack([[1, 2], y])",
    "stack(x, 0)": "stack([x, 0 * x])",
    "reshape(z, 4, 1)": "reshape(z, (4, 1))",
}


def test_every_function_takes_the_arguments_of_numpy():
    assert {text.partition("(")[0] for text in AS_IN_NUMPY} == FUNCTIONS.keys() - {"shift"}
    names = {name: as_expression(value) for name, value in NUMBERS.items()}
    for text, reference in ({text: text for text in AS_IN_NUMPY} | ONE_BY_ONE).items():
        expected = eval(reference, {**vars(np), "norm": np.linalg.norm, **NUMBERS}).astype(float)
        np.testing.assert_allclose(parse_expression(text, names).offset, expected, strict=True, err_msg=text)


@pytest.mark.parametrize("text", ["maximum(1, None)", "stack([1], [2], None)", "reshape([1], None)", "stack([], None)"])
def test_none_is_no_number(text):
    with pytest.raises(fw.InputError):
        parse_expression(text, {})


@pytest.mark.parametrize("test", [operator.gt, operator.ge, operator.lt, operator.le, operator.eq, operator.ne])
def test_a_comparison_of_data_follows_updates(test):
    problem = fw.Problem()
    x, price = problem.variable("x", 3, lower=0, upper=9), problem.parameter("price", [0.0, 1, 2])
    problem.require("cap", x <= np.where(test(price, 1), 4, 0.5))
    problem.maximize(x.sum() + x.clip(0, 1).sum())
    for prices in (np.array([0.0, 1, 2]), np.array([2.0, 0, 1])):
        problem.update({"price": prices})
        assert problem.solve().variables["x"] == pytest.approx(np.where(test(prices, 1), 4, 0.5))
