"""Follows a master line by line, and writes anew each command that defines the circuit.

No line reaches the engine as it was typed. Each is rebuilt from its words, with command, class and properties named
in full, so the engine cannot take it for anything but what was checked here.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from flexwright.dsl._base.errors import InputError, located, suggestion
from flexwright.dsl._data.files import decode, read_bytes
from flexwright.grid._readers.opendss import vocabulary as allowed
from flexwright.grid._readers.opendss.files import find, point_of, require, rows_of
from flexwright.grid._readers.opendss.properties import inlined, standing_alone
from flexwright.grid._readers.opendss.shapes import STAND_INS, LoadShapes
from flexwright.grid._readers.opendss.syntax import Word, lines_of, quoted, with_values, words_of

SOLVE = "Solve"
_MAX_DEPTH = 50
_MAX_LINES = 5_000_000  # files that each name the next one twice would never end
_COORDINATES = allowed.Names(("bus", "x", "y"), "parameter of SetBusXY")
_SAVE_IT = "Remove it; or run the master in OpenDSS, then `Save Circuit`, and name the master that this writes."


@dataclass
class Draft:
    """One circuit, from a `Clear` on."""

    commands: list[tuple[str, str]] = field(default_factory=list)  # each with its place
    coordinates: dict[str, tuple[float, float, str]] = field(default_factory=dict)  # by bus, with their place
    objects: set[str] = field(default_factory=set)  # as class.name
    shapes: LoadShapes = field(default_factory=LoadShapes)
    notes: list[str] = field(default_factory=list)
    strays: list[str] = field(default_factory=list)  # edits of what is not there, which OpenDSS passes over
    cut_short: list[str] = field(default_factory=list)  # lines that go on after an empty value
    start: str = ""  # the place of its `New Circuit`
    is_snapshot: bool = True


class Interpreter:
    def __init__(self, master: Path) -> None:
        self.vocabulary = allowed.vocabulary()
        self.home = self.folder = master.absolute().parent
        self.draft, self.cleared = Draft(), list[Draft]()
        self.skipped: dict[str, None] = {}
        self.variables: dict[str, str] = {}
        self.frequency: list[tuple[str, str]] = []  # the one setting that outlasts a `Clear`
        self.kind, self.name = "", ""  # of the object that `~` continues
        self.open_files: list[Path] = []
        self.place, self.lines = "", 0

    def follow(self, path: Path) -> None:
        """Paths in a file start from its folder."""
        if path.resolve() in self.open_files or len(self.open_files) > _MAX_DEPTH:
            raise InputError(f"{path.name} leads back to itself, or lies too many files deep. Remove this line.")
        text, shown = decode(read_bytes(path)), self._shown(path)
        self.open_files.append(path.resolve())
        self.folder = path.absolute().parent
        with located(lambda _: self.place):
            for number, line in lines_of(text):
                self.place, self.lines = f"{shown}:{number}", self.lines + 1
                if self.lines > _MAX_LINES:
                    raise InputError(f"the master runs to more than {_MAX_LINES:,} lines. Cut it down.")
                if (words := words_of(line)) and words[0].value:
                    self._line(words)
        self.open_files.pop()

    def _shown(self, path: Path) -> str:
        is_near = path.absolute().anchor == self.home.anchor
        return Path(os.path.relpath(path, self.home)).as_posix() if is_near else str(path)

    def _line(self, words: list[Word]) -> None:
        if words[0].name:  # class.name.property=value
            target, _, name = words[0].name.rpartition(".")
            if target:
                self._select(with_values(Word("", target), self.variables))
                if self._is_undefined():
                    raise InputError(f"there is no {self.kind}.{self.name} yet. Define it first, or correct the name.")
            self._define("Edit", self._resolved([words[0]._replace(name=name, quote='"'), *words[1:]]))
            return
        verb = self.vocabulary.commands.full(with_values(words[0], self.variables).value)
        if verb in allowed.SKIPPED_COMMANDS:
            self.skipped[verb.capitalize()] = None
            self.name = "" if verb == "?" else self.name  # it would turn `~` to another object
        elif verb == "var":
            for name, value, _ in words[1:]:  # within a formula, another variable is looked up only when it is used
                self.variables |= {name.lower(): self.variables.get(value.lower(), value)} if name else {}
        else:
            self._command(verb, self._resolved(words[1:]))

    def _resolved(self, words: list[Word]) -> list[Word]:
        """With the variables' values, and as far as the engine reads: to the first empty value."""
        for at, word in enumerate(words):
            if "@" in word.value:
                words[at] = word = with_values(word, self.variables)
            if not word.value:
                if rest := [str(later) for later in words[at + 1 :] if later.value]:
                    self.draft.cut_short.append(f"{self.place} before {rest[0]}")
                return words[:at]
        return words

    def _command(self, verb: str, words: list[Word]) -> None:
        match verb, words:
            case "new" | "edit" | "batchedit", [target, *rest]:
                self._select(target)
                self._define({"new": "New", "edit": "Edit", "batchedit": "BatchEdit"}[verb], rest)
            case "~" | "more" | "m", _:
                self._define("Edit", words)
            case "select", [target, *_]:
                self._select(target)
            case "open" | "close" | "enable" | "disable", [target, *rest]:
                self._switch(verb, target, rest)
            case "set", _:
                self._set(words)
            case "solve" | "solveall", _:
                self._solve([] if words == [Word("", "all")] else words)
            case "redirect" | "compile", [file, *_]:
                before, path = self.folder, require(self.folder, file.value)
                self.follow(path)
                self.folder = path.parent if verb == "compile" else before
            case "cd", [folder, *_]:
                self._change_folder(folder.value)
            case "buscoords" | "latlongcoords", [file, *_]:
                self._coordinates(file.value, is_swapped=verb == "latlongcoords")
            case "setbusxy", _:
                given = {word.name: word.value for word in _COORDINATES.named(words)}
                if not self._locate([given.get("bus", ""), given.get("x", "0"), given.get("y", "0")]):
                    self.draft.notes.append(f"The coordinates at {self.place} are no plain numbers, and are left out.")
            case "clear" | "clearall", _:
                self.cleared += [self.draft] if self.draft.start else []
                self.draft, self.kind, self.name = Draft(list(self.frequency)), "", ""
            case "reset", _:
                if not words or words[0].value[0].lower() in "cf":  # controls and faults; the rest are records
                    self._emit("Reset", words[:1])
            case _ if verb in allowed.PLAIN_COMMANDS:
                self._emit(verb.capitalize(), words)
            case "new" | "edit" | "batchedit" | "select" | "open" | "close" | "enable" | "disable", []:
                raise InputError(f"{verb.capitalize()} names no object. Add one, as in `{verb.capitalize()} Line.a`.")
            case "redirect" | "compile" | "cd" | "buscoords" | "latlongcoords", []:
                raise InputError(f"{verb.capitalize()} has no path. Add one, or remove the line.")
            case _:
                raise InputError(f"{verb.capitalize()} may change the circuit, and is not run. {_SAVE_IT}")

    def _emit(self, start: str, words: Sequence[Word] = ()) -> None:
        self.draft.commands.append((" ".join([start, *map(str, words)]), self.place))

    def _select(self, target: Word) -> None:
        """Without a class, it is that of the object before."""
        kind, dot, name = target.value.partition(".")
        kind, name = (kind.lower(), name) if dot else (self.kind, kind)
        if not name or not kind or not "object".startswith(target.name.lower()[:6]):
            raise InputError(f"'{str(target)[:40]}' names no object. Start with its class and name, as in Line.a.")
        if kind not in self.vocabulary.properties and kind != "circuit":
            raise InputError(f"'{kind[:40]}' is no class of OpenDSS. {suggestion(kind, self.vocabulary.properties)}")
        self.kind, self.name = kind, name

    def _is_undefined(self) -> bool:
        is_tracked = self.kind in allowed.CIRCUIT_CLASSES and self.kind not in allowed.PREDEFINED_CLASSES
        return is_tracked and f"{self.kind}.{self.name.lower()}" not in self.draft.objects

    def _note_if_undefined(self) -> None:
        if self.name != "*" and self._is_undefined():
            self.draft.strays.append(f"{self.kind}.{self.name} ({self.place})")

    def _define(self, verb: str, words: list[Word]) -> None:
        """Gives properties to the selected object, or in a `BatchEdit` to all that match its name."""
        kind, name = self.kind, self.name
        if not name:
            raise InputError("there is no object for this line to continue. Start it with `Edit Class.name`.")
        if kind == "circuit":
            if verb != "New":
                raise InputError("a circuit has no properties of its own. Write `Edit Vsource.source`.")
            self._start_circuit()
        if verb == "New":
            self.draft.objects.add(f"{self.kind}.{self.name.lower()}")
        elif verb == "Edit":
            self._note_if_undefined()
        else:
            self.name = ""
        if kind in allowed.SKIPPED_CLASSES:
            self.skipped[kind.capitalize()] = None
            return
        words, start = list(self.vocabulary.properties[self.kind].named(words)), f"{verb} {quoted(f'{kind}.{name}')}"
        if kind in STAND_INS:
            if verb == "New":
                self._emit(f"{start} {STAND_INS[kind]}")
            if kind == "loadshape":
                for shape in self.draft.shapes.matching(name) if verb == "BatchEdit" else [name]:
                    self.draft.shapes.edit(shape, words, self.folder)
        elif self.kind in allowed.CIRCUIT_CLASSES:
            self._emit(start, self._properties(words))
        else:
            raise InputError(f"a {kind} is not read. Remove it.")

    def _start_circuit(self) -> None:
        if self.draft.start:
            raise InputError(
                f"there is a circuit already, from {self.draft.start}. Remove one, or put `Clear` between."
            )
        self.draft.start, self.kind, self.name = self.place, "vsource", "source"

    def _properties(self, words: list[Word]) -> list[Word]:
        kept = []
        for word in standing_alone(self.kind, words, self.folder):
            if word.name in allowed.SKIPPED_PROPERTIES:
                self.skipped[word.name] = None
                continue
            takes_power = word.name in ("yearly", "daily", "duty") and self.kind in ("load", "generator")
            if takes_power and (peak := self.draft.shapes.peak(word.value)):
                self._emit(f"Edit {quoted(f'loadshape.{word.value}')} {peak}")
            kept.append(word)
        return kept

    def _switch(self, verb: str, target: Word, words: list[Word]) -> None:
        self._select(target)
        self._note_if_undefined()
        if self.kind not in allowed.SKIPPED_CLASSES:
            self._emit(f"{verb.capitalize()} {quoted(f'{self.kind}.{self.name}')}", words)
        self.name = "" if self.name == "*" else self.name

    def _set(self, words: list[Word]) -> None:
        for word in self.vocabulary.options.named(words):
            option, initial = word.name, word.value[0].lower()
            if option == "mode":
                self._set_mode(word.value)
            elif option == "controlmode" and initial in "tm":  # by time, or multirate: a snapshot has no clock
                self.draft.notes.append(f"{word} ({self.place}) is read as static: controls settle in each step.")
                self._emit("Set controlmode=static")
            elif option == "datapath":
                self._change_folder(word.value)
            elif option in ("object", "element"):
                self._select(Word("", word.value))
            elif option in ("class", "type"):
                self._select(Word("", f"{word.value}.*"))
                self.name = ""
            elif option in allowed.CIRCUIT_OPTIONS:
                self._emit("Set", [inlined(word, self.folder)])
                self.frequency = self.draft.commands[-1:] if option == "defaultbasefrequency" else self.frequency
            elif option in allowed.SKIPPED_OPTIONS or "mark" in option:  # the marks on a plot
                self.skipped[f"Set {option}"] = None
            else:
                raise InputError(f"`Set {option}` may change the circuit, and is not run. {_SAVE_IT}")

    def _set_mode(self, mode: str) -> None:
        self.draft.is_snapshot = mode[0].lower() == "s"
        if self.draft.is_snapshot:
            self._emit("Set mode=snapshot")
        else:
            self.draft.notes.append(f"Only snapshots are solved, so mode={mode} ({self.place}) is left out.")

    def _solve(self, options: list[Word]) -> None:
        self._set(options)
        if self.draft.is_snapshot:
            self._emit(SOLVE)

    def _change_folder(self, name: str) -> None:
        if (folder := find(self.folder, name)) and folder.is_dir():
            self.folder = folder
        else:
            self.draft.notes.append(f"There is no folder {name} ({self.place}), so paths start where they did.")

    def _coordinates(self, name: str, is_swapped: bool) -> None:
        if not (path := find(self.folder, name)) or not path.is_file():
            self.draft.notes.append(f"There is no file {name} ({self.place}), so its coordinates are left out.")
            return
        unread = [number for number, cells in rows_of(path) if not self._locate(cells, is_swapped)]
        if unread:
            lines = f"{len(unread)} lines, from line {unread[0]} on, are" if unread[1:] else f"line {unread[0]} is"
            self.draft.notes.append(f"In {path.name}, {lines} left out for want of a bus and two numbers.")

    def _locate(self, cells: list[str], is_swapped: bool = False) -> bool:
        if point := point_of(cells):
            x, y = point[::-1] if is_swapped else point
            self.draft.coordinates[cells[0].lower()] = x, y, self.place
        return point is not None
