"""Normal and skewed random vectors under every chance method and scope, against fresh draws.

    minimise  price · y - x   with   x + slope[i] y + w @ (constant[i] + y factor[i]) ≤ limit[i]  at risk ε

For a given y, the best x is a quantile.
"""

import numpy as np
from scipy.stats import norm

import flexwright as fw
from crosscheck.trial import ROW_TOLERANCE, Truth, claims_the_optimum, violation_rate

METHODS = ("auto", "gaussian", "moment", "bonferroni", "quantile", "svc", "box", "hull", "scenario", "saa", "cvar")
_SAFE_FOR_NORMALS = ("gaussian", "moment", "bonferroni")
_SAFE_ON_SAMPLES = ("moment", "bonferroni", "quantile", "box", "hull", "saa", "cvar")
_FRESH = 40_000


class Limits:
    def __init__(self, trial, multiplies):
        rng, count = trial.rng, trial.choose(1, 2, 3)
        self.rng, self.law = rng, trial.choose("normal", "normal samples", "skewed samples")
        self.mean, self.mixing = rng.normal(size=2) / 3, np.eye(2) + rng.normal(size=(2, 2)) / 3
        self.slope, self.limit = rng.normal(size=count), rng.uniform(2, 4, count)
        self.constant, self.factor = rng.normal(size=(2, count)), rng.normal(size=(2, count)) * multiplies / 2

    def draw(self, count):
        is_skewed = self.law == "skewed samples"
        standard = self.rng.exponential(size=(count, 2)) - 1 if is_skewed else self.rng.normal(size=(count, 2))
        return self.mean + standard @ self.mixing

    def room(self, y, w):
        """The most that x may be, as `(draws, limits)`."""
        return self.limit - self.slope * y - w @ (self.constant + y * self.factor)

    def normal_room(self, y, epsilon):
        spread = np.linalg.norm(self.mixing @ (self.constant + y * self.factor), axis=0)
        return (self.room(y, self.mean) - norm.isf(epsilon) * spread).min()

    def sampled_room(self, y, w, epsilon, scope):
        room = self.room(y, w)
        return np.quantile(room if scope == "individual" else room.min(axis=1), epsilon, axis=0, method="lower").min()


def check(trial):
    variant, method, scope = (
        trial.variant,
        trial.choose(*METHODS, "auto"),
        trial.choose("individual", "joint", "horizon"),
    )
    epsilon, price = trial.choose(0.05, 0.1, 0.2), trial.rng.normal()
    tune = method != "saa" and trial.happens(0.3)
    is_tuned = tune or method == "auto"
    limits = Limits(trial, multiplies=method != "quantile" and trial.happens(0.6))
    if method == "saa":
        limits.law = "skewed samples"
    fresh = limits.draw(_FRESH)
    samples = None if limits.law == "normal" else limits.draw(1500 if is_tuned else 30 if method == "saa" else 300)

    is_exact = samples is None and (scope == "individual" or len(limits.limit) == 1)
    ys = np.linspace(-1, 1, 201 if is_exact else 5)
    if is_exact:
        xs = np.array([limits.normal_room(y, epsilon) for y in ys])
    else:  # a witness has risk to spare, both in truth and on the samples
        sources = [fresh] if samples is None else [fresh, samples]
        xs = np.array([min(limits.sampled_room(y, w, 0.85 * epsilon, scope) for w in sources) for y in ys])
    floor = xs.max() - trial.choose(0.1, 30, 30, 30)  # a high one leaves cautious methods no point
    ceiling = xs.max() + 10
    truth = Truth((price * ys - xs)[xs >= floor].min(), 10.0)

    problem = fw.Problem()
    lower, upper = np.array([floor, ceiling + 10 * (variant.looseness - 1)]) * variant.unit + variant.shift
    stated_x = problem.variable("x", lower=lower, upper=upper)
    x, y = (stated_x - variant.shift) / variant.unit, problem.variable("y", lower=-1, upper=1)
    if samples is None:
        w = problem.random("w", mean=limits.mean * variant.unit, cov=limits.mixing.T @ limits.mixing * variant.unit**2)
    else:
        w = problem.random("w", samples=samples[variant.order(len(samples))] * variant.unit)
    error = w @ limits.constant + ((w @ limits.factor) * y if limits.factor.any() else 0)
    body = (x + limits.slope * y + error / variant.unit - limits.limit)[variant.order(len(limits.limit))]
    problem.require("limits", body * variant.row_unit <= 0, epsilon=epsilon, scope=scope, method=method, tune=tune)
    trial.minimize(problem, price * y - x)
    trial.remarks.append(f"{limits.law}, {len(limits.limit)} limits, {method}, {scope}, tune {tune}, at {epsilon}")
    result = trial.solve(problem)
    if result.objective is None:
        trial.judge(result, truth)
        return

    x, y = (float(result.variables["x"]) - variant.shift) / variant.unit, float(result.variables["y"])
    trial.expect_cost("wrong objective", result.objective, price * y - x, truth.span)
    trial.judge(result, truth, price * y - x)
    trial.judge_certificates(result.verification.certificates, (x > limits.room(y, fresh) + 1e-4)[:, None], scope)
    forgiven_x = x - ROW_TOLERANCE * (10 + variant.shift)
    trial.expect(
        2 * x - forgiven_x >= floor and abs(y) <= 1 + ROW_TOLERANCE, "broken constraint", f"{x, y} is out of bounds"
    )
    promised = _SAFE_FOR_NORMALS if samples is None else _SAFE_ON_SAMPLES
    if not is_tuned and (method in promised or (is_exact and claims_the_optimum(result))):
        broken = forgiven_x > limits.room(y, fresh if samples is None else samples)
        rate, noise = violation_rate(broken[:, None], scope), 5 * np.sqrt(epsilon / _FRESH) * (samples is None)
        trial.expect(rate <= epsilon + noise + 1e-9, "broken constraint", f"{method} at {epsilon} gives {rate:.4f}")
