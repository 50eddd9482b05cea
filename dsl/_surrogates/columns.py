"""Pairs labelled data with a model's inputs by name. Where either has no names, position decides."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from flexwright.dsl._base.arrays import Floats, is_pandas
from flexwright.dsl._base.errors import InputError, listing
from flexwright.dsl._data.samples import sample_columns, sample_matrix
from flexwright.dsl._data.table import read_table


def column_labels(data: Any) -> list[str]:
    """The names of a DataFrame's columns, or of the entries of one of its rows. Numbers are no names."""
    keys = data.index if is_pandas(data) and data.ndim == 1 else getattr(data, "columns", ())
    return [str(key) for key in keys] if any(isinstance(key, str) for key in keys) else []


def point_matrix(points: Any, names: Sequence[str], inputs: int) -> Floats:
    """Points as `(points, inputs)`."""
    labels = column_labels(points)
    if labels and names:
        if unmatched := [name for name in names if labels.count(name) != 1]:
            raise InputError(
                f"the model's inputs are {listing(names)}, but the data has {labels.count(unmatched[0])} columns named "
                f"{unmatched[0]!r}. Rename its columns, or give an array in the model's order."
            )
        points = np.asarray(points)[..., [labels.index(name) for name in names]]
    try:
        values = np.asarray(points, float)
    except (TypeError, ValueError):
        raise InputError("the points must be numbers: an array or a DataFrame, with one point a row.") from None
    if values.size % inputs or (hasattr(points, "columns") and values.shape[-1] != inputs):
        raise InputError(f"the points have the shape {values.shape}. Give {inputs} columns, one for each input.")
    return values.reshape(-1, inputs)


def require_in_place(labels: Sequence[str], names: Sequence[str], first: int = 0) -> None:
    """Refuse columns that stand for the inputs from `first` on, if one bears the name of another input."""
    for position, label in enumerate(labels, first):
        if label in names and names.index(label) != position:
            raise InputError(
                f"the column {label!r} stands where the model takes another input. Use its order: {listing(names)}."
            )


def training_matrix(samples: Any, columns: list[str] | None, names: Sequence[str]) -> Floats:
    """A domain's samples, in the order of the inputs. `columns` can stand for inputs that the table names otherwise."""
    if isinstance(samples, np.ndarray) or not names:
        return sample_matrix(samples, columns)
    table = read_table(samples, columns or names)
    found = {name: table.position(name) for name in names if table.has(name)}
    picked = [table.position(column) for column in columns or ()]
    if len(set(found.values())) == len(names) and (not columns or sorted(picked) == sorted(found.values())):
        picked = list(found.values())
    elif columns:
        name_at = {position: name for name, position in found.items()}
        require_in_place([name_at.get(position, "") for position in picked], names)
    else:
        picked = sample_columns(table)
        if not all(table.header[position].isdigit() for position in picked) and getattr(samples, "ndim", 2) > 1:
            raise InputError(
                f"the model's inputs are {listing(names)}, but {table.name} has {listing(filter(None, table.header))}. "
                "Rename its columns, or list them in the model's order as `columns`."
            )
    return np.column_stack([table.numbers(position) for position in picked])
