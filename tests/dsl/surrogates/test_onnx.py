"""Every import is compared here with onnxruntime, on points of the test's own choosing."""

from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnx.helper import make_node as node
from support import ROOT, random_layers, save_mlp, save_onnx, write

import flexwright as fw

RNG = np.random.default_rng(0)
W, B, V = RNG.normal(size=(3, 4)), RNG.normal(size=4), RNG.normal(size=(4, 3))
IMAGE, FILTERS = {"x": ["n", 2, 5, 6]}, RNG.normal(size=(4, 2, 3, 2))
VECTOR = {"x": ["n", 3]}


def one(op, constants=(), inputs=VECTOR, opset=17, **attributes):
    named = {f"c{at}": value for at, value in enumerate(constants) if value is not None}
    names = [f"c{at}" * (value is not None) for at, value in enumerate(constants)]
    return [node(op, ["x", *names], ["y"], **attributes)], named, inputs, opset


GRAPHS = {
    "gemm": one("Gemm", [W]),
    "gemm_transposed": one("Gemm", [W.T, B[None]], transB=1, alpha=0.5, beta=2.0),
    "gemm_trans_a": one("Gemm", [W, B], {"x": [3, 1]}, transA=1),
    "matmul_on_the_left": ([node("MatMul", ["v", "x"], ["y"])], {"v": V}, {"x": [3, 2]}, 17),
    "leaky": one("LeakyRelu", alpha=0.2),
    "prelu": one("PRelu", [[0.1, -0.5, 2.0]]),
    "clip": one("Clip", [-0.5, 1.0]),
    "clip_above": one("Clip", [None, 0.3]),
    "clip_attributes": one("Clip", opset=10, min=0.0, max=0.6),
    "hard_sigmoid": one("HardSigmoid", alpha=0.7),
    "abs": one("Abs"),
    "min": one("Min", [[0.0, 1.0, -1.0], 0.5]),
    "max": one("Max", [[0.0, 1.0, -1.0]]),
    "dropout": one("Dropout", [0.5]),
    "batch_norm": one("BatchNormalization", [[1.0, -2.0], [0.5, 1.0], [3.0, 0.0], [4.0, 0.1]], IMAGE),
    "reduce_max": one("ReduceMax", inputs=IMAGE, axes=[1, 3], keepdims=0),
    "reduce_mean": one("ReduceMean", [[-1]], IMAGE, opset=18),
    "slice": one("Slice", [[4, 1], [0, 9], [2, 3], [-2, 2]], IMAGE),
    "pad": one("Pad", [[0, 0, 1, 0, 0, 0, 2, 1], 0.7], IMAGE),
    "gather": one("Gather", [[2, 0]], axis=1),
    "transpose": one("Transpose", inputs=IMAGE, perm=[0, 2, 3, 1]),
    "conv": one("Conv", [FILTERS, B], IMAGE, pads=[1, 0, 2, 1], strides=[2, 1], dilations=[1, 2]),
    "conv_same": one("Conv", [FILTERS], IMAGE, auto_pad="SAME_LOWER", strides=[2, 2]),
    "conv_grouped_1d": one("Conv", [FILTERS[:, :1, :, 0]], {"x": [1, 2, 7]}, group=2),
    "max_pool": one("MaxPool", inputs=IMAGE, kernel_shape=[2, 3], strides=[2, 2], pads=[0, 1, 0, 1], ceil_mode=1),
    "average_pool": one("AveragePool", inputs=IMAGE, kernel_shape=[3, 3], pads=[1, 1, 1, 1]),
    "average_pool_padded": one(
        "AveragePool", inputs=IMAGE, kernel_shape=[2, 2], pads=[1, 0, 1, 0], count_include_pad=1
    ),
    "global_max_pool": one("GlobalMaxPool", inputs=IMAGE),
    "scaled_skip_connection": (
        [
            node("Sub", ["x", "mean"], ["centred"]),
            node("Div", ["centred", "std"], ["scaled"]),
            node("Flatten", ["scaled"], ["flat"]),
            node("MatMul", ["flat", "w"], ["z"]),
            node("Relu", ["z"], ["h"]),
            node("MatMul", ["h", "v"], ["branch"]),
            node("Add", ["branch", "x"], ["sum"]),
            node("Split", ["h"], ["first", "second"], axis=1),
            node("Concat", ["sum", "second"], ["joined"], axis=-1),
            node("Identity", ["joined"], ["y"]),
        ],
        {"mean": [1.0, 2.0, 3.0], "std": 2.0, "w": W, "v": V},
        VECTOR,
        17,
    ),
    "reshape_from_shape": (
        [
            node("Shape", ["x"], ["shape"], end=1),
            node("Constant", [], ["rest"], value_ints=[-1]),
            node("Concat", ["shape", "rest"], ["target"], axis=0),
            node("Reshape", ["x", "target"], ["y"]),
        ],
        {},
        IMAGE,
        17,
    ),
}


