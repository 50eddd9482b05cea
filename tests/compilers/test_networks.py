from functools import cache

import numpy as np
import pyomo.environ as pyo
import pytest
from omlt import OmltBlock
from omlt.io import load_onnx_neural_network
from omlt.neuralnet import ReluBigMFormulation
from onnx import load
from support import MILP_BACKENDS, minimum_by_enumeration, random_layers, save_mlp

import flexwright as fw

BOX = [(-1.0, 1.0), (-0.5, 2.0)]


@cache
def instance(seed):
    rng = np.random.default_rng(seed)
    layers = random_layers(rng, [2, 6, 2] if seed % 2 else [2, 3, 3, 2])
    price = np.array([1.0, -0.5])
    lowest, highest = (sign * minimum_by_enumeration(layers, BOX, np.array([0.0, sign])) for sign in (1, -1))
    ceiling = (lowest + highest) / 2
    return layers, price, ceiling, minimum_by_enumeration(layers, BOX, price, ceiling)


def declare(seed):
    layers, price, ceiling, best = instance(seed)
    problem = fw.Problem()
    x = problem.variable("x", lower=[low for low, _ in BOX], upper=[high for _, high in BOX])
    y = fw.Surrogate(save_mlp("net.onnx", layers))(x)
    problem.require("ceiling", y[-1] <= ceiling)
    problem.minimize(y @ price)
    return problem, best


@pytest.mark.parametrize("backend", MILP_BACKENDS)
@pytest.mark.parametrize("passes", [True, False])
def test_optimum_equals_enumeration(backend, passes):
    for seed in range(6):
        problem, best = declare(seed)
        result = problem.solve(backend, passes=passes)
        assert (result.status, result.objective) == ("optimal", pytest.approx(best, abs=1e-5))


@pytest.mark.parametrize("switch", ["copy_bounds", "fixed_sign", "polarity", "pattern_search"])
def test_each_pass_can_be_switched_off(switch):
    for seed in range(6):
        problem, best = declare(seed)
        assert problem.solve(passes={switch: False}).objective == pytest.approx(best, abs=1e-5)


def test_fast_effort_brackets_the_optimum():
    for seed in range(6):
        problem, best = declare(seed)
        result = problem.solve(effort="fast")
        assert result.bound - 1e-6 <= best <= result.objective + 1e-6


def relaxed_optimum(model):
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(model)
    pyo.SolverFactory("highs").solve(model)
    return pyo.value(model.objective)


@pytest.mark.parametrize("seed", range(4))
def test_with_all_passes_off_the_model_is_omlts(seed):
    _, price, ceiling, _ = instance(seed)
    compiled = declare(seed)[0].compile(passes=False)
    reference = pyo.ConcreteModel()
    reference.net = OmltBlock()
    reference.net.build_formulation(
        ReluBigMFormulation(load_onnx_neural_network(load("net.onnx"), input_bounds=dict(enumerate(BOX))))
    )
    reference.ceiling = pyo.Constraint(expr=reference.net.outputs[1] <= ceiling)
    reference.objective = pyo.Objective(expr=sum(price[k] * reference.net.outputs[k] for k in range(2)))
    assert compiled.size["binaries"] == sum(v.is_binary() for v in reference.component_data_objects(pyo.Var))
    assert relaxed_optimum(compiled.to_pyomo()) == pytest.approx(relaxed_optimum(reference), abs=1e-7)


def test_big_m_is_derived_from_the_bounds():
    problem = fw.Problem()
    net = fw.Surrogate(save_mlp("net.onnx", [([[1000.0]], [0.0]), ([[1.0]], [0.0])]))
    problem.maximize(net(problem.variable("x", lower=0, upper=1)))
    assert problem.solve().objective == problem.solve(passes=False).objective == pytest.approx(1000)


@pytest.mark.parametrize(("price", "is_lp"), [(1.0, True), (-1.0, False)])
def test_a_convex_network_is_an_lp_until_its_price_turns(price, is_lp):
    layers = random_layers(np.random.default_rng(3), [2, 3, 3, 1])
    layers[1:] = [(abs(weights), bias) for weights, bias in layers[1:]]
    problem = fw.Problem()
    problem.minimize(price * fw.Surrogate(save_mlp("net.onnx", layers))(problem.variable("x", 2, lower=-2, upper=2)))
    result = problem.solve()
    assert (result.size["binaries"] == 0) == is_lp
    assert result.objective == pytest.approx(minimum_by_enumeration(layers, [(-2, 2)] * 2, np.array([price])))


def test_each_copy_has_its_own_bounds():
    problem = fw.Problem()
    x = problem.variable("x", 3, lower=-5, upper=5)
    problem.require("signs", x[0] >= 1, x[1] <= -1)
    problem.maximize(fw.Surrogate(save_mlp("net.onnx", [([[1.0]], [0.0]), ([[1.0]], [0.0])]))(x).sum())
    assert problem.compile().size["binaries"] == 1
    assert problem.compile(passes={"copy_bounds": False}).size["binaries"] == 3


def test_an_unbounded_input_is_refused_by_name():
    problem = fw.Problem()
    x = problem.variable("speed", 2, lower=0, upper=[1, np.inf])
    problem.minimize(fw.Surrogate(save_mlp("net.onnx", instance(0)[0]))(x)[0])
    with pytest.raises(fw.InputError, match=r"net: input 1 has no finite bound, because speed\[1\]"):
        problem.solve()
