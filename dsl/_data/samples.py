"""Samples of a vector, one a row: from numbers, a file or pandas."""

from __future__ import annotations

from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator, ValidationInfo

from flexwright.dsl._base.arrays import Floats, is_pandas
from flexwright.dsl._base.errors import InputError
from flexwright.dsl._data.inventory import time_positions
from flexwright.dsl._data.series import check_numbers
from flexwright.dsl._data.table import Table, TableFile, check_table, read_table


def check_samples(value: Any, info: ValidationInfo) -> Any:
    return check_numbers(value) if isinstance(value, list | tuple | np.ndarray) else check_table(value, info)


SampleSource = Annotated[Any, PlainValidator(check_samples, json_schema_input_type=str | list[Any] | TableFile)]


def sample_columns(table: Table) -> list[int]:
    times = time_positions(table)  # times and an index label the samples, and are none themselves
    return [at for at, name in enumerate(table.header) if name and at not in times]


def sample_matrix(source: Any, columns: list[str] | None = None) -> Floats:
    return named_samples(source, columns)[0]


def named_samples(source: Any, columns: list[str] | None = None) -> tuple[Floats, list[str]]:
    """The samples, and the names of their columns where they have any."""
    if is_pandas(source) and not columns:
        source = source.reset_index(drop=True)
    if not isinstance(source, np.ndarray):
        table = read_table(source, columns or ())
        positions = [table.position(column) for column in columns] if columns else sample_columns(table)
        return np.column_stack([table.numbers(at) for at in positions]), [table.header[at] for at in positions]
    values = source
    if values.ndim not in (1, 2) or not values.size or not np.isfinite(values).all():
        raise InputError("give finite samples, one a row.")
    return values.reshape(len(values), -1), []


def source_of(samples: Any) -> str:
    """A name that two sets of samples share if they are columns of one table. Plain numbers have none."""
    if isinstance(samples, TableFile):
        return str(samples.file)
    return f"pandas {id(samples.index)}" if is_pandas(samples) else ""
