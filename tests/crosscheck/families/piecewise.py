"""Integers, `abs`, `maximum` and `minimum`, convex or not, and constraints that hold throughout a set."""

from crosscheck.algebra import Algebra
from crosscheck.terms import WorstCase


def check(trial):
    problem = Algebra(trial)
    problem.cost = [problem.linear(), *(problem.kink() for _ in range(trial.choose(0, 1, 2)))]
    problem.limit(problem.linear())
    if trial.happens(0.6):
        problem.limit(problem.kink(), problem.linear())
    if trial.happens(0.5):
        problem.limit(WorstCase(trial.rng, problem.size), problem.linear())
    problem.check()
