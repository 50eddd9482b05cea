"""A YAML file as plain data, with the line of every key."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import MappingNode, Node, SequenceNode

from flexwright.dsl._base.errors import InputError, Key
from flexwright.dsl._data.files import decode, read_bytes

MAX_SPEC_BYTES = 4 << 20
MAX_VALUES = 1_000_000  # after aliases are expanded
MAX_DEPTH = 32

_TAG = "tag:yaml.org,2002:"
_TEXT_TAGS = {_TAG + "str", _TAG + "timestamp", _TAG + "value"}
_SCALAR_TAGS = {_TAG + name for name in ("null", "bool", "int", "float")}


@dataclass
class Document:
    name: str
    data: Any = None
    places: dict[Key, str] = field(default_factory=dict)

    def locate(self, key: Key) -> str:
        """The place of `key`, or of the nearest section around it."""
        texts = tuple(map(str, key))
        found = (self.places.get(texts[:length]) for length in range(len(texts), 0, -1))
        return next(filter(None, found), self.name)

    def override(self, path: str, value: Any) -> None:
        """Set the dotted `path`, creating sections as needed."""
        key: Key = tuple(path.split("."))
        if not all(key) or not isinstance(self.data, dict):
            raise InputError(f"cannot set {path!r}. Write it as section.key=value.")
        holder: Any = self.data
        for depth, part in enumerate(key, start=1):
            if isinstance(holder, list) and str(part).isdecimal() and int(part) < len(holder):
                part = int(part)
            elif not isinstance(holder, dict):
                raise InputError(f"cannot set {path}: {'.'.join(map(str, key[: depth - 1]))} has no {part!r}.")
            if depth == len(key):
                holder[part] = _own_copy(value)
            else:
                if isinstance(holder, dict) and holder.get(part) is None:
                    holder[part] = {}
                    self.places[key[:depth]] = f"--set {path}"
                holder = holder[part]
        self.places = {known: place for known, place in self.places.items() if known[: len(key)] != key}
        self.places[key] = f"--set {path}"


def _own_copy(value: Any) -> Any:
    """Later overrides must not change the caller's containers."""
    if isinstance(value, dict):
        return {key: _own_copy(item) for key, item in value.items()}
    return [_own_copy(item) for item in value] if isinstance(value, list) else value


def read_document(path: Path, overrides: Mapping[str, Any]) -> Document:
    document = parse_document(decode(read_bytes(path, MAX_SPEC_BYTES)), str(path))
    if not isinstance(document.data, dict):
        raise InputError("a spec is a YAML mapping that begins with `format: 1`.", place=document.name)
    for key, value in overrides.items():
        document.override(key, value)
    return document


def parse_document(text: str, name: str) -> Document:
    """Only the node tree is built, and turned into data here, so no tag can construct an object."""
    document = Document(name)
    try:
        root = YAML(typ="safe", pure=True).compose(text.replace("\xa0", " "))
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "it cannot be read")
        remedy = "Indent with spaces" if "\t" in text else "Check indentation, brackets and quotes"
        raise InputError(
            f"not valid YAML: {problem}. {remedy}.", place=f"{name}:{mark.line + 1}" if mark else name
        ) from None
    except RecursionError:
        raise InputError(f"the spec is nested more than {MAX_DEPTH} deep. Flatten it.", place=name) from None
    except (AssertionError, ValueError, OverflowError):  # such as an unknown %YAML version or a bad escape
        raise InputError("not valid YAML. Check its directives and escapes.", place=name) from None
    if root is not None:
        converter = _Converter(document)
        converter.measure(root, 0)
        document.data = converter.convert(root, ())
    return document


class _Converter:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._sizes: dict[int, int] = {}
        self._scalars: SafeConstructor = YAML(typ="safe", pure=True).constructor

    def _place(self, node: Node) -> str:
        return f"{self._document.name}:{node.start_mark.line + 1}"

    def measure(self, node: Node, depth: int) -> int:
        """The number of values with aliases expanded, found without expanding them."""
        if depth > MAX_DEPTH:
            raise InputError(f"this is nested more than {MAX_DEPTH} deep. Flatten it.", place=self._place(node))
        if id(node) not in self._sizes:
            children = [value for _, value in node.value] if isinstance(node, MappingNode) else []
            children = node.value if isinstance(node, SequenceNode) else children
            self._sizes[id(node)] = 1 + sum(self.measure(child, depth + 1) for child in children)
        if self._sizes[id(node)] > MAX_VALUES:
            message = f"this expands to more than {MAX_VALUES:,} values. Move long data to a file."
            raise InputError(message, place=self._place(node))
        return self._sizes[id(node)]

    def convert(self, node: Node, key: Key) -> Any:
        if len(key) > MAX_DEPTH:
            raise InputError(f"this is nested more than {MAX_DEPTH} deep. Flatten it.", place=self._place(node))
        if isinstance(node, MappingNode) and node.tag == _TAG + "map":
            return self._mapping(node, key)
        if isinstance(node, SequenceNode) and node.tag == _TAG + "seq":
            for position, item in enumerate(node.value):
                if item.start_mark.line != node.start_mark.line:
                    self._document.places[(*key, str(position))] = self._place(item)
            return [self.convert(item, (*key, str(position))) for position, item in enumerate(node.value)]
        if isinstance(node.value, str):
            # A name such as 007 keeps its zeros.
            if node.tag in _TEXT_TAGS or re.fullmatch(r"0\d+", node.value):
                return node.value
            if node.tag in _SCALAR_TAGS:
                try:
                    return self._scalars.construct_non_recursive_object(node)
                except (ValueError, KeyError, IndexError):
                    return node.value
        raise InputError(f"the tag {node.tag} is not allowed. Use plain values.", key, self._place(node))

    def _mapping(self, node: MappingNode, key: Key) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name, value in node.value:
            if name.tag == _TAG + "merge":
                for part in value.value if isinstance(value, SequenceNode) else [value]:
                    if not isinstance(part, MappingNode):
                        raise InputError("`<<` merges mappings only.", key, self._place(name))
                    merged = self._mapping(part, key) | merged
            elif not isinstance(name.value, str):
                raise InputError("a key must be a name.", key, self._place(name))
            elif name.value in own:
                raise InputError("this key appears twice. Remove one.", (*key, name.value), self._place(name))
            else:
                own[name.value] = self.convert(value, (*key, name.value))
                self._document.places[(*key, name.value)] = self._place(name)
        return merged | own
