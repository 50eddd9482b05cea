"""Reads a PyTorch module through its ONNX export, and checks the result against the module itself."""

from __future__ import annotations

import copy
import io
import warnings
from dataclasses import dataclass
from typing import Any

import onnx
import torch

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._surrogates.imported import Imported
from flexwright.dsl._surrogates.onnx.reader import read_model
from flexwright.dsl._surrogates.original import Answers, UsersModel

_POINTS_CHECKED = 16
_OPSET = 17
_REMEDY = "Export it with torch.onnx.export and an example input, and give the file's path."


@dataclass(eq=False)
class _Module:
    module: Any
    dtype: Any
    name: str
    eps: float

    def run(self, points: Floats) -> Answers:
        with torch.no_grad():
            results = [self.module(point[None]) for point in torch.tensor(points, dtype=self.dtype)]
        parts = [result if isinstance(result, tuple | list) else [result] for result in results]
        if not all(torch.is_tensor(part) for part in parts[0]):
            raise InputError(f"this {self.name} returns more than tensors. {_REMEDY}")
        return Answers(torch.stack([torch.cat([part.reshape(-1) for part in row]) for row in parts]).numpy())


def read_torch(source: Any, decision: str | None) -> Imported:
    name, module = type(source).__name__, copy.deepcopy(source).cpu().eval()
    example, content = _example(module, name), io.BytesIO()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            # The tracing exporter needs no further package.
            torch.onnx.export(module, (example,), content, dynamo=False, opset_version=_OPSET)
        except Exception as error:  # it raises its own types
            raise InputError(f"this {name} cannot be traced ({str(error)[:200]}). {_REMEDY}") from None
    if any(issubclass(warning.category, torch.jit.TracerWarning) for warning in caught):
        raise InputError(
            f"this {name} turns tensors into Python values, so a trace may hold for one input only. Write `forward` "
            "with tensor operations alone, such as torch.clamp or torch.maximum in place of `if`."
        )
    imported = read_model(onnx.load_model_from_string(content.getvalue()), name, decision)
    if decision is None:  # a module does not show the scores behind its decision
        assert isinstance(imported.original, UsersModel)
        runner = _Module(module, example.dtype, name, torch.finfo(example.dtype).eps)
        UsersModel(runner, imported.original.copy).check_anywhere(_POINTS_CHECKED)
    return imported


def _example(module: Any, name: str) -> Any:
    """A batch of one point. A module does not declare its input, so the width of each linear layer is tried."""
    for layer in module.modules():
        if isinstance(layer, torch.nn.Linear):
            example = torch.zeros(1, layer.in_features, dtype=layer.weight.dtype)
            try:
                module(example)
            except (RuntimeError, TypeError, ValueError, IndexError, AssertionError):
                continue
            return example
    raise InputError(f"this {name} does not take one vector as wide as one of its Linear layers. {_REMEDY}")
