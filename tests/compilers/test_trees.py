import numpy as np
import pytest
from sklearn.tree import DecisionTreeRegressor

import flexwright as fw
from flexwright.compilers._networks.trees import write_trees
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._algebra.scope import Scope

STAIRS = DecisionTreeRegressor().fit(np.arange(8.0)[:, None], np.arange(8.0))


def added_columns(fitted, lower, upper):
    model = Model()
    x = model.variable(Origin("x", np.shape(lower)), lower, upper)
    write_trees(model, Scope(model, Origin("tree", (len(x),))), fw.Surrogate(fitted)._predictor, x, *model.ranges())
    binaries = model.columns().integer.sum()
    return model.width - x.size - binaries, binaries


def test_each_copy_has_only_the_leaves_and_splits_within_its_bounds():
    assert added_columns(STAIRS, [[0], [2], [5]], [[7], [3], [5.2]]) == (8 + 2 + 1, 7 + 1 + 0)


def test_a_split_within_the_bounds_takes_no_binary_on_a_branch_beyond_them():
    fitted = DecisionTreeRegressor().fit([[0, 0], [0, 1], [1, 0], [1, 1]], [0, 0, 10, 11])
    assert added_columns(fitted, [[0, 0]], [[0.2, 1]]) == (1, 0)


@pytest.mark.parametrize(("lower", "upper", "best"), [([0, 2, 5], [7, 3, 5.2], 15), ([1, 2, 5], [1.1, 2.1, 5.2], 8)])
def test_copies_with_different_bounds_reach_their_own_best(lower, upper, best):
    problem = fw.Problem()
    x = problem.variable("x", lower=lower, upper=upper)
    problem.maximize(fw.Surrogate(STAIRS)(x[:, None]).sum())
    assert problem.solve().objective == pytest.approx(best)
