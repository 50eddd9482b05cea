"""Runs an ONNX model as its exporter meant."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import onnx
import onnxruntime

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.onnx.file import Signature, precision_of
from flexwright.dsl._surrogates.original import Answers


class Session:
    """The tensors `scores` and `label` of a model, for points that are rows of its first dimension if `batch` > 1."""

    name = "onnxruntime"

    def __init__(self, model: Any, signature: Signature, batch: int, scores: list[str], label: str | None) -> None:
        self.eps = float(np.finfo(precision_of(model, signature)).eps)
        self.takes_any_batch = signature.has_open_batch
        self._content: bytes = model.SerializeToString()
        self._signature, self._batch, self._scores, self._label = signature, batch, scores, label

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_runtime"}

    @cached_property
    def _runtime(self) -> Any:
        """onnxruntime, or ONNX's own evaluator where that lacks a kernel."""
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        try:
            return onnxruntime.InferenceSession(self._content, options, ["CPUExecutionProvider"])
        except Exception:  # it raises its own types
            from onnx.reference import ReferenceEvaluator

            return ReferenceEvaluator(onnx.load_model_from_string(self._content))

    def run(self, points: Floats) -> Answers:
        count, batch = len(points), len(points) if self.takes_any_batch else self._batch
        filled = np.resize(points, (count + -count % batch, points.shape[1]))
        runs = [self._run_batch(filled[first : first + batch]) for first in range(0, count, batch)]
        tensors = [np.vstack(parts)[:count] for parts in zip(*runs, strict=True)]
        return Answers(np.hstack(tensors[: len(self._scores)]), tensors[-1][:, 0] if self._label else None)

    def _run_batch(self, points: Floats) -> list[np.ndarray]:
        try:
            tensors = self._runtime.run([*self._scores, *filter(None, [self._label])], self._signature.feed(points))
        except Exception as error:  # both raise their own types
            raise InputError(f"the model does not run ({str(error)[:200]}). Export it again.") from None
        if any(np.size(tensor) % len(points) for tensor in tensors):
            raise InputError("its outputs do not have the batch of its inputs.")
        return [np.reshape(tensor, (len(points), -1)) for tensor in tensors]
