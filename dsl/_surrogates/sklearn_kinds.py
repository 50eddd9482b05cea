"""The kinds of scikit-learn model that are read, and why others are not.

Sample points cannot prove a model affine: in watts, an exponential is a straight line near the origin. So each class is
listed by name, and so is each setting that bends it.
"""

from __future__ import annotations

import inspect
from typing import Any

from sklearn import (
    compose,
    cross_decomposition,
    decomposition,
    dummy,
    ensemble,
    linear_model,
    multioutput,
    neural_network,
    pipeline,
    preprocessing,
    svm,
    tree,
)
from sklearn.base import is_classifier
from sklearn.model_selection._search import BaseSearchCV

from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.boosters.reader import library_class

_LINEAR_MODELS = """
    ARDRegression BayesianRidge ElasticNet ElasticNetCV HuberRegressor Lars LarsCV Lasso LassoCV LassoLars LassoLarsCV
    LassoLarsIC LinearRegression LogisticRegression LogisticRegressionCV MultiTaskElasticNet MultiTaskElasticNetCV
    MultiTaskLasso MultiTaskLassoCV OrthogonalMatchingPursuit OrthogonalMatchingPursuitCV PassiveAggressiveClassifier
    PassiveAggressiveRegressor Perceptron QuantileRegressor Ridge RidgeCV RidgeClassifier RidgeClassifierCV
    SGDClassifier SGDRegressor TheilSenRegressor
"""  # by name, since not every release has them all
_GENERALISED = (linear_model.GammaRegressor, linear_model.PoissonRegressor, linear_model.TweedieRegressor)
LINEAR = (
    *(getattr(linear_model, name) for name in _LINEAR_MODELS.split() if hasattr(linear_model, name)),
    *_GENERALISED,
    svm.LinearSVC,
    svm.LinearSVR,
    svm.NuSVR,
    svm.SVR,
    cross_decomposition.CCA,
    cross_decomposition.PLSCanonical,
    cross_decomposition.PLSRegression,
)
NETWORKS = (neural_network.MLPRegressor, neural_network.MLPClassifier)
TREES = (tree.DecisionTreeRegressor, tree.DecisionTreeClassifier)
FORESTS = (
    ensemble.RandomForestRegressor,
    ensemble.RandomForestClassifier,
    ensemble.ExtraTreesRegressor,
    ensemble.ExtraTreesClassifier,
)
BOOSTING = (ensemble.GradientBoostingRegressor, ensemble.GradientBoostingClassifier)
HISTOGRAM_BOOSTING = (ensemble.HistGradientBoostingRegressor, ensemble.HistGradientBoostingClassifier)
_WRAPPERS = (
    pipeline.Pipeline,
    compose.TransformedTargetRegressor,
    linear_model.RANSACRegressor,
    multioutput.MultiOutputRegressor,
    BaseSearchCV,
)
_MODELS = (*LINEAR, *NETWORKS, *TREES, *FORESTS, *BOOSTING, *HISTOGRAM_BOOSTING, *_WRAPPERS)
_SCALERS = (
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
    preprocessing.MaxAbsScaler,
    preprocessing.RobustScaler,
    decomposition.PCA,
)
_STEPS = (*_SCALERS, preprocessing.FunctionTransformer, compose.ColumnTransformer, pipeline.Pipeline)
_PREDICTING = ("predict", "decision_function", "transform", "forward_pass")  # in the names of the methods that do


