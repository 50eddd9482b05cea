"""Reads a master and the files that it names, and keeps only the commands that define the circuit."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from flexwright.dsl._base.errors import listing
from flexwright.grid._readers.opendss.engine import engine, run
from flexwright.grid._readers.opendss.interpreter import SOLVE, Draft, Interpreter
from flexwright.grid._readers.opendss.properties import DEFAULT_RATING_A
from flexwright.grid._readers.opendss.syntax import quoted

__all__ = ["DEFAULT_RATING_A", "Script", "read_script"]


@dataclass(frozen=True)
class Script:
    commands: tuple[str, ...]  # they stand alone: in any folder, and with no file beside them
    places: tuple[str, ...]  # the file and line of each
    notes: tuple[str, ...]  # what was skipped


def read_script(path: Path) -> Script:
    """Of several circuits, each after a `Clear`, the last one counts."""
    interpreter = Interpreter(path)
    interpreter.follow(path)
    *earlier, draft = [*interpreter.cleared, interpreter.draft]
    if earlier and not draft.start:  # it only tidies up at its end
        *earlier, draft = earlier
    if earlier:
        draft.notes.append(f"The master defines {len(earlier) + 1} circuits. The last is read, from {draft.start}.")
    if draft.strays:
        draft.notes.append(f"These are edited but not defined, which changes nothing: {listing(draft.strays, 4)}.")
    if draft.cut_short:
        draft.notes.append(f"As in OpenDSS, an empty value ends its line: {listing(draft.cut_short, 4)}.")
    if interpreter.skipped:
        draft.notes.append(f"Skipped in the master, as no part of the circuit: {listing(interpreter.skipped, 20)}.")
    if draft.start and (draft.coordinates or any(command == SOLVE for command, _ in draft.commands)):
        _add_coordinates(draft, _rehearse(draft))
    commands, places = zip(("Clear", path.name), *draft.commands, strict=True)
    return Script(commands, places, tuple(dict.fromkeys(draft.notes)))


def _rehearse(draft: Draft) -> set[str]:
    """Takes out each `Solve` at which OpenDSS would abandon the script. Returns the circuit's buses."""
    while True:
        with engine(()) as dss:
            restless = [entry for entry in draft.commands if not run(dss, *entry)]
            if not restless:
                run(dss, "MakeBusList")
                return {bus.lower() for bus in dss.Circuit.AllBusNames()}
        draft.commands = [entry for entry in draft.commands if entry not in restless]
        draft.notes.append(
            f"The controls do not come to rest in the Solve at {listing([place for _, place in restless], 3)}, so it "
            "is left out and moves no tap. If it should, raise MaxControlIter before it."
        )


def _add_coordinates(draft: Draft, buses: set[str]) -> None:
    """Unlike a file of coordinates, `SetBusXY` fails on a bus that the circuit lacks."""
    known = [(bus, *point) for bus, point in draft.coordinates.items() if bus in buses]
    if known:
        draft.commands.append(("MakeBusList", draft.start))
    elif draft.coordinates:
        draft.notes.append(f"The coordinates are for no bus of the circuit: {listing(draft.coordinates, 3)}.")
    draft.commands += [(f"SetBusXY bus={quoted(bus)} x={x!r} y={y!r}", place) for bus, x, y, place in known]
