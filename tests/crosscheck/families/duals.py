"""Optima and duals of LPs, QPs, SOCPs and chance constraints, some with integers, against CVXPY.

The optimum is convex in a right-hand side, so any true dual lies between the secants to either side. Where those
agree the dual is unique, and must be CVXPY's own as well.
"""

import importlib.util
from dataclasses import dataclass

import numpy as np
import yaml
from scipy.stats import norm

import flexwright as fw

IS_AVAILABLE = importlib.util.find_spec("cvxpy") is not None
_STEP, _TOLERANCE, _EPSILON = 1e-3, 3e-3, 0.1
_BOX = 4.0


@dataclass
class Limit:
    """`body sense level`. The body is written once for each of Python, a spec and CVXPY."""

    python: object
    text: str
    cvxpy: object
    sense: str
    level: np.ndarray
    is_mirrored: bool  # whether the constant is written on the left
    epsilon: float | None = None


def draw_limit(trial, cp, anchor, kind):
    """One that holds at `anchor`, often with no room, which makes for degenerate optima."""
    rng = trial.rng
    matrix = rng.integers(-3, 4, (rng.integers(1, 3), len(anchor))).astype(float)
    matrix[:, -1] += ~matrix.any(axis=1)
    linear, room, sense, epsilon = f"{matrix.tolist()} @ x", trial.choose(0.0, 0.5, 1.5), "<=", None
    if kind == "linear":
        sense = trial.choose("<=", ">=", "==", "between")
        python, text, cvxpy = lambda x, w: matrix @ x, linear, lambda x: matrix @ x
    elif kind == "abs":
        python, text, cvxpy = lambda x, w: abs(matrix @ x), f"abs({linear})", lambda x: cp.abs(matrix @ x)
    elif kind == "norm":
        python, text, cvxpy = lambda x, w: fw.norm(matrix @ x), f"norm({linear})", lambda x: cp.norm(matrix @ x)
    elif kind == "square":
        python, text, cvxpy = lambda x, w: (matrix @ x) ** 2, f"({linear})**2", lambda x: cp.square(matrix @ x)
    else:
        python, text, epsilon = lambda x, w: matrix[0] @ x + w @ x, f"{matrix[0].tolist()} @ x + w @ x", _EPSILON

        def cvxpy(x):
            return matrix[0] @ x + norm.ppf(1 - _EPSILON) * 0.5 * cp.norm(x)

    room += 0.25 * (kind not in ("linear", "abs"))  # a cone with no interior has no dual
    level = cvxpy(cp.Constant(anchor)).value + room * {"<=": 1, ">=": -1, "==": 0, "between": 1}[sense]
    return Limit(python, text, cvxpy, sense, np.asarray(level), trial.happens(0.4), epsilon)


def in_python(trial, limits, is_whole, prices, centre):
    problem, unit = fw.Problem(), trial.variant.unit
    parts = [
        problem.variable(f"x{at}", (), lower=-_BOX * size, upper=_BOX * size, integer=bool(whole)) / size
        for at, (whole, size) in enumerate(zip(is_whole, np.where(is_whole, 1, unit), strict=True))
    ]
    x, has_risk = fw.stack(parts), any(limit.epsilon for limit in limits)
    w = problem.random("w", mean=np.zeros(len(x)), cov=0.25 * np.eye(len(x))) if has_risk else None
    for at in trial.variant.order(len(limits)):
        limit, scale = limits[at], trial.variant.row_unit
        body, level = limit.python(x, w) * scale, limit.level * scale
        constant = fw.stack([level])[0]  # an expression, so that Python does not turn the comparison round
        if limit.sense == "between":
            comparison = fw.between(level - 2 * scale, body, level)
        elif limit.is_mirrored:
            comparison = {"<=": constant >= body, ">=": constant <= body, "==": constant == body}[limit.sense]
        else:
            comparison = {"<=": body <= level, ">=": body >= level, "==": body == level}[limit.sense]
        problem.require(f"c{at}", comparison, epsilon=limit.epsilon)
    trial.minimize(problem, prices @ x + (0 if centre is None else ((x - centre) ** 2).sum()))
    return problem