def require_readable(estimator: Any) -> None:
    """Refuse a model, apart from those it wraps, unless it is affine, a network or a sum of trees."""
    name = type(estimator).__name__
    if booster := library_class(estimator):
        _require_inherited_predictions(estimator, (booster,))
        return
    if not isinstance(estimator, _MODELS):
        remedy = "Use a linear model, an MLP, trees, a forest or gradient boosting, alone or in a pipeline"
        if hasattr(estimator, "best_estimator_"):
            remedy = "Give its `best_estimator_`"
        elif hasattr(estimator, "threshold") or hasattr(estimator, "best_threshold_"):
            remedy = "Give the classifier inside it, and require the margin that stands for the threshold"
        raise InputError(f"{name} is not supported. {remedy}; or write a surrogate plug-in.")
    _require_inherited_predictions(estimator, _MODELS)
    if isinstance(estimator, BaseSearchCV) and not hasattr(estimator, "best_estimator_"):
        raise InputError(f"this {name} kept no model. Fit it with refit=True.")
    if isinstance(estimator, svm.SVR | svm.NuSVR) and estimator.kernel != "linear":
        raise InputError(
            f"this {name} has the kernel {estimator.kernel!r}. Fit it with kernel='linear', or fit an MLP."
        )
    if has_log_link(estimator) and not isinstance(estimator, LINEAR + NETWORKS):
        raise InputError(
            f"this {name} has a log link: only affine steps can follow trees. Fit it with a "
            "squared error, to the target or to its logarithm."
        )
    if is_classifier(estimator) and _has_several_labels(estimator):
        raise InputError(f"this {name} gives several labels at once. Fit a classifier for each.")
    if isinstance(estimator, BOOSTING) and not _is_constant(estimator.init_):
        raise InputError(f"this {name} starts from another model, not from a constant. Fit it without `init`.")
    if isinstance(estimator, HISTOGRAM_BOOSTING) and estimator.is_categorical_ is not None:
        raise InputError("categorical features are not supported. Encode them as numbers.")


def require_affine(step: Any) -> None:
    if step is None or isinstance(step, str):  # passed through, or dropped
        return
    is_function = isinstance(step, preprocessing.FunctionTransformer) and (step.func or step.inverse_func)
    if not isinstance(step, _STEPS) or is_function or getattr(step, "clip", False):
        raise InputError(f"the step {step!r} is not affine. Use {', '.join(kind.__name__ for kind in _SCALERS)}.")
    _require_inherited_predictions(step, _STEPS)
    if isinstance(step, compose.ColumnTransformer | pipeline.Pipeline):
        for _, part, *_ in step.transformers_ if isinstance(step, compose.ColumnTransformer) else step.steps:
            require_affine(part)


def _require_inherited_predictions(estimator: Any, kinds: tuple[type, ...]) -> None:
    """A subclass may fit as it likes, but must predict as the class that we know."""
    known = next(kind for kind in type(estimator).__mro__ if kind in kinds)
    owners = [estimator, *(kind for kind in type(estimator).__mro__ if kind not in known.__mro__)]
    for name in sorted({name for owner in owners for name in vars(owner)}.intersection(dir(known))):
        predicts = any(word in name for word in _PREDICTING) and not name.startswith(("fit", "_fit", "set_", "__"))
        if predicts and inspect.getattr_static(estimator, name) is not inspect.getattr_static(known, name):
            raise InputError(
                f"this {type(estimator).__name__} has a `{name}` of its own, which cannot be read. Give a plain "
                f"{known.__name__} and write the rest as expressions, or write a surrogate plug-in."
            )


def has_log_link(estimator: Any) -> bool:
    if isinstance(estimator, linear_model.TweedieRegressor):
        return bool(estimator.link == "log" or (estimator.link == "auto" and estimator.power > 0))
    if isinstance(estimator, neural_network.MLPRegressor):
        return bool(estimator.out_activation_ != "identity")
    if isinstance(estimator, ensemble.HistGradientBoostingRegressor):
        return type(estimator._loss.link).__name__ != "IdentityLink"  # `loss` may be an object, with any link
    return isinstance(estimator, _GENERALISED)


def _has_several_labels(classifier: Any) -> bool:
    if isinstance(classifier, TREES + FORESTS):
        return bool(classifier.n_outputs_ > 1)
    return str(getattr(getattr(classifier, "_label_binarizer", None), "y_type_", "")).startswith("multilabel")


def _is_constant(start: Any) -> bool:
    if type(start) is dummy.DummyClassifier:
        return bool(start.strategy != "stratified")
    return type(start) is dummy.DummyRegressor or start == "zero"
