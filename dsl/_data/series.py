"""Series: a number, a list, or a column of a file, brought onto the steps of a horizon."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from flexwright.dsl._arrays import Floats
from flexwright.dsl._data.table import read_table
from flexwright.dsl._errors import Fault, InputError
from flexwright.dsl._horizon import Horizon
from flexwright.dsl._section import InputPath, Name, NestedFaults, Number, Section, check_number, nested


class SeriesFile(Section):
    """A column of a table. With no `column`, the table has one column for each bus."""

    positional = ("file", "column")

    file: InputPath
    column: Name | None = None
    scale: Number = 1.0
    where: dict[Name, Name] = {}


def check_numbers(value: Any) -> Floats:
    """A number, or nested lists of them, with the position of the first that is not one."""
    if not isinstance(value, list | tuple | np.ndarray):
        return np.array(check_number(value))
    if isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and np.isfinite(value).all():
        return value.astype(float)
    cells = np.array(value, dtype=object)
    for index, cell in np.ndenumerate(cells):
        try:
            check_number(cell)
        except ValueError as error:
            raise NestedFaults(InputError([Fault(str(error), index)])) from None
    return cells.astype(float)


def check_series(value: Any, info: ValidationInfo) -> Any:
    if isinstance(value, SeriesFile) or hasattr(value, "columns"):
        return value
    return nested(SeriesFile, value, info) if isinstance(value, Mapping) else check_numbers(value)


Series = Annotated[Any, PlainValidator(check_series, json_schema_input_type=float | list[float] | SeriesFile)]
Numbers = Annotated[Any, PlainValidator(check_numbers, json_schema_input_type=float | list[Any])]


class _Single(Section):
    series: Series


def read_series(value: Any, horizon: Horizon) -> Floats:
    """Check a value that is not yet part of a section, and give one number for each step."""
    return np.array(step_values(_Single(series=value).series, horizon))


def record_values(series: Any, horizon: Horizon) -> Floats:
    """A series of any length, at the horizon's step; NaN in its gaps."""
    if not isinstance(series, SeriesFile):
        return np.ravel(series)
    table = read_table(series.file).where(series.where)
    return series.scale * table.numbers(series.column or table.header[-1], gaps=True)


def step_values(series: Any, horizon: Horizon) -> Floats:
    """One value for each step."""
    return unit_values(series, horizon, None)[:, 0]


def unit_values(series: Any, horizon: Horizon, buses: Sequence[str] | None) -> Floats:
    """A `(steps, units)` array."""
    shape = (horizon.steps, len(buses or [""]))
    series = series[list(buses or series.columns)] if hasattr(series, "columns") else series
    values = _read(series, horizon, buses) if isinstance(series, SeriesFile) else np.asarray(series, float)
    if values.ndim and len(values) != horizon.steps:
        raise InputError(
            f"{len(values)} values were given for {horizon.steps} steps. Give one value a step, a single "
            "number, or a file with timestamps, whose values are held or averaged to fit."
        )
    if values.ndim > 1 and values.shape[1:] not in ((1,), shape[1:]):
        raise InputError(f"the shape {values.shape} is not (steps, units), which is {shape}.")
    return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)


def _read(series: SeriesFile, horizon: Horizon, buses: Sequence[str] | None) -> Floats:
    table = read_table(series.file).where(series.where)
    columns = [series.column] if series.column else buses
    if not columns:
        raise InputError(f"say which column of {table.name} to read, with `column`.")
    values = series.scale * np.column_stack([table.numbers(column) for column in columns])
    if not table.has("timestamp"):
        return values
    moments = [datetime.fromisoformat(text) for text in table.texts("timestamp")]
    rows = {m.replace(tzinfo=m.tzinfo or horizon.zone or UTC).timestamp(): i for i, m in enumerate(moments)}
    if missing := [start for start in horizon.edges_s()[:-1] if start not in rows]:
        raise InputError(f"{table.name} has no row for {horizon.time_label(missing[0])}. Check horizon.start.")
    return values[[rows[start] for start in horizon.edges_s()[:-1]]]
