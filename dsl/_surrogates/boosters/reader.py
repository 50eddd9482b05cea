"""Reads a booster from an object or a file, and checks it against its library wherever that is installed."""

from __future__ import annotations

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._algebra.neural_network import Layer
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._surrogates.boosters import lightgbm_text, xgboost_json
from flexwright.dsl._surrogates.boosters.saved import Saved
from flexwright.dsl._surrogates.decision import Decision
from flexwright.dsl._surrogates.imported import Imported
from flexwright.dsl._surrogates.original import Runner, UsersModel
from flexwright.dsl._surrogates.trees import TreeEnsemble

_LIBRARIES = ("xgboost", "lightgbm")
_SUFFIXES = (".json", ".txt", ".ubj")
_POINTS_CHECKED = 32


def library_class(source: Any) -> type | None:
    """The class of XGBoost or LightGBM that `source` is or inherits from, found without importing either."""
    return next((kind for kind in type(source).__mro__ if kind.__module__.split(".")[0] in _LIBRARIES), None)


def is_booster(source: Any) -> bool:
    """Whether it is a Booster or a booster's file. The scikit-learn wrappers are read with scikit-learn's models."""
    if isinstance(source, str | Path):
        return Path(source).suffix.lower() in _SUFFIXES
    return getattr(library_class(source), "__name__", "") == "Booster"


def read_booster(source: Any, label: str | None) -> Imported:
    is_file = isinstance(source, str | Path)
    try:
        saved, runner = _read(_text_in(Path(source)) if is_file else _text_of(source))
        if saved.is_classifier != (label is not None):
            remedy = "Give `decision`: the class to require." if label is None else "Remove `decision`."
            raise InputError(f"it is {'a' if label is None else 'no'} classifier. {remedy}")
        scores = saved.scores
        decision = None if label is None else Decision.of(label, Layer.identity(scores.output_size), [])
        if runner is None:
            return Imported(scores.then(decision.margins) if decision else scores, input_names=saved.input_names)
        original = UsersModel(runner, scores, decision)
        original.check_anywhere(_POINTS_CHECKED)
    except InputError as error:
        raise InputError(f"{Path(source).name if is_file else 'this Booster'}: {error}") from None
    return Imported(original.predictor(), original=original, input_names=saved.input_names)


def wrapped_scores(estimator: Any) -> TreeEnsemble:
    """Of a scikit-learn wrapper."""
    name, is_xgboost = type(estimator).__name__, hasattr(estimator, "get_booster")
    if is_xgboost and estimator.missing is not None and not np.isnan(estimator.missing):
        raise InputError(f"this {name} takes {estimator.missing} for a gap. Mark gaps with NaN, and omit `missing`.")
    saved, runner = _read(_text_of(estimator.get_booster() if is_xgboost else estimator.booster_), is_wrapped=True)
    if saved.is_classifier != hasattr(estimator, "predict_proba"):
        raise InputError(f"the objective of this {name} is meant for another task. Fit with its default objective.")
    assert runner is not None
    UsersModel(runner, saved.scores).check_anywhere(_POINTS_CHECKED)
    return saved.scores


def _text_of(booster: Any) -> str:
    return str(booster.save_raw("json").decode() if hasattr(booster, "save_raw") else booster.model_to_string())


def _text_in(path: Path) -> str:
    content = read_bytes(path)
    if content.startswith(b"{L"):
        raise InputError("XGBoost's binary UBJSON is not read. Save the model under a name that ends in .json.")
    return decode(content).replace("\r\n", "\n").replace("\r", "\n").lstrip()


def _read(text: str, *, is_wrapped: bool = False) -> tuple[Saved, Runner | None]:
    try:
        if text.startswith(("{", "[")):
            saved = xgboost_json.parse(text, is_wrapped=is_wrapped)
            return saved, xgboost_json.Library.of(text, saved) if find_spec("xgboost") else None
        if text.startswith("tree"):
            saved = lightgbm_text.parse(text)
            return saved, lightgbm_text.Library.of(text, saved) if find_spec("lightgbm") else None
    except InputError:
        raise
    except Exception as error:  # the libraries raise their own types
        cause = str(error).partition("\n")[0][:200]  # XGBoost appends its stack
        raise InputError(f"it is malformed ({cause}). Save it again with `save_model`.") from None
    raise InputError("it is neither XGBoost's JSON nor LightGBM's text. Write it with `save_model`.")
