"""An import is the user's model: by its kind, over the range where it is used, and at the final point."""

import copy
import pickle

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx import TensorProto, numpy_helper
from onnx.helper import make_node as node
from scipy.special import logit
from sklearn import compose, decomposition, ensemble, linear_model, model_selection, preprocessing, svm, tree
from sklearn.base import clone
from sklearn.neural_network import MLPClassifier, MLPRegressor
from sklearn.pipeline import make_pipeline
from support import random_layers, save_mlp, save_onnx

import flexwright as fw
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._surrogates.onnx.reader import SUPPORTED
from flexwright.dsl._surrogates.onnx.session import Session

pytestmark = pytest.mark.filterwarnings("ignore")

WATTS = np.random.default_rng(0).uniform(0, 1e6, (60, 2))
GROWTH = np.exp(3e-6 * WATTS[:, 0])
HIGH, SCALAR = WATTS > 5e5, {"x": ["n", 1]}


class Floored(linear_model.Ridge):
    def predict(self, points):
        return np.maximum(super().predict(points), -1e9)


class Renamed(linear_model.Ridge):
    pass


class ClippedScaler(preprocessing.StandardScaler):
    def transform(self, points):
        return np.minimum(super().transform(points), 1e3)


def evaluated(surrogate, points, **options):
    model = Model()
    outputs = surrogate(model.variable(Origin("x", np.shape(points))))
    point = np.append(points, np.zeros(outputs.size))
    model.evaluate_terms(point, **options)
    return outputs.at(point)


def run(path, points, dtype=np.float32):
    return onnxruntime.InferenceSession(path).run(None, {"x": np.asarray(points, dtype)})[0]


@pytest.mark.parametrize(
    ("model", "target", "message"),
    [
        (ensemble.HistGradientBoostingRegressor(loss="gamma", max_iter=2), GROWTH, "log link"),
        (ensemble.GradientBoostingRegressor(init=linear_model.Ridge(), n_estimators=2), GROWTH, "without `init`"),
        (Floored(), GROWTH, "`predict` of its own"),
        (make_pipeline(ClippedScaler(), linear_model.Ridge()), GROWTH, "`transform` of its own"),
        (model_selection.GridSearchCV(linear_model.Ridge(), {"alpha": [1]}, refit=False), GROWTH, "refit=True"),
        (svm.SVR(), GROWTH, "kernel=.linear."),
        (model_selection.FixedThresholdClassifier(svm.LinearSVC(), threshold=0.9), HIGH[:, 0], "inside it"),
        (MLPClassifier(2, max_iter=1), HIGH, "several labels"),
        (linear_model.RidgeClassifier(), HIGH, "several labels"),
        (tree.DecisionTreeClassifier(), HIGH, "several labels"),
    ],
)
def test_a_model_is_refused_by_its_kind(model, target, message):
    with pytest.raises(fw.InputError, match=message):
        fw.Surrogate(clone(model).fit(WATTS, target), decision=True if target.dtype == bool else None)


@pytest.mark.parametrize(
    "model",
    [
        linear_model.GammaRegressor(solver="newton-cholesky"),
        linear_model.PoissonRegressor(solver="newton-cholesky"),
        linear_model.TweedieRegressor(power=1.5, solver="newton-cholesky"),
        make_pipeline(preprocessing.StandardScaler(), linear_model.TweedieRegressor(link="log")),
        linear_model.RANSACRegressor(linear_model.PoissonRegressor(solver="newton-cholesky"), min_samples=30),
    ],
)
def test_a_log_link_is_an_exponential_even_in_watts(model):
    model = clone(model).fit(WATTS, GROWTH)
    copy = fw.Surrogate(model, domain=fw.Domain(samples=WATTS))._predictor
    assert copy.is_smooth
    np.testing.assert_allclose(copy.predict(WATTS)[:, 0], model.predict(WATTS), rtol=1e-9)


