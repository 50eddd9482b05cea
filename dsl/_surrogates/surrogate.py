"""A trained model as a function in the algebra."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from flexwright.dsl._errors import InputError
from flexwright.dsl._expression import Expression, as_expression, concatenate, model_of, stack
from flexwright.dsl._origins import Axis, Origin
from flexwright.dsl._surrogates.predictor import Predictor


class Surrogate:
    """A trained model that can be called on expressions."""

    def __init__(self, source: Any, *, name: str | None = None) -> None:
        self.name = name or (Path(source).stem if isinstance(source, str | Path) else type(source).__name__)
        if isinstance(source, Predictor):
            self._predictor: Predictor = source
        else:
            from flexwright.dsl._surrogates.onnx_reader import read_onnx

            self._predictor = read_onnx(Path(source))

    @property
    def input_size(self) -> int:
        return self._predictor.input_size

    @property
    def output_size(self) -> int:
        return self._predictor.output_size

    def __call__(self, *arguments: Any) -> Expression:
        """The outputs, of shape `(..., output_size)`: one copy of the model for each leading index.

        The last axis of the arguments, joined, holds the inputs. With one argument for each input, the
        model is applied entry by entry instead.
        """
        return self._apply(self._inputs([as_expression(argument) for argument in arguments]))

    def _apply(self, inputs: Expression, axes: tuple[Axis, ...] = ()) -> Expression:
        copies = inputs.shape[:-1]
        if inputs.is_constant:
            outputs = self._predictor.predict(inputs.offset.reshape(-1, self.input_size))
            return as_expression(outputs.reshape(*copies, self.output_size))
        return model_of([inputs]).call(self._predictor, inputs, Origin(self.name, copies, axes))

    def _inputs(self, parts: list[Expression]) -> Expression:
        vectors = [part if part.ndim else part[None] for part in parts]
        if sum(vector.shape[-1] for vector in vectors) == self.input_size:
            try:
                copies = np.broadcast_shapes(*(vector.shape[:-1] for vector in vectors))
                return concatenate([v.broadcast_to((*copies, v.shape[-1])) for v in vectors], axis=-1)
            except ValueError:
                pass
        if len(parts) == self.input_size:
            return stack(parts, axis=-1)
        shapes = ", ".join(str(part.shape) for part in parts) or "nothing"
        raise InputError(
            f"{self.name} takes {self.input_size} inputs along the last axis, but was given {shapes}. "
            "Index, transpose or reshape the argument."
        )
