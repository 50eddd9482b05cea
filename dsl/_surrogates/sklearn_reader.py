"""Reads fitted scikit-learn models, and checks the result against their own predictions."""

from __future__ import annotations

import copy
import functools
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn import compose, linear_model, multioutput, pipeline
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.model_selection._search import BaseSearchCV
from sklearn.utils.validation import check_is_fitted

from flexwright.dsl._algebra.activations import ACTIVATIONS
from flexwright.dsl._algebra.neural_network import Layer, NeuralNetwork
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates import sklearn_kinds as kinds
from flexwright.dsl._surrogates.boosters.lightgbm_text import given_names
from flexwright.dsl._surrogates.boosters.reader import library_class, wrapped_scores
from flexwright.dsl._surrogates.decision import Decision
from flexwright.dsl._surrogates.imported import Imported
from flexwright.dsl._surrogates.original import Answers, UsersModel
from flexwright.dsl._surrogates.side_by_side import side_by_side
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble

_POINTS_CHECKED = 32
_PROBE = 2.0**200  # so far out that no offset costs the slope a digit, whatever the units; dividing by it is exact


@dataclass(eq=False)
class _Snapshot:
    """A copy of an estimator, which refitting the user's own leaves as it is."""

    estimator: Any
    name: str
    scoring: str | None  # the method that gives the scores which we read, if one does
    eps: float = float(np.finfo(float).eps)

    def __getstate__(self) -> dict[str, Any]:
        from joblib import wrap_non_picklable_objects  # a pipeline may pick its columns with a lambda

        return vars(self) | {"estimator": wrap_non_picklable_objects(self.estimator, keep_wrapper=False)}

    def run(self, points: Floats) -> Answers:
        scores = self._call(self.scoring, points) if self.scoring else None
        return Answers(scores, self._call("predict", points) if is_classifier(self.estimator) else None)

    def _call(self, method: str, points: Floats) -> np.ndarray:
        try:
            with warnings.catch_warnings(action="ignore"):  # of points without column names
                # A scaler may work in place.
                return np.asarray(getattr(self.estimator, method)(_labelled(self.estimator, points.copy())))
        except ValueError as error:
            raise InputError(f"{self.name} fails ({str(error)[:200]}). Bound its inputs more tightly.") from None


def read_sklearn(estimator: Any, label: str | None) -> Imported:
    name = type(estimator).__name__
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise InputError(f"this {name} is not fitted. Call fit first.") from None
    kinds.require_readable(estimator)
    if is_classifier(estimator) != (label is not None):
        remedy = "Give `decision`: the class to require." if label is None else "Remove `decision`."
        raise InputError(f"this {name} is {'a' if label is None else 'no'} classifier. {remedy}")
    with warnings.catch_warnings(action="ignore"):  # of points without column names
        scores = _read(estimator, Layer.identity(_first_step(estimator).n_features_in_))
    decision, scoring = None, "predict"
    if label is not None:
        decision = Decision.of(label, Layer.identity(scores.output_size), estimator.classes_)
        scoring = "decision_function" if hasattr(estimator, "decision_function") else "predict_proba"
    shows_scores = scoring != "predict_proba" or isinstance(scores, TreeEnsemble)  # an MLP keeps them to itself
    if label is not None and library_class(_last_step(estimator)):
        shows_scores = False  # they were checked as they were read
    snapshot = _Snapshot(copy.deepcopy(estimator), f"{name}.predict", scoring if shows_scores else None)
    original = UsersModel(snapshot, scores, decision)
    original.check_anywhere(_POINTS_CHECKED)
    return Imported(original.predictor(), original=original, input_names=_feature_names(estimator))


def _first_step(estimator: Any) -> Any:
    """The one that knows the inputs, which a pipeline does not if it begins by passing them through."""
    if isinstance(estimator, BaseSearchCV) and hasattr(estimator, "best_estimator_"):
        return _first_step(estimator.best_estimator_)
    if isinstance(estimator, multioutput.MultiOutputRegressor):
        return _first_step(estimator.estimators_[0])
    if not isinstance(estimator, pipeline.Pipeline):
        return estimator
    return _first_step(next(step for _, step in estimator.steps if step not in (None, "passthrough")))


def _last_step(estimator: Any) -> Any:
    return _last_step(estimator.steps[-1][1]) if isinstance(estimator, pipeline.Pipeline) else estimator


def _feature_names(estimator: Any) -> tuple[str, ...]:
    first = _first_step(estimator)
    names = tuple(getattr(first, "feature_names_in_", ()))
    return given_names(names) if hasattr(first, "booster_") else names


def _labelled(estimator: Any, points: Floats) -> Any:
    if not (names := _feature_names(estimator)):
        return points
    import pandas as pd

    return pd.DataFrame(points, columns=names)