@pytest.mark.skipif("loss" not in MLPRegressor().get_params(), reason="needs scikit-learn 1.7")
def test_a_network_with_a_log_link():
    model = MLPRegressor(loss="poisson", max_iter=1).fit(WATTS / 1e6, GROWTH)
    np.testing.assert_allclose(fw.Surrogate(model)._predictor.predict(WATTS / 1e6)[:, 0], model.predict(WATTS / 1e6))


@pytest.mark.parametrize("unit", [1e-12, 1e9])
@pytest.mark.parametrize(
    "model",
    [
        make_pipeline("passthrough", preprocessing.StandardScaler(copy=False), Renamed()),
        make_pipeline(decomposition.PCA(whiten=True), linear_model.TweedieRegressor()),
        make_pipeline(preprocessing.RobustScaler(), linear_model.RANSACRegressor(random_state=0)),
    ],
)
def test_the_copy_of_an_affine_model_is_exact_in_any_unit(model, unit):
    points = (WATTS + 1e6) * unit
    model = clone(model).fit(points.copy(), GROWTH)
    np.testing.assert_allclose(evaluated(fw.Surrogate(model), points)[:, 0], model.predict(points.copy()), rtol=1e-9)


SIGMOID, PAIR = node("Sigmoid", ["x"], ["p"]), node("MatMul", ["x", "pair"], ["z"])
CONSTANTS = {"t": 0.9, "one": 1.0, "pair": [[-1.0, 2.0]], "three": [[-1.0, 0.0, 1.0]], "second": [1], "names": [7, 1]}
ABOVE = node("Greater", ["p", "t"], ["b"])


@pytest.mark.parametrize(
    ("nodes", "boundary"),
    [
        ([SIGMOID, node("Greater", ["p", "t"], ["y"])], logit(0.9)),
        ([SIGMOID, node("Greater", ["t", "p"], ["y"])], logit(0.9)),
        ([SIGMOID, node("LessOrEqual", ["p", "t"], ["y"])], logit(0.9)),
        ([SIGMOID, ABOVE, node("Not", ["b"], ["y"])], logit(0.9)),
        ([SIGMOID, ABOVE, node("Cast", ["b"], ["f"], to=1), node("Sub", ["one", "f"], ["y"])], logit(0.9)),
        ([SIGMOID, node("Sub", ["one", "p"], ["q"]), node("Greater", ["q", "t"], ["y"])], logit(0.1)),
        ([SIGMOID, node("Round", ["p"], ["y"])], 0.0),
        ([node("Greater", ["x", "t"], ["y"])], 0.9),
        ([PAIR, node("ArgMin", ["z"], ["k"], axis=1), node("Gather", ["names", "k"], ["y"])], 0.0),
        (
            [
                PAIR,
                node("Softmax", ["z"], ["both"]),
                node("Gather", ["both", "second"], ["p"], axis=1),
                node("Greater", ["p", "t"], ["y"]),
            ],
            logit(0.9) / 3,
        ),
    ],
)
def test_what_follows_the_scores_is_honoured(nodes, boundary):
    path = save_onnx("net.onnx", nodes, CONSTANTS, SCALAR)
    net, points = fw.Surrogate(path, decision=1), boundary + np.array([[-3], [-1e-3], [1e-3], [3]])
    np.testing.assert_array_equal(evaluated(net, points) > 0, run(path, points) == 1)
    assert evaluated(net, [[boundary]]) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("nodes", "outputs", "message"),
    [
        ([SIGMOID, node("Cast", ["p"], ["y"], to=TensorProto.INT64)], "y", "rounds"),
        ([SIGMOID, node("Sub", ["p", "t"], ["q"]), node("Round", ["q"], ["y"])], "y", "can only end a model"),
        ([PAIR, node("Sigmoid", ["z"], ["p"]), ABOVE], "b", "2 decisions at once"),
        ([node("MatMul", ["x", "three"], ["z"]), node("Softmax", ["z"], ["p"]), ABOVE], "b", "can only end a model"),
        ([PAIR, node("Softmax", ["z"], ["y"], axis=0)], "y", "classes' axis"),
        ([SIGMOID, ABOVE, node("Round", ["p"], ["y"])], "by", "no part of the decision"),
        ([node("Relu", ["x"], ["y"]), SIGMOID, ABOVE], "by", "no part of the decision"),
    ],
)
def test_any_other_ending_is_refused(nodes, outputs, message):
    with pytest.raises(fw.InputError, match=message):
        fw.Surrogate(save_onnx("net.onnx", nodes, CONSTANTS, SCALAR, tuple(outputs)), decision=1)


