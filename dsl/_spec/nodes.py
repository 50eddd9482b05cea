"""YAML text as a tree of nodes, which is built only if it is within the limits.

libyaml, through PyYAML, is far faster than ruamel.yaml, but knows only the syntax of YAML 1.1. So ruamel.yaml has the
last word on what libyaml refuses, and always says what type a scalar has: in YAML 1.2, `no` is text.
"""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from typing import Any

import yaml
from ruamel.yaml import YAML
from ruamel.yaml.error import YAMLError
from ruamel.yaml.nodes import ScalarNode

from flexwright.dsl._base.errors import InputError

MAX_VALUES = 1_000_000  # after aliases are expanded
MAX_DEPTH = 32
TOO_DEEP = f"this is nested more than {MAX_DEPTH} deep. Flatten it."
TAG = "tag:yaml.org,2002:"
PLAIN_NUMBER = re.compile(r"-?(?:0|[1-9][0-9]*)(\.[0-9]+)?")  # most of a long spec, and worth a short cut
# What libyaml takes in another sense: a version, an anchor with punctuation, a bare tag, and Unicode's line breaks.
_READ_DIFFERENTLY = re.compile(r"(?m)^%YAML|&[\w-]+[:?%@`]|(?<![^\s\[{,])!(?![^\s,\]}])|[\x85\u2028\u2029]")

Node = Any  # of either library: both have `id`, `tag`, `value` and `start_mark`


def compose(text: str, name: str) -> Node | None:
    """The root, or `None` for an empty text. No tag constructs an object."""
    if yaml.__with_libyaml__:
        with contextlib.suppress(yaml.YAMLError, UnicodeError):
            _check_limits(iter(yaml.CBaseLoader(text).get_event, None), name)
            if not _READ_DIFFERENTLY.search(text):
                return _compose_with_libyaml(text)
    try:
        _check_limits(YAML(typ="safe", pure=True).parse(text), name)
        return YAML(typ="safe", pure=True).compose(text)
    except YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", None) or getattr(error, "reason", "it cannot be read")
        remedy = "Indent with spaces" if "\t" in text else "Check indentation, brackets and quotes"
        raise InputError(
            f"not valid YAML: {problem}. {remedy}.", place=f"{name}:{mark.line + 1}" if mark else name
        ) from None
    except (AssertionError, ValueError, OverflowError):  # such as an unknown %YAML version or a bad escape
        raise InputError("not valid YAML. Check its directives and escapes.", place=name) from None


def _compose_with_libyaml(text: str) -> Node | None:
    resolver = YAML(typ="safe", pure=True).resolver

    def resolve(kind: Any, value: str | None, implicit: Any) -> str:
        if value is None:
            return TAG + ("map" if kind.id == "mapping" else "seq")
        if implicit[0] and (number := PLAIN_NUMBER.fullmatch(value)):
            return TAG + ("float" if number[1] else "int")
        return str(resolver.resolve(ScalarNode, value, implicit))

    loader: Any = yaml.CBaseLoader(text)
    loader.resolve = resolve
    return loader.get_single_node()


def _check_limits(events: Iterable[Any], name: str) -> None:
    """Count the values as the parser meets them, with each alias at the size of what it names. Keys do not count."""
    count, is_key, in_mapping = 0, False, False
    sizes: dict[str, int | None] = {}  # by anchor, and `None` until its collection ends
    around: list[tuple[Any, int, bool, bool]] = []  # each open collection's event, and the state before it
    for event in events:
        kind = type(event).__name__
        if kind == "ScalarEvent":
            count += not is_key
            if event.anchor:
                sizes[event.anchor] = 1
        elif kind == "AliasEvent":
            if (size := sizes.get(event.anchor, 1)) is None:  # it stands inside what it names
                raise InputError(TOO_DEEP, place=f"{name}:{event.start_mark.line + 1}")
            count += size - is_key
        elif kind in ("SequenceStartEvent", "MappingStartEvent"):
            if len(around) > MAX_DEPTH:
                raise InputError(TOO_DEEP, place=f"{name}:{event.start_mark.line + 1}")
            around.append((event, count, is_key, in_mapping))
            if event.anchor:
                sizes[event.anchor] = None
            count += 1
            is_key = in_mapping = kind == "MappingStartEvent"
            continue
        elif kind in ("SequenceEndEvent", "MappingEndEvent"):
            start, count_before, is_key, in_mapping = around.pop()
            if start.anchor:
                sizes[start.anchor] = count - count_before
        if count > MAX_VALUES:
            line = (around[-1][0] if around else event).start_mark.line + 1
            message = f"this expands to more than {MAX_VALUES:,} values. Move long data to a file."
            raise InputError(message, place=f"{name}:{line}")
        is_key = in_mapping and not is_key
