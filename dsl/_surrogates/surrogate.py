"""A trained model as a function in the algebra."""

from __future__ import annotations

import sys
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BeforeValidator, model_validator

from flexwright.dsl._algebra.expression import Expression, as_expression, concatenate, model_of, stack
from flexwright.dsl._algebra.neural_network import NeuralNetwork
from flexwright.dsl._algebra.origins import Axis, Origin
from flexwright.dsl._algebra.scope import Scope
from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError, listing, suggestion, under
from flexwright.dsl._base.registry import Registry
from flexwright.dsl._base.section import InputPath, Section
from flexwright.dsl._surrogates.boosters.reader import is_booster, read_booster
from flexwright.dsl._surrogates.columns import column_labels, point_matrix, require_in_place
from flexwright.dsl._surrogates.domain import Domain, Enclosure
from flexwright.dsl._surrogates.imported import Imported, SurrogateKind
from flexwright.dsl._surrogates.omlt_reader import read_bounds_beside, read_omlt

KINDS = Registry("flexwright.surrogates", "surrogate kind", {})


class Surrogate:
    """A trained model that can be called on expressions.

    Args:
        source: An ONNX file, a fitted scikit-learn model, a `torch.nn.Module`, OMLT's `NetworkDefinition`, a
            `plugins.SurrogateKind`, or a file that `kind` reads.
            XGBoost and LightGBM are read as objects, and from their `.json` and `.txt` files.
        name: Its name in messages and exported models. Default: the file's stem, or the model's class.
        decision: For a classifier, a class. The outputs are then its lead over each other class, so
            `surrogate(x) >= 0.001` requires that decision; 0 admits a tie. Default: none.
        domain: The `Domain` that confines the inputs. Default: the trained range if Flexwright trained it, the
            input bounds that OMLT keeps with it, or none.
        kind: The name of the plug-in that reads `source`. Default: none.
    """

    def __init__(
        self,
        source: Any,
        *,
        name: str | None = None,
        decision: object = None,
        domain: Domain | None = None,
        kind: str | None = None,
    ) -> None:
        self.name = name or (Path(source).stem if isinstance(source, str | Path) else type(source).__name__)
        imported = _import(source, None if decision is None else str(decision), kind)
        self._predictor = imported.predictor
        self._input_shape = imported.input_shape
        self._card = imported.card
        self._original = imported.original
        self._input_names = tuple(imported.card.input_names) if imported.card else imported.input_names
        if domain is None and (card := self._card):
            domain = Domain(lower=card.lower[: self.input_size], upper=card.upper[: self.input_size])
        domain = imported.domain if domain is None else domain
        with under("domain"):
            self._domain = (
                None if domain is None else Enclosure(Domain.read(domain), self.input_size, self._input_names)
            )
            if self._domain and self._original:
                self._original.check_between(self._domain.lower[None], self._domain.upper[None])

    @property
    def input_size(self) -> int:
        """The number of inputs of one copy."""
        return self._predictor.input_size

    @property
    def output_size(self) -> int:
        """The number of outputs of one copy."""
        return self._predictor.output_size

    def __call__(self, /, *arguments: Any, **named: Any) -> Expression:
        """The outputs, of shape `(..., output_size)`: one copy of the model for each leading index.

        Args:
            *arguments: Expressions or numbers whose last axes, joined, hold the inputs. With one argument for each
                input, the model is applied entry by entry instead.
            **named: Instead, each input by the model's name for it. The model is applied entry by entry.
        """
        if named:
            inputs = stack(self._in_order(arguments, named), axis=-1)
            is_column = inputs.ndim > 2 and inputs.shape[-2] == 1  # as a device's quantities are, and by position too
            return self._apply(inputs[..., 0, :] if is_column else inputs)
        if len(arguments) == 1 and self._input_names and column_labels(data := arguments[0]):
            points = point_matrix(data, self._input_names, self.input_size)
            arguments = (points.reshape(*np.shape(data)[:-1], self.input_size),)
        parts = [as_expression(argument) for argument in arguments]
        widths = [part.shape[-1] if part.ndim else 1 for part in parts]
        if sum(widths) == self.input_size:
            for at, argument in enumerate(arguments):
                require_in_place(column_labels(argument), self._input_names, sum(widths[:at]))
        return self._apply(self._inputs(parts))

    def _in_order(self, arguments: tuple[Any, ...], named: dict[str, Any]) -> list[Expression]:
        names = self._input_names
        if len(set(names)) != self.input_size:
            raise InputError(f"{self.name} has no names for its inputs. Give them by position.")
        if arguments:
            raise InputError(f"{self.name} is given inputs both by position and by name. Give all in one way.")
        if unknown := [name for name in named if name not in names]:
            raise InputError(f"{self.name} has no input {unknown[0]!r}. {suggestion(unknown[0], names)}")
        if missing := [name for name in names if name not in named]:
            raise InputError(f"{self.name} is not given {listing(missing)}. Give every input.")
        return [as_expression(named[name]) for name in names]

    def _apply(self, inputs: Expression, axes: tuple[Axis, ...] = (), *, confine: bool = True) -> Expression:
        copies, domain = inputs.shape[:-1], self._domain if confine else None
        if inputs.is_constant:
            points = inputs.offset.reshape(-1, self.input_size)
            if domain and not domain.holds(points):
                raise InputError(f"{self.name} is given constants outside its domain. Correct them, or widen it.")
            return as_expression(self.predict(points).reshape(*copies, self.output_size))
        model = model_of([inputs])
        origin = Origin(self.name, copies, axes, model.place)
        outputs = model.call(self._predictor, inputs, origin, original=self._original)
        if domain:
            domain.require(Scope(model, origin), inputs)
        return outputs

    def predict(self, points: Any) -> Floats:
        """The outputs for numbers, as `(points, output_size)`: the source's own, up to its rounding.

        Args:
            points: The inputs, one point a row. A DataFrame's columns go by name, if the model names its inputs.
        """
        return (self._original or self._predictor).predict(point_matrix(points, self._input_names, self.input_size))

    def _inputs(self, parts: list[Expression]) -> Expression:
        if (
            len(parts) == 1
            and len(self._input_shape) > 1
            and parts[0].shape[-len(self._input_shape) :] == self._input_shape
        ):
            return parts[0].reshape(*parts[0].shape[: -len(self._input_shape)], -1)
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


