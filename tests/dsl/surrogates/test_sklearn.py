import numpy as np
import pandas as pd
import pytest
from sklearn import compose, ensemble, linear_model, neighbors, preprocessing, tree
from sklearn.base import clone
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline

import flexwright as fw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

X = np.random.default_rng(0).uniform([10, -1], [30, 1], (200, 2)).astype(np.float32)
Y = np.sin(X[:, 0] / 3) + X[:, 1] ** 2
GRID = np.stack(np.meshgrid(np.linspace(10, 30, 301), np.linspace(-1, 1, 301)), -1).reshape(-1, 2)
SMALL = {"n_estimators": 4, "max_depth": 3, "random_state": 0}


def scaled(model):
    return make_pipeline(preprocessing.StandardScaler(), model)


MLP = scaled(MLPRegressor(hidden_layer_sizes=(5, 4), max_iter=30, random_state=0))
REGRESSORS = [
    linear_model.Ridge(),
    MLP,
    tree.DecisionTreeRegressor(max_depth=4),
    scaled(ensemble.RandomForestRegressor(**SMALL)),
    ensemble.GradientBoostingRegressor(**SMALL),
]
ONLY_DIRECT = [
    ensemble.HistGradientBoostingRegressor(max_iter=4, max_depth=3),
    compose.TransformedTargetRegressor(MLP, transformer=preprocessing.MinMaxScaler()),
]
CLASSIFIERS = [
    scaled(linear_model.LogisticRegression()),
    scaled(MLPClassifier((6,), solver="lbfgs", max_iter=60, random_state=0)),
]


def exported(model):
    try:
        from skl2onnx import to_onnx
    except ImportError as error:
        if "PassiveAggressive" not in str(error):
            raise
        pytest.skip("skl2onnx 1.20 imports an estimator that scikit-learn 1.10 removed")
    with open("model.onnx", "wb") as file:  # noqa: PTH123
        file.write(to_onnx(model, X[:1]).SerializeToString())
    return "model.onnx"


def in_box():
    problem = fw.Problem()
    return problem, problem.variable("x", lower=[10, -1], upper=[30, 1])


@pytest.mark.parametrize(
    ("model", "convert"), [(m, exported) for m in REGRESSORS] + [(m, lambda m: m) for m in REGRESSORS + ONLY_DIRECT]
)
def test_the_optimum_is_the_models_own_prediction_and_beats_a_grid(model, convert):
    model = clone(model).fit(X, Y)
    problem, x = in_box()
    problem.maximize(fw.Surrogate(convert(model))(x))
    result = problem.solve()
    assert result.objective == pytest.approx(model.predict([result.variables["x"]])[0], abs=1e-5)
    assert result.objective >= model.predict(GRID).max() - 1e-5


def test_two_outputs_through_skl2onnx():
    model = clone(MLP).fit(X, np.column_stack([Y, -2 * Y]))
    np.testing.assert_allclose(fw.Surrogate(exported(model)).predict(X), model.predict(X), atol=1e-5)


@pytest.mark.parametrize("names", [["low", "high"], [3, 5, 8]])
@pytest.mark.parametrize(
    ("model", "convert"),
    [(m, exported) for m in CLASSIFIERS]
    + [
        (m, lambda m: m)
        for m in [
            *CLASSIFIERS,
            ensemble.RandomForestClassifier(**SMALL),
            ensemble.GradientBoostingClassifier(**SMALL | {"learning_rate": 1}),
        ]
    ],
)
def test_a_classifiers_decision_is_a_constraint(model, convert, names):
    model = clone(model).fit(X, np.array(names)[pd.qcut(X[:, 0] + 3 * X[:, 1], len(names), labels=False)])
    problem, x = in_box()
    problem.require("class", fw.Surrogate(convert(model), decision=names[1])(x) >= 1e-4)
    problem.minimize(x[0])
    result = problem.solve()
    assert model.predict([result.variables["x"]])[0] == names[1]
    assert result.objective <= GRID[model.predict(GRID) == names[1], 0].min() + 1e-2


def test_a_pipeline_that_picks_named_columns():
    frame = pd.DataFrame(X, columns=["a", "b"])
    columns = compose.make_column_transformer((preprocessing.RobustScaler(), ["b"]), remainder="passthrough")
    model = make_pipeline(columns, linear_model.Ridge()).fit(frame, Y)
    np.testing.assert_allclose(fw.Surrogate(model).predict(X)[:, 0], model.predict(frame), atol=1e-5)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (neighbors.KNeighborsRegressor(), "KNeighborsRegressor is not supported"),
        (make_pipeline(preprocessing.PolynomialFeatures(), linear_model.Ridge()), "not affine"),
        (linear_model.LogisticRegression(), "Give `decision`"),
    ],
)
def test_other_models_are_refused(model, message):
    with pytest.raises(fw.InputError, match=message):
        fw.Surrogate(clone(model).fit(X, Y > 0))
