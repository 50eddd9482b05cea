"""Wrapped scikit-learn models, PyTorch, OMLT both ways, and inputs by name."""

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from omlt import OffsetScaling, OmltBlock
from omlt.io import write_onnx_model_with_bounds
from omlt.neuralnet import FullSpaceNNFormulation, NetworkDefinition
from omlt.neuralnet.layer import DenseLayer, InputLayer
from onnx.helper import make_node as node
from sklearn import cross_decomposition, ensemble, linear_model, preprocessing, svm
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.multioutput import MultiOutputRegressor
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from support import save_onnx

import flexwright as fw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
TABLE = pd.DataFrame(RNG.uniform(-1, 1, (40, 2)), columns=["temperature_c", "p_kw"])
POINTS = TABLE.to_numpy()
TARGETS = np.exp(POINTS @ [[1.0, 0.3], [-0.5, 1.0]])
W, B, V = RNG.normal(size=(2, 4)), RNG.normal(size=4), RNG.normal(size=(4, 1))


@pytest.mark.parametrize(
    "model",
    [
        cross_decomposition.PLSRegression(1),
        MultiOutputRegressor(svm.SVR(kernel="linear")),
        MultiOutputRegressor(linear_model.PoissonRegressor()),
        MultiOutputRegressor(MLPRegressor(hidden_layer_sizes=(3, 2), max_iter=2)),
        MultiOutputRegressor(ensemble.GradientBoostingRegressor(n_estimators=3)),
        GridSearchCV(make_pipeline(preprocessing.StandardScaler(), linear_model.Ridge()), {"ridge__alpha": [1, 9]}),
    ],
)
def test_wrapped_models(model):
    model = clone(model).fit(TABLE, TARGETS)
    surrogate = fw.Surrogate(model)
    assert surrogate._predictor.predict(POINTS) == pytest.approx(model.predict(TABLE))
    assert surrogate.predict(TABLE[["p_kw", "temperature_c"]]) == pytest.approx(model.predict(TABLE))


def test_inputs_by_name():
    net = fw.Surrogate(linear_model.LinearRegression().fit(TABLE, POINTS @ [1, 2]))
    problem = fw.Problem()
    power = problem.variable("power", 2, lower=0, upper=9)
    problem.require("limit", net(p_kw=power, temperature_c=[1, 3]) <= 5)
    problem.maximize(power.sum())
    assert problem.solve().variables["power"] == pytest.approx([2, 1])
    for arguments, named, message in [
        ((), {"p_kv": 1, "temperature_c": 1}, "no input 'p_kv'.*p_kw"),
        ((), {"p_kw": 1}, "not given temperature_c"),
        ((1,), {"p_kw": 1}, "both by position and by name"),
    ]:
        with pytest.raises(fw.InputError, match=message):
            net(*arguments, **named)
    with pytest.raises(fw.InputError, match="no names"):
        fw.Surrogate(linear_model.Ridge().fit(POINTS, TARGETS))(p_kw=1)


def test_inputs_by_name_in_a_spec(tmp_path):
    save_onnx(tmp_path / "net.onnx", [node("Sub", ["a", "b"], ["y"])], {}, {"a": [None, 1], "b": [None, 1]})
    (tmp_path / "spec.yaml").write_text(
        "format: 1\nsurrogates: {net: net.onnx}\nvariables: {x: {lower: 0, upper: 9}}\n"
        "constraints: {limit: 'net(b=2, a=x) <= 1'}\nobjective: {maximize: x}\n"
    )
    assert fw.load(tmp_path / "spec.yaml").solve().variables["x"] == pytest.approx(3)


def optimum_in_pyomo(model):
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(model.objective)


def greatest(surrogate):
    problem = fw.Problem()
    problem.maximize(surrogate(problem.variable("x", 2)).sum())
    return problem.solve().objective