def _import(source: Any, decision: str | None, kind: str | None) -> Imported:
    if isinstance(source, Imported):
        return source
    if kind is not None:
        source = KINDS.load(kind)(Path(source))
    is_omlt = _is_instance(source, "omlt.neuralnet", "NetworkDefinition")
    if is_omlt or isinstance(source, SurrogateKind | NeuralNetwork):
        if decision is not None:
            raise InputError("`decision` is for ONNX, PyTorch and scikit-learn classifiers. Remove it.")
        return read_omlt(source) if is_omlt else Imported(source)
    if is_booster(source):
        return read_booster(source, decision)
    if isinstance(source, str | Path):
        from flexwright.dsl._surrogates.onnx.reader import read_onnx

        imported = read_onnx(Path(source), decision)
        return replace(imported, domain=read_bounds_beside(Path(source), imported.predictor.input_size))
    if _is_instance(source, "torch.nn", "Module"):
        from flexwright.dsl._surrogates.torch_reader import read_torch

        return read_torch(source, decision)
    if hasattr(source, "get_params"):
        from flexwright.dsl._surrogates.sklearn_reader import read_sklearn

        return read_sklearn(source, decision)
    raise InputError(f"a {type(source).__name__} cannot be a surrogate. Export it to ONNX, and give the file's path.")


def _is_instance(source: Any, module: str, name: str) -> bool:
    """Without importing the module: if nobody has, nothing is an instance of its classes."""
    return isinstance(source, getattr(sys.modules.get(module), name, ()))


class SurrogateFile(Section):
    """A surrogate as a spec declares it."""

    file: InputPath
    decision: Annotated[str, BeforeValidator(str)] | None = None
    domain: Domain | None = None
    kind: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _path_alone(cls, value: Any) -> Any:
        return {"file": value} if isinstance(value, str | Path) else value

    def _load(self, name: str | None = None) -> Surrogate:
        return Surrogate(self.file, name=name, decision=self.decision, domain=self.domain, kind=self.kind)


def as_surrogate(source: Any) -> Surrogate:
    if isinstance(source, SurrogateFile):
        return source._load()
    return source if isinstance(source, Surrogate) else Surrogate(source)
