"""Tables in JSON, at any depth: a list of records, lists of one length side by side, or values keyed by time."""

from __future__ import annotations

import json
import re
from collections.abc import Iterator, Sequence
from typing import Any

from flexwright.dsl._base.errors import InputError, suggestion
from flexwright.dsl._data.formats.cells import Cells
from flexwright.dsl._data.layout import Row, mentions
from flexwright.dsl._data.moments import is_date
from flexwright.dsl._data.workbook import cell_text

Records = list[dict[str, Any]]


def is_json(text: str) -> bool:
    return re.match(r'\s*(\[\s*)*\{\s*"', text) is not None


def read_json(text: str, wanted: Sequence[str], sheet: str | None, name: str) -> Cells:
    """Tables with the same keys are joined, as today's prices with tomorrow's. Rows are numbered by record."""
    remarks: list[Row] = []
    try:
        tables = dict(_tables(_document(text), "", remarks))
    except (ValueError, RecursionError) as error:
        raise InputError(f"{name} is not readable JSON ({error}). Export it again.") from None
    if not tables:
        raise InputError(f"{name} has no table. It needs a list of records, or lists of one length under their names.")
    keys = {path: list(dict.fromkeys(key for record in tables[path] for key in record)) for path in tables}
    if sheet is not None and sheet not in tables:
        raise InputError(f"{name} has no table {sheet!r}. {suggestion(sheet, tables)}")
    paths = [sheet] if sheet else [path for path in tables if mentions(keys[path], wanted)] or list(tables)
    header = keys[paths[0]]
    if any(set(keys[path]) != set(header) for path in paths):
        raise InputError(f"{name} has several tables that could be meant: {', '.join(paths)}. Set `sheet`.")
    is_joined = len(paths) > 1
    body = [
        [cell_text(record.get(key)).strip() for key in header] + [path] * is_joined
        for path in paths
        for record in tables[path]
    ]
    return Cells.of_rows(remarks, header + ["sheet"] * is_joined, list(enumerate(body, 1)))


def _document(text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        if error.msg != "Extra data":
            raise
        return [json.loads(line) for line in text.split("\n") if line.strip()]  # a record on each line


def _tables(node: Any, path: str, remarks: list[Row]) -> Iterator[tuple[str, Records]]:
    """Each table by its path. Single values outside the tables go to `remarks`."""
    if isinstance(node, list) and node and all(isinstance(item, dict) and not _holds_table(item) for item in node):
        yield path, [dict(_flat(item)) for item in node]
    elif isinstance(node, dict) and (records := _side_by_side(node) or _keyed_by_time(node)):
        remarks += [(0, [key, cell_text(value)]) for key, value in node.items() if _is_single(value)]
        yield path, records
    elif isinstance(node, dict | list):
        for key, child in node.items() if isinstance(node, dict) else enumerate(node):
            if not _is_single(child):
                for inner, records in _tables(child, f"{path}.{key}".lstrip("."), remarks):
                    yield inner, _dated(records, node)
            elif isinstance(key, str) and not path.endswith("units"):
                remarks.append((0, [key, cell_text(child)]))


def _dated(records: Records, parent: Any) -> Records:
    """Times of day take the date of the record that holds them."""
    beside = parent.values() if isinstance(parent, dict) else ()
    dates = {value for value in beside if isinstance(value, str) and is_date(value)}
    texts = [value for value in records[0].values() if isinstance(value, str)]
    if len(dates) != 1 or any(map(is_date, texts)) or not any(re.match(r"\d\d?:\d\d", text) for text in texts):
        return records
    date = dates.pop()
    return [{"date": date} | record for record in records]


def _is_single(node: Any) -> bool:
    return not isinstance(node, dict | list)


def _holds_table(node: Any) -> bool:
    if isinstance(node, dict):
        return bool(_side_by_side(node)) or any(map(_holds_table, node.values()))
    return isinstance(node, list) and len(node) > 1 and isinstance(node[0], dict)


def _flat(record: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flat(value, f"{prefix}{key}.")
        elif _is_single(value):
            yield prefix + key, value


def _side_by_side(node: dict[str, Any]) -> Records:
    lists = {key: items for key, items in node.items() if isinstance(items, list) and items}
    if len(lists) < 2 or len(set(map(len, lists.values()))) > 1 or not all(_is_single(v[0]) for v in lists.values()):
        return []
    return [dict(zip(lists, values, strict=True)) for values in zip(*lists.values(), strict=True)]


def _keyed_by_time(node: dict[str, Any]) -> Records:
    columns = list(node.values())
    if not all(isinstance(column, dict) and all(re.match(r"\d{4}", key) for key in column) for column in columns):
        return []
    times = dict.fromkeys(time for column in columns for time in column)
    return [{"time": time} | {key: column.get(time) for key, column in node.items()} for time in times]
