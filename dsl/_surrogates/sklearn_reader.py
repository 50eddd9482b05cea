"""Reads fitted scikit-learn models, and checks the result against their own predictions."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from sklearn import compose, decomposition, ensemble, neural_network, pipeline, preprocessing, svm, tree
from sklearn.base import is_classifier
from sklearn.exceptions import NotFittedError
from sklearn.utils.validation import check_is_fitted

from flexwright.dsl._algebra.relu_network import Layer, ReluNetwork
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.decision import decision_margins, require_same_decisions
from flexwright.dsl._surrogates.imported import Imported, require_agreement, sample_points
from flexwright.dsl._surrogates.trees import Tree, TreeEnsemble

_AFFINE = (
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
    decomposition.PCA,
)
_FORESTS = (
    ensemble.RandomForestRegressor,
    ensemble.RandomForestClassifier,
    ensemble.ExtraTreesRegressor,
    ensemble.ExtraTreesClassifier,
)


def read_sklearn(estimator: Any, decision: str | None) -> Imported:
    name = type(estimator).__name__
    try:
        check_is_fitted(estimator)
    except NotFittedError:
        raise InputError(f"this {name} is not fitted. Call fit first.") from None
    if is_classifier(estimator) != (decision is not None):
        remedy = "Give `decision`: the class to require." if decision is None else "Remove `decision`."
        raise InputError(f"this {name} is {'a' if decision is None else 'no'} classifier. {remedy}")
    with warnings.catch_warnings(action="ignore"):  # of points without column names
        predictor = _read(estimator, Layer.identity(estimator.n_features_in_))
        if decision is not None:
            predictor = predictor.then(decision_margins(predictor.output_size, estimator.classes_, decision))
        for points in sample_points(predictor, 32):
            theirs = estimator.predict(_labelled(estimator, points))
            if decision is None:
                require_agreement(predictor.predict(points), theirs, f"{name}.predict")
            else:
                require_same_decisions(predictor.predict(points), theirs, decision)
    return Imported(predictor)


def _labelled(estimator: Any, points: Floats) -> Any:
    if not hasattr(estimator, "feature_names_in_"):
        return points
    import pandas as pd

    return pd.DataFrame(points, columns=estimator.feature_names_in_)


def _probed(function: Callable[[Any], Any], estimator: Any, size: int) -> Layer:
    """An affine function, from its values at the origin and the unit vectors."""
    values = np.asarray(function(_labelled(estimator, np.eye(size + 1, size, -1))), float).reshape(size + 1, -1)
    return Layer(values[1:] - values[0], values[0])


def _require_affine(step: Any) -> None:
    if isinstance(step, compose.ColumnTransformer | pipeline.Pipeline):
        for _, part, *_ in step.transformers_ if isinstance(step, compose.ColumnTransformer) else step.steps:
            _require_affine(part)
        return
    is_identity = (
        step is None or isinstance(step, str) or (isinstance(step, preprocessing.FunctionTransformer) and not step.func)
    )
    if not is_identity and (not isinstance(step, _AFFINE) or getattr(step, "clip", False)):
        raise InputError(f"the step {step!r} is not affine. Use {', '.join(kind.__name__ for kind in _AFFINE)}.")


def _read(estimator: Any, before: Layer) -> ReluNetwork | TreeEnsemble:
    """The estimator applied to `before(inputs)`. A classifier gives its scores."""
    if isinstance(estimator, pipeline.Pipeline):
        for _, step in estimator.steps[:-1]:
            _require_affine(step)
            if step is not None and not isinstance(step, str):
                before = before.then(_probed(step.transform, step, before.width))
        return _read(estimator.steps[-1][1], before)
    if isinstance(estimator, compose.TransformedTargetRegressor):
        _require_affine(estimator.transformer_)
        inner = _read(estimator.regressor_, before)
        return inner.then(_probed(estimator.transformer_.inverse_transform, None, inner.output_size))
    if isinstance(estimator, neural_network.MLPRegressor | neural_network.MLPClassifier):
        if estimator.activation != "relu":
            raise InputError(f"the activation {estimator.activation!r} is not supported. Train with activation='relu'.")
        first, *rest = (
            Layer(w.astype(float), b.astype(float))
            for w, b in zip(estimator.coefs_, estimator.intercepts_, strict=True)
        )
        return ReluNetwork.chain([before.then(first), *rest])
    scores = getattr(estimator, "decision_function", estimator.predict)
    if ".linear_model." in type(estimator).__module__ or isinstance(estimator, svm.LinearSVR | svm.LinearSVC):
        return ReluNetwork.chain([before.then(_probed(scores, estimator, before.width))])
    trees = _trees(estimator, before.width)
    if not isinstance(estimator, (tree.BaseDecisionTree, *_FORESTS)):  # boosting starts from a constant
        origin = np.zeros((1, before.width))
        trees = replace(trees, base=np.ravel(scores(origin)) - trees.predict(origin)[0])
    return replace(trees, features=before)


def _trees(estimator: Any, inputs: int) -> TreeEnsemble:
    def plain(fitted: Any, weights: Floats | float) -> Tree:
        nodes = fitted.tree_
        value = nodes.value.reshape(nodes.node_count, -1) * weights
        return Tree(nodes.feature, nodes.threshold, nodes.children_left, nodes.children_right, value)

    if isinstance(estimator, tree.BaseDecisionTree):
        return TreeEnsemble.of([plain(estimator, 1.0)], inputs)
    if isinstance(estimator, _FORESTS):
        return TreeEnsemble.of([plain(one, 1 / len(estimator.estimators_)) for one in estimator.estimators_], inputs)
    if isinstance(estimator, ensemble.GradientBoostingRegressor | ensemble.GradientBoostingClassifier):
        rates = estimator.learning_rate * np.eye(estimator.estimators_.shape[1])
        return TreeEnsemble.of([plain(one, rates[k]) for (_, k), one in np.ndenumerate(estimator.estimators_)], inputs)
    if isinstance(estimator, ensemble.HistGradientBoostingRegressor | ensemble.HistGradientBoostingClassifier):
        stages = estimator._predictors  # scikit-learn has no public way to these trees
        trees = [_histogram_tree(one.nodes, np.eye(len(stage))[k]) for stage in stages for k, one in enumerate(stage)]
        return TreeEnsemble.of(trees, inputs, np.float64)
    raise InputError(
        f"{type(estimator).__name__} is not supported. Use a linear model, an MLP, trees, a forest or gradient "
        "boosting, alone or in a pipeline; or write a surrogate plug-in."
    )


def _histogram_tree(nodes: np.ndarray, output: Floats) -> Tree:
    if nodes["is_categorical"].any():
        raise InputError("splits on categorical features are not supported. Encode them as numbers.")
    left = np.where(nodes["is_leaf"], -1, nodes["left"].astype(int))
    return Tree(
        nodes["feature_idx"], nodes["num_threshold"], left, nodes["right"].astype(int), np.outer(nodes["value"], output)
    )
