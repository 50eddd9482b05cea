"""Carries the labels of an array's axes through broadcasting, indexing and joining."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from flexwright.dsl._algebra.labels import BY_POSITION, Labels, Order, Role, counts_up, key_of, of_index
from flexwright.dsl._base.arrays import Ints, Shape, is_pandas
from flexwright.dsl._base.errors import InputError, listing, suggestion

AxisLabels = tuple[Labels | None, ...]
"""One item for each axis, or empty where no axis has labels."""

_OF_DATA = (Role.DATA, Role.DEFAULT)


class Operand(NamedTuple):
    shape: Shape
    labels: AxisLabels
    has_terms: bool = False  # plain numbers go by position; variables without labels cannot meet labelled data


def labels_of(value: Any) -> AxisLabels:
    return tuple(map(of_index, value.axes)) if is_pandas(value) else ()


def is_labelled(value: Any) -> bool:
    """Whether this is pandas data with an index that does more than count its rows."""
    indexes = map(of_index, value.axes if is_pandas(value) else ())
    return any(tuple(labels.keys or ()) != tuple(range(len(labels.keys or ()))) for labels in indexes)


def reordered(values: np.ndarray, orders: Sequence[Order]) -> np.ndarray:
    for axis, order in enumerate(orders):
        values = values if order is None else values.take(order, axis)
    return values


def pair(operands: Sequence[Operand], shape: Shape, skip: int | None = None) -> tuple[AxisLabels, list[list[Order]]]:
    """The labels of operands that broadcast to `shape`, and for each operand the order of each of its axes."""
    orders: list[list[Order]] = [[None] * len(operand.shape) for operand in operands]
    result: list[Labels | None] = [None] * len(shape)
    for axis in range(-len(shape), 0):
        if axis + len(shape) == skip:
            continue
        common, is_bare = None, False
        data: list[tuple[int, Labels]] = []
        for at, (own_shape, own_labels, has_terms) in enumerate(operands):
            if len(own_shape) < -axis:
                continue
            labels = own_labels[axis] if own_labels else None
            if labels is not None and labels.role in _OF_DATA:
                data.append((at, labels))
            elif own_shape[axis] == shape[axis]:
                if labels is None:
                    is_bare |= has_terms and shape[axis] > 1
                else:
                    common, orders[at][axis] = (labels, None) if common is None else common.meet(labels)
        full = [(at, labels) for at, labels in data if operands[at].shape[axis] == shape[axis]]
        for at, labels in sorted(full, key=lambda item: common is None and item[1].role is Role.DEFAULT):
            if common is None and not is_bare:
                common = labels
            else:
                orders[at][axis] = (common or Labels(Role.PICKED)).match(labels)
        for at, labels in data:
            if common is not None and operands[at].shape[axis] != shape[axis]:
                common.admit_single(labels)
        result[axis] = common
    return tuple(result), orders


def contracted(left: Operand, right: Operand) -> tuple[AxisLabels, Order, Order]:
    """The labels of `left @ right`, and the orders of the two axes that it sums over."""
    first, second = (side.labels or (None,) * len(side.shape) for side in (left, right))
    inner = [
        Operand(left.shape[-1:], first[-1:], left.has_terms),
        Operand(right.shape[:1], second[:1], right.has_terms),
    ]
    (summed,), ((left_order,), (right_order,)) = pair(inner, right.shape[:1])

    def outer(side: Operand, own: AxisLabels) -> list[Labels | None]:
        """A matrix of plain numbers makes a new axis, which may take any labels but those summed over."""
        if side.has_terms or side.labels or summed is None:
            return list(own)
        return [Labels(Role.OPEN, foreign=() if summed.kind == "step" else summed.keys or ()) for _ in own]

    return (*outer(left, first[:-1]), *outer(right, second[1:])), left_order, right_order


def joined(operands: Sequence[Operand], shape: Shape, axis: int) -> tuple[AxisLabels, list[list[Order]]]:
    """Like `pair`, for arrays that are concatenated along `axis` into `shape`."""
    axis %= len(shape)
    labels, orders = pair(operands, shape, skip=axis)
    return (*labels[:axis], _end_to_end(operands, axis), *labels[axis + 1 :]), orders


def _end_to_end(operands: Sequence[Operand], axis: int) -> Labels | None:
    parts = [operand.labels[axis] if operand.labels else None for operand in operands]
    if len(parts) == 1:
        return parts[0]
    known = [part for part in parts if part is not None and part.role is not Role.DEFAULT]
    kinds = {part.kind for part in known}
    kind = kinds.pop() if len(kinds) == 1 else ""
    if len(known) == len(parts) and all(part.keys is not None for part in known):
        role = Role.DATA if any(part.role is Role.DATA for part in known) else Role.PICKED
        keys = tuple(key for part in known for key in part.keys or ())
        if role is Role.PICKED or len(set(keys)) == len(keys):
            return Labels(role, keys, kind, known[0].foreign)
    for part in known:
        if part.role is Role.DATA and part.keys and not counts_up(part.keys):
            raise InputError(f"the data's labels ({listing(part.keys)}) would be lost in this join. {BY_POSITION}")
    return Labels(Role.PICKED, None, kind, known[0].foreign) if kind else None


def indexed(operand: Operand, index: Any) -> tuple[Any, AxisLabels]:
    """`index` with its pandas masks in the array's order, and the labels of the entries that it selects."""
    given = index if isinstance(index, tuple) else (index,)
    items = [np.asarray(item) if isinstance(item, list | tuple | range) else item for item in given]
    spans = [_span(item) for item in items]
    labels = operand.labels or (None,) * len(operand.shape)
    if sum(spans) > len(labels):
        raise IndexError("there are more indices than axes")
    result: list[Labels | None] = []
    axis, arrays, numbers = 0, [], []
    for at, (item, span) in enumerate(zip(items, spans, strict=True)):
        if _is_text(item):
            items[at] = item = _positions_of(item, labels[axis])
        if item is None:
            result.append(None)
        elif item is Ellipsis:
            span = len(labels) - sum(spans)
            result += labels[axis : axis + span]
        elif isinstance(item, slice):
            own, positions = labels[axis], range(operand.shape[axis])[item]
            result.append(own if own is None or positions == range(operand.shape[axis]) else own.picked(positions))
        elif span and (isinstance(item, int) or not np.ndim(item)):
            numbers.append(at)
        else:
            covered = Operand(operand.shape[axis : axis + span], labels[axis : axis + span], True)
            items[at] = array = _in_order(item, covered)
            arrays.append(at)
            own = labels[axis] if array.ndim == 1 else None
            result.append(own and own.picked(tuple(np.arange(operand.shape[axis])[array].tolist())))
        axis += span
    index = tuple(items) if any(is_pandas(item) or _is_text(item) for item in given) else index
    if not arrays:
        return index, (*result, *labels[axis:])
    # NumPy keeps the axes in place only for a single vector of positions, with no slice between it and a number.
    advanced = sorted(arrays + numbers)
    in_place = len(arrays) == 1 and items[arrays[0]].ndim == 1 and advanced[-1] - advanced[0] < len(advanced)
    return index, (*result, *labels[axis:]) if in_place else ()


