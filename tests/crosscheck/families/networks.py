"""ReLU networks from ONNX and scikit-learn, beside integers, cones and random terms."""

from crosscheck.algebra import Algebra
from crosscheck.terms import Network, NormalQuantile, WorstCase


def check(trial):
    problem = Algebra(trial)
    priced, limited = (Network(trial.rng, problem.size, trial.folder / f"{name}.onnx") for name in ("cost", "row"))
    problem.cost = [priced, *trial.choose([], [problem.linear()], [problem.kink()], [problem.distance()])]
    if trial.happens(0.6):
        problem.limit(trial.choose(limited, limited, priced))
    if trial.happens(0.3):
        random_terms = (kind(trial.rng, problem.size) for kind in (NormalQuantile, WorstCase))
        problem.limit(trial.choose(problem.distance(), *random_terms))
    problem.check()
