"""Splits a script into words as OpenDSS's parser does, and writes words so that it can read them in one way only."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

from flexwright.dsl._base.errors import InputError

_CLOSING = {"[": "]", "(": ")", '"': '"', "'": "'", "{": "}"}
_BARE = r"(?:[^ \t,=!/]+|/(?!/))*"
_TOKEN = rf"""\[[^\]]*\]?|\([^)]*\)?|"[^"]*"?|'[^']*'?|\{{[^}}]*\}}?|{_BARE}"""
_WORD = re.compile(rf"(!.*|//.*)|(?=.)({_TOKEN})[ \t]*(?:(=)[ \t]*({_TOKEN})[ \t]*)?[,=]?[ \t]*")
_NEEDS_QUOTES = re.compile(r"""^[\[("'{]|[ \t,=!]|//""")
_INVISIBLE = re.compile("[\x00-\x08\x0b-\x1f\x7f\x85\xa0\u2000-\u200b\u2028\u2029\u202f\ufeff]")
_VARIABLE = re.compile(r"""(?<![^ \t,=|\[("'{])@[^ \t,=|.^\])"'}]+""")
_MAX_VARIABLE_DEPTH = 8
_MAX_VALUE_LENGTH = 1 << 20


class Word(NamedTuple):
    """`name=value`, or a value alone."""

    name: str
    value: str
    quote: str = ""  # the opening one. In quotes, a number may be a formula

    def __str__(self) -> str:
        return f"{self.name}={quoted(self.value, self.quote)}" if self.name else quoted(self.value, self.quote)


def lines_of(text: str) -> Iterator[tuple[int, str]]:
    """With their numbers. A block comment takes whole lines: from one that starts with `/*` to one that has `*/`."""
    in_comment = False
    for number, line in enumerate(_INVISIBLE.sub(" ", text).split("\n"), 1):
        line = line.strip(" \t")
        if in_comment or line.startswith("/*"):
            in_comment = "*/" not in line
        elif line:
            yield number, line


def words_of(line: str) -> list[Word]:
    words = []
    for comment, first, equals, second in _WORD.findall(line.strip(" \t")):
        if not comment:
            name, value = (_unquoted(first), second) if equals else ("", first)
            words.append(Word(name, _unquoted(value), value[0]) if value[:1] in _CLOSING else Word(name, value))
    return words


def _unquoted(token: str) -> str:
    return token[1:].removesuffix(_CLOSING[token[0]]) if token[:1] in _CLOSING else token


def quoted(value: str, quote: str = "") -> str:
    """As one word, in the given quote if that can hold it."""
    if not quote and not _NEEDS_QUOTES.search(value):
        return value
    for opening in (quote or '"', *_CLOSING):
        if _CLOSING[opening] not in value:
            return f"{opening}{value}{_CLOSING[opening]}"
    raise InputError(f"{value[:40]} has every kind of quote and bracket. Remove some.")


def with_values(word: Word, variables: Mapping[str, str]) -> Word:
    """With each `@variable` replaced, also within an array, a formula or another variable."""

    def value_of(found: re.Match[str]) -> str:
        if found[0].lower() not in variables:
            raise InputError(f"{found[0]} has no value. Give it one before this line, with `var {found[0]}=...`.")
        return variables[found[0].lower()]

    value, quote = word.value, word.quote
    for _ in range(_MAX_VARIABLE_DEPTH):
        if "@" not in value or not _VARIABLE.search(value):
            return Word(word.name, value, quote)
        if len(value := _VARIABLE.sub(value_of, value)) > _MAX_VALUE_LENGTH:
            break
    raise InputError(f"{word.value[:40]} is defined by itself, or by too many other variables. Write out its value.")