def in_yaml(trial, limits, is_whole, prices, centre):
    variant, sizes = trial.variant, np.where(is_whole, 1, trial.variant.unit).tolist()
    x = "stack(" + ", ".join(f"x{at} / {size!r}" for at, size in enumerate(sizes)) + ")"
    spec = {"format": 1, "constraints": {}, "variables": {}}
    for at, size in enumerate(sizes):
        spec["variables"][f"x{at}"] = {"lower": -_BOX * size, "upper": _BOX * size, "integer": bool(is_whole[at])}
    if any(limit.epsilon for limit in limits):
        spec["random"] = {"w": {"mean": [0.0] * len(sizes), "cov": (0.25 * np.eye(len(sizes))).tolist()}}
    for at, limit in enumerate(limits):
        body = f"({limit.text.replace('@ x', f'@ {x}')}) * {float(variant.row_unit)!r}"
        level, floor = (((limit.level - less) * variant.row_unit).tolist() for less in (0, 2))
        if limit.sense == "between":
            text = f"{floor} <= {body} <= {level}"
        elif limit.is_mirrored:
            text = f"{level} {limit.sense.translate(str.maketrans('<>', '><'))} {body}"
        else:
            text = f"{body} {limit.sense} {level}"
        spec["constraints"][f"c{at}"] = {"require": text} | ({"epsilon": limit.epsilon} if limit.epsilon else {})
    cost = f"{prices.tolist()} @ {x}" + ("" if centre is None else f" + sum(({x} - {centre.tolist()})**2)")
    trial.sense = trial.choose(1, -1)
    stated = f"{trial.sense} * (({cost}) * {float(variant.cost_unit)!r} + {float(variant.offset)!r})"
    spec["objective"] = {"minimize" if trial.sense == 1 else "maximize": stated}
    (path := trial.folder / "spec.yaml").write_text(yaml.safe_dump(spec))
    return fw.load(path)


class Reference:
    """The problem in CVXPY, with the integers and the right-hand sides as parameters."""

    def __init__(self, cp, limits, is_whole, prices, centre):
        x, self.whole = cp.Variable(len(prices)), cp.Parameter(len(prices))
        self.levels = [cp.Parameter(limit.level.shape, value=limit.level) for limit in limits]
        self.sides = []  # of each limit: CVXPY's constraints, with the sign of their duals in ours
        for limit, level in zip(limits, self.levels, strict=True):
            body = limit.cvxpy(x)
            below, above = (body <= level, -1), (body >= level - 2 * (limit.sense == "between"), 1)
            sides = {"<=": [below], ">=": [above], "between": [below, above], "==": [(body - level == 0, -1)]}
            self.sides.append(sides[limit.sense])
        rows = [row for sides in self.sides for row, _ in sides]
        rows += [x >= -_BOX, x <= _BOX, cp.multiply(is_whole * 1.0, x - self.whole) == 0]
        self.problem = cp.Problem(cp.Minimize(prices @ x + (0 if centre is None else cp.sum_squares(x - centre))), rows)

    def optimum(self, whole):
        self.whole.value = whole
        return self.problem.solve(solver="CLARABEL")

    def duals(self):
        return [sum(sign * np.asarray(row.dual_value) for row, sign in sides) for sides in self.sides]

    def secants(self, whole, at, entry, optimum):
        level, slopes = self.levels[at], []
        given = level.value.copy()
        for step in (-_STEP, _STEP):
            level.value = given + step * (np.arange(given.size) == entry).reshape(given.shape)
            slopes.append((self.optimum(whole) - optimum) / step)
        level.value = given
        return slopes


def check(trial):
    if not IS_AVAILABLE:
        return
    import cvxpy as cp

    rng, size = trial.rng, trial.rng.integers(3, 6)
    is_whole = (np.arange(size) == 0) & trial.happens(0.4) & (trial.backend != "clarabel")
    anchor, prices = rng.integers(-2, 3, size).astype(float), rng.normal(size=size).round(2)
    centre = rng.uniform(-5, 5, size).round(2) if trial.happens(0.4) else None
    kinds = ["linear", "linear", trial.choose("linear", "abs", "norm", "square", "chance")]
    limits = [draw_limit(trial, cp, anchor, kind) for kind in kinds]
    problem = trial.choose(in_python, in_yaml)(trial, limits, is_whole, prices, centre)
    result = trial.solve(problem, duals=trial.happens(0.5))
    trial.counts["witnessed"] = 1
    if result.status != "optimal":
        trial.expect(result.status in ("feasible", "no_solution"), f"false {result.status}", "the anchor is a witness")
        trial.counts["unproven"] = 1
        return

    reference = Reference(cp, limits, is_whole, prices, centre)
    best = min(reference.optimum(is_whole * value) for value in (np.arange(-_BOX, _BOX + 1) if is_whole[0] else [0.0]))
    trial.expect_cost("wrong objective", result.objective, best, _BOX * abs(prices).sum())
    whole = is_whole * float(result.variables["x0"])
    optimum, theirs = reference.optimum(whole), reference.duals()
    trial.expect(("integers" in result.duals_for) == is_whole[0], "wrong words", result.duals_for)
    for at, limit in enumerate(limits):
        ours = result.dual(f"c{at}") * trial.sense * trial.variant.row_unit / trial.variant.cost_unit
        trial.expect(ours.shape == limit.level.shape, "wrong dual", f"c{at} has the shape {ours.shape}")
        for entry, (dual, other) in enumerate(zip(ours.flat, theirs[at].flat, strict=True)):
            (left, right), slack = reference.secants(whole, at, entry, optimum), _TOLERANCE * (1 + abs(dual))
            told = f"c{at}[{entry}] is {dual:.6g}; CVXPY has {other:.6g}, between {left:.6g} and {right:.6g}"
            trial.expect(left - slack <= dual <= right + slack, "wrong dual", told)
            trial.expect(right - left > slack or abs(dual - other) <= 2 * slack, "wrong dual", told)
