"""Deep networks of every activation, in costs, limits and unrolled states, against a dense grid."""

import numpy as np
from onnx import helper
from scipy.special import expit, ndtr
from support import random_layers, save_onnx

import flexwright as fw
from crosscheck.trial import Truth

_ACTIVATIONS = {
    "Relu": lambda z: np.maximum(z, 0),
    "Tanh": np.tanh,
    "Sigmoid": expit,
    "Softplus": lambda z: np.logaddexp(0, z),
    "Gelu": lambda z: z * ndtr(z),
    "Elu": lambda z: np.where(z > 0, z, np.expm1(np.minimum(z, 0))),
}


def network(trial):
    """Two inputs and two outputs: as a surrogate, and in NumPy."""
    layers = [
        (weights / np.sqrt(len(weights)) * 1.5, bias / 2) for weights, bias in random_layers(trial.rng, [2, 10, 10, 2])
    ]
    kinds, nodes, constants, value = [trial.choose("Relu", *_ACTIVATIONS)] * 2, [], {}, "x"
    for depth, (weights, bias) in enumerate(layers):
        constants |= {f"w{depth}": weights, f"b{depth}": bias}
        nodes.append(
            helper.make_node("Gemm", [value, f"w{depth}", f"b{depth}"], [value := "y" if depth == 2 else f"z{depth}"])
        )
        if depth < 2:
            nodes.append(helper.make_node(kinds[depth], [value], [value := f"h{depth}"]))

    def predict(points):
        for kind, (weights, bias) in zip([*kinds, None], layers, strict=True):
            points = points @ weights + bias
            points = _ACTIVATIONS[kind](points) if kind else points
        return points

    trial.remarks.append(kinds[0])
    return fw.Surrogate(save_onnx(trial.folder / "net.onnx", nodes, constants, {"x": ["batch", 2]}, opset=20)), predict


def check(trial):
    """Two steps: a state starts at 0.3, and moves by half the first output. The second output is priced."""
    (net, predict), variant, is_whole = network(trial), trial.variant, trial.happens(0.25)
    prices, unit = trial.rng.normal(0, 0.3, 2), 1.0 if is_whole else variant.unit

    def outcome(apply, controls):
        first = apply(0.3, controls[0])
        state = 0.3 + first[..., 0] / 2
        second = apply(state, controls[1])
        return state, second[..., 0], first[..., 1] + second[..., 1] + prices[0] * controls[0] + prices[1] * controls[1]

    def in_numpy(state, control):
        return predict(np.stack(np.broadcast_arrays(state, control), axis=-1))

    axis = np.linspace(-2, 2, 5 if is_whole else 201)
    _, limited, costs = outcome(in_numpy, np.meshgrid(axis, axis))
    limit = trial.choose(
        np.inf, np.quantile(limited, 0.3) + 1e-4, np.quantile(limited, 0.3) + 1e-4, limited.min() - 0.05
    )

    problem = fw.Problem()
    controls = problem.variable("controls", 2, lower=-2 * unit, upper=2 * unit, integer=is_whole) / unit
    first, state = net(fw.stack([0.3 + 0 * controls[0], controls[0]])), problem.variable("state")
    problem.require("dynamics", state == 0.3 + first[0] / 2)
    second = net(fw.stack([state, controls[1]]))
    if limit < np.inf:
        problem.require("limit", (second[0] - limit) * variant.row_unit <= 0)
    trial.minimize(problem, first[1] + second[1] + prices @ controls)
    result, cost, span = trial.solve(problem, gap=1e-4), None, np.ptp(costs) + abs(costs).max()
    if result.objective is not None:
        _, value, cost = outcome(in_numpy, result.value(controls))
        trial.expect(value <= limit + 1e-4 * (1 + abs(limit)), "broken constraint", f"{value} against {limit}")
        trial.expect_cost("wrong objective", result.objective, cost, span)
    trial.judge(result, Truth(costs[limited <= limit].min(initial=np.inf), span), cost)
