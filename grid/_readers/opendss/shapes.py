"""Stands in for the curves over time and frequency, which a snapshot does not follow.

Only their names stay, with one exception: a load or generator that is given a shape with `useactual=yes` takes that
shape's peak as its power. So a shape's files are read only then.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from flexwright.dsl._base.arrays import Floats
from flexwright.dsl._base.errors import InputError
from flexwright.grid._readers.opendss.files import array_in, column_of, is_yes, require
from flexwright.grid._readers.opendss.syntax import Word, words_of

STAND_INS = {
    "loadshape": "npts=1 interval=1 mult=[1]",
    "tshape": "npts=1 interval=1 temp=[25]",
    "priceshape": "npts=1 interval=1 price=[1]",
    "spectrum": "numharm=1 harmonic=[1] %mag=[100] angle=[0]",
}


class LoadShapes:
    """What each has been given so far, and in which folder."""

    def __init__(self) -> None:
        self._given = {"default": [(Word("mult", "1"), Path())]}  # the peak of the engine's own

    def edit(self, name: str, words: Sequence[Word], folder: Path) -> None:
        given = self._given.setdefault(name.lower(), [])
        for word in words:
            given += self._given.get(word.value.lower(), []) if word.name == "like" else [(word, folder)]
            if _normalises(word):
                given.append((Word("useactual", "no"), folder))

    def matching(self, pattern: str) -> list[str]:
        try:
            return [name for name in self._given if re.search(pattern, name, re.IGNORECASE)]
        except re.error as error:
            raise InputError(f"{pattern} is no regular expression: {error}. Use `.*` for all.") from None

    def peak(self, name: str) -> str:
        """The properties that reduce a shape in kW to its peak. Empty for a shape of multipliers."""
        given = self._given.get(name.lower(), [])
        last = {word.name: word.value for word, _ in given}
        if not is_yes(last.get("useactual", "no")):
            return ""
        try:
            kw, kvar = _curves(given)
            at = abs(kw).argmax()
            peak_kw, peak_kvar = float(kw[at]), float(last.get("qmax", kvar[at] if kvar.size else 0))
        except (ValueError, IndexError):
            raise InputError(
                f"loadshape.{name} sets this power, by useactual=yes, but its values are not all numbers. "
                "Correct them, or write useactual=no."
            ) from None
        return f"npts=1 mult=[{peak_kw!r}] qmult=[{peak_kvar!r}] useactual=yes"


def _curves(given: list[tuple[Word, Path]]) -> tuple[Floats, Floats]:
    """In kW and kvar."""
    kw = kvar = np.zeros(0)
    points, has_hours, bases = None, False, {"pbase": 0.0, "qbase": 0.0}
    for word, folder in given:
        name, value = word.name, word.value
        if name == "npts":
            points = int(float(value))
        elif name in ("interval", "minterval", "sinterval"):
            has_hours = float(value) == 0
        elif name in bases:
            bases[name] = float(value)
        elif name in ("mult", "pmult", "qmult"):
            values = np.array(array_in(folder, value) or [entry.value for entry in words_of(value)], float)[:points]
            kw, kvar = (kw, values) if name == "qmult" else (values, kvar)
        elif name in ("csvfile", "pqcsvfile", "sngfile", "dblfile"):
            path = require(folder, value)
            kw = np.array(column_of(path, name, int(has_hours), columns=1 + has_hours)[:points], float)
            if name == "pqcsvfile":
                kvar = np.array(column_of(path, name, 1 + has_hours)[:points], float)
        elif _normalises(word):
            kw, kvar = _normalised(kw, bases["pbase"]), _normalised(kvar, bases["qbase"])
    return kw, kvar


def _normalises(word: Word) -> bool:
    return word.name == "action" and word.value[0].lower() == "n"


def _normalised(values: Floats, base: float) -> Floats:
    return values / (base if base > 0 else abs(values).max(initial=0) or 1.0)