def _probed(function: Callable[[Any], Any], estimator: Any, size: int) -> Layer:
    """A function that is known to be affine, from its values at the origin and along each axis."""
    values = function(_labelled(estimator, _PROBE * np.eye(size + 1, size, -1)))
    values = np.asarray(values, float).reshape(size + 1, -1)
    return Layer((values[1:] - values[0]) / _PROBE, values[0])


def _read(estimator: Any, before: Layer) -> NeuralNetwork | TreeEnsemble:
    """The estimator applied to `before(inputs)`. A classifier gives its scores."""
    kinds.require_readable(estimator)
    if isinstance(estimator, pipeline.Pipeline):
        for _, step in estimator.steps[:-1]:
            kinds.require_affine(step)
            if step is not None and not isinstance(step, str):
                before = before.then(_probed(step.transform, step, before.width))
        return _read(estimator.steps[-1][1], before)
    if isinstance(estimator, compose.TransformedTargetRegressor):
        kinds.require_affine(estimator.transformer_)
        inner = _read(estimator.regressor_, before)
        return inner.then(_probed(estimator.transformer_.inverse_transform, None, inner.output_size))
    if library_class(estimator):
        return replace(wrapped_scores(estimator), features=before)
    if isinstance(estimator, linear_model.RANSACRegressor):
        return _read(estimator.estimator_, before)
    if isinstance(estimator, BaseSearchCV):
        return _read(estimator.best_estimator_, before)
    if isinstance(estimator, multioutput.MultiOutputRegressor):
        return side_by_side([_read(one, before) for one in estimator.estimators_])
    if isinstance(estimator, kinds.NETWORKS):
        layers = _perceptron(estimator, before)
        return _exponential(layers) if kinds.has_log_link(estimator) else NeuralNetwork.chain(layers)
    if isinstance(estimator, kinds.LINEAR) and kinds.has_log_link(estimator):
        exponent = Layer(estimator.coef_.astype(float)[:, None], np.full(1, estimator.intercept_, float))
        return _exponential([before.then(exponent)])
    scores = getattr(estimator, "decision_function", estimator.predict)
    if isinstance(estimator, kinds.LINEAR):
        return NeuralNetwork.chain([before.then(_probed(scores, estimator, before.width))])
    trees = _trees(estimator, before.width)
    if isinstance(estimator, kinds.BOOSTING + kinds.HISTOGRAM_BOOSTING):  # they start from a constant
        origin = np.zeros((1, before.width))
        trees = replace(trees, base=np.ravel(scores(origin)) - trees.predict(origin)[0])
    return replace(trees, features=before)


def _exponential(layers: list[Layer]) -> NeuralNetwork:
    *hidden, last = layers
    return NeuralNetwork.chain([*hidden, replace(last, activation=ACTIVATIONS["exp"]), Layer.identity(last.width)])


def _perceptron(estimator: Any, before: Layer) -> list[Layer]:
    first, *rest = (
        Layer(weights.astype(float), bias.astype(float))
        for weights, bias in zip(estimator.coefs_, estimator.intercepts_, strict=True)
    )
    if estimator.activation == "identity":
        return [functools.reduce(Layer.then, [first, *rest], before)]
    activation = ACTIVATIONS["sigmoid" if estimator.activation == "logistic" else estimator.activation]
    *hidden, last = before.then(first), *rest
    return [*(replace(layer, activation=activation) for layer in hidden), last]


def _trees(estimator: Any, inputs: int) -> TreeEnsemble:
    def plain(fitted: Any, weights: Floats | float) -> Tree:
        nodes = fitted.tree_
        value = nodes.value.reshape(nodes.node_count, -1) * weights
        return Tree(nodes.feature, nodes.threshold, nodes.children_left, nodes.children_right, value)

    if isinstance(estimator, kinds.TREES):
        return TreeEnsemble.of([plain(estimator, 1.0)], inputs)
    if isinstance(estimator, kinds.FORESTS):
        return TreeEnsemble.of([plain(one, 1 / len(estimator.estimators_)) for one in estimator.estimators_], inputs)
    if isinstance(estimator, kinds.BOOSTING):
        rates = estimator.learning_rate * np.eye(estimator.estimators_.shape[1])
        return TreeEnsemble.of([plain(one, rates[k]) for (_, k), one in np.ndenumerate(estimator.estimators_)], inputs)
    stages = estimator._predictors  # scikit-learn has no public way to these trees
    trees = [_histogram_tree(one.nodes, np.eye(len(stage))[k]) for stage in stages for k, one in enumerate(stage)]
    return TreeEnsemble.of(trees, inputs, np.float64)


def _histogram_tree(nodes: np.ndarray, output: Floats) -> Tree:
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(int))
    return Tree(
        nodes["feature_idx"], nodes["num_threshold"], left, nodes["right"].astype(int), np.outer(nodes["value"], output)
    )
