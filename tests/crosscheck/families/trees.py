"""Trees, forests, boosters and tree classifiers, as objects and files, on integer and continuous inputs."""

from importlib.util import find_spec

import numpy as np
from sklearn.ensemble import GradientBoostingClassifier

import flexwright as fw
from crosscheck.algebra import Algebra
from crosscheck.terms import Network, Term, Trees

LIBRARIES = ["sklearn", *filter(find_spec, ["xgboost", "lightgbm", "catboost"])]


class Boosted(Term):
    """A regressor, or the lead of a classifier's second class. Its library gives its value and its thresholds."""

    def __init__(self, rng, size, path):
        inputs = rng.integers(-3, 4, (40, size)) * rng.choice([1.0, 2.0, 0.75])
        target = 3 * np.sin(inputs @ rng.normal(size=size))
        self.library = LIBRARIES[rng.integers(len(LIBRARIES))]
        self.decision = 1 if self.library == "sklearn" or rng.random() < 0.4 else None
        if self.decision:
            target = np.argsort(np.argsort(target)) // 20
        if self.library != "sklearn" and rng.random() < 0.3:
            inputs[::5, 0] = np.nan
        sources = getattr(self, f"_{self.library}")(inputs, target, path)
        self.source = sources[rng.integers(len(sources))]

    def _sklearn(self, inputs, target, path):
        model = GradientBoostingClassifier(n_estimators=3, max_depth=2, learning_rate=1, random_state=0)
        trees = [tree.tree_ for tree in model.fit(inputs, target).estimators_.ravel()]
        self.splits = [(f, at) for tree in trees for f, at in zip(tree.feature, tree.threshold, strict=True) if f >= 0]
        self.value, self.goes_left = model.decision_function, lambda x, at: np.float32(x) <= at
        return [model]

    def _xgboost(self, inputs, target, path):
        import xgboost

        kind = xgboost.XGBClassifier if self.decision else xgboost.XGBRegressor
        model = kind(n_estimators=3, max_depth=2, learning_rate=0.7, n_jobs=1).fit(inputs, target)
        nodes = model.get_booster().trees_to_dataframe().query("Feature != 'Leaf'")
        self.splits = [(int(name[1:]), at) for name, at in zip(nodes.Feature, nodes.Split, strict=True)]
        self.value = lambda points: model.predict(points, output_margin=True).astype(float)
        self.goes_left = lambda x, at: np.float32(x) < np.float32(at)
        model.save_model(file := path.with_suffix(".json"))
        return [model, model.get_booster(), file]

    def _lightgbm(self, inputs, target, path):
        import lightgbm

        kind = lightgbm.LGBMClassifier if self.decision else lightgbm.LGBMRegressor
        model = kind(n_estimators=3, max_depth=2, learning_rate=0.7, min_child_samples=3, n_jobs=1, verbose=-1)
        booster = model.fit(inputs, target).booster_
        nodes = booster.trees_to_dataframe().dropna(subset="threshold").query("abs(threshold) < 1e30")
        names = booster.feature_name()
        self.splits = [(names.index(name), at) for name, at in zip(nodes.split_feature, nodes.threshold, strict=True)]
        self.value, self.goes_left = lambda points: booster.predict(points, raw_score=True), np.less_equal
        booster.save_model(file := path.with_suffix(".txt"))
        return [model, booster, file]

    def _catboost(self, inputs, target, path):
        import catboost

        kind = catboost.CatBoostClassifier if self.decision else catboost.CatBoostRegressor
        model = kind(iterations=3, depth=2, learning_rate=0.7, thread_count=1, verbose=0, allow_writing_files=False)
        borders = model.fit(inputs, target).get_borders()
        self.splits = [(feature, at) for feature in borders for at in borders[feature] if abs(at) < 1e30]
        self.value = lambda points: model.predict(np.array(points), prediction_type="RawFormulaVal")
        self.goes_left = lambda x, at: np.float32(x) <= at
        model.save_model(str(path), format="onnx")
        return [path]

    def express(self, x, problem):
        return fw.Surrogate(self.source, decision=self.decision)(x)[0]

    def cell(self, point):
        features, thresholds = np.reshape(self.splits, (-1, 2)).T
        features, level = features.astype(int), self.value(point[None])[0]
        sides = np.where(self.goes_left(point[features], thresholds), 1, -1)
        return sides[:, None] * np.eye(len(point))[features], sides * thresholds, lambda x: level


def check(trial):
    problem = Algebra(trial)
    kind = trial.choose(Trees, Boosted)
    priced, limited = (kind(trial.rng, problem.size, trial.folder / f"{name}.onnx") for name in ("cost", "row"))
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