def _is_text(item: Any) -> bool:
    return isinstance(item, str | list | tuple | np.ndarray) and np.asarray(item).dtype.kind == "U"


def _positions_of(names: Any, labels: Labels | None) -> Any:
    """Text picks entries by their labels, where a number picks by position."""
    if labels is None or labels.keys is None or labels.kind == "step":
        raise InputError('this axis has no names to pick by. Put the name on the axis that has, as in x[:, "18"].')
    position = {key: at for at, key in enumerate(labels.keys)}
    for name in np.ravel(names).tolist():
        if key_of(name) not in position:
            raise InputError(f"no entry is called {name!r}. {suggestion(name, [str(key) for key in position])}")
    found = np.reshape([position[key_of(name)] for name in np.ravel(names)], np.shape(names))
    return found if found.ndim else int(found)


def _span(item: Any) -> int:
    """How many axes an index uses up."""
    if item is None or item is Ellipsis or isinstance(item, bool):
        return 0
    if isinstance(item, slice | int):
        return 1
    array = np.asarray(item)
    return array.ndim if array.dtype == bool else 1


def _in_order(item: Any, covered: Operand) -> np.ndarray:
    array = np.asarray(item)
    if not is_pandas(item) or array.dtype != bool or array.shape != covered.shape:
        return array if array.size else array.astype(int)
    _, (_, orders) = pair([covered, Operand(array.shape, labels_of(item))], array.shape)
    return reordered(array, orders)


def reshaped(operand: Operand, shape: Shape) -> AxisLabels:
    """Labels survive a new shape that only adds or drops axes of length 1."""
    if shape == operand.shape or not operand.labels:
        return operand.labels
    if [length for length in shape if length != 1] != [length for length in operand.shape if length != 1]:
        return ()
    long = (labels for labels, length in zip(operand.labels, operand.shape, strict=True) if length != 1)
    return tuple(None if length == 1 else next(long) for length in shape)


def rearranged(operand: Operand, entries: Ints) -> AxisLabels:
    """Labels survive on each axis of `entries` that runs through a whole axis of the operand, in order."""
    if not operand.labels or not entries.size:
        return ()
    sources = np.unravel_index(entries, operand.shape)
    result: list[Labels | None] = [None] * entries.ndim
    counters: Sequence[Ints] = np.indices(entries.shape, sparse=True)
    for axis, counter in enumerate(counters):
        for source, positions in enumerate(sources):
            is_told_apart = counter.size > 1 or (source == axis and entries.ndim == len(sources))
            if is_told_apart and operand.shape[source] == counter.size and (positions == counter).all():
                result[axis] = operand.labels[source]
    return tuple(result)
