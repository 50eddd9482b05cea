"""The sections of a spec file."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, PlainValidator, ValidationInfo, model_validator

from flexwright.dsl._algebra.risk import Probability, Risk, RiskScope
from flexwright.dsl._base.errors import Fault, InputError, Key, under
from flexwright.dsl._base.section import Count, Name, NestedFaults, Section, as_list, check_number, nested
from flexwright.dsl._data.horizon import Horizon
from flexwright.dsl._data.series import Series, check_numbers
from flexwright.dsl._scheduling.device import DEVICES, Device
from flexwright.dsl._scheduling.feeder import Feeder
from flexwright.dsl._scheduling.forecast_error import ForecastError
from flexwright.dsl._scheduling.market import Connection, Regulation, Tariff
from flexwright.dsl._scheduling.options import RollingOptions, SolveOptions, VerifyOptions
from flexwright.dsl._scheduling.random_vector import Random
from flexwright.dsl._surrogates.surrogate import SurrogateFile

SPEC_FORMAT = 1


def _device(data: Any, info: ValidationInfo) -> Any:
    if not isinstance(data, Mapping) or not isinstance(data.get("type"), str):
        raise ValueError(f"a device needs a `type`: {', '.join(DEVICES.names())}.")
    try:
        with under("type"):
            kind = DEVICES.load(data["type"])
    except InputError as error:
        raise NestedFaults(error) from None
    return nested(kind, {key: value for key, value in data.items() if key != "type"}, info)


def _bound(value: Any) -> Any:
    """Unlike data, a bound may be infinite, or a formula of parameters."""
    if isinstance(value, str) and re.search(r"[^\W\d]", value):
        return value
    cells = np.array(value, dtype=object)
    infinite = np.vectorize(lambda cell: isinstance(cell, float) and np.isinf(cell), otypes=[bool])(cells)
    check_numbers(np.where(infinite, 0.0, cells).tolist())
    return cells.astype(float)


def _long_form(section: Any, key: str) -> Any:
    """Lets `name: text` stand for `name: {key: text}`."""
    return BeforeValidator(
        lambda value: value if isinstance(value, Mapping) else {key: value}, json_schema_input_type=str | section
    )


def _known_format(value: Any) -> Any:
    if check_number(value) != SPEC_FORMAT:
        raise ValueError(f"this version of Flexwright reads format {SPEC_FORMAT}. Upgrade it, or correct the number.")
    return value


Bound = Annotated[Any, PlainValidator(_bound, json_schema_input_type=float | list[Any] | str)]
Formula = Annotated[str, BeforeValidator(lambda value: str(value) if type(value) in (int, float) else value)]


class Variable(Section):
    size: Annotated[list[Count], BeforeValidator(as_list, json_schema_input_type=int | list[int])] | None = None
    lower: Bound = -np.inf
    upper: Bound = np.inf
    integer: bool = False


class Constraint(Section):
    require: Formula
    epsilon: Probability | None = None
    scope: RiskScope | None = None
    method: str | None = None
    tune: bool | None = None


class Objective(Section):
    minimize: Formula | None = None
    maximize: Formula | None = None

    @model_validator(mode="after")
    def _one_direction(self) -> Self:
        if (self.minimize is None) == (self.maximize is None):
            raise ValueError("give either `minimize` or `maximize`.")
        return self


class Spec(Section):
    """A Flexwright problem."""

    format: Annotated[Literal[1], BeforeValidator(_known_format)]
    horizon: Horizon | None = None
    feeder: Feeder | None = None
    tariff: Tariff | None = None
    regulation: Regulation | None = None
    connection: Connection | None = None
    devices: dict[Name, Annotated[Device, PlainValidator(_device)]] = {}
    forecast_error: ForecastError | None = None
    risk: Risk | None = None
    parameters: dict[Name, Series] = {}
    variables: dict[Name, Variable] = {}
    surrogates: dict[Name, Annotated[SurrogateFile, _long_form(SurrogateFile, "file")]] = {}
    random: dict[Name, Random] = {}
    constraints: dict[Name, Annotated[Constraint, _long_form(Constraint, "require")]] = {}
    objective: Objective | None = None
    rolling: RollingOptions = RollingOptions()
    solve: SolveOptions = SolveOptions()
    verify: VerifyOptions = VerifyOptions()


def salvage(data: dict[str, Any], folder: Path) -> tuple[Spec | None, list[Fault], list[Key]]:
    """Read as much of a spec as is valid, so that its other faults can be found in the same run.

    Returns that part, the faults of the rest, and the keys that were left out.
    """
    data = {key: value for key, value in data.items() if value is not None or key not in Spec.model_fields}
    faults: list[Fault] = []
    dropped: list[Key] = []
    while True:
        try:
            return Spec.read(data, folder), faults, dropped
        except InputError as error:
            faults = faults or list(error.faults)
            removed = [_remove(data, fault.key) for fault in error.faults]
            if not any(removed) or "format" not in data:
                return None, faults, dropped
            dropped += filter(None, removed)


def _remove(data: dict[str, Any], key: Key) -> Key:
    """Remove the innermost entry on the way to `key`, and return its own key."""
    if not key or key[0] not in data:
        return ()
    inner = _remove(data[str(key[0])], key[1:]) if isinstance(data[str(key[0])], dict) else ()
    if not inner:
        del data[str(key[0])]
    return (key[0], *inner)
