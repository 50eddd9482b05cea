import numpy as np
import pandas as pd
import pytest
from onnx.helper import make_node as node
from sklearn.linear_model import LinearRegression
from support import save_onnx

import flexwright as fw

DATA = pd.DataFrame({"power": [0.0, 100, 50, 10], "outdoor": [20.0, 30, 35, 25]})
SWAPPED, RENAMED = DATA[["outdoor", "power"]], DATA.set_axis(["p", "t"], axis=1)


@pytest.fixture(params=["scikit-learn", "ONNX"])
def source(request):
    """power - outdoor"""
    if request.param == "ONNX":
        inputs = {"power": ["n", 1], "outdoor": ["n", 1]}
        return save_onnx("net.onnx", [node("Sub", ["power", "outdoor"], ["y"])], {}, inputs)
    return LinearRegression().fit(DATA, DATA.power - DATA.outdoor)


def test_points_go_by_name_or_else_by_position(source):
    net, expected = fw.Surrogate(source), (DATA.power - DATA.outdoor).to_numpy()[:, None]
    for points in (SWAPPED, SWAPPED.assign(note="a"), DATA.to_numpy(), pd.DataFrame(DATA.to_numpy())):
        np.testing.assert_allclose(net.predict(points), expected)
    np.testing.assert_allclose(net.predict(SWAPPED.iloc[1]), [[70]])
    np.testing.assert_allclose(net(SWAPPED).offset, expected)
    with pytest.raises(fw.InputError, match="0 columns named 'power'"):
        net.predict(RENAMED)
    with pytest.raises(fw.InputError, match="'outdoor' stands where"):
        net(DATA[["outdoor"]], DATA[["power"]])


@pytest.mark.parametrize(
    "domain",
    [
        {"samples": SWAPPED},
        {"samples": "train.csv", "shape": "hull"},
        {"samples": "train.csv", "columns": ["outdoor", "power"]},
        {"samples": RENAMED[["t", "p"]], "columns": ["p", "t"]},
        {"samples": pd.DataFrame(DATA.to_numpy())},
    ],
)
def test_a_domains_samples_go_by_name(source, domain):
    SWAPPED.assign(target=1.0).to_csv("train.csv", index=False)
    problem = fw.Problem()
    x = problem.variable("x", 2)
    problem.require("any", fw.Surrogate(source, domain=fw.Domain(**domain))(x) <= 1000)
    problem.maximize(x[0])
    assert problem.solve().objective == pytest.approx(100)


def test_samples_with_other_names_are_refused(source):
    with pytest.raises(fw.InputError, match=r"inputs are power, outdoor, but .* has p, t"):
        fw.Surrogate(source, domain=fw.Domain(samples=RENAMED))
    with pytest.raises(fw.InputError, match="'outdoor' stands where"):
        fw.Surrogate(source, domain=fw.Domain(samples=SWAPPED.assign(p=1.0), columns=["outdoor", "p"]))


def test_a_frame_of_another_width_is_not_cut_into_rows():
    with pytest.raises(fw.InputError, match="Give 2 columns"):
        fw.Surrogate(LinearRegression().fit(DATA.to_numpy(), DATA.power)).predict(DATA.assign(more=1.0))
