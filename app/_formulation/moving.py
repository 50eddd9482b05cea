"""Takes a device out of the middle of a model, while every other column keeps its number."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from flexwright._formulation.declarations import Declarations
from flexwright.dsl._algebra.blocks import Columns
from flexwright.dsl._algebra.model import Model
from flexwright.dsl._algebra.origins import Origin, Origins

_UNUSED = "(unused)"


def make_way(declarations: Declarations, name: str) -> None:
    """Its rows and costs go. Its columns are fixed at 0; those at the model's end go, to be used again."""
    model, footprints = declarations.case.model, declarations.footprints
    before, after = footprints[name].before, footprints[name].after
    counts = {key: after[key] - before[key] for key in before if key != "width"}
    for key in counts:
        setattr(model, key, getattr(model, key)[: before[key]] + getattr(model, key)[after[key] :])
    for other, own in footprints.items():
        if own.before["width"] >= after["width"] and other != name:
            marks = [{key: at - counts.get(key, 0) for key, at in one.items()} for one in (own.before, own.after)]
            footprints[other] = replace(own, before=marks[0], after=marks[1])

    columns, first, stop = model.columns(), before["width"], after["width"]
    rest = columns[np.arange(stop, len(columns))]
    is_last = all(origin.name == _UNUSED for origin, _ in rest.origins.groups()) and not any(
        own.before["width"] >= stop for other, own in footprints.items() if other != name
    )
    model.blocks, model.width = [columns[np.arange(first)]], first
    if not is_last:
        model.blocks, model.width = [*model.blocks, _unused(stop - first), rest], len(columns)


def with_width(model: Model, width: int) -> None:
    """A model never narrows, since expressions and earlier results count on its columns."""
    if model.width < width:
        model.blocks, model.width = [*model.blocks, _unused(width - model.width)], width


def _unused(count: int) -> Columns:
    return Columns(np.zeros(count), np.zeros(count), np.zeros(count, bool), Origins.of(Origin(_UNUSED, (count,))))
