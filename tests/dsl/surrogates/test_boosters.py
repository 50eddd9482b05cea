import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from sklearn import ensemble, preprocessing, tree
from sklearn.pipeline import make_pipeline

import flexwright as fw
from flexwright.dsl._surrogates.boosters import reader

xgb, lgb = pytest.importorskip("xgboost"), pytest.importorskip("lightgbm")

X = np.random.default_rng(0).uniform(-1, 1, (200, 2))
Y = 5 + np.sin(3 * X[:, 0]) + X[:, 1] ** 2
GAPS = np.where((Y > 6)[:, None] & [True, False], np.nan, X)
GRID = np.stack(np.meshgrid(*[np.linspace(-1, 1, 81)] * 2), -1).reshape(-1, 2)
XGB = {"n_estimators": 4, "max_depth": 3, "n_jobs": 1}
LGB = XGB | {"verbose": -1, "learning_rate": 0.5}
FOREST = {"boosting_type": "rf", "subsample": 0.6, "subsample_freq": 1}


def saved(model):
    path = "model.json" if isinstance(model, xgb.XGBModel) else "model.txt"
    getattr(model, "booster_", model).save_model(path)
    return path


def forms(model, monkeypatch):
    yield model
    yield model.get_booster() if isinstance(model, xgb.XGBModel) else model.booster_
    yield saved(model)
    monkeypatch.setattr(reader, "find_spec", lambda name: None)
    yield saved(model)


def assert_best_of_grid(source, model):
    problem = fw.Problem()
    x = problem.variable("x", lower=[-1, -1], upper=[1, 1])
    problem.maximize(fw.Surrogate(source)(x))
    result = problem.solve()
    assert result.objective == pytest.approx(model.predict(np.array([result.variables["x"]]))[0], abs=1e-5)
    assert result.objective >= model.predict(GRID).max() - 1e-5


@pytest.mark.parametrize("inputs", [X, GAPS])
@pytest.mark.parametrize(
    "model",
    [
        xgb.XGBRegressor(**XGB),
        xgb.XGBRegressor(**XGB, booster="dart", rate_drop=0.5),
        xgb.XGBRegressor(**XGB, tree_method="exact", gamma=2),
        xgb.XGBRFRegressor(**XGB),
        lgb.LGBMRegressor(**LGB),
        lgb.LGBMRegressor(**LGB, boosting_type="dart"),
        lgb.LGBMRegressor(**LGB, **FOREST),
        lgb.LGBMRegressor(**LGB, min_child_samples=500),
    ],
)
def test_every_form_has_the_librarys_optimum(model, inputs, monkeypatch):
    for source in forms(model.fit(inputs, Y), monkeypatch):
        np.testing.assert_allclose(fw.Surrogate(source).predict(X)[:, 0], model.predict(X), atol=1e-5)
    assert_best_of_grid(source, model)


@pytest.mark.parametrize(
    "model",
    [
        ensemble.HistGradientBoostingRegressor(max_iter=4),
        ensemble.RandomForestRegressor(3, max_depth=3, random_state=0),
        make_pipeline(preprocessing.StandardScaler(), xgb.XGBRegressor(**XGB)),
    ],
)
def test_trees_fitted_on_gaps(model):
    assert_best_of_grid(model.fit(GAPS, Y), model)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "model", [xgb.XGBClassifier(**XGB), lgb.LGBMClassifier(**LGB), lgb.LGBMClassifier(**LGB, **FOREST, sigmoid=2)]
)
def test_a_lead_is_the_log_of_the_odds(model, classes, monkeypatch):
    chances = model.fit(X, np.digitize(Y, [5, 5.8][: classes - 1])).predict_proba(X)
    leads = np.log(chances[:, [1]] / np.delete(chances, 1, axis=1))
    for source in forms(model, monkeypatch):
        np.testing.assert_allclose(fw.Surrogate(source, decision=1).predict(X), leads, atol=1e-5)


def test_early_stopping_counts_as_each_form_counts_it(monkeypatch):
    model = xgb.XGBRegressor(**XGB, early_stopping_rounds=2).fit(X, Y, eval_set=[(X, 10 - Y)], verbose=False)
    best, whole = model.predict(X), model.get_booster().inplace_predict(X)
    assert abs(best - whole).max() > 0.1
    for source, expected in zip(forms(model, monkeypatch), [best, whole, best, best], strict=True):
        np.testing.assert_allclose(fw.Surrogate(source).predict(X)[:, 0], expected, atol=1e-5)


