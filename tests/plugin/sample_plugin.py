"""One of each kind of plug-in, written against the public interface alone."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from flexwright import plugins


class Charger(plugins.Device):
    """Delivers an amount of energy at any time in the horizon."""

    max_kw: plugins.Series
    energy_kwh: float

    def build(self, site):
        p_kw = site.variable("p_kw", site.shape, 0, site.series("max_kw", least=0))
        delivered_kwh = site.horizon.step_h * p_kw[0].sum(0)
        site.require("delivery", delivered_kwh == site.number("energy_kwh"), parameter="energy_kwh")
        return plugins.Behaviour(injection_kw=-p_kw, injection_kvar=0.0, quantities={"p_kw": p_kw})


class Curve:
    """A piecewise-linear curve, filled segment by segment."""

    input_size = output_size = 1

    def __init__(self, xs, ys):
        self.xs, self.ys = xs, ys

    def predict(self, points):
        return np.interp(points, self.xs, self.ys)

    def formulate(self, scope, inputs, lower, upper):
        filled = scope.variable("filled", (len(inputs), len(self.xs) - 1), 0, 1)
        full = scope.variable("full", (len(inputs), len(self.xs) - 2), 0, 1, integer=True)
        scope.require("finished", full <= filled[:, :-1])
        scope.require("in_order", filled[:, 1:] <= full)
        scope.require("input", inputs[:, 0] == self.xs[0] + filled @ np.diff(self.xs))
        return (self.ys[0] + filled @ np.diff(self.ys))[:, None]


def read_curve(path):
    return Curve(*np.loadtxt(path, unpack=True))


class ThreeSigma:
    guarantee, assumption = "statistical", "Each error stays within three standard deviations."

    def __init__(self, samples):
        self.reach = samples.mean(axis=0) + np.outer([-3, 3], samples.std(axis=0))

    def enforce(self, limits):
        worst = limits.variable("worst", limits.exposure.shape)
        limits.require("low", worst >= limits.exposure * self.reach[0])
        limits.require("high", worst >= limits.exposure * self.reach[1])
        limits.require("margin", limits.nominal + worst.sum(1) <= 0)


def three_sigma(request):
    return ThreeSigma(request.samples())


class Scipy:
    takes = [frozenset({plugins.Feature.INTEGERS})]

    def __init__(self, solver=None):
        pass

    def solve(self, program, settings):
        columns, rows = program.columns, program.rows
        found = milp(
            program.cost,
            integrality=columns.integer,
            bounds=Bounds(columns.lower, columns.upper),
            constraints=LinearConstraint(rows.matrix, rows.lower, rows.upper),
            options={"time_limit": settings.time_limit_s, "mip_rel_gap": settings.gap},
        )
        return plugins.Outcome(["optimal", "limit", "infeasible", "unbounded", "unbounded"][found.status], found.x)
