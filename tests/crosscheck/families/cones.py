"""Squares, norms and Gaussian limits in costs and constraints, with and without integers."""

import numpy as np

from crosscheck.algebra import Algebra
from crosscheck.terms import Distance, NormalQuantile


def check(trial):
    problem = Algebra(trial)
    problem.cost = [problem.linear(), *trial.choose([], [problem.distance()], [problem.distance(), problem.kink()])]
    if trial.happens(0.3):  # a ball in the box, with whole points on its very edge
        centre = (problem.lower + problem.upper) // 2
        radius, squared = min(*(centre - problem.lower), *(problem.upper - centre)), trial.happens(0.5)
        problem.rows.append(([Distance(np.eye(problem.size), centre, squared)], radius ** (1 + squared)))
        problem.anchor, problem.needs_box = centre.astype(float), False
    elif trial.happens(0.7):
        problem.limit(problem.distance(), problem.linear())
    if trial.happens(0.3):
        problem.limit(NormalQuantile(trial.rng, problem.size), problem.linear())
    problem.check()