def test_a_network_definition_has_the_optimum_that_omlt_finds():
    scaling = OffsetScaling([20, 100], [5, 50], [7], [3])
    definition = NetworkDefinition(scaling, unscaled_input_bounds={1: (0, 200), 0: (10, 30)})
    layers = [InputLayer([2]), DenseLayer([2], [4], W, B, activation="relu"), DenseLayer([4], [1], V, np.ones(1))]
    for layer in layers:
        definition.add_layer(layer)
    with pytest.raises(fw.InputError, match="add_edge"):
        fw.Surrogate(definition)
    definition.add_edge(*layers[:2])
    definition.add_edge(*layers[1:])
    model = pyo.ConcreteModel()
    model.net = OmltBlock()
    model.net.build_formulation(FullSpaceNNFormulation(definition))
    model.objective = pyo.Objective(expr=model.net.outputs[0], sense=pyo.maximize)
    assert greatest(fw.Surrogate(definition)) == pytest.approx(optimum_in_pyomo(model))


def test_the_bounds_beside_an_onnx_file_are_its_domain():
    path = save_onnx("net.onnx", [node("Neg", ["x"], ["y"])], {}, {"x": [None, 2]})
    write_onnx_model_with_bounds(path, input_bounds={(0, 1): (-5, 1), (0, 0): (-2, 1)})
    assert greatest(fw.Surrogate(path)) == pytest.approx(7)
    assert fw.Surrogate(path)._domain.lower == pytest.approx([-2, -5])
    write_onnx_model_with_bounds(path, input_bounds=[(0, 1)])
    with pytest.raises(fw.InputError, match=r"bounds\.json.*each of 2 inputs"):
        fw.Surrogate(path)


@pytest.mark.parametrize("activation", ["Relu", "LeakyRelu", "Abs"])
def test_omlt_blocks_have_the_same_optimum(activation):
    nodes = [node("Gemm", ["x", "w", "b"], ["z"]), node(activation, ["z"], ["h"]), node("MatMul", ["h", "v"], ["y"])]
    net = fw.Surrogate(save_onnx("net.onnx", nodes, {"w": W, "b": B, "v": V}, {"x": [None, 2]}))
    problem = fw.Problem()
    x = problem.variable("x", (3, 2), lower=-2, upper=[[1], [2], [3]])
    problem.require("total", x.sum() == 1)
    problem.maximize(net(x).sum() - net(fw.maximum(x[0], 0)).sum())
    model = problem.compile().to_pyomo(omlt_blocks=True)
    assert isinstance(model.net, OmltBlock)
    assert len(model.net) == 3
    assert optimum_in_pyomo(model) == pytest.approx(problem.solve().objective, rel=1e-4)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_a_torch_module():
    torch = pytest.importorskip("torch")
    nn = torch.nn
    for activation in (nn.ReLU(), nn.Tanh(), nn.GELU(), nn.GELU("tanh"), nn.SiLU(), nn.ELU(0.4), nn.Softplus()):
        module = nn.Sequential(nn.Linear(2, 5), nn.BatchNorm1d(5), activation, nn.Dropout(), nn.Linear(5, 2))
        copy = fw.Surrogate(module)._predictor
        assert module.training
        expected = module.eval()(torch.tensor(POINTS).float()).detach().numpy()
        assert copy.predict(POINTS) == pytest.approx(expected, abs=1e-5)

    class Branching(nn.Linear):
        def forward(self, x):
            return super().forward(x) if x.sum() < 1e4 else -super().forward(x)

    with pytest.raises(fw.InputError, match="one input only"):
        fw.Surrogate(Branching(2, 1))
    image = nn.Sequential(nn.Conv2d(1, 1, 2), nn.Flatten(), nn.Linear(4, 1))
    with pytest.raises(fw.InputError, match=r"torch\.onnx\.export"):
        fw.Surrogate(image)
    torch.onnx.export(image, (torch.zeros(1, 1, 3, 3),), "image.onnx", dynamo=False)
    assert fw.Surrogate("image.onnx").input_size == 9


def test_columns_by_name_have_the_shape_of_columns_by_position():
    from sklearn.linear_model import LinearRegression

    table = pd.DataFrame(np.eye(3)[:, :2], columns=["a", "b"])
    net, column = fw.Surrogate(LinearRegression().fit(table, [1, 2, 0])), np.arange(4.0)[:, None]
    assert net(b=column, a=2 * column).offset == pytest.approx(net(2 * column, column).offset)
