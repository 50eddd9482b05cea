import numpy as np
import pytest
from support import random_layers

from flexwright.compilers._networks.splitting import lowest
from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_a_band_holds_its_activation(name):
    rng, activation = np.random.default_rng(0), ACTIVATIONS[name]
    lower = rng.normal(0, 3, 2000)
    width = 10 ** rng.uniform(-4, 1.3, 2000)
    slope, level, radius = activation.band(lower, lower + width)
    shares = np.linspace(0, 1, 101)[:, None]
    values = activation.value(lower + shares * width)
    assert (abs(values - level - slope * (shares - 0.5) * width) <= radius + 1e-12 * (1 + abs(level))).all()


@pytest.mark.parametrize("name", ["relu", "tanh", "gelu"])
def test_splitting_brackets_the_least_value_on_a_grid(name):
    rng = np.random.default_rng(1)
    network = NeuralNetwork.chain([Layer(*layer, ACTIVATIONS[name]) for layer in random_layers(rng, [2, 8, 8, 1])])
    grid, prices = np.mgrid[-1:1:401j, -1:1:401j].reshape(2, -1).T, rng.normal(0, 3, (5, 2))
    values = grid @ prices.T + network.predict(grid)
    arguments = network, np.ones((2, 5, 2)) * [[[-1]], [[1]]], prices, np.ones((5, 1)), 1e-4, 5000
    found = lowest(*arguments)
    assert (found.bound <= values.min(axis=0) + 1e-12).all() and (found.value - found.bound <= 1e-4).all()
    boxes = lowest(*arguments, ceiling=found.value + 0.3).boxes
    for copy, is_below in enumerate((values <= found.value + 0.3).T):
        assert ((boxes[0, copy] <= grid[is_below]) & (grid[is_below] <= boxes[1, copy])).all()
    assert np.ptp(boxes, axis=0).mean() < 1.5
