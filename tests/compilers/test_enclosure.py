import re

import numpy as np
import pytest
from scipy.optimize import Bounds, LinearConstraint, milp
from support import random_layers

import flexwright as fw
from flexwright.compilers._pipeline import fit, lower
from flexwright.compilers._program import Feature
from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._algebra.origins import Origin
from flexwright.dsl._scheduling.options import SolveOptions


@pytest.mark.parametrize("names", [[name] for name in ACTIVATIONS if name != "relu"] + [["relu", "tanh"], ["silu"] * 2])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_exported_optimum_is_a_bound_within_the_stated_error(names, sign):
    layers = random_layers(np.random.default_rng(1), [1, *[3] * len(names), 1])
    network = NeuralNetwork.chain([Layer(*wb, ACTIVATIONS[n]) for wb, n in zip(layers, [*names, "relu"], strict=True)])
    model = Model()
    model.add_cost("cost", sign * fw.Surrogate(network)(model.variable(Origin("x", (1,)), -2, 2)))
    compiled = fit(lower(model, SolveOptions(cone_tolerance=0.005), lazy=False), [frozenset({Feature.INTEGERS})])
    program, (record,) = compiled.program, compiled.ledger.records
    rows, columns = program.rows, program.columns
    found = milp(
        program.cost,
        constraints=LinearConstraint(rows.matrix, rows.lower, rows.upper),
        integrality=columns.integer,
        bounds=Bounds(columns.lower, columns.upper),
    )
    true = (sign * network.predict(np.linspace(-2, 2, 40_001)[:, None])).min()
    error = float(re.search(r"within (\S+)", record.detail)[1])
    assert record.guarantee == "relaxed"
    assert true - error <= found.fun + program.offset <= true + 1e-6
    assert error < 0.2
