"""Trees, forests and boosting from scikit-learn and ONNX, on integer and continuous inputs."""

from crosscheck.algebra import Algebra
from crosscheck.terms import Network, Trees


def check(trial):
    problem = Algebra(trial)
    priced, limited = (Trees(trial.rng, problem.size, trial.folder / f"{name}.onnx") for name in ("cost", "row"))
    if trial.happens(0.3):  # trees alone take no other values however far the bounds go
        problem.cost, problem.needs_box = [priced], False
    else:
        network = Network(trial.rng, problem.size, trial.folder / "network.onnx")
        problem.cost = [priced, trial.choose(problem.linear(), problem.linear(), problem.distance(), network)]
        if trial.happens(0.5):
            problem.limit(problem.linear())
    if trial.happens(0.5):
        problem.limit(limited)
    problem.check()
