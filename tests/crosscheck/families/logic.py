"""Extremes, shifts, binaries as switches, curves and quadratic forms, in Python and in YAML.

The oracle is CVXPY on one convex problem for each choice of the binaries, of a curve's segment and of a peak.
"""

import importlib.util
import itertools
import json
import re
from types import SimpleNamespace

import numpy as np
import yaml

import flexwright as fw
from crosscheck.trial import ROW_TOLERANCE, Truth

SIZE, LOWER, UPPER = 3, -2.0, 3.0

SYMBOLIC = {
    **{name: getattr(np, name) for name in ("sum", "max", "min", "maximum", "clip", "interp", "where", "dot")},
    **{name: getattr(np, name) for name in ("cumsum", "diff", "roll", "abs")},
    "norm": np.linalg.norm,
    "shift": lambda x, first: x.shift(first),
    "implies": fw.implies,
}
NUMERIC = SYMBOLIC | {"shift": lambda x, first: np.append(first, x[:-1])}


def numbers(rng, *shape, least=-1.0, most=1.0):
    return rng.uniform(least, most, shape).round(2)


def listed(array):
    """Text that is an array both in Python and in a formula."""
    return f"({np.asarray(array).tolist()} + zero)"


def convex_costs(rng, cp):
    """Pairs of a formula, and the same in CVXPY for known binaries."""
    a, w, root = numbers(rng, SIZE), numbers(rng, SIZE), numbers(rng, rng.integers(1, SIZE + 1), SIZE)
    A, W, Q = listed(a), listed(w), listed(root.T @ root)
    return [
        (f"max(x - {A})", lambda x, on: cp.max(x - a)),
        (f"-min(cumsum(x) + {A})", lambda x, on: -cp.min(cp.cumsum(x) + a)),
        (f"norm(x - shift(x, {a[0]}), 1)", lambda x, on: cp.norm1(x - cp.hstack([a[0], x[0], x[1]]))),
        ("max(abs(diff(x)))", lambda x, on: cp.norm_inf(cp.diff(x))),
        (f"(x - {A}) @ {Q} @ (x - {A})", lambda x, on: cp.sum_squares(root @ (x - a))),
        (f"sum(x * (x + {A}))", lambda x, on: cp.sum_squares(x) + a @ x),
        ("maximum(x[0]**2, maximum(x[1], x[2]**2))", lambda x, on: cp.maximum(x[0] ** 2, x[1], x[2] ** 2)),
        (f"sum({W} * on[0] * x)", lambda x, on: on[0] * w @ x),
        (f"dot(where(on[1], x, roll(x, 1)), {W})", lambda x, on: w @ (x if on[1] else x[[2, 0, 1]])),
        (f"sum(where({A} > 0, x, -x))", lambda x, on: np.where(a > 0, 1, -1) @ x),
        (f"on[0] * on[1] * (x[2] + {a[0]})", lambda x, on: on[0] * on[1] * (x[2] + a[0])),
        (f"(1 - on[0]) * abs(x[1] - {a[1]})", lambda x, on: (1 - on[0]) * cp.abs(x[1] - a[1])),
        (f"on @ {listed(root[0, :2] * w[:2, None])} @ on", lambda x, on: on @ (root[0, :2] * w[:2, None]) @ on),
    ]


def choice_of_pieces(trial, cp):
    """A cost that is not convex, and for each of its pieces a function that gives the cost and the constraints."""
    rng = trial.rng
    if trial.happens(0.25):
        a = numbers(rng, SIZE)
        return f"-max(x + {listed(a)})", [lambda x, at=at: (-x[at] - a[at], []) for at in range(SIZE)]
    xs, ys = np.cumsum(numbers(rng, 4, least=0.5, most=2.0)).round(2) - 3, numbers(rng, 4, least=-2, most=2)
    formula = f"interp(x[0], {xs.tolist()}, {ys.tolist()})"
    if trial.happens(0.25):
        formula, xs, ys = f"clip(x[0], {xs[0]}, {xs[2]})", xs[[0, 2]], xs[[0, 2]]
    ends, heights = np.r_[-9, xs, 9], np.r_[ys[0], ys, ys[-1]]
    slopes = np.diff(heights) / np.diff(ends)
    return formula, [
        lambda x, at=at: (heights[at] + slopes[at] * (x[0] - ends[at]), [x[0] >= ends[at], x[0] <= ends[at + 1]])
        for at in range(len(slopes))
    ]