def stump(tail, threshold=0.1, mode="BRANCH_LEQ", dtype=np.float32, outputs=("y",), **more):
    values = np.array([threshold, 0, 0], dtype)
    more |= (
        {"nodes_values": values} if dtype == np.float32 else {"nodes_values_as_tensor": numpy_helper.from_array(values)}
    )
    trees = node(
        "TreeEnsembleRegressor", ["x"], ["s"], domain="ai.onnx.ml", n_targets=1, nodes_modes=[mode, "LEAF", "LEAF"],
        nodes_treeids=[0, 0, 0], nodes_nodeids=[0, 1, 2], nodes_featureids=[0, 0, 0],
        nodes_truenodeids=[1, 0, 0], nodes_falsenodeids=[2, 0, 0],
        target_treeids=[0, 0], target_nodeids=[1, 2], target_ids=[0, 0], target_weights=[1.5, 4.0], **more,
    )  # fmt: skip
    model = onnx.load(save_onnx("trees.onnx", [trees, *tail], CONSTANTS, SCALAR, outputs, dtype))
    model.opset_import.append(onnx.helper.make_opsetid("ai.onnx.ml", 3))
    onnx.save(model, "trees.onnx")
    return "trees.onnx"


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("mode", ["BRANCH_LEQ", "BRANCH_LT"])
def test_trees_split_in_the_precision_of_their_input(mode, dtype):
    path = stump([], mode=mode, dtype=dtype, outputs=("s",))
    points = 0.1 + np.array([[-1e-8], [-1e-12], [0], [1e-12], [1e-8]])
    np.testing.assert_array_equal(evaluated(fw.Surrogate(path), points), run(path, points, dtype))


def test_what_follows_trees_is_honoured_or_refused():
    net = fw.Surrogate(stump([node("Sub", ["one", "s"], ["y"])], outputs=("y", "s")))
    np.testing.assert_array_equal(evaluated(net, [[0], [1]]), [[-0.5, 1.5], [-3, 4]])
    for tail, message in [
        (node("Cast", ["s"], ["y"], to=TensorProto.INT64), "rounds"),
        (node("Relu", ["s"], ["y"]), "only affine steps can follow"),
        (node("Add", ["s", "x"], ["y"]), "past the trees"),
    ]:
        with pytest.raises(fw.InputError, match=message):
            fw.Surrogate(stump([tail]))
    with pytest.raises(fw.InputError, match="post_transform"):
        fw.Surrogate(stump([], outputs=("s",), post_transform="PROBIT"))


def test_a_far_floor_costs_no_digits():
    net = fw.Surrogate(save_onnx("net.onnx", [node("Clip", ["x", "floor"], ["y"])], {"floor": -1e20}, SCALAR))
    assert evaluated(net, [[0.25]]) == 0.25


@pytest.fixture
def misread(monkeypatch):
    """A model that stops at 1e4 units, read as one that goes on."""
    monkeypatch.setitem(SUPPORTED, "Min", SUPPORTED["Identity"])
    return lambda unit=1.0: save_onnx(
        "net.onnx",
        [node("Min", ["x", "cap"], ["m"]), node("Mul", ["m", "unit"], ["y"])],
        {"cap": 1e4, "unit": unit},
        SCALAR,
    )


def maximised(net, upper):
    problem = fw.Problem()
    problem.maximize(net(problem.variable("x", 1, lower=0, upper=upper)).sum())
    return problem