@pytest.mark.parametrize("name", GRAPHS)
def test_import_and_formulation_match_onnxruntime(name):
    nodes, constants, inputs, opset = GRAPHS[name]
    path = save_onnx("net.onnx", nodes, constants, inputs, opset=opset, named=False)
    point = (
        np.random.default_rng(1).normal(size=[1 if size == "n" else size for size in inputs["x"]]).astype(np.float32)
    )
    expected = onnxruntime.InferenceSession(path).run(None, {"x": point})[0].ravel()
    problem = fw.Problem()
    x, y = problem.variable("x", point.size, lower=-5, upper=5), problem.variable("y", expected.size)
    problem.require("given", x == point.ravel())
    problem.require("network", y == fw.Surrogate(path)(x))
    np.testing.assert_allclose(problem.solve().variables["y"], expected, atol=2e-5)


def test_one_network_saved_three_ways_has_one_optimum():
    tail = [node("Relu", ["z"], ["h"]), node("MatMul", ["h", "v"], ["y"])]
    heads = [
        [node("Gemm", ["x", "w", "b"], ["z"])],
        [node("Gemm", ["x", "wt", "b"], ["z"], transB=1)],
        [node("MatMul", ["x", "w"], ["m"]), node("Add", ["b", "m"], ["z"])],
    ]
    optima = []
    for head in heads:
        net = fw.Surrogate(save_onnx("net.onnx", head + tail, {"w": W, "wt": W.T, "b": B, "v": V}, VECTOR))
        problem = fw.Problem()
        problem.maximize(net(problem.variable("x", 3, lower=-1, upper=1))[0])
        optima.append(problem.solve().objective)
    assert optima == pytest.approx([optima[0]] * 3)


def test_several_inputs_and_outputs_are_joined_in_order():
    nodes = [node("Max", ["a", "b"], ["y"]), node("Neg", ["b"], ["w"])]
    net = fw.Surrogate(save_onnx("net.onnx", nodes, {}, {"a": [1, 2], "b": [1, 1]}, ("y", "w")))
    np.testing.assert_allclose(net([1, 5], [3]).offset, [3, 5, -3])


def test_an_exported_example_batch_is_a_batch():
    assert fw.Surrogate(save_onnx("net.onnx", *one("Gemm", [W], {"x": [32, 3]})[:3])).input_size == 3


@pytest.mark.parametrize("op", ["Sin", "Softmax"])
def test_an_unsupported_operator_is_refused_by_name(op):
    with pytest.raises(fw.InputError, match=rf"net.onnx: node squash \({op}\).*not supported.*Supported: .*Relu"):
        fw.Surrogate(save_onnx("net.onnx", [node(op, ["x"], ["y"], name="squash")], {}, VECTOR))


def test_a_product_of_activations_is_refused():
    with pytest.raises(fw.InputError, match="multiplies two values"):
        fw.Surrogate(save_onnx("net.onnx", [node("Mul", ["x", "x"], ["y"])], {}, VECTOR))


def test_a_scaled_probability_is_not_taken_for_a_score():
    nodes = [node("Sigmoid", ["x"], ["h"]), node("MatMul", ["h", "w"], ["y"])]
    with pytest.raises(fw.InputError, match="can only end a model"):
        fw.Surrogate(save_onnx("net.onnx", nodes, {"w": [[100.0]]}, {"x": [None, 1]}), decision=1)


def test_an_import_that_disagrees_with_its_source_is_refused(monkeypatch):
    from flexwright.dsl._surrogates.onnx.reader import SUPPORTED

    monkeypatch.setitem(SUPPORTED, "Abs", SUPPORTED["Relu"])
    with pytest.raises(fw.InputError, match="differs from onnxruntime"):
        fw.Surrogate(save_onnx("net.onnx", *one("Abs")[:3]))


def test_external_weights_come_only_from_the_models_folder():
    Path("model").mkdir()
    model = onnx.load(save_mlp("whole.onnx", random_layers(RNG, [3, 4, 1])))
    onnx.save(model, "model/net.onnx", save_as_external_data=True, location="weights.bin", size_threshold=0)
    assert fw.Surrogate("model/net.onnx").predict([1, 2, 3]) == pytest.approx(
        fw.Surrogate("whole.onnx").predict([1, 2, 3])
    )
    Path("model/weights.bin").rename("weights.bin")
    try:
        Path("model/weights.bin").symlink_to(Path("../weights.bin"))
    except OSError:
        pytest.skip("this account may not make symbolic links")
    with pytest.raises(fw.InputError, match="outside its own folder"):
        fw.Surrogate("model/net.onnx")


@pytest.mark.parametrize("content", ["", "not a model"])
def test_a_file_that_is_not_onnx(content):
    with pytest.raises(fw.InputError, match="is not an ONNX model"):
        fw.Surrogate(write("net.onnx", content))


@pytest.mark.parametrize("path", sorted((ROOT / "tests" / "exported").glob("*.onnx")), ids=lambda path: path.stem)
def test_real_exports(path):
    session = onnxruntime.InferenceSession(path)
    rng = np.random.default_rng(2)
    feed = {
        i.name: rng.normal(size=[s if isinstance(s, int) else 1 for s in i.shape]).astype(np.float32)
        for i in session.get_inputs()
    }
    expected = np.concatenate([output.ravel() for output in session.run(None, feed)])
    ours = fw.Surrogate(path).predict(np.concatenate([value.ravel() for value in feed.values()]))
    np.testing.assert_allclose(ours.ravel(), expected, atol=1e-5)
