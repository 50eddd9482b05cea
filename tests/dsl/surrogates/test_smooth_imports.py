"""Smooth models are read as their own libraries run them."""

import numpy as np
import onnxruntime
import pytest
from onnx.helper import make_node as node
from scipy.special import expit
from sklearn.neural_network import MLPClassifier, MLPRegressor
from support import save_onnx

import flexwright as fw

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")

RNG = np.random.default_rng(0)
POINTS = RNG.normal(size=(40, 3))
NUMBERS = {
    "far": 20.0,
    "half": 0.5,
    "one": 1.0,
    "three": 3.0,
    "root": 2**0.5,
    "cubic": 0.044715,
    "gain": (2 / np.pi) ** 0.5,
}
CONSTANTS = {"w": RNG.normal(size=(3, 4)), "v": RNG.normal(size=(4, 1))} | {k: np.array(v) for k, v in NUMBERS.items()}


def graph(text):
    """Nodes from `Operator inputs output`, parted by semicolons."""
    return [node(op, inputs, [output]) for op, *inputs, output in map(str.split, text.split(";"))]


def network(middle):
    return [*graph("MatMul x w z"), *middle, *graph("MatMul h v y")]


def run(path, points):
    session = onnxruntime.InferenceSession(path)
    return np.vstack([session.run(None, {"x": point[None].astype(np.float32)})[0] for point in points])


ERF, GATE = "Div z root a; Erf a b; Add b one c", "Mul gain c d; Tanh d e; Add one e f; Mul half f g; Mul z g h"


@pytest.mark.parametrize(
    ("middle", "activations"),
    [
        *((graph(f"{op} z h"), [op.lower()]) for op in ("Tanh", "Sigmoid", "Softplus", "Elu", "Exp")),
        ([node("Elu", ["z"], ["h"], alpha=0.3)], ["elu", "relu"]),
        (graph("Relu z a; Sub a one b; Tanh b h"), ["relu", "tanh"]),
        (graph("Softplus z a; Greater z far b; Where b z a h"), ["softplus"]),
        (graph("Sigmoid z a; Mul a z h"), ["silu"]),
        (graph(f"{ERF}; Mul z c d; Mul d half h"), ["gelu"]),
        (graph(f"{ERF}; Mul z half d; Mul d c h"), ["gelu"]),
        (graph(f"Pow z three a; Mul a cubic b; Add z b c; {GATE}"), ["gelu_tanh"]),
        (graph(f"Mul z z s; Mul s z a; Mul a cubic b; Add z b c; {GATE}"), ["gelu_tanh"]),
    ],
)
def test_onnx_activations(middle, activations):
    path = save_onnx("net.onnx", network(middle), CONSTANTS, {"x": [None, 3]})
    copy = fw.Surrogate(path)._predictor
    assert [layer.activation.name for layer in copy.hidden] == activations
    assert copy.predict(POINTS) == pytest.approx(run(path, POINTS), rel=1e-5, abs=1e-5)


def test_a_gate_that_only_resembles_silu_is_refused():
    path = save_onnx("net.onnx", network(graph("Add z cubic a; Sigmoid a b; Mul z b h")), CONSTANTS, {"x": [None, 3]})
    with pytest.raises(fw.InputError, match="no GELU or SiLU"):
        fw.Surrogate(path)


def test_only_the_last_sigmoid_of_a_classifier_decides():
    nodes = graph("MatMul x w z; Sigmoid z h; MatMul h v s; Sigmoid s y")
    path = save_onnx("net.onnx", nodes, CONSTANTS, {"x": [None, 3]})
    assert expit(fw.Surrogate(path, decision=1)._predictor.predict(POINTS)) == pytest.approx(run(path, POINTS), 1e-5)
    assert fw.Surrogate(path)._predictor.predict(POINTS) == pytest.approx(run(path, POINTS), 1e-5)


@pytest.mark.parametrize("activation", ["tanh", "logistic", "identity"])
def test_perceptrons(activation):
    model = MLPRegressor(hidden_layer_sizes=(4, 3), activation=activation, max_iter=3).fit(POINTS, POINTS[:, :2])
    assert fw.Surrogate(model)._predictor.predict(POINTS) == pytest.approx(model.predict(POINTS))
    model = MLPClassifier((4,), activation=activation, max_iter=3).fit(POINTS, POINTS[:, 0] > 0)
    lead = fw.Surrogate(model, decision=True)._predictor.predict(POINTS)
    assert expit(lead) == pytest.approx(model.predict_proba(POINTS)[:, 1:])