def draw(trial, cp):
    rng, menu = trial.rng, convex_costs(trial.rng, cp)
    costs = [menu[at] for at in rng.choice(len(menu), 4, replace=False)]
    bent, pieces = choice_of_pieces(trial, cp)
    prices, limits = numbers(rng, SIZE + 2), numbers(rng, 2)
    linear = f"{listed(prices[:SIZE])} @ x + {listed(prices[SIZE:])} @ on"
    rules = [("on[0]", "x[0] + x[1]", trial.choose("<=", ">=", "=="), limits[0])]
    rules += [("1 - on[1]", "x[2] - x[0]", trial.choose("<=", ">=", "=="), limits[1]), ("on[1]", "max(x)", "<=", 1.5)]
    objective = " + ".join([linear, bent, *(formula for formula, _ in costs)])
    return SimpleNamespace(costs=costs, pieces=pieces, prices=prices, rules=rules, objective=objective)


def optimum(drawn, cp):
    best, x = np.inf, cp.Variable(SIZE)
    for on, piece in itertools.product(map(np.array, itertools.product((0, 1), repeat=2)), drawn.pieces):
        names, (cost, held) = {"x": x, "on": on, "max": cp.max}, piece(x)
        held += [
            eval(f"{body} {sense} {limit}", names) for when, body, sense, limit in drawn.rules if eval(when, names)
        ]
        cost += drawn.prices[:SIZE] @ x + drawn.prices[SIZE:] @ on + sum(term(x, on) for _, term in drawn.costs)
        best = min(best, cp.Problem(cp.Minimize(cost), [x >= LOWER, x <= UPPER, *held]).solve(cp.CLARABEL))
    return best


def declare(trial, drawn):
    """The product's variable is `scaled`, in the variant's unit."""
    unit, shift = trial.variant.unit, trial.variant.shift
    bounds = {"lower": LOWER * unit + shift, "upper": UPPER * unit + shift}
    rules = [f"implies({when}, {body} {sense} {limit})" for when, body, sense, limit in drawn.rules]
    if trial.happens(0.5):
        problem = fw.Problem()
        x = (problem.variable("scaled", SIZE, **bounds) - shift) / unit
        names = SYMBOLIC | {
            "x": x,
            "on": problem.variable("on", 2, lower=0, upper=1, integer=True),
            "zero": np.zeros(()),
        }
        problem.require("rules", *(eval(rule, names) for rule in rules))
        trial.minimize(problem, eval(drawn.objective, names))
        return problem

    def formula(text):
        return re.sub(r"\bx\b", f"((scaled - {shift}) / {unit})", text).replace("zero", "0")

    spec = {
        "format": 1,
        "variables": {"scaled": {"size": SIZE, **bounds}, "on": {"size": 2, "lower": 0, "upper": 1, "integer": True}},
        "constraints": {f"rule{at}": formula(rule) for at, rule in enumerate(rules)},
        "objective": {"minimize": f"({formula(drawn.objective)}) * {trial.variant.cost_unit} + {trial.variant.offset}"},
    }
    (trial.folder / "spec.yaml").write_text(yaml.safe_dump(json.loads(json.dumps(spec))), "utf-8")
    return fw.load(trial.folder / "spec.yaml")


def check(trial):
    if importlib.util.find_spec("cvxpy") is None:
        return
    import cvxpy as cp

    drawn = draw(trial, cp)
    trial.remarks.append(f"{drawn.objective} under {drawn.rules}")
    result = trial.solve(declare(trial, drawn))
    truth, cost = Truth(optimum(drawn, cp), span=10.0), None
    if result.objective is not None:
        x = (result.variables["scaled"] - trial.variant.shift) / trial.variant.unit
        names = NUMERIC | {"x": x, "on": result.variables["on"].round(), "zero": np.zeros(())}
        cost = float(eval(drawn.objective, names))
        trial.expect_cost("wrong objective", result.objective, cost, truth.span)
        for when, body, sense, limit in drawn.rules:
            over = eval(body, names) - limit
            excess = eval(when, names) * {"<=": over, ">=": -over, "==": abs(over)}[sense]
            trial.expect(excess <= ROW_TOLERANCE * (UPPER - LOWER), "broken constraint", f"{body} is off by {excess}")
    trial.judge(result, truth, cost)
