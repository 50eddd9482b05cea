import numpy as np
import pytest
from support import random_layers

import flexwright as fw
from flexwright.compilers._networks.reach import column_bounds
from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origin


def reach(advance, steps=96):
    """Bounds on x[t + 1] = advance(x[t], x[t - 1], p[t]) from x = 1, with p in [0, 1]."""
    model = Model()
    x, p = model.variable(Origin("x", (steps,))), model.variable(Origin("p", (steps,)), 0, 1)
    past = fw.concatenate([[1.0, 1.0], x])
    model.require(Origin("dynamics", (steps,)), x == advance(past[1:-1], past[:-2], p))
    return np.array(column_bounds(model))[:, :steps]


@pytest.mark.parametrize("activation", ["relu", "tanh", "softplus"])
def test_a_stable_state_is_bounded_closely_by_its_extreme_runs(activation):
    hidden = Layer(np.array([[0.5, 0.2, 0], [0, 0, 1.0]]), np.array([0, 0.5, -0.3]), ACTIVATIONS[activation])
    network = NeuralNetwork.chain([hidden, Layer(np.array([[-0.4], [-0.3], [0.3]]), np.array([0.3]))])
    runs = [np.ones(2)]
    for _ in range(96):  # the map rises in both arguments
        runs.append(runs[-1] + network.predict(np.column_stack([runs[-1], [0, 1]]))[:, 0])
    (lower, upper), (least, most) = reach(lambda x, _, p: x + fw.Surrogate(network)(x, p)[:, 0]), np.array(runs[1:]).T
    assert (lower <= least).all() and (most <= upper).all()
    assert (upper - lower <= 1.1 * (most - least)).all()


def test_a_second_order_model_does_not_explode():
    net = fw.Surrogate(NeuralNetwork.chain([Layer(np.array([[0.3], [-0.4], [0.1]]), np.zeros(1))]))
    lower, upper = reach(lambda x, x_1, p: x + net(x, x_1, p)[:, 0])
    assert (lower[-1], upper[-1]) == pytest.approx((0, 1), abs=0.01)  # the steady states


@pytest.mark.parametrize("seed", range(6))
def test_no_run_of_a_random_network_leaves_the_bounds(seed):
    rng, activation = np.random.default_rng(seed), ACTIVATIONS[["relu", "tanh"][seed % 2]]
    net = fw.Surrogate(NeuralNetwork.chain([Layer(w, b, activation) for w, b in random_layers(rng, [3, 6, 6, 1])]))
    lower, upper = reach(lambda x, x_1, p: 0.7 * x - p + 0.1 * net(2 * x - 1, x - x_1, p)[:, 0], steps=8)
    x = x_1 = np.ones(2000)
    for step, p in enumerate(rng.uniform(-1, 2, (8, 2000)).clip(0, 1)):
        x, x_1 = 0.7 * x - p + 0.1 * net.predict(np.column_stack([2 * x - 1, x - x_1, p]))[:, 0], x
        assert -np.inf < lower[step] <= x.min() <= x.max() <= upper[step] < np.inf
