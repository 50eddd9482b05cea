"""Just enough algebra to hand a model to SciPy. An expression is an array whose last axis holds its coefficients."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

_WIDTH = 256  # column 0 is the constant 1


def constant(values):
    return np.multiply.outer(values, np.eye(1, _WIDTH)[0])


def weighted(weights, expression):
    return (np.asarray(weights)[..., None] * expression).reshape(-1, _WIDTH).sum(axis=0)


class Milp:
    def __init__(self):
        self.lower, self.upper, self.integer = [1.0], [1.0], [False]
        self.rows, self.cost = [], constant(0.0)

    def variable(self, shape, lower=0.0, upper=np.inf, integer=False):
        first = len(self.lower)
        for values, given in ((self.lower, lower), (self.upper, upper), (self.integer, integer)):
            values.extend(np.broadcast_to(given, shape).ravel())
        return np.eye(len(self.lower) - first, _WIDTH, first).reshape(*shape, _WIDTH)

    def at_most_zero(self, *expressions):
        self.rows += [expression.reshape(-1, _WIDTH) for expression in expressions]

    def solve(self, *more_rows):
        """The best point, which evaluates an expression as `expression @ point`; or None."""
        used = len(self.lower)
        rows = np.vstack([*self.rows, *more_rows, constant([0.0])])[:, :used]
        found = milp(
            self.cost[:used],
            constraints=LinearConstraint(rows, ub=0),
            bounds=Bounds(self.lower, self.upper),
            integrality=self.integer,
            options={"mip_rel_gap": 1e-7},
        )
        return np.pad(found.x, (0, _WIDTH - used)) if found.success else None
