"""The base of every declaration, so that YAML and Python are checked by the same rules."""

from __future__ import annotations

import inspect
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self, get_args, get_origin

import numpy as np
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    model_validator,
)

from flexwright.dsl._base.arrays import is_pandas
from flexwright.dsl._base.errors import Fault, InputError, Key, suggestion

if TYPE_CHECKING:
    from pydantic._internal._model_construction import ModelMetaclass
else:
    ModelMetaclass = type(BaseModel)


class _Declared(ModelMetaclass):
    """Turns pydantic's errors into ours. An `__init__` would also run for nested sections, too early."""

    def __call__(cls, *values: Any, **fields: Any) -> Any:
        section: Any = cls
        if len(values) > len(section.positional):
            raise InputError(f"give the arguments of {cls.__name__} by name.")
        return section.read(dict(zip(section.positional, values, strict=False)) | fields)

    @property
    def __signature__(cls) -> inspect.Signature:
        """The keys and their defaults, for `help`. Their annotations are validators, which tell a reader nothing."""
        section: Any = cls
        by_name = [key for key in section.model_fields if key not in section.positional]
        parameters = []
        for key in (*section.positional, *by_name):
            field = section.model_fields[key]
            kind = inspect.Parameter.KEYWORD_ONLY if key in by_name else inspect.Parameter.POSITIONAL_OR_KEYWORD
            default = ... if field.default_factory else field.default
            parameters.append(
                inspect.Parameter(key, kind, default=inspect.Parameter.empty if field.is_required() else default)
            )
        return inspect.Signature(parameters)

    @__signature__.setter
    def __signature__(cls, _: object) -> None:
        """Pydantic assigns its own on first use, which has no positional keys."""

    def __dir__(cls) -> list[str]:
        """Leave out pydantic's members, which would add hundreds of lines to `help`."""
        inherited = set(dir(BaseModel))
        return [name for name in super().__dir__() if name not in inherited and not name.startswith("_")]


class Section(BaseModel, metaclass=_Declared):
    """A frozen, validated part of a problem. Unknown keys are errors."""

    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True, defer_build=True)
    positional: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _pairs_are_not_tables(cls, data: Any) -> Any:
        """Pydantic would take two buses' values, or even their names, for a `(lower, upper)` pair."""
        for key, value in data.items() if isinstance(data, dict) else ():
            if is_pandas(value) and key in cls.model_fields and _is_tuple(cls.model_fields[key].annotation):
                labels = list(value.index)
                if value.ndim > 1 or (labels != [0, 1] and not all(re.fullmatch(r"\D+", str(x)) for x in labels)):
                    fault = Fault("expected a pair, not labelled pandas data. Write (lower, upper).", (key,))
                    raise NestedFaults(InputError([fault]))
        return data

    @classmethod
    def read(cls, data: Any, folder: Path | None = None) -> Self:
        """Validate keys and values, and return the section.

        Args:
            data: A mapping with the section's keys, or such a section.
            folder: Where relative paths start. Default: the working directory.
        """
        try:
            return cls.model_validate(data, context=folder)
        except ValidationError as error:
            raise InputError(fault for found in error.errors() for fault in _faults(cls, found)) from None

    def changed(self, **fields: Any) -> Self:
        """A validated copy.

        Args:
            **fields: The keys to change, with their new values.
        """
        return self.read({name: getattr(self, name) for name in self.model_fields_set} | fields)


def _is_tuple(annotation: Any) -> bool:
    return get_origin(annotation) is tuple or any(map(_is_tuple, get_args(annotation)))


class NestedFaults(ValueError):
    """Carries an `InputError` out of a validator, through pydantic."""

    def __init__(self, error: InputError) -> None:
        super().__init__(str(error))
        self.faults = error.faults


def nested(section: type[Section], data: Any, info: ValidationInfo) -> Any:
    """Read a section from inside a validator."""
    try:
        return section.read(data, info.context)
    except InputError as error:
        raise NestedFaults(error) from None


def _faults(section: type[Section], found: Mapping[str, Any]) -> Iterator[Fault]:
    key: Key = tuple(part for part in found["loc"] if part != "[key]")
    cause = found.get("ctx", {}).get("error")
    if isinstance(cause, NestedFaults):
        yield from (Fault(fault.message, key + fault.key) for fault in cause.faults)
    elif found["type"] == "extra_forbidden":
        yield Fault(f"unknown key. {suggestion(key[-1], _keys_at(section, key[:-1]))}", key)
    elif found["type"] == "missing":
        yield Fault("this is required. Add it.", key)
    elif cause is not None:
        yield Fault(str(cause), key)
    elif found["type"] in ("model_type", "dict_type"):
        yield Fault(f"expected keys and values, not {found['input']!r:.60}.", key)
    elif found["type"] in ("tuple_type", "too_long", "too_short"):
        yield Fault(f"expected a list of the documented length, not {found['input']!r:.60}.", key)
    else:
        yield Fault(f"{found['msg'].replace('Input should', 'must')}, not {found['input']!r:.60}.", key)


def _keys_at(section: type[Section], key: Key) -> list[str]:
    def sections(annotation: Any) -> Iterator[type[Section]]:
        if isinstance(annotation, _Declared):
            yield annotation  # type: ignore[misc]
        for argument in get_args(annotation):
            yield from sections(argument)

    for part in key:
        if part in section.model_fields:
            section = next(sections(section.model_fields[str(part)].annotation), section)
    return list(section.model_fields)


def check_number(value: Any) -> float:
    if isinstance(value, bool | np.bool_) or not isinstance(value, int | float | np.number):
        raise ValueError(f"expected a number, not {value!r:.60}.")
    if not -1e300 < value < 1e300:
        raise ValueError(f"expected a finite number, not {value!r:.60}.")
    return float(value)


def check_name(value: Any) -> str:
    """Names are text, but YAML reads `7` as a number."""
    if isinstance(value, bool) or not isinstance(value, str | int | np.integer):
        raise ValueError(f"expected a name, not {value!r:.60}. Put it in quotes.")
    return str(value)


def as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def resolve_path(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or Path.cwd()) / (path if path.exists() else str(path).replace("\\", "/"))  # as on Windows


Number = Annotated[float, BeforeValidator(check_number)]
Positive = Annotated[Number, Field(gt=0)]
NonNegative = Annotated[Number, Field(ge=0)]
Count = Annotated[int, BeforeValidator(check_number), Field(ge=1)]
Name = Annotated[str, BeforeValidator(check_name, json_schema_input_type=str | int)]
InputPath = Annotated[Path, AfterValidator(resolve_path)]