def test_an_import_is_checked_where_it_is_used(misread):
    net = fw.Surrogate(misread())
    assert maximised(net, 1e3).solve().objective == pytest.approx(1e3)
    with pytest.raises(fw.InputError, match="net: the import differs from onnxruntime"):
        maximised(net, 1e5).solve()
    with pytest.raises(fw.InputError, match="domain: the import differs"):
        fw.Surrogate(misread(), domain=fw.Domain(lower=0, upper=1e5))


def test_rounding_that_the_copy_folds_away_is_no_reason_to_refuse():
    nodes = [node("Sub", ["x", "mean"], ["c"]), node("Div", ["c", "std"], ["z"]), node("Add", ["z", "b"], ["y"])]
    net = fw.Surrogate(save_onnx("net.onnx", nodes, {"mean": 7e5, "std": 3e5, "b": 7 / 3}, SCALAR))
    assert maximised(net, 1.0).solve().objective == pytest.approx(1 / 3e5, abs=1e-6)


def test_a_box_is_checked_once_and_in_one_batch(misread, monkeypatch):
    net, batches, run_batch = fw.Surrogate(misread()), [], Session._run_batch
    monkeypatch.setattr(Session, "_run_batch", lambda self, x: batches.append(len(x)) or run_batch(self, x))
    for _ in range(2):
        maximised(net, 1e3).solve()
    assert sum(size > 1 for size in batches) == 1


@pytest.mark.parametrize("unit", [2.0**-40, 1.0, 2.0**40])
def test_the_users_model_has_the_last_word_beyond_its_rounding(misread, unit):
    net, points = fw.Surrogate(misread(unit)), np.array([[0.1], [10001.0]])
    np.testing.assert_array_equal(evaluated(net, points), points * unit)
    for values in (evaluated(net, points, originals=True), net.predict(points), net(points).offset):
        np.testing.assert_array_equal(values, [[0.1 * unit], [1e4 * unit]])


def test_rounding_alone_leaves_the_copys_values():
    rng = np.random.default_rng(0)
    net, points = fw.Surrogate(save_mlp("net.onnx", random_layers(rng, [5, 60, 60, 60, 2]))), rng.normal(size=(500, 5))
    np.testing.assert_array_equal(evaluated(net, points, originals=True), evaluated(net, points))


def test_margins_have_the_sign_of_the_models_decision():
    path = save_onnx("net.onnx", [SIGMOID, ABOVE], CONSTANTS, SCALAR, ("b",))
    points = logit(0.9) + np.linspace(-2e-6, 2e-6, 101)[:, None]
    margins = evaluated(fw.Surrogate(path, decision=1), points, originals=True)
    np.testing.assert_array_equal(margins > 0, run(path, points))
    tied = tree.DecisionTreeClassifier().fit([[0], [0]], ["a", "b"])
    assert fw.Surrogate(tied, decision="a").predict([0]) > 0 > fw.Surrogate(tied, decision="b").predict([0])


def test_a_graph_written_for_one_point_is_run_point_by_point():
    nodes = [node("ReduceSum", ["x"], ["total"]), node("Add", ["x", "total"], ["y"])]
    np.testing.assert_array_equal(fw.Surrogate(save_onnx("net.onnx", nodes, {}, SCALAR)).predict([1, 2]), [[2], [4]])


def test_refitting_copying_and_pickling_change_nothing(misread):
    columns = compose.make_column_transformer((preprocessing.StandardScaler(), lambda _: [0]))
    model = make_pipeline(columns, linear_model.LinearRegression()).fit([[0.0], [1.0]], [0, 1])
    nets = [fw.Surrogate(model), fw.Surrogate(misread())]
    model.fit([[0.0], [1.0]], [5, 0])
    for net in nets:
        problem = maximised(net, 3)
        result = problem.solve()
        for twin in (copy.deepcopy, lambda value: pickle.loads(pickle.dumps(value))):
            assert twin(twin(net)).predict([3]) == pytest.approx(3)
            assert twin(problem).solve().objective == twin(result).objective == pytest.approx(3)
