"""A problem in two or three decisions whose cost and constraints are sums of terms, and its oracle.

The oracle tries every integer point with a grid over the rest, and then minimises within the best cells by SLSQP.
"""

import itertools

import numpy as np
from scipy.optimize import minimize

import flexwright as fw
from crosscheck.terms import Absolute, Distance, Largest, Linear
from crosscheck.trial import ROW_TOLERANCE, Truth

_GRID, _CELLS = 41, 8
_INSIDE = 1e-6  # how far a polished witness keeps from the edge of its cell and of each row


def total(terms, points):
    return sum(term.value(points) for term in terms)


class Algebra:
    def __init__(self, trial):
        self.trial, self.rng = trial, trial.rng
        self.size = trial.choose(2, 3)
        self.integer = self.rng.random(self.size) < trial.choose(0, 0.5, 0.5, 1)
        self.integer[2:] = True
        self.lower, self.upper = -self.rng.integers(0, 5, self.size), self.rng.integers(2, 6, self.size)
        axes = [
            np.linspace(lower, upper, upper - lower + 1 if integer else _GRID)
            for lower, upper, integer in zip(self.lower, self.upper, self.integer, strict=True)
        ]
        self.grid = np.array(list(itertools.product(*axes)))
        self.anchor = self.rng.choice(self.grid)  # meets every row, unless the problem is made infeasible
        self.cost, self.rows = [], []
        self.needs_box = True  # otherwise looser bounds leave the optimum as it is

    def linear(self):
        return Linear(self.rng.normal(size=self.size))

    def distance(self):
        matrix = np.eye(self.size) + self.rng.normal(size=(self.size, self.size)) / 3
        return Distance(matrix, self.rng.uniform(self.lower, self.upper), self.trial.happens(0.5))

    def kink(self):
        sign = self.trial.choose(1, -1)
        if self.trial.happens(0.5):
            return Absolute(self.rng.normal(size=self.size), self.rng.normal(), sign)
        return Largest(self.rng.normal(size=(self.size, 3)), self.rng.normal(size=3), sign)

    def limit(self, *terms):
        spread = np.std(total(terms, self.grid)) + 0.01
        self.rows.append((terms, total(terms, self.anchor[None])[0] + spread * self.rng.uniform(0.02, 0.6)))

    def contradict(self):
        """Add two rows that just miss each other."""
        direction = self.linear()
        self.limit(direction)
        self.rows.append(([Linear(-direction.slope)], -self.rows[-1][1] - 0.05))

    def check(self):
        trial = self.trial
        is_infeasible, has_ray = trial.happens(0.08), trial.happens(0.08)
        if is_infeasible:
            self.contradict()
        best = self.best()
        truth = Truth(-np.inf if has_ray and best < np.inf else best, np.ptp(total(self.cost, self.grid)) + 1e-3)
        problem, decisions = self._state(has_ray, as_epigraph=trial.happens(0.2))
        result = trial.solve(problem)
        cost = None if result.objective is None else self._audit(result, decisions, truth.span)
        trial.judge(result, truth, cost)

    def _state(self, has_ray, as_epigraph):
        """Returns the problem, and a function from a result's variables to the plain decisions."""
        variant, problem = self.trial.variant, fw.Problem()
        units, entries = np.where(self.integer, 1.0, variant.unit), {}
        for at in variant.order(self.size):
            lower, upper = np.array([self.lower[at], self.upper[at]]) * variant.looseness * units[at] + variant.shift
            stated = problem.variable(f"x{at}", lower=lower, upper=upper, integer=bool(self.integer[at]))
            entries[at] = (stated - variant.shift) / units[at]
        x = fw.stack([entries[at] for at in range(self.size)])
        if variant.looseness > 1 and self.needs_box:
            problem.require("box", fw.between(self.lower, x, self.upper))
        for at, (terms, limit) in variant.shuffled(list(enumerate(self.rows))):
            body = sum(term.express(x, problem) for term in terms)
            risk = {key: value for term in terms for key, value in term.risk.items()}
            problem.require(f"row{at}", body * variant.row_unit <= limit * variant.row_unit, **risk)
        cost = sum(term.express(x, problem) for term in self.cost)
        if as_epigraph:
            ceiling = problem.variable("ceiling")
            problem.require("epigraph", cost <= ceiling)
            cost = ceiling
        if has_ray:
            cost = cost - problem.variable("ray", lower=0)
        self.trial.minimize(problem, cost)
        return problem, lambda found: (np.array([found[f"x{at}"] for at in range(self.size)]) - variant.shift) / units

    def _audit(self, result, decisions, span):
        trial, point = self.trial, decisions(result.variables)
        tolerance = ROW_TOLERANCE * (1 + trial.variant.shift / 10)  # a shift is among a row's terms
        looseness = 1 if self.needs_box else trial.variant.looseness
        outside = np.maximum(self.lower * looseness - point, point - self.upper * looseness).max()
        trial.expect(outside <= 10 * tolerance, "broken constraint", f"{point} is out of bounds")
        fraction = abs(point - point.round())[self.integer]
        trial.expect((fraction <= 1e-5).all(), "broken constraint", f"{point} is not whole")
        for at, (terms, limit) in enumerate(self.rows):
            excess = total(terms, point[None])[0] - limit
            size = abs(limit) + sum(abs(term.value(self.grid)).max() for term in terms)
            trial.expect(excess <= tolerance * size, "broken constraint", f"row{at} by {excess:.3g} at {point}")
        cost = total(self.cost, point[None])[0]
        if "ceiling" in result.variables:
            excess = cost - float(result.variables["ceiling"])
            trial.expect(excess <= tolerance * (span + abs(cost)), "broken constraint", f"epigraph by {excess:.3g}")
            cost -= excess
        cost -= float(result.variables.get("ray", 0))
        trial.expect_cost("wrong objective", result.objective, cost, span)
        return cost

    def _costs(self, points):
        """Infinite where a row is broken."""
        holds = np.ones(len(points), bool)
        for terms, limit in self.rows:
            holds &= total(terms, points) <= limit
        return np.where(holds, total(self.cost, points), np.inf)

    def best(self):
        """The least cost among the witnesses; inf if there is none."""
        costs = self._costs(self.grid)
        best = costs.min()
        for _ in range(0 if self.integer.all() else _CELLS):
            if costs.min() == np.inf:
                break
            start = self.grid[at := costs.argmin()]
            polished, normals, limits = self._polish(start)
            best = min(best, self._costs(polished[None])[0])
            same_integers = (self.grid == start)[:, self.integer].all(axis=1)
            costs[same_integers & (self.grid @ normals.T <= limits).all(axis=1)] = costs[at] = np.inf
        return best

    def _polish(self, start):
        """The best point of the cell that `start` is in, with the same integers, and that cell."""
        free = ~self.integer
        cells = [[term.cell(start) for term in terms] for terms in (self.cost, *(terms for terms, _ in self.rows))]
        normals, limits = (np.concatenate([cell[part] for row in cells for cell in row]) for part in (0, 1))
        movable = normals[:, free].any(axis=1)

        def placed(values):
            point = start.copy()
            point[free] = values
            return point

        def value(row, values):
            return sum(function(placed(values)) for *_, function in row)

        def room(values):
            rows = [limit - value(row, values) for row, (_, limit) in zip(cells[1:], self.rows, strict=True)]
            return np.concatenate([(limits - normals @ placed(values))[movable], rows, [1.0]]) - _INSIDE

        found = minimize(
            lambda values: value(cells[0], values),
            start[free],
            method="SLSQP",
            bounds=np.column_stack([self.lower, self.upper])[free],
            constraints={"type": "ineq", "fun": room},
            options={"ftol": 1e-9, "maxiter": 40},
        )
        return placed(found.x).clip(self.lower, self.upper), normals, limits
