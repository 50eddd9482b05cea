"""A YAML file as plain data, with the line of every key."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ruamel.yaml import YAML
from ruamel.yaml.constructor import SafeConstructor
from ruamel.yaml.nodes import ScalarNode

from flexwright.dsl._base.errors import InputError, Key
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.dsl._spec.nodes import MAX_DEPTH, PLAIN_NUMBER, TAG, TOO_DEEP, Node, compose

MAX_SPEC_BYTES = 4 << 20

_TEXT_TAGS = {TAG + "str", TAG + "timestamp", TAG + "value"}
_SCALAR_TAGS = {TAG + name for name in ("null", "bool", "int", "float")}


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
        # A solver's own option may have dots in its name.
        key: Key = tuple(path.split(".", 2 if path.startswith("solve.native.") else -1))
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
    if (root := compose(text.replace("\xa0", " "), name)) is not None:
        try:
            document.data = _Converter(document).convert(root, ())
        except RecursionError:  # a long chain of merges
            raise InputError(TOO_DEEP, place=name) from None
    return document


def _is_a_bus(key: Key) -> bool:
    return (key[:1], key[2:3]) == (("devices",), ("bus",)) or key[:3] == ("feeder", "learned", "buses")


class _Converter:
    def __init__(self, document: Document) -> None:
        self._document = document
        self._scalars: SafeConstructor = YAML(typ="safe", pure=True).constructor

    def _place(self, node: Node) -> str:
        return f"{self._document.name}:{node.start_mark.line + 1}"

    def convert(self, node: Node, key: Key) -> Any:
        if len(key) > MAX_DEPTH:
            raise InputError(TOO_DEEP, place=self._place(node))
        if node.id == "mapping" and node.tag == TAG + "map":
            return self._mapping(node, key)
        if node.id == "sequence" and node.tag == TAG + "seq":
            for position, item in enumerate(node.value):
                if item.start_mark.line != node.start_mark.line:
                    self._document.places[(*key, str(position))] = self._place(item)
            return [self.convert(item, (*key, str(position))) for position, item in enumerate(node.value)]
        if isinstance(node.value, str):
            if node.tag == TAG + "float" and _is_a_bus(key):  # a phase, such as 34.1
                return node.value
            if node.tag == TAG + "float" and PLAIN_NUMBER.fullmatch(node.value):
                return float(node.value)
            # A name such as 007 keeps its zeros.
            if node.tag in _TEXT_TAGS or re.fullmatch(r"0\d+", node.value):
                return node.value
            if node.tag in _SCALAR_TAGS:
                try:
                    return self._scalars.construct_non_recursive_object(ScalarNode(node.tag, node.value))
                except (ValueError, KeyError, IndexError):
                    return node.value
        raise InputError(f"the tag {node.tag} is not allowed. Use plain values.", key, self._place(node))

    def _mapping(self, node: Node, key: Key) -> dict[str, Any]:
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for name, value in node.value:
            if name.tag == TAG + "merge":
                for part in value.value if value.id == "sequence" else [value]:
                    if part.id != "mapping":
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