@pytest.mark.parametrize("model", [xgb.XGBRegressor(**XGB), lgb.LGBMRegressor(**LGB)])
def test_names_and_points_on_thresholds(model, monkeypatch):
    frame = pd.DataFrame((3 * X).round() / 10, columns=["a", "b"])
    model.fit(frame, Y)
    frame = pd.concat([frame, frame + 0.05, frame * 0 - float(np.float32(1e-35))])
    for source in forms(model, monkeypatch):
        np.testing.assert_allclose(
            fw.Surrogate(source).predict(frame[["b", "a"]])[:, 0], model.predict(frame), atol=1e-5
        )


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (xgb.XGBRegressor(**XGB, objective="count:poisson"), "count:poisson"),
        (xgb.XGBRegressor(**XGB, missing=0), "missing"),
        (xgb.XGBRegressor(booster="gblinear", n_estimators=2), "gblinear"),
        (xgb.XGBRegressor(**XGB, feature_types=["c", "c"], enable_categorical=True), "categorical"),
        (lgb.LGBMRegressor(**LGB, objective="gamma"), "gamma"),
        (lgb.LGBMRegressor(**LGB, reg_sqrt=True), "reg_sqrt"),
        (lgb.LGBMRegressor(**LGB, linear_tree=True), "linear trees"),
        (lgb.LGBMRegressor(**LGB, zero_as_missing=True), "zero_as_missing"),
    ],
)
def test_what_is_no_sum_of_thresholds_is_refused_by_name(model, message):
    with pytest.raises(fw.InputError, match=message):
        fw.Surrogate(model.fit((2 * X + 2).round(), Y))


def test_a_tree_that_loops_is_refused():
    path = Path(saved(xgb.XGBRegressor(**XGB).fit(X, Y)))
    document = json.loads(path.read_text("utf-8"))
    document["learner"]["gradient_booster"]["model"]["trees"][0]["left_children"][1] = 0
    path.write_text(json.dumps(document))
    with pytest.raises(fw.InputError, match="do not form trees"):
        fw.Surrogate(path)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize(
    "model",
    [
        tree.DecisionTreeClassifier(max_depth=3),
        ensemble.RandomForestClassifier(3, max_depth=3, random_state=0),
        ensemble.GradientBoostingClassifier(n_estimators=3, learning_rate=1),
    ],
)
def test_an_onnx_classifier_has_the_leads_of_its_source(model, classes):
    to_onnx = pytest.importorskip("skl2onnx", exc_type=ImportError).to_onnx
    model.fit(X, np.array(["a", "b", "c"])[np.digitize(Y, [5, 5.8][: classes - 1])])
    Path("model.onnx").write_bytes(to_onnx(model, X[:1].astype(np.float32)).SerializeToString())
    leads = fw.Surrogate("model.onnx", decision="b").predict(X)
    np.testing.assert_allclose(leads, fw.Surrogate(model, decision="b").predict(X), atol=1e-5)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("model", [xgb.XGBClassifier(**XGB), lgb.LGBMClassifier(**LGB)])
def test_a_boosters_onnx_has_the_leads_of_its_source(model, classes):
    tools = pytest.importorskip("onnxmltools")
    convert = tools.convert_xgboost if isinstance(model, xgb.XGBModel) else tools.convert_lightgbm
    model.fit(X, np.digitize(Y, [5, 5.8][: classes - 1]))
    inputs = [("x", tools.convert.common.data_types.FloatTensorType([None, 2]))]
    Path("model.onnx").write_bytes(convert(model, initial_types=inputs).SerializeToString())
    leads = fw.Surrogate("model.onnx", decision=1).predict(GRID)
    np.testing.assert_allclose(leads, fw.Surrogate(model, decision=1).predict(GRID), atol=1e-5)


def test_early_stopping_in_lightgbm(monkeypatch):
    model = lgb.LGBMRegressor(**LGB).fit(X, Y, eval_set=[(X, 10 - Y)], callbacks=[lgb.early_stopping(2)])
    assert model.best_iteration_ == 1
    for source in forms(model, monkeypatch):
        np.testing.assert_allclose(fw.Surrogate(source).predict(X)[:, 0], model.predict(X), atol=1e-9)


@pytest.mark.parametrize("classes", [0, 2, 3])
def test_catboosts_onnx(classes):
    catboost = pytest.importorskip("catboost")
    kind = catboost.CatBoostClassifier if classes else catboost.CatBoostRegressor
    model = kind(iterations=4, depth=3, verbose=0, thread_count=1, allow_writing_files=False)
    model.fit(X, np.digitize(Y, [5, 5.8][: classes - 1]) if classes else Y).save_model("model.onnx", format="onnx")
    if not classes:
        assert_best_of_grid("model.onnx", model)
        return
    chances = model.predict_proba(X)
    leads = np.log(chances[:, [1]] / np.delete(chances, 1, axis=1))
    np.testing.assert_allclose(fw.Surrogate("model.onnx", decision=1).predict(X), leads, atol=1e-5)
